"""Every wrapper of another library's function. With other models than ours, each calls the original unchanged.

They are only for objects that other code builds, and for which a subclass therefore cannot be written beforehand.
"""

import functools
import importlib
import inspect
import logging
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import safetensors.torch
import wrapt
from huggingface_hub import HfApi, ModelHubMixin
from torch import Tensor, nn
from transformers import PreTrainedModel
from transformers.utils import PushToHubMixin

from meg_transformers.errors import InputError
from meg_transformers.hub.published import converted_folder
from meg_transformers.hub.publishing import open_repository
from meg_transformers.hub.resources import hub_options
from meg_transformers.hub.trainer_uploads import PrivatePublishing
from meg_transformers.hub.unwrapping import holds, load_fitted_buffers, unwrapped
from meg_transformers.storage.layout import FITTED_BUFFERS
from meg_transformers.storage.model_folder import write_record_of_weights
from meg_transformers.transformers_private import can_intercept_checkpoint_pushes

logger = logging.getLogger(__name__)

# It gets the original, its object if it is a method, and the call's positional and keyword arguments.
Wrapper = Callable[[Callable[..., Any], Any, tuple[Any, ...], dict[str, Any]], object]
_TEXT_ARGUMENTS = (
    "input_ids",
    "attention_mask",
    "inputs_embeds",
    "labels",
    "output_attentions",
    "output_hidden_states",
)


def attach(owner: type | ModuleType, name: str, wrapper: Wrapper) -> None:
    """Wrap a function, if it is there. A library that has renamed it must still import."""
    try:
        wrapt.wrap_function_wrapper(owner, name, wrapper)
    except AttributeError as error:
        logger.debug(f"{name} is not wrapped ({error}).")


def _by_name(stock: Callable[..., object], args: tuple[object, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    return dict(zip(inspect.signature(stock).parameters, args, strict=False)) | kwargs


def _unprotected(what: str) -> InputError:
    return InputError(
        f"With this release of transformers, {what} could publish more than the model, or publish it openly. Save the "
        "model, and upload its folder with meg_transformers.push_to_hub; or upgrade meg-transformers."
    )


def patch_trainer(stock_class: type, our_models: type, our_extractors: type, started: Callable[[Any], None]) -> None:
    """Give each `Trainer` of one of `our_models` a subclass that publishes privately, and then call `started` on it."""
    names = {"our_models": our_models, "our_extractors": our_extractors, "__module__": __name__}
    private_class = type(stock_class.__name__, (PrivatePublishing, stock_class), names)
    knows_all = hasattr(stock_class, "init_hf_repo") and hasattr(stock_class, "push_to_hub")

    @functools.cache
    def protected(kind: type) -> type:
        # Behind the user's own subclass, whose methods must still come first.
        return private_class if kind is stock_class else type(kind.__name__, (kind, private_class), names)

    def start(stock: Callable[..., None], trainer: Any, args: tuple[object, ...], kwargs: dict[str, Any]) -> None:
        given = _by_name(stock, args, kwargs)
        ours = holds(given.get("model"), our_models) or isinstance(given.get("processing_class"), our_extractors)
        if (ours or given.get("model_init")) and not isinstance(trainer, PrivatePublishing):
            trainer.__class__ = protected(trainer.__class__)
        if ours and not knows_all and getattr(given.get("args"), "push_to_hub", False):
            raise _unprotected("a Trainer with push_to_hub=True")
        stock(*args, **kwargs)
        if holds(trainer.model, our_models):
            pushes_checkpoints = trainer.args.push_to_hub and trainer.args.hub_strategy != "end"
            if pushes_checkpoints and not can_intercept_checkpoint_pushes(stock_class):
                raise _unprotected("a Trainer that pushes its checkpoints")
            started(trainer)

    attach(stock_class, "__init__", start)


def patch_wrappers_of_models(our_models: type) -> None:
    """Make `push_to_hub` of a model that holds one of ours private by default. Under peft it publishes ours."""

    def push(stock: Callable[..., Any], wrapper: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if isinstance(wrapper, our_models) or not holds(wrapper, our_models):
            return stock(*args, **kwargs)
        if (model := unwrapped(wrapper, our_models)) is not None:
            return model.push_to_hub(*args, **kwargs)
        _open_privately(args[0] if args else kwargs["repo_id"], kwargs)
        return stock(*args, **kwargs)

    def save(stock: Callable[..., Any], wrapper: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if kwargs.get("push_to_hub") and holds(wrapper, our_models):
            folder = args[0] if args else kwargs["save_directory"]
            _open_privately(kwargs.get("repo_id") or str(folder).split("/")[-1], kwargs)
        return stock(*args, **kwargs)

    attach(PushToHubMixin, "push_to_hub", push)
    attach(ModelHubMixin, "push_to_hub", push)
    attach(PreTrainedModel, "save_pretrained", save)


def _open_privately(repo_id: str, options: dict[str, Any]) -> None:
    open_repository(HfApi(token=options.get("token")), repo_id, "model", options.get("private"))


def patch_pipeline(our_models: type, task_of: Callable[..., str | None]) -> None:
    """Let `pipeline` find the task of a folder or a model object. Left alone, it asks the Hub.

    It also takes the ids of the authors' weights, which `transformers` could not read.
    """

    # This one serves a `pipeline` that was imported before this package.
    def get_task(stock: Callable[..., str], _: None, args: tuple[Any, ...], kwargs: dict[str, Any]) -> str:
        return task_of(args[0], token=args[1] if args[1:] else kwargs.get("token")) or stock(*args, **kwargs)

    def pipeline(stock: Callable[..., object], _: None, args: tuple[Any, ...], kwargs: dict[str, Any]) -> object:
        given = _by_name(stock, args, kwargs)
        if isinstance(name := given.get("model"), str) and (folder := converted_folder(name, given.get("revision"))):
            given |= {"model": str(folder), "revision": None}
        if given.get("task") is None:
            given["task"] = task_of(**{"model": None} | given)
        ours = unwrapped(given.get("model"), our_models)
        if ours is not None and given.get("feature_extractor") is None:
            given["feature_extractor"] = ours.remembered_extractor()
        return stock(**given)

    pipelines = importlib.import_module("transformers.pipelines")
    attach(pipelines, "get_task", get_task)
    attach(pipelines, "pipeline", pipeline)


def patch_peft(peft_model: type, our_models: type) -> None:
    """Make `PeftModel` train and save a new head, fitted buffers and the record of `our_models`, for any task."""

    def start(stock: Callable[..., None], wrapper: nn.Module, args: tuple[object, ...], kwargs: dict[str, Any]) -> None:
        given = _by_name(stock, args, kwargs)
        if (model := unwrapped(given.get("model"), our_models)) is None:
            return stock(*args, **kwargs)
        # Adapters that are loaded for inference say themselves what was saved with them.
        if model.new_parts() and not (config := given["peft_config"]).inference_mode:
            config.modules_to_save = list(dict.fromkeys([*(config.modules_to_save or ()), *model.new_parts()]))
        stock(*args, **kwargs)
        wrapper.get_submodule("base_model").register_forward_pre_hook(_without_text_arguments, with_kwargs=True)

    def save(stock: Callable[..., None], wrapper: nn.Module, args: tuple[object, ...], kwargs: dict[str, Any]) -> None:
        stock(*args, **kwargs)
        given, model = _by_name(stock, args, kwargs), unwrapped(wrapper, our_models)
        if model is not None and given.get("is_main_process", True) and (buffers := model.fitted_buffers()):
            safetensors.torch.save_file(buffers, Path(given["save_directory"], FITTED_BUFFERS))
        if model is not None and given.get("is_main_process", True):
            folder = Path(given["save_directory"])
            write_record_of_weights(model.provenance.checked(model).to_record(), folder, folder)

    def load(stock: Callable[..., Any], wrapper: nn.Module, args: tuple[object, ...], kwargs: dict[str, Any]) -> object:
        result, given = stock(*args, **kwargs), _by_name(stock, args, kwargs)
        if (model := unwrapped(wrapper, our_models)) is not None:
            load_fitted_buffers(model, str(given["model_id"]), hub_options(given))
            model.inherit_record(str(given["model_id"]), **hub_options(given))
        return result

    for name, wrapper in (("__init__", start), ("save_pretrained", save), ("load_adapter", load)):
        attach(peft_model, name, wrapper)


def _without_text_arguments(
    module: nn.Module, args: tuple[Tensor, ...], kwargs: dict[str, object]
) -> tuple[tuple[Tensor, ...], dict[str, object]]:
    """Drop the arguments of a text model, which peft passes with a `task_type` even where they are `None`."""
    return args, {name: value for name, value in kwargs.items() if value is not None or name not in _TEXT_ARGUMENTS}
