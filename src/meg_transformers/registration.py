"""Make architectures, tasks and pipelines known, to this package and to `transformers`."""

import importlib
import logging
import pkgutil
from pathlib import Path
from typing import Any

import wrapt
from transformers import AutoConfig, AutoFeatureExtractor, AutoModel, AutoModelForSequenceClassification
from transformers.pipelines import PIPELINE_REGISTRY

from meg_transformers import models, tasks
from meg_transformers.hub.patches import patch_peft, patch_pipeline, patch_trainer, patch_wrappers_of_models
from meg_transformers.hub.published import PUBLISHED
from meg_transformers.hub.resources import hub_options, stored_file
from meg_transformers.hub.unwrapping import unwrapped
from meg_transformers.models.architecture import ARCHITECTURES, Architecture
from meg_transformers.models.base import MEGPreTrainedModel
from meg_transformers.models.classifier.modeling_classifier import ClassifierModel, HeadOnBackbone
from meg_transformers.models.feature_extraction import RecordingFeatureExtractor
from meg_transformers.storage.layout import ADAPTERS, CONFIG
from meg_transformers.storage.model_folder import read_settings
from meg_transformers.tasks.pipeline import PipelineModelLoader, RecordingPipeline
from meg_transformers.training.stock_trainer import adjust_stock_trainer
from meg_transformers.training.task import TASKS, Task
from meg_transformers.transformers_private import keep_source_out_of_folders

_PIPELINES: list[type[RecordingPipeline]] = []


def register(*parts: Architecture | Task | type[RecordingPipeline]) -> None:
    """Add architectures, tasks and pipelines, from inside the package or from outside it."""
    for part in parts:
        if isinstance(part, Architecture):
            ARCHITECTURES[part.config.model_type] = part
            if part.published is not None:
                PUBLISHED[part.published.repo_id.lower()] = part.published
            AutoConfig.register(part.config.model_type, part.config, exist_ok=True)
            # Given several classes, AutoModel picks the one that `config.architectures` names.
            AutoModel.register(part.config, part.models if len(part.models) > 1 else part.models[0], exist_ok=True)
            AutoFeatureExtractor.register(part.config, part.feature_extractor, exist_ok=True)
            with_head = ClassifierModel if ClassifierModel in part.models else HeadOnBackbone
            AutoModelForSequenceClassification.register(part.config, with_head, exist_ok=True)
        elif isinstance(part, Task):
            TASKS[part.name] = part
        else:
            default = None if part.default_model is None else {"model": (str(part.default_model), "main")}
            PIPELINE_REGISTRY.register_pipeline(part.task_name, part, pt_model=PipelineModelLoader, default=default)
            keep_source_out_of_folders(part)
            _PIPELINES.append(part)


def _pipeline_for(model: object, **loading: Any) -> str | None:
    """Name the pipeline of one of our models, or of its folder or Hub id."""
    if isinstance(model, str | Path):
        options = hub_options(loading)
        file = stored_file(str(model), CONFIG, options)
        if file is None and (adapters := stored_file(str(model), ADAPTERS, options)):
            base = read_settings(adapters.parent, ADAPTERS).get("base_model_name_or_path")
            file = base and stored_file(base, CONFIG, options | {"revision": None, "subfolder": ""})
        settings = read_settings(file.parent) if file else {}
        if (architecture := ARCHITECTURES.get(settings.get("model_type", ""))) is None:
            return None
        model = architecture.model_class(architecture.config.from_dict(settings))
    elif (model := unwrapped(model, MEGPreTrainedModel)) is None:
        return None
    fitting = [each for each in _PIPELINES if getattr(model, "task", None) in (each.model_tasks or ())]
    return next(each.task_name for each in [*fitting, *_PIPELINES] if fitting or each.model_tasks is None)


def _concerns_no_bundled_model(record: logging.LogRecord) -> bool:
    """Drop the warning of a default model, which shows a local path. A bundled one cannot change as a Hub's can."""
    bundled = [f"defaulted to {each.default_model} " for each in _PIPELINES if each.default_model]
    return not any(phrase in record.getMessage() for phrase in bundled)


for found in pkgutil.iter_modules(models.__path__):
    if found.ispkg and hasattr(package := importlib.import_module(f"{models.__name__}.{found.name}"), "ARCHITECTURE"):
        register(package.ARCHITECTURE)
for file in sorted(Path(tasks.__file__).parent.glob("*/pipeline.py")):
    importlib.import_module(f"{tasks.__name__}.{file.parent.name}.pipeline")
register(*RecordingPipeline.__subclasses__())

patch_pipeline(MEGPreTrainedModel, _pipeline_for)
patch_wrappers_of_models(MEGPreTrainedModel)
wrapt.register_post_import_hook(
    lambda module: patch_trainer(module.Trainer, MEGPreTrainedModel, RecordingFeatureExtractor, adjust_stock_trainer),
    "transformers.trainer",
)
wrapt.register_post_import_hook(lambda module: patch_peft(module.PeftModel, MEGPreTrainedModel), "peft.peft_model")
logging.getLogger("transformers.pipelines").addFilter(_concerns_no_bundled_model)
