"""Keep the host ahead of an accelerator. Reading one value from it waits for all the work that is queued there."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from meg_transformers.errors import InputError

Message = str | Callable[[], str]
_pending: ContextVar["Checks | None"] = ContextVar("checks", default=None)


class Checks:
    """Gathers the checks of many steps on an accelerator, so that they are read at once."""

    def __init__(self) -> None:
        self.gathered: list[tuple[Tensor, Message]] = []

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """Put off what `require` asks of an accelerator meanwhile, until `settle`."""
        token = _pending.set(self)
        try:
            yield
        finally:
            _pending.reset(token)

    def settle(self) -> None:
        """Raise the error of the first check that has failed."""
        gathered, self.gathered = self.gathered, []
        if gathered:
            results = torch.stack([holds for holds, _ in gathered]).cpu()
            for holds, (_, message) in zip(results, gathered, strict=True):
                require(holds, message)


def require(holds: Tensor, message: Message) -> None:
    """Raise an `InputError` unless the scalar `holds` is true: at once, or within `Checks.deferred` later.

    What follows must therefore be safe to run on values that have failed.
    """
    if not holds.is_cpu and (checks := _pending.get()) is not None:
        checks.gathered.append((holds, message))
    elif not holds:
        raise InputError(message if isinstance(message, str) else message())


def upload(values: Tensor, device: torch.device) -> Tensor:
    """Copy from the host without waiting. MPS does wait, since it might otherwise read memory that has been freed."""
    return (values.pin_memory() if device.type == "cuda" else values).to(device, non_blocking=device.type != "mps")
