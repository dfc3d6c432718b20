"""Make architectures, tasks and pipelines known, to this package and to `transformers`."""

import importlib
import pkgutil
from pathlib import Path

import wrapt
from transformers import AutoConfig, AutoFeatureExtractor, AutoModel
from transformers.pipelines import PIPELINE_REGISTRY

from meg_transformers import models, tasks
from meg_transformers.hub.trainer import wrap_trainer
from meg_transformers.hub.wrappers import wrap_mixins
from meg_transformers.models.architecture import ARCHITECTURES, Architecture
from meg_transformers.models.base import MEGPreTrainedModel
from meg_transformers.models.feature_extraction import RecordingFeatureExtractor
from meg_transformers.tasks.pipeline import PipelineModelLoader, RecordingPipeline
from meg_transformers.training.task import TASKS, Task


def register(*parts: Architecture | Task | type[RecordingPipeline]) -> None:
    """Add architectures, tasks and pipelines, from inside the package or from outside it."""
    for part in parts:
        if isinstance(part, Architecture):
            ARCHITECTURES[part.config.model_type] = part
            AutoConfig.register(part.config.model_type, part.config, exist_ok=True)
            # Given several classes, AutoModel picks the one that `config.architectures` names.
            AutoModel.register(part.config, part.models if len(part.models) > 1 else part.models[0], exist_ok=True)
            AutoFeatureExtractor.register(part.config, part.feature_extractor, exist_ok=True)
        elif isinstance(part, Task):
            TASKS[part.name] = part
        else:
            default = None if part.default_model is None else {"model": (str(part.default_model), "main")}
            PIPELINE_REGISTRY.register_pipeline(part.task_name, part, pt_model=PipelineModelLoader, default=default)
            # With this attribute, saving would copy our source into the folder and make later loads ask for trust.
            del part._registered_impl


for found in pkgutil.iter_modules(models.__path__):
    if found.ispkg and hasattr(package := importlib.import_module(f"{models.__name__}.{found.name}"), "ARCHITECTURE"):
        register(package.ARCHITECTURE)
for file in sorted(Path(tasks.__file__).parent.glob("*/pipeline.py")):
    importlib.import_module(f"{tasks.__name__}.{file.parent.name}.pipeline")
register(*RecordingPipeline.__subclasses__())

wrap_mixins(MEGPreTrainedModel)
wrapt.register_post_import_hook(
    lambda module: wrap_trainer(module.Trainer, MEGPreTrainedModel, RecordingFeatureExtractor), "transformers.trainer"
)
