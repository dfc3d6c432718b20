"""Data sets for `Trainer` whose examples are drawn by their index."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch

from meg_transformers.data.store import PreparedData
from meg_transformers.errors import InputError
from meg_transformers.recordings.spans import at_least

MakeExample = Callable[[dict[str, np.ndarray], int, np.random.Generator], dict[str, Any]]


class IndexedExamples(torch.utils.data.Dataset):
    """`count` examples, of which number i depends on the seed and on i alone.

    A resumed run, and a run on any number of processes, therefore sees the same ones.
    """

    count: int

    def example(self, index: int) -> dict[str, Any]:
        """Make one example."""
        raise NotImplementedError

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return map(self.example, range(self.count))

    def __getitem__(self, index: int) -> dict[str, Any]:
        if not 0 <= index < self.count:
            raise IndexError(index)
        return self.example(index)


class RandomWindows(IndexedExamples):
    """`count` windows of `length` samples, drawn uniformly from a split. No window leaves its span.

    Args:
        data: The prepared data set.
        split: `train`, `validation` or `test`.
        length: Samples in a window.
        count: Windows in all.
        seed: Chooses the windows.
        make_example: Turns a window's arrays, its recording's index and a random generator into the model's inputs.
    """

    def __init__(self, data: PreparedData, split: str, length: int, count: int, seed: int, make_example: MakeExample):
        self.spans = at_least(data.spans(split), length)
        if not len(self.spans):
            raise InputError(
                f"The {split} split has no stretch of {length} samples, the model's window. "
                "Prepare the data with this model's preset."
            )
        self.ends = np.cumsum(self.spans[:, 2] - self.spans[:, 1] - length + 1)
        self.data, self.split, self.length, self.count, self.seed = data, split, length, count, seed
        self.make_example = make_example

    def example(self, index: int) -> dict[str, Any]:
        """Draw a window."""
        random = np.random.default_rng([self.seed, index])
        drawn = random.integers(self.ends[-1])
        span = int(np.searchsorted(self.ends, drawn, side="right"))
        recording, _, stop = self.spans[span]
        stop -= self.ends[span] - 1 - drawn
        return self.make_example(self.data.read(self.split, recording, stop - self.length, stop), recording, random)


@dataclass
class ShuffledPasses(IndexedExamples):
    """`count` examples that pass through `size` items again and again, each time in a new order."""

    make: Callable[[int, np.random.Generator], dict[str, Any]]
    size: int
    count: int
    seed: int

    def example(self, index: int) -> dict[str, Any]:
        """Make the example of the item whose turn it is."""
        epoch, position = divmod(index, self.size)
        item = int(_order(self.size, self.seed, epoch)[position])
        return self.make(item, np.random.default_rng([self.seed, 1, index]))


@lru_cache(maxsize=8)
def _order(size: int, seed: int, epoch: int) -> np.ndarray:
    return np.random.default_rng([seed, 0, epoch]).permutation(size)
