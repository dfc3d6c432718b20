"""Make every architecture and pipeline known to `transformers`."""

import importlib
import pkgutil

import wrapt
from transformers import AutoConfig, AutoFeatureExtractor, AutoModel
from transformers.pipelines import PIPELINE_REGISTRY

from meg_transformers import models, pipelines
from meg_transformers.hub.trainer import wrap_trainer
from meg_transformers.hub.wrappers import wrap_mixins
from meg_transformers.models.architecture import ARCHITECTURES
from meg_transformers.models.base import MEGPreTrainedModel
from meg_transformers.models.feature_extraction import RecordingFeatureExtractor
from meg_transformers.tasks.pipeline import PipelineModelLoader, RecordingPipeline

for package in (models, pipelines):
    for found in pkgutil.iter_modules(package.__path__):
        if found.ispkg or package is pipelines:
            importlib.import_module(f"{package.__name__}.{found.name}")

for name, architecture in ARCHITECTURES.items():
    AutoConfig.register(name, architecture.config)
    # Given several classes, AutoModel picks the one that `config.architectures` names.
    AutoModel.register(architecture.config, architecture.models)
    AutoFeatureExtractor.register(architecture.config, architecture.feature_extractor)

for pipeline in RecordingPipeline.__subclasses__():
    default = None if pipeline.default_model is None else {"model": (str(pipeline.default_model), "main")}
    PIPELINE_REGISTRY.register_pipeline(pipeline.task_name, pipeline, pt_model=PipelineModelLoader, default=default)
    # With this attribute, saving would copy our source into the folder and make later loads ask for trust.
    del pipeline._registered_impl

wrap_mixins(MEGPreTrainedModel)
wrapt.register_post_import_hook(
    lambda module: wrap_trainer(module.Trainer, MEGPreTrainedModel, RecordingFeatureExtractor), "transformers.trainer"
)
