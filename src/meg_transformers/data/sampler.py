"""The one sampler of every task's examples for `Trainer`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch

from meg_transformers.errors import InputError
from meg_transformers.models.batches import Example


@dataclass(frozen=True)
class Draw:
    """What an example is made from: its number, the item that was drawn for it, and its own random generator."""

    index: int
    item: int
    random: np.random.Generator


@dataclass
class Sampler(torch.utils.data.Dataset):
    """`count` examples of `size` items, of which number i depends on the seed and on i alone.

    A resumed run, and a run on any number of processes, therefore sees the same ones. Items are drawn independently,
    or with `in_passes` each once before any comes again.
    """

    make: Callable[[Draw], Example]
    size: int
    count: int
    seed: int
    in_passes: bool = False

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Example]:
        return map(self.__getitem__, range(self.count))

    def __getitem__(self, index: int) -> Example:
        if not 0 <= index < self.count:
            raise IndexError(index)
        random = np.random.default_rng([self.seed, 1, index] if self.in_passes else [self.seed, index])
        epoch, position = divmod(index, self.size)
        item = _order(self.size, self.seed, epoch)[position] if self.in_passes else random.integers(self.size)
        return self.make(Draw(index, int(item), random))


@lru_cache(maxsize=8)
def _order(size: int, seed: int, epoch: int) -> np.ndarray:
    return np.random.default_rng([seed, 0, epoch]).permutation(size)


class Windows:
    """Every window of `length` samples within spans `(recording, start, stop)`, as the items of a `Sampler`.

    A shorter span is left out; or with `keep_short` it is one window, drawn as often as it has samples.
    """

    def __init__(self, spans: np.ndarray, length: int, keep_short: bool = False) -> None:
        sizes = spans[:, 2] - spans[:, 1]
        self.spans, self.length = spans, length
        self.ends = np.cumsum(np.where(sizes >= length, sizes - length + 1, sizes * keep_short))
        if not len(self):
            raise InputError(
                f"A split has no stretch of {length} samples, the model's window. Prepare the data with its preset."
            )

    def __len__(self) -> int:
        return int(self.ends.max(initial=0))

    def __getitem__(self, item: int) -> tuple[int, int, int]:
        span = int(np.searchsorted(self.ends, item, side="right"))
        recording, start, stop = self.spans[span].tolist()
        if stop - start < self.length:
            return recording, start, stop
        stop -= int(self.ends[span]) - 1 - item
        return recording, stop - self.length, stop
