"""Windows of a prepared data set, for `Trainer`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from meg_transformers.data.store import PreparedData
from meg_transformers.errors import InputError

MakeExample = Callable[[dict[str, np.ndarray], int, np.random.Generator], dict[str, Any]]


class RandomWindows(torch.utils.data.Dataset):
    """`count` windows of `length` samples, drawn uniformly from a split. No window leaves its span.

    Window i depends on the seed and on i alone, so a resumed run, and a run on any number of processes, sees the same
    ones.

    Args:
        data: The prepared data set.
        split: `train`, `validation` or `test`.
        length: Samples in a window.
        count: Windows in all.
        seed: Chooses the windows.
        make_example: Turns a window's arrays, its recording's index and a random generator into the model's inputs.
    """

    def __init__(self, data: PreparedData, split: str, length: int, count: int, seed: int, make_example: MakeExample):
        spans = data.spans(split)
        self.spans = spans[spans[:, 2] - spans[:, 1] >= length]
        if not len(self.spans):
            raise InputError(
                f"The {split} split has no stretch of {length} samples, the model's window. "
                "Prepare the data with this model's preset."
            )
        self.ends = np.cumsum(self.spans[:, 2] - self.spans[:, 1] - length + 1)
        self.data, self.split, self.length, self.count, self.seed = data, split, length, count, seed
        self.make_example = make_example

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> dict[str, Any]:
        if not 0 <= index < self.count:
            raise IndexError(index)
        random = np.random.default_rng([self.seed, index])
        drawn = random.integers(self.ends[-1])
        span = int(np.searchsorted(self.ends, drawn, side="right"))
        recording, _, stop = self.spans[span]
        stop -= self.ends[span] - 1 - drawn
        return self.make_example(self.data.read(self.split, recording, stop - self.length, stop), recording, random)
