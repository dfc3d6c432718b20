"""Arithmetic that must be as exact on every device as on the CPU."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Switch off mixed precision, and the TF32 to which a GPU may round products, convolutions and LSTMs."""
    cudnn = (getattr(torch.backends.cudnn, kind) for kind in ("conv", "rnn"))
    settings = [] if device.type == "cpu" else [torch.backends.cuda.matmul, *cudnn]
    earlier = [each.fp32_precision for each in settings]
    try:
        for each in settings:
            each.fp32_precision = "ieee"
        with torch.autocast(device.type, enabled=False):
            yield
    finally:
        for each, value in zip(settings, earlier, strict=True):
            each.fp32_precision = value


def for_solvers(values: Tensor) -> Tensor:
    """Return values where there are float64 and all of `torch.linalg`: on the CPU, unless they are on CUDA."""
    return values if values.is_cuda else values.cpu()
