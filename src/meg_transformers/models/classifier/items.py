"""Labelled examples, and the items that are fitted and scored: trials, recordings or frames."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise

import numpy as np
import torch
from sklearn.utils.class_weight import compute_sample_weight
from torch import Tensor

from meg_transformers.metrics.classifiers import FOLDS, consecutive_folds
from meg_transformers.metrics.dependence import Dependence, blocks_of, find_dependence
from meg_transformers.models.batches import collate, for_model
from meg_transformers.models.classifier.modeling_classifier import ClassifierModel
from meg_transformers.progress import track
from meg_transformers.recordings.labelling import has_label
from meg_transformers.recordings.spans import spread_evenly

Inputs = dict[str, Tensor]
_FITTED_FRAMES = 6000
_BATCH_VALUES = {True: 40_000, False: 1_000_000}  # with a pre-trained backbone, and without


@dataclass(frozen=True, eq=False)
class LabelledExample:
    """One window. `read` gives the model's inputs without a batch axis, and `labels` is as in `LabelledWindows`.

    `time` sorts a recording's examples as they were recorded, where their `start` does not. `weight` is its
    `sample_weight`.
    """

    read: Callable[[], dict[str, np.ndarray]]
    labels: np.ndarray
    recording: int
    subject: str
    start: int
    time: int = 0
    weight: float = 1.0

    def unlabelled(self) -> "LabelledExample":
        """Return it without its label, for a trial or a recording."""
        return replace(self, labels=np.array(np.nan))


def batches(examples: Sequence[LabelledExample], model: ClassifierModel, title: str) -> Iterator[Inputs]:
    """Yield the examples' inputs on the model's device, a few at a time."""
    values = max(value.size for value in examples[0].read().values())
    size = max(1, _BATCH_VALUES[model.config.backbone_config is not None] // values)
    for first in track(range(0, len(examples), size), title):
        yield for_model(collate([each.read() for each in examples[first : first + size]]), model)


@torch.no_grad()
def run_on(
    examples: Sequence[LabelledExample], model: ClassifierModel, compute: Callable[[Inputs, str], Tensor]
) -> Tensor:
    """Return what `compute` makes of each example's inputs and its subject, on the CPU."""
    return torch.cat(
        [
            compute(batch, subject).float().cpu()
            for subject, own in groupby(examples, lambda each: each.subject)
            for batch in batches(list(own), model, "Classifying")
        ]
    )


@dataclass(frozen=True, eq=False)
class Items:
    """What has one label each: trials, recordings, or single frames.

    Attributes:
        examples: The windows that they come from, in order.
        level: Which of the three they are.
        sources: The index of each one's example, `(items,)`; for a recording its first.
        positions: A frame's sample within its example, `(items,)`.
        labels: Class ids or numbers, `(items,)`.
    """

    examples: Sequence[LabelledExample]
    level: str
    sources: np.ndarray
    positions: np.ndarray
    labels: np.ndarray

    @classmethod
    def of(cls, examples: Sequence[LabelledExample], level: str, most_frames: int = _FITTED_FRAMES) -> "Items":
        """Find the items. Neighbouring frames are much alike, so `most_frames` of them stand for all."""
        labels = np.stack([each.labels for each in examples])
        if level == "frame":
            labelled = np.argwhere(has_label(labels))
            sources, positions = labelled[spread_evenly(len(labelled), most_frames)].T
            return cls(examples, level, sources, positions, labels[sources, positions])
        sources = np.arange(len(examples))
        if level == "recording":
            sources = np.unique([each.recording for each in examples], return_index=True)[1]
        return cls(examples, level, sources, np.zeros_like(sources), labels[sources])

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, chosen: np.ndarray) -> "Items":
        """Return the items of a mask `(items,)`, with their examples alone."""
        rows = np.unique(self.sources[chosen])
        if self.level == "recording":
            recordings = self.of_examples("recording")
            rows = np.flatnonzero(np.isin(recordings, recordings[rows]))
        examples, sources = [self.examples[row] for row in rows.tolist()], np.searchsorted(rows, self.sources[chosen])
        return Items(examples, self.level, sources, self.positions[chosen], self.labels[chosen])

    @property
    def are_numbers(self) -> bool:
        """Whether the labels are numbers."""
        return self.labels.dtype.kind == "f"

    def groups(self, unit: str) -> np.ndarray:
        """Return each item's `subject`, `recording`, or `block` of one label."""
        if unit == "block":
            return blocks_of(self.of_examples("labels"), self.of_examples("recording"))[self.sources]
        return self.of_examples(unit)[self.sources]

    def of_examples(self, name: str) -> np.ndarray:
        """Return an attribute of each example."""
        return np.array([getattr(each, name) for each in self.examples])

    def dependence(self) -> Dependence:
        """Return the largest unit that predicts the label, with each item's. Frames depend on their window at least."""
        if self.level == "recording":
            return Dependence("subject", self.groups("subject"))
        found = find_dependence(*map(self.of_examples, ("labels", "subject", "recording")))
        return Dependence(found.unit, found.groups[self.sources])

    def read(self, rows: Iterable[int]) -> Tensor:
        """Return the `signal_values` of some examples, `(examples, channels, time)`."""
        return torch.from_numpy(np.stack([self.examples[row].read()["signal_values"] for row in rows]))

    def sample(self, count: int = 500) -> Tensor:
        """Return the `signal_values` of up to `count` examples, evenly spread."""
        return self.read(spread_evenly(len(self.examples), count))

    def collect(self, compute: Callable[[Tensor], Tensor] = torch.detach, values: Tensor | None = None) -> Tensor:
        """Return each item what `compute` makes of its examples' `values`, by default their signals.

        A recording gets the mean over its examples. For frames, the second axis of the result must be time.
        """
        count, collected = len(self.examples), []
        firsts = self.sources.tolist() if self.level == "recording" else range(0, count, 32)
        for first, last in pairwise([*firsts, count]):
            part = compute(self.read(range(first, last)) if values is None else values[first:last])
            if self.level == "frame":
                in_batch = (first <= self.sources) & (self.sources < last)
                part = part[self.sources[in_batch] - first, self.positions[in_batch]]
            collected.append(part.mean(0, keepdim=True) if self.level == "recording" else part)
        return torch.cat(collected)

    def folds(self, unit: str, count: int = FOLDS) -> list[np.ndarray]:
        """Divide the items into `count` folds as the split by `unit` does: whole groups, or else consecutive blocks."""
        if unit != "time" and len(set(groups := self.groups(unit))) > 1:
            _, first, index = np.unique(groups, return_index=True, return_inverse=True)
            fold = np.argsort(np.argsort(self.labels[first], kind="stable"))[index] % count
        elif self.level == "frame":
            fold = self.sources * count // len(self.examples)
        else:
            fold = consecutive_folds(self.labels * (not self.are_numbers), count)
        return [fold == number for number in np.unique(fold)]


def balanced_weights(labels: np.ndarray) -> np.ndarray:
    """Return weights of mean 1 with which all classes count alike. Numbers all get 1."""
    if labels.dtype.kind == "f":
        return np.ones(len(labels), np.float32)
    return compute_sample_weight("balanced", labels).astype(np.float32)
