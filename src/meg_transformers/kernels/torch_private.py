"""Every private name of torch that the package uses, each with its reason and the version at which it can go."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import NoReturn

import torch
from torch import Tensor, nn
from torch.nn.modules import module as torch_modules

from meg_transformers.errors import InputError


def any_hooked(modules: Iterable[nn.Module]) -> bool:
    """Say whether calling one of the modules runs anything but its class's `forward`."""
    # Hooks can be added but not listed. Goes with the first torch that lists them; 2.13 does not.
    if torch_modules._global_forward_hooks or torch_modules._global_forward_pre_hooks:
        return True
    return any(part._forward_hooks or part._forward_pre_hooks or "forward" in vars(part) for part in modules)


def has_packed_linear() -> bool:
    """Say whether this build of torch has the operators of `packed_linear`."""
    return hasattr(torch.ops.mkldnn, "_linear_pointwise")


def packed_linear(weight: Tensor, bias: Tensor, rows: int, gelu: str | None) -> Callable[[Tensor], Tensor]:
    """Return oneDNN's linear layer for inputs `(rows, features)`, with the weights packed once, and GELU if asked."""
    # Only the compiler reaches these publicly. Goes with the first torch whose `linear` packs; 2.13 does not.
    packed = torch.ops.mkldnn._reorder_linear_weight(weight, rows)
    linear, after = torch.ops.mkldnn._linear_pointwise.default, "gelu" if gelu else "none"
    return lambda inputs: linear(inputs, packed, bias, after, [], gelu or "")


def mark_static_address(tensor: Tensor) -> None:
    """Tell the compiler that a tensor stays where it is, so that a CUDA graph need not copy it."""
    # Goes with the first torch that has it in `torch.compiler`; 2.13 does not.
    torch._dynamo.mark_static_address(tensor, guard=False)


def mark_dynamic(tensor: Tensor, axis: int) -> None:
    """Tell the compiler that an axis changes its length between calls."""
    # Goes with the first torch that has it in `torch.compiler`; 2.13 does not.
    torch._dynamo.maybe_mark_dynamic(tensor, axis)


def compiler_options() -> list[str]:
    """List the options that `torch.compile` takes."""
    # 2.11 refuses some of ours. Goes when the lower bound is above 2.11.
    return torch._inductor.list_options()


def recompile_limit(shapes: int) -> AbstractContextManager[None]:
    """Let a function be compiled for this many shapes, within the block."""
    # Goes when the lower bound's `torch.compile` takes `recompile_limit`; that of 2.11 does not.
    return torch._dynamo.config.patch(recompile_limit=shapes)


def is_compiled_wrapper(module: nn.Module) -> bool:
    """Say whether a module is what `torch.compile` makes of another."""
    # Its class has no public name. Goes with the first torch that gives it one; 2.13 does not.
    return type(module).__module__.startswith("torch._dynamo.")


def replace_buffer(module: nn.Module, name: str, value: Tensor) -> None:
    """Give a shallow copy of a module a buffer of its own. Setting it would change the original's too."""
    # Goes with the first torch whose `copy.copy` copies the table of buffers; 2.13 shares it.
    module._buffers = module._buffers | {name: value}


class RefusesDataParallel:
    """A mixin for modules whose replicas would be wrong: they have no `parameters()`, and what they learn is lost."""

    # `DataParallel` asks a module nothing else. Goes when torch removes it; 2.13 has it.
    def _replicate_for_data_parallel(self) -> NoReturn:
        raise InputError(
            f"{type(self).__name__} cannot run under DataParallel. Use one GPU, or a process for each: start the "
            "script with `accelerate launch` or `torchrun`, and use Trainer or DistributedDataParallel."
        )
