"""Choose the device on which models run."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeAlias

import torch

from meg_transformers.errors import InputError, listing

Device: TypeAlias = torch.device | str | int | None
_chosen: ContextVar[torch.device | None] = ContextVar("device", default=None)


def find_device(name: Device = None) -> torch.device:
    """Return the named device, or refuse one that this machine lacks. As in `pipeline`, 0 is a GPU and -1 the CPU.

    `None` and `"auto"` give the device of an enclosing `on_device`, or else the accelerator, or else the CPU.
    """
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    if name is None or name == "auto":
        return _chosen.get() or accelerator or torch.device("cpu")
    present, wanted = ["cpu"], str(name).strip().lower()
    if accelerator is not None:
        count = torch.get_device_module(accelerator).device_count()
        present += [accelerator.type, *(f"{accelerator.type}:{index}" for index in range(count))]
    if wanted == "-1" or (wanted == "0" and accelerator is None):
        wanted = "cpu"
    elif wanted.isdecimal() and accelerator is not None:
        wanted = f"{accelerator.type}:{wanted}"
    if wanted not in present:
        raise InputError(
            f"There is no device {str(name)!r} for PyTorch {torch.__version__} on this machine. Choose among "
            f"{listing(present)}, or leave the device out."
        )
    return torch.device(wanted)


@contextmanager
def on_device(name: Device) -> Iterator[None]:
    """Run every model that is loaded or trained meanwhile on this device."""
    token = _chosen.set(find_device(name))
    try:
        yield
    finally:
        _chosen.reset(token)
