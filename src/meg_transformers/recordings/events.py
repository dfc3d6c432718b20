"""Events in seconds, and the condition of each sample that follows from them."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import mne
import numpy as np

from meg_transformers.errors import InputError, unknown_name, warn
from meg_transformers.recordings.limits import MAX_CONDITIONS, MAX_EVENTS, check_limit

NO_STIMULUS = "no stimulus"


def natural_order(names: Iterable[str]) -> list[str]:
    """Sort distinct names as people do: `2` comes before `10`."""
    return sorted(
        set(names),
        key=lambda name: ([part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)], name),
    )


@dataclass(frozen=True, eq=False)
class Events:
    """Labelled events, sorted by onset.

    Attributes:
        onsets: Seconds from the first sample of the data, `(events,)`.
        durations: Seconds, `(events,)`. Zero where the source gave none.
        labels: The condition of each event.
        columns: The other columns of the table that the events came from, as text or `None`.
        marks: The labels that mark bad data or a seam, and so are no conditions. The source decides which they are.
    """

    onsets: np.ndarray = field(default_factory=lambda: np.zeros(0))
    durations: np.ndarray = field(default_factory=lambda: np.zeros(0))
    labels: list[str] = field(default_factory=list)
    columns: dict[str, list[str | None]] = field(default_factory=dict)
    marks: frozenset[str] = frozenset()

    @classmethod
    def create(
        cls, onsets: Any, durations: Any, labels: Sequence[str], columns: dict[str, list[str | None]] | None = None
    ) -> "Events":
        """Check and sort events. A duration of NaN counts as none."""
        check_limit(len(labels), MAX_EVENTS, "events", "The list of events")
        check_limit(len(set(labels)), MAX_CONDITIONS, "conditions", "The list of events")
        onsets, durations = np.asarray(onsets, float), np.asarray(durations, float)
        durations = np.where(np.isnan(durations), 0.0, durations)
        if len(wrong := np.flatnonzero(~np.isfinite(onsets + durations) | (durations < 0))):
            raise InputError(
                f"The event {labels[wrong[0]]!r} has onset {onsets[wrong[0]]:g} and duration {durations[wrong[0]]:g}. "
                "Both must be finite numbers of seconds, and a duration cannot be negative."
            )
        # Ties are broken by content, so that the order of a table's rows never matters.
        order = np.lexsort((np.array(labels, dtype=str), -durations, onsets))
        return cls(onsets, durations, [str(label) for label in labels], columns or {}).take(order)

    def __len__(self) -> int:
        return len(self.labels)

    def take(self, which: np.ndarray) -> "Events":
        """Keep the events that an index array or a boolean mask selects."""
        index = np.arange(len(self))[which]
        columns = {name: [cells[i] for i in index] for name, cells in self.columns.items()}
        return Events(self.onsets[index], self.durations[index], [self.labels[i] for i in index], columns, self.marks)

    def between(self, start: float, stop: float) -> "Events":
        """Keep the events that begin in `[start, stop)` seconds, and count their onsets from `start`."""
        kept = self.take((self.onsets >= start) & (self.onsets < stop))
        return replace(kept, onsets=kept.onsets - start)

    def joined(self, seconds: float) -> "Events":
        """Make one event of those that begin within `seconds` of each other. As in MNE, it has all their tags."""
        firsts = [0]
        for index in np.flatnonzero(np.diff(self.onsets, prepend=-np.inf) > 0).tolist()[1:]:
            if self.onsets[index] - self.onsets[firsts[-1]] >= seconds * (1 - 1e-3):
                firsts.append(index)
        if len(firsts) >= len(self):
            return self

        def join(cells: Sequence[str | None]) -> list[str | None]:
            groups = (cells[first:last] for first, last in pairwise([*firsts, len(self)]))
            return ["/".join(natural_order(filter(None, group))) or group[0] for group in groups]

        durations, labels = np.maximum.reduceat(self.durations, firsts), list(map(str, join(self.labels)))
        columns = {name: join(cells) for name, cells in self.columns.items()}
        return Events(self.onsets[firsts], durations, labels, columns, self.marks)

    def counts(self) -> dict[str, int]:
        """Count the events of each condition."""
        counts = Counter(self.labels)
        return {label: counts[label] for label in natural_order(counts)}

    def are_marks(self) -> np.ndarray:
        """Say which events mark bad data or a seam, and so are no conditions."""
        return np.array([label in self.marks for label in self.labels], bool)

    def to_dict(self) -> dict[str, Any]:
        """Return the JSON form, which `Events.create(**fields)` reads."""
        times = {"onsets": self.onsets.tolist(), "durations": self.durations.tolist()}
        return times | {"labels": self.labels, "columns": self.columns}

    def to_annotations(self) -> mne.Annotations:
        """Return the events as annotations of a recording whose first sample is at time zero."""
        return mne.Annotations(self.onsets, self.durations, self.labels)

    def within(self, duration: float, name: str) -> "Events":
        """Drop, with a count, the events that begin outside `name`, which lasts `duration` seconds."""
        inside = (self.onsets >= -1e-6) & (self.onsets < duration)
        if inside.all():
            return self
        gaps = np.diff(np.unique(self.onsets))
        if not inside.any() or (inside.mean() < 0.5 and len(gaps) >= 2 and np.median(gaps) >= 30):
            raise InputError(
                f"The events run from {self.onsets[0]:g} to {self.onsets[-1]:g}, but {name} lasts {duration:g} s. "
                "If these onsets are milliseconds or samples, convert them to seconds from the first sample."
            )
        warn(f"{(~inside).sum()} of {len(self)} events begin outside {name} (0 to {duration:g} s) and are left out.")
        return self.take(inside)

    def to_samples(self, sfreq: float, default_duration: float) -> tuple[np.ndarray, np.ndarray, int]:
        """Return each event's first and one-past-last sample, and how many events the next one cuts short."""
        starts = np.floor(self.onsets * sfreq + 0.5 + 1e-6).astype(np.int64).clip(min=0)
        lengths = np.rint(np.where(self.durations > 0, self.durations, default_duration) * sfreq).clip(1, 2**40)
        stops = starts + lengths.astype(np.int64)
        limits = np.append(starts[1:], np.iinfo(np.int64).max)[: len(starts)]
        return starts, np.minimum(stops, limits), int((stops > limits).sum())

    def timeline(self, names: Sequence[str], length: int, sfreq: float, default_duration: float) -> np.ndarray:
        """Return the condition id of each of `length` samples, as an index into `names`; 0 is no stimulus.

        Where events overlap, the later one takes over at its onset.
        """
        ids = {name: index for index, name in enumerate(names)}
        for label in natural_order(set(self.labels) - set(ids)):
            raise unknown_name("condition", label, names[1:], "Fine-tuning the model on such data adds it.")
        starts, stops, cut_short = self.to_samples(sfreq, default_duration)
        if cut_short:
            warn(f"{cut_short} of {len(self)} events overlap the next one, which takes over at its onset.")
        timeline = np.zeros(length, np.int32)
        for start, stop, label in zip(starts, stops, self.labels, strict=True):
            timeline[start:stop] = ids[label]
        return timeline

    @classmethod
    def from_timeline(cls, timeline: np.ndarray, names: Sequence[str], sfreq: float) -> "Events":
        """Turn each run of one non-zero condition id into an event."""
        edges = np.flatnonzero(np.diff(timeline, prepend=-1, append=-1))
        starts, lengths = edges[:-1], np.diff(edges)
        on = timeline[starts] > 0
        return cls.create(starts[on] / sfreq, lengths[on] / sfreq, [names[i] for i in timeline[starts[on]]])
