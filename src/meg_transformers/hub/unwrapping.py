"""Our models inside other objects: under peft, `torch.compile`, `DataParallel`, or a module of the user's own."""

import copy
from collections.abc import Mapping
from typing import Any

import safetensors.torch
from torch import nn

from meg_transformers.hub.resources import stored_file
from meg_transformers.kernels import is_compiled_wrapper
from meg_transformers.storage.layout import FITTED_BUFFERS
from meg_transformers.transformers_private import forget_adapters

# What only runs or adapts the model within it, so that this model is all there is to publish.
_TRANSPARENT = ("peft.", "torch.nn.parallel.", "torch.distributed.")


def holds(wrapper: object, our_models: type) -> bool:
    """Say whether an object is one of our models, or has one inside it."""
    return isinstance(wrapper, nn.Module) and any(isinstance(part, our_models) for part in wrapper.modules())


def unwrapped(wrapper: object, our_models: type) -> Any:
    """Return our model, if the wrapper adds nothing to it but adapters. Otherwise give `None`."""
    for part in wrapper.modules() if isinstance(wrapper, nn.Module) else ():
        if isinstance(part, our_models):
            return part
        if not (is_compiled_wrapper(part) or type(part).__module__.startswith(_TRANSPARENT)):
            break
    return None


def has_adapters(model: nn.Module) -> bool:
    """Say whether peft has replaced any of a model's layers."""
    return any(type(part).__module__.startswith("peft.") for part in model.modules())


def with_adapters_merged(model: Any) -> Any:
    """Return a copy of a model in which peft's active adapters are part of the weights, so it loads without peft."""
    model = copy.deepcopy(model)

    def merge(parent: nn.Module) -> None:
        for name, layer in list(parent.named_children()):
            adapted: Any = layer
            active = not getattr(layer, "disable_adapters", False)
            if not active and getattr(layer, "merged", False):
                adapted.unmerge()
            if hasattr(layer, "unload_and_optionally_merge_module"):
                setattr(parent, name, adapted.unload_and_optionally_merge_module(active, True, None))
            elif hasattr(layer, "base_layer"):
                if active:
                    adapted.merge(safe_merge=True)
                setattr(parent, name, adapted.get_base_layer())
            merge(getattr(parent, name))

    merge(model)
    forget_adapters(model)
    return model


def load_fitted_buffers(model: nn.Module, name: str, options: Mapping[str, Any]) -> None:
    """Fill in the buffers that were saved beside the adapters in a folder or a Hub repository, if any were."""
    if (file := stored_file(name, FITTED_BUFFERS, options)) is not None:
        for key, value in safetensors.torch.load_file(file).items():
            model.get_buffer(key).copy_(value)
