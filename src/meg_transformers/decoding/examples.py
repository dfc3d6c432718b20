"""A study's labelled examples as plain arrays, which can be sent to another machine."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from meg_transformers.models.classifier import ClassifierConfig
from meg_transformers.models.classifier.items import Items, LabelledExample

_ARRAYS = ("values", "labels", "subjects", "recordings", "weights")


@dataclass(frozen=True, eq=False)
class Examples:
    """Examples by subject, by recording and in the order of their time.

    Attributes:
        config: That of a classifier for them.
        values: Their `signal_values`, `(examples, channels, time)`.
        labels: As in `LabelledWindows`.
        subjects: Each one's subject, or an empty name.
        recordings: The index of each one's recording.
        weights: Each one's `sample_weight`.
    """

    config: ClassifierConfig
    values: np.ndarray
    labels: np.ndarray
    subjects: np.ndarray
    recordings: np.ndarray
    weights: np.ndarray

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, chosen: np.ndarray) -> Self:
        """Return those of a mask."""
        return self if chosen.all() else replace(self, **{name: getattr(self, name)[chosen] for name in _ARRAYS})

    def items(self, chosen: np.ndarray | None = None, most_frames: int = 6000) -> Items:
        """Return the items of a mask's examples, or of all. Each example's `start` is its index here."""
        examples = [
            LabelledExample(
                partial(dict, signal_values=self.values[row]),
                self.labels[row],
                int(self.recordings[row]),
                str(self.subjects[row]),
                start=row,
                time=row,
                weight=float(self.weights[row]),
            )
            for row in (range(len(self)) if chosen is None else np.flatnonzero(chosen).tolist())
        ]
        return Items.of(examples, self.config.label_level, most_frames)


def example_rows(items: Items) -> np.ndarray:
    """Return the index among the `Examples` of each item's example."""
    return items.of_examples("start")[items.sources]
