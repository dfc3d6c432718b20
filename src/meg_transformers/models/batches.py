"""Make, pad, run and average batches."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence
from transformers import PreTrainedModel

from meg_transformers.kernels import upload

Example = Mapping[str, Any]  # a model's inputs without a batch axis: tensors, arrays and numbers


def as_batch(example: Example, model: PreTrainedModel) -> dict[str, Tensor]:
    """Make one example a batch on the model's device."""
    return for_model({name: as_tensor(value)[None] for name, value in example.items()}, model)


def for_model(batch: Example, model: PreTrainedModel) -> dict[str, Tensor]:
    """Move a batch to the model's device, with its floats in the model's dtype. They are cast first, as MPS needs."""
    cast = {name: value.to(model.dtype) if value.is_floating_point() else value for name, value in batch.items()}
    return {name: value.to(model.device) for name, value in cast.items()}


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Put a model in evaluation mode for a while. `Trainer` leaves it in training mode, with dropout on."""
    training = [part for part in model.modules() if part.training]
    model.eval()
    try:
        yield
    finally:
        for part in training:
            part.training = True


def as_tensor(value: Tensor | ArrayLike) -> Tensor:
    """Return a tensor, whose whole numbers are of the type that indexes."""
    tensor = torch.as_tensor(value)
    return tensor if tensor.is_floating_point() or tensor.dtype == torch.bool else tensor.long()


def masked_mean(values: Tensor, counted: Tensor) -> Tensor:
    """Average the first axis of finite `values` over the rows that are `counted`. With none, give 0."""
    return (values.movedim(0, -1) * counted).sum(-1) / counted.sum().clamp(min=1)


def mirrored(values: Tensor, before: int, after: int, mode: Literal["reflect", "symmetric"] = "reflect") -> Tensor:
    """Lengthen the last axis with its mirror image, by any amount. `mode` is that of `np.pad`."""
    index = np.pad(np.arange(values.shape[-1]), (before, after), mode)
    return values[..., upload(torch.from_numpy(index), values.device)]


def moved(values: Tensor | ArrayLike, device: torch.device) -> Tensor:
    """Return a tensor on a device. NumPy's float64 becomes float32 first, since MPS has none."""
    tensor = torch.as_tensor(values)
    return (tensor.float() if tensor.dtype == torch.float64 else tensor).to(device)


def collate(examples: Sequence[Example]) -> dict[str, Tensor | bool]:
    """Stack examples. Smaller helmets are padded with zeros, which `channel_mask` then excludes. A flag stays one."""
    batch: dict[str, Tensor | bool] = {}
    for name, first in examples[0].items():
        values = [as_tensor(example[name]) for example in examples]
        stacked = pad_sequence(values, batch_first=True) if values[0].ndim else torch.stack(values)
        batch[name] = first if isinstance(first, bool) else stacked
    return batch
