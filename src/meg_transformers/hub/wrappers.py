"""Our models inside other objects: under peft, `torch.compile`, `DataParallel`, or a module of the user's own."""

import copy
from collections.abc import Callable
from typing import Any

import wrapt
from huggingface_hub import HfApi, ModelHubMixin
from torch import nn
from transformers import PreTrainedModel
from transformers.utils import PushToHubMixin

from meg_transformers.hub.publishing import open_repository

# What only runs or adapts the model within it, so that this model is all there is to publish.
_TRANSPARENT = ("peft.", "torch._dynamo.", "torch.nn.parallel.", "torch.distributed.")


def holds(wrapper: object, our_models: type) -> bool:
    """Say whether an object is one of our models, or has one inside it."""
    return isinstance(wrapper, nn.Module) and any(isinstance(part, our_models) for part in wrapper.modules())


def unwrapped(wrapper: object, our_models: type) -> Any:
    """Give our model, if the wrapper adds nothing to it but adapters. Otherwise give `None`."""
    for part in wrapper.modules() if isinstance(wrapper, nn.Module) else ():
        if isinstance(part, our_models):
            return part
        if not type(part).__module__.startswith(_TRANSPARENT):
            break
    return None


def has_adapters(model: nn.Module) -> bool:
    """Say whether peft has replaced any of a model's layers."""
    return any(type(part).__module__.startswith("peft.") for part in model.modules())


def with_adapters_merged(model: Any) -> Any:
    """Give a copy of a model in which peft's active adapters are part of the weights, so it loads without peft."""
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
    vars(model).pop("peft_config", None)
    model._hf_peft_config_loaded = False  # or it would save the adapters alone
    return model


def wrap_mixins(our_models: type) -> None:
    """Make a wrapper's own `push_to_hub` private by default. Under peft it publishes the model within."""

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

    wrapt.wrap_function_wrapper(PushToHubMixin, "push_to_hub", push)
    wrapt.wrap_function_wrapper(ModelHubMixin, "push_to_hub", push)
    wrapt.wrap_function_wrapper(PreTrainedModel, "save_pretrained", save)


def _open_privately(repo_id: str, options: dict[str, Any]) -> None:
    open_repository(HfApi(token=options.get("token")), repo_id, "model", options.get("private"))
