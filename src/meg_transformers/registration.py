"""Make architectures, tasks and pipelines known, to this package and to `transformers`."""

import importlib
import inspect
import logging
import pkgutil
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import wrapt
from transformers import AutoConfig, AutoFeatureExtractor, AutoModel, AutoModelForSequenceClassification
from transformers.pipelines import PIPELINE_REGISTRY

from meg_transformers import models, tasks
from meg_transformers.hub.folders import ADAPTERS, CONFIG
from meg_transformers.hub.trainer import wrap_trainer
from meg_transformers.hub.wrappers import unwrapped, wrap_mixins
from meg_transformers.models.architecture import ARCHITECTURES, Architecture
from meg_transformers.models.base import MEGPreTrainedModel
from meg_transformers.models.classifier.modeling_classifier import ClassifierModel, HeadOnBackbone
from meg_transformers.models.feature_extraction import RecordingFeatureExtractor
from meg_transformers.models.weights import hub_options, stored_file
from meg_transformers.models.with_peft import wrap_peft
from meg_transformers.outputs import read_json
from meg_transformers.tasks.pipeline import PipelineModelLoader, RecordingPipeline
from meg_transformers.training.stock_trainer import start_stock_trainer
from meg_transformers.training.task import TASKS, Task

_PIPELINES: list[type[RecordingPipeline]] = []


def register(*parts: Architecture | Task | type[RecordingPipeline]) -> None:
    """Add architectures, tasks and pipelines, from inside the package or from outside it."""
    for part in parts:
        if isinstance(part, Architecture):
            ARCHITECTURES[part.config.model_type] = part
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
            # With this attribute, saving would copy our source into the folder and make later loads ask for trust.
            del part._registered_impl
            _PIPELINES.append(part)


def _pipeline_for(model: object, **loading: Any) -> str | None:
    """Name the pipeline of one of our models, or of its folder or Hub id."""
    if isinstance(model, str | Path):
        options = hub_options(loading)
        file = stored_file(str(model), CONFIG, options)
        if file is None and (adapters := stored_file(str(model), ADAPTERS, options)):
            base = read_json(adapters).get("base_model_name_or_path")
            file = base and stored_file(base, CONFIG, options | {"revision": None, "subfolder": ""})
        settings = read_json(file) if file else {}
        if (architecture := ARCHITECTURES.get(settings.get("model_type", ""))) is None:
            return None
        model = architecture.model_class(architecture.config.from_dict(settings))
    elif (model := unwrapped(model, MEGPreTrainedModel)) is None:
        return None
    fitting = [each for each in _PIPELINES if getattr(model, "task", None) in (each.model_tasks or ())]
    return next(each.task_name for each in [*fitting, *_PIPELINES] if fitting or each.model_tasks is None)


def _get_task(stock: Callable[..., str], _: None, args: tuple[Any, ...], kwargs: dict[str, Any]) -> str:
    return _pipeline_for(args[0], token=args[1] if args[1:] else kwargs.get("token")) or stock(*args, **kwargs)


def _pipeline(stock: Callable[..., object], _: None, args: tuple[Any, ...], kwargs: dict[str, Any]) -> object:
    given = dict(zip(inspect.signature(stock).parameters, args, strict=False)) | kwargs
    if given.get("task") is None:
        given["task"] = _pipeline_for(**{"model": None} | given)
    ours = unwrapped(given.get("model"), MEGPreTrainedModel)
    if ours is not None and given.get("feature_extractor") is None:
        given["feature_extractor"] = ours.remembered_extractor()
    return stock(**given)


def _concerns_no_bundled_model(record: logging.LogRecord) -> bool:
    """Drop the warning of a default model, which shows a local path. A bundled one cannot change as a Hub's can."""
    bundled = [f"defaulted to {each.default_model} " for each in _PIPELINES if each.default_model]
    return not any(phrase in record.getMessage() for phrase in bundled)


def _wrap_trainer(module: ModuleType) -> None:
    wrap_trainer(module.Trainer, MEGPreTrainedModel, RecordingFeatureExtractor)
    wrapt.wrap_function_wrapper(module.Trainer, "__init__", start_stock_trainer)


for found in pkgutil.iter_modules(models.__path__):
    if found.ispkg and hasattr(package := importlib.import_module(f"{models.__name__}.{found.name}"), "ARCHITECTURE"):
        register(package.ARCHITECTURE)
for file in sorted(Path(tasks.__file__).parent.glob("*/pipeline.py")):
    importlib.import_module(f"{tasks.__name__}.{file.parent.name}.pipeline")
register(*RecordingPipeline.__subclasses__())

# Left alone, `pipeline` asks the Hub for a model's task, which a folder or an object cannot answer. The first wrapper
# serves a `pipeline` that was imported before this package.
wrapt.wrap_function_wrapper("transformers.pipelines", "get_task", _get_task)
wrapt.wrap_function_wrapper("transformers.pipelines", "pipeline", _pipeline)
wrap_mixins(MEGPreTrainedModel)
wrapt.register_post_import_hook(_wrap_trainer, "transformers.trainer")
wrapt.register_post_import_hook(lambda module: wrap_peft(module.PeftModel, MEGPreTrainedModel), "peft.peft_model")
logging.getLogger("transformers.pipelines").addFilter(_concerns_no_bundled_model)
