"""What peft must know of our models: a new head, fitted buffers, and that they read no text.

It has no hook for any of these, so three methods of `PeftModel` are wrapped. With other models they run unchanged.
"""

import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
import wrapt
from torch import Tensor, nn
from transformers import PreTrainedModel

from meg_transformers.hub.folders import FITTED_BUFFERS
from meg_transformers.hub.wrappers import unwrapped
from meg_transformers.models.weights import hub_options, stored_file

_TEXT_ARGUMENTS = (
    "input_ids",
    "attention_mask",
    "inputs_embeds",
    "labels",
    "output_attentions",
    "output_hidden_states",
)


def wrap_peft(peft_model: type, our_models: type) -> None:
    """Make `PeftModel` train and save all that one of `our_models` needs, with any `task_type`."""

    def arguments(stock: Callable[..., object], args: tuple[object, ...], kwargs: dict[str, object]) -> dict[str, Any]:
        return dict(zip(inspect.signature(stock).parameters, args, strict=False)) | kwargs

    def start(
        stock: Callable[..., None], wrapper: nn.Module, args: tuple[object, ...], kwargs: dict[str, object]
    ) -> None:
        given = arguments(stock, args, kwargs)
        model, config = unwrapped(given.get("model"), our_models), given["peft_config"]
        # Adapters that are loaded for inference say themselves what was saved with them.
        if model is not None and model.new_parts() and not config.inference_mode:
            config.modules_to_save = list(dict.fromkeys([*(config.modules_to_save or ()), *model.new_parts()]))
        stock(*args, **kwargs)
        if model is not None:
            wrapper.get_submodule("base_model").register_forward_pre_hook(_without_text_arguments, with_kwargs=True)

    def save(
        stock: Callable[..., None], wrapper: nn.Module, args: tuple[object, ...], kwargs: dict[str, object]
    ) -> None:
        stock(*args, **kwargs)
        given, model = arguments(stock, args, kwargs), unwrapped(wrapper, our_models)
        if model is not None and given.get("is_main_process", True) and (buffers := model.fitted_buffers()):
            safetensors.torch.save_file(buffers, Path(given["save_directory"], FITTED_BUFFERS))

    def load(
        stock: Callable[..., object], wrapper: nn.Module, args: tuple[object, ...], kwargs: dict[str, object]
    ) -> object:
        result, given = stock(*args, **kwargs), arguments(stock, args, kwargs)
        if (model := unwrapped(wrapper, our_models)) is not None:
            load_fitted_buffers(model, str(given["model_id"]), hub_options(given))
        return result

    wrapt.wrap_function_wrapper(peft_model, "__init__", start)
    wrapt.wrap_function_wrapper(peft_model, "save_pretrained", save)
    wrapt.wrap_function_wrapper(peft_model, "load_adapter", load)


def load_fitted_buffers(model: PreTrainedModel, name: str, options: Mapping[str, Any]) -> None:
    """Fill in the buffers that were saved beside the adapters in a folder or a Hub repository, if any were."""
    if (file := stored_file(name, FITTED_BUFFERS, options)) is not None:
        for key, value in safetensors.torch.load_file(file).items():
            model.get_buffer(key).copy_(value)


def _without_text_arguments(
    module: nn.Module, args: tuple[Tensor, ...], kwargs: dict[str, object]
) -> tuple[tuple[Tensor, ...], dict[str, object]]:
    """With a `task_type`, peft passes a text model's arguments, also where they are `None`."""
    return args, {name: value for name, value in kwargs.items() if value is not None or name not in _TEXT_ARGUMENTS}
