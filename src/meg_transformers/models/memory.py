"""Refuse a model that is too large for the machine, before any of its memory is taken."""

from collections.abc import Callable
from dataclasses import fields

import torch
from torch import Tensor, nn
from torch.nn.modules.module import (
    register_module_buffer_registration_hook,
    register_module_parameter_registration_hook,
)
from transformers import PreTrainedConfig

from meg_transformers.errors import InputError
from meg_transformers.kernels import device_memory

_MOST_TENSORS = 10_000  # the presets have hundreds; without a limit, a million thin layers would take hours to count


def check_memory(build: Callable[..., nn.Module], config: PreTrainedConfig, copies: int) -> None:
    """Build a model without storage, and stop once `copies` of its parameters and its buffers would not fit."""
    available, needed, count = _total_memory(), 0, 0

    def refusal(reason: str) -> InputError:
        return InputError(f"This model is too large: {reason}. Lower {_largest_setting(config)}.")

    too_large = refusal(f"it needs more than the {available / 1e9:.0f} GB of memory that this machine has")

    def tally(module: nn.Module, name: str, tensor: Tensor | None) -> None:
        nonlocal needed, count
        if tensor is not None:
            needed += tensor.nbytes * (copies if isinstance(tensor, nn.Parameter) else 1)
            count += 1
        if needed > available:
            raise too_large
        if count > _MOST_TENSORS:
            raise refusal(f"it has more than {_MOST_TENSORS:,} tensors")

    with register_module_parameter_registration_hook(tally), register_module_buffer_registration_hook(tally):
        try:
            with torch.device("meta"):
                build(config)
        except (RuntimeError, TypeError, OverflowError) as error:
            if "overflow" not in str(error).lower():  # a size beyond 64 bits fails before it can be counted
                raise
            raise too_large from error


def _total_memory() -> int:
    """Return the bytes of the host and all its GPUs."""
    gpus = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    return sum(map(device_memory, [torch.device("cpu"), *gpus]))


def _largest_setting(config: PreTrainedConfig) -> str:
    """Name the size that exceeds its default the most."""
    sizes = {field.name: field.default for field in fields(config) if type(field.default) is int}
    ratios = {name: (getattr(config, name) or 0) / max(1, default) for name, default in sizes.items()}
    name = max(ratios, key=ratios.__getitem__)
    return f"its sizes, such as {name}={getattr(config, name)}" if ratios[name] > 1 else "its sizes"
