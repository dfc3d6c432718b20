"""Which windows of a recording are examples, and what their labels are."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from meg_transformers.errors import InputError, listing
from meg_transformers.recordings.events import NO_STIMULUS, natural_order
from meg_transformers.recordings.labels import EPOCH_START, LEVELS, SAMPLE_WEIGHT, SILENCE, SPEECH, Cells, Level
from meg_transformers.recordings.signal import Signal, first_sample, shortest_epoch
from meg_transformers.recordings.spans import as_spans, blocks, inside, windows

NO_LABEL = -100  # as in torch's losses. A missing number is NaN.
_FIRST_SECOND, _LAST_SECONDS = -0.1, (0.8, 4.0)
_STIMULUS_SECONDS = 0.5
_MOST_CODES = 10
_NUMBERS_PER_WORD = 5
_FEWEST_SAMPLES = 8
_SLACK = 2  # samples by which resampling may leave an epoch short


@dataclass(frozen=True, eq=False)
class LabelledWindows:
    """The examples of one recording.

    Attributes:
        spans: Their samples, `(examples, 2)`.
        limits: The unbroken stretch that each lies in, `(examples, 2)`.
        events: The index of each one's event, `(examples,)`. Frames have none.
        labels: Class ids or numbers, `(examples,)`; for frames `(examples, time)`, with the context on either side.
    """

    spans: np.ndarray
    limits: np.ndarray
    events: np.ndarray
    labels: np.ndarray

    def __len__(self) -> int:
        return len(self.spans)

    def labelled(self) -> "LabelledWindows":
        """Keep the examples that have a label."""
        kept = has_label(self.labels).any(axis=tuple(range(1, self.labels.ndim)))
        return LabelledWindows(self.spans[kept], self.limits[kept], self.events[kept], self.labels[kept])


def has_label(labels: np.ndarray) -> np.ndarray:
    """Say which class ids or numbers are not missing."""
    return ~np.isnan(labels) if labels.dtype.kind == "f" else labels != NO_LABEL


@dataclass(frozen=True)
class Labelling:
    """The settings of `ClassifierFeatureExtractor` that say what an example is."""

    sampling_rate: float
    target: str | None
    level: Level | Literal["auto"]
    label_type: Literal["auto", "classes", "numbers"]
    label_names: list[str]
    tmin: float | None
    tmax: float | None
    window_seconds: float
    context_seconds: float

    @property
    def context_length(self) -> int:
        """The samples on either side of an example that are read, but not labelled."""
        return round(self.context_seconds * self.sampling_rate) if self.level == "frame" else 0

    @property
    def window_length(self) -> int:
        """The samples in an example, without its context."""
        seconds = (self.tmax or 0) - (self.tmin or 0) if self.level == "trial" else self.window_seconds
        return round(seconds * self.sampling_rate)

    def resolve(self, signals: Sequence[Signal]) -> "Labelling":
        """Decide from the signals, which a `LabelledSource` has read, all that the settings leave open."""
        if len(levels := {level for signal in signals for level in LEVELS if level in signal.events.columns}) > 1:
            raise InputError(f"The target labels {listing(sorted(levels))} in different recordings. Set level to one.")
        resolved, epoch = replace(self, level=levels.pop()), shortest_epoch(signals)
        if resolved.level == "trial":
            resolved = resolved._with_times(signals)
        elif epoch is not None and not self.label_names:
            resolved = replace(resolved, window_seconds=min(self.window_seconds, epoch / self.sampling_rate))
        if resolved.window_length < _FEWEST_SAMPLES:
            raise InputError(
                f"An example would have {max(0, resolved.window_length)} samples, and needs {_FEWEST_SAMPLES}. Use "
                "longer epochs, or change tmin, tmax or window_seconds."
            )
        cells = [cell for signal in signals for cell in resolved.cells(signal) if cell]
        if not cells:
            raise resolved._no_labels(signals)
        kind = self.label_type
        if kind == "auto":
            kind = "numbers" if self.target and (_look_like_numbers(cells) or _are_garbled(cells)) else "classes"
        if kind == "classes":
            between = [resolved._background] * (resolved.level == "frame" and any(map(_has_pauses, signals)))
            return replace(resolved, label_type=kind, label_names=natural_order([*cells, *between]))
        if words := [cell for cell in dict.fromkeys(cells) if math.isnan(_number(cell))]:
            raise InputError(
                f"The labels are read as numbers, but include {listing(words, 5)}. Write them like 1234.5, or n/a "
                "where one is missing; or set label_type=classes."
            )
        return replace(resolved, label_type=kind, label_names=[self.target or "value"])

    def _with_times(self, signals: Sequence[Signal]) -> "Labelling":
        """Return the labelling with a trial's `tmin` and `tmax`: what all epochs cover, or else the usual stimulus."""
        epoched = [signal for signal in signals if signal.epoched and len(signal.spans)]
        if epoched:
            first = max(map(_epoch_start, epoched))
            last = min(_epoch_start(each) + (each.epoch_length or 0) / self.sampling_rate for each in epoched)
        else:
            durations = [x for s in signals for x, cell in zip(s.events.durations, self.cells(s), strict=True) if cell]
            first, last = _FIRST_SECOND, np.clip(np.median(durations or [0]), *_LAST_SECONDS)
        return replace(
            self, tmin=first if self.tmin is None else self.tmin, tmax=float(last) if self.tmax is None else self.tmax
        )

    def _no_labels(self, signals: Sequence[Signal]) -> InputError:
        names = listing((signal.name for signal in signals), 3)
        if not any(len(signal.events) for signal in signals):
            return InputError(
                f"{names} has no events, and so no labels. Pass --events FILE, or label whole recordings with a "
                "column of their table or of participants.tsv: --set target=COLUMN."
            )
        if any(cell == "" for signal in signals for cell in self.cells(signal)):
            conditions = listing(natural_order(label for signal in signals for label in signal.events.labels))
            return InputError(
                f"classes names none of the labels of {names}, whose conditions are {conditions}. Check it."
            )
        return InputError(
            f"The target {self.target!r} is missing for every {self.level} of {names}. Fill that column in, or name "
            "another. A recording is looked up by the sub-NAME in its path."
        )

    @property
    def _background(self) -> str:
        return SILENCE if self.target == SPEECH else NO_STIMULUS

    def cells(self, signal: Signal) -> Cells:
        """Return the label of each event as text: `None` if it is missing, and empty if `classes` leaves it out."""
        return signal.events.columns.get(self.level, [None] * len(signal.events))

    def sample_weights(self, signal: Signal) -> np.ndarray | None:
        """Return the weight of each event in training, if trials have a column `sample_weight`."""
        if self.level != "trial" or SAMPLE_WEIGHT not in signal.events.columns:
            return None
        weights = np.array([_number(cell) for cell in signal.events.columns[SAMPLE_WEIGHT]], np.float32)
        if not (weights > 0).all():
            raise InputError(
                f"{SAMPLE_WEIGHT} of {signal.name} must hold numbers above 0. Mend it, or drop those trials."
            )
        return weights

    def windows(self, signal: Signal) -> LabelledWindows:
        """Return the examples within the signal's spans, with or without a label."""
        length, values = self.window_length, self._values(self.cells(signal))
        if self.level == "trial":
            offset = round((self.tmin or 0) * self.sampling_rate)
            if signal.epoched:
                offset = first_sample(self.tmin or 0, signal.sfreq) - first_sample(_epoch_start(signal), signal.sfreq)
                offset += offset == -1  # epochs of another rate may begin a fraction of a sample later
            onsets = signal.events.onsets * self.sampling_rate
            firsts = (np.ceil(onsets - 1e-4) if signal.epoched else np.floor(onsets + 0.5)).astype(np.int64)
            fits = inside(firsts + offset, signal.spans, length - _SLACK * signal.epoched)
            if signal.epoch_length:  # or else the window may be another epoch's
                fits &= 0 <= offset < signal.epoch_length
            events = np.flatnonzero(fits)
            spans = firsts[events, None] + offset + np.array([0, length])
        else:
            spans = as_spans((blocks if self.level == "frame" else windows)(signal.spans, length))
            events = np.zeros(len(spans), int)
        limits = signal.spans[np.searchsorted(signal.spans[:, 0], spans[:, 0], side="right") - 1]
        spans = np.column_stack([spans[:, 0], np.minimum(spans[:, 1], limits[:, 1])])
        labels = self._frames(signal, values, spans) if self.level == "frame" else values[events]
        return LabelledWindows(spans, limits, events, labels)

    def _values(self, cells: Cells) -> np.ndarray:
        if self.label_type == "numbers":
            return np.array([_number(cell) for cell in cells], np.float32)
        ids: dict[str | None, int] = {name: index for index, name in enumerate(self.label_names)}
        return np.array([ids.get(cell, NO_LABEL) for cell in cells], np.int64)

    def _frames(self, signal: Signal, values: np.ndarray, spans: np.ndarray) -> np.ndarray:
        """Label each sample by the latest event that is still on."""
        missing, background = self._values([None, self._background])
        timeline = np.full(signal.length, background, values.dtype)
        for (start, stop), value in zip(_extents(signal), values, strict=True):
            timeline[start:stop] = value
        context = self.context_length
        labels = np.full((len(spans), self.window_length + 2 * context), missing, values.dtype)
        for row, (start, stop) in zip(labels, spans, strict=True):
            row[context : context + stop - start] = timeline[start:stop]
        return labels


def _extents(signal: Signal) -> np.ndarray:
    """Return the samples for which each event is on, `(events, 2)`."""
    onsets, durations = signal.events.onsets, signal.events.durations
    ends = onsets + np.where(durations > 0, durations, _STIMULUS_SECONDS)
    return np.floor(np.column_stack([onsets, ends]) * signal.sfreq + 0.5).astype(np.int64).clip(min=0)


def _has_pauses(signal: Signal) -> bool:
    """Say whether time passes between events. That before the first and after the last is too little for a class."""
    starts, stops = _extents(signal).T
    return bool(np.maximum(starts[1:] - np.maximum.accumulate(stops)[:-1], 0).sum() > 0.02 * signal.length)


def _epoch_start(signal: Signal) -> float:
    return float(next(iter(signal.events.columns.get(EPOCH_START, [])), None) or 0)


def _number(cell: str | None) -> float:
    try:
        return value if math.isfinite(value := float(cell or "nan")) else math.nan
    except ValueError:
        return math.nan


def _are_garbled(cells: Sequence[str]) -> bool:
    """Say whether all labels are numbers, but some could not be read, such as `1.200` beside `1.200,5`."""
    return all(re.fullmatch(r"[-+−]?\d[\d.,' ]*", cell) for cell in cells) and any("," in cell for cell in cells)


def _look_like_numbers(cells: Sequence[str]) -> bool:
    """Tell measurements from the codes of classes, which are few, whole and repeated.

    A stray word among many numbers, such as the `89+` of an age, does not make a class of each number.
    """
    read = np.array([_number(cell) for cell in set(cells)])
    values, words = np.unique(read[~np.isnan(read)]), int(np.isnan(read).sum())
    many = len(values) > max(2, min(_MOST_CODES, len(cells) / 3))
    return words * _NUMBERS_PER_WORD <= len(values) and (many or (len(values) > 2 and bool((values % 1).any())))
