"""The recordings that are to be split, and what must not end up on two sides."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from meg_transformers.data.overlap import Overlaps
from meg_transformers.recordings.seen import SPLITS, find_uses, seen_spans
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import at_least, intersect, subtract, total_length, touches, union
from meg_transformers.storage.records import SeenRecording

Parts = dict[str, np.ndarray]  # a signal's spans by split
TRAIN, VALIDATION, TEST = range(3)
UNUSED = -1


@dataclass(frozen=True, eq=False)
class Pool:
    """Signals, with the samples that they share and those that earlier training has seen.

    Attributes:
        signals: The signals.
        overlaps: What they share.
        seen: Each one's spans that the weights with which the run begins were fitted to.
    """

    signals: Sequence[Signal]
    overlaps: Overlaps
    seen: Sequence[np.ndarray]

    @classmethod
    def of(cls, signals: Sequence[Signal], seen: Sequence[SeenRecording] = ()) -> Self:
        """Compare the signals with one another, and with the record of earlier training."""
        return cls(signals, Overlaps.find(signals), list(map(seen_spans, find_uses(seen, signals))))

    def groups(self, unit: str) -> np.ndarray:
        """Return each signal's `subject` or `recording`. Copies belong to one."""
        return self.overlaps.groups(
            [each.digest if unit == "recording" else each.subject or "" for each in self.signals]
        )

    def seen_shares(self) -> np.ndarray:
        """Return the share of each signal that has been seen."""
        pairs = zip(self.signals, self.seen, strict=True)
        return np.array([total_length(intersect(each.spans, seen)) / total_length(each.spans) for each, seen in pairs])

    def in_time_order(self, row: int, divide: Callable[[np.ndarray], Parts]) -> Parts:
        """Divide a signal's spans by a rule that holds out their end.

        The rule meets overlapping epochs in the order of their time, so that few need be cut. If the end has been
        seen, it meets what is unseen last.
        """
        signal, seen, pieces = self.signals[row], self.seen[row], self.signals[row].spans
        if signal.epoch_length and len(self.overlaps.within(row)):
            ranks = self.overlaps.epoch_ranks(row)[pieces[:, 0] // signal.epoch_length]
            parts = _in_order(pieces[np.argsort(ranks, kind="stable")], divide)
        else:
            parts = divide(pieces)
        unseen, tested = subtract(pieces, seen), parts.get("test", pieces[:0])
        if 2 * (left := total_length(subtract(tested, seen))) < total_length(tested) and total_length(unseen) > left:
            other = _in_order(np.concatenate([intersect(pieces, seen), unseen]), divide)
            if total_length(subtract(other.get("test", pieces[:0]), seen)) > left:
                return other
        return parts

    def separated(self, parts: Sequence[Parts], shortest: int) -> list[Parts]:
        """Cut out of each split what a later one holds, and out of the test what has been seen or is in it already.

        Spans under `shortest` samples are dropped.
        """
        kept = [{name: at_least(part.get(name, union()), shortest) for name in SPLITS} for part in parts]
        for part, seen in zip(kept, self.seen, strict=True):
            tested = at_least(subtract(part["test"], seen), shortest)
            if not len(tested):  # what cannot be tested may as well be learnt
                spans = np.concatenate([part["train"], part["test"]])
                part["train"] = spans[np.argsort(spans[:, 0])]
            part["test"] = tested
        cut = self.overlaps.in_earlier_signals([part["test"] for part in kept])
        for side in (TEST, VALIDATION, TRAIN):
            for part, holes in zip(kept, cut, strict=True):
                part[SPLITS[side]] = at_least(subtract(part[SPLITS[side]], holes), shortest)
            cut = self.overlaps.with_copies([union(*(part[name] for name in SPLITS[side:])) for part in kept])
        return kept

    def without_touching(self, windows: Sequence[np.ndarray], owners: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Do as `separated` for examples, which are dropped whole.

        Args:
            windows: For each signal, the samples that each example reads, `(examples, 2)`.
            owners: For each signal, each example's index into `SPLITS`, or `UNUSED`.
        """

        def taken(side: int) -> list[np.ndarray]:
            return [union(spans[sides >= side].clip(0)) for spans, sides in zip(windows, owners, strict=True)]

        def drop(side: int, holes: Sequence[np.ndarray]) -> list[np.ndarray]:
            rows = zip(windows, owners, holes, strict=True)
            return [np.where((sides == side) & touches(spans, hole), UNUSED, sides) for spans, sides, hole in rows]

        owners = drop(TEST, self.seen)
        owners = drop(TEST, self.overlaps.in_earlier_signals(taken(TEST)))
        owners = drop(VALIDATION, self.overlaps.with_copies(taken(TEST)))
        return drop(TRAIN, self.overlaps.with_copies(taken(VALIDATION)))


def least_seen_last(order: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Reorder indices so that the test, which comes last, gets those of which the least share has been `seen`."""
    return order[np.argsort(-np.round(4 * seen[order].astype(float)), kind="stable")]


def _in_order(pieces: np.ndarray, divide: Callable[[np.ndarray], Parts]) -> Parts:
    """Divide pieces as if they lay end to end in this order."""
    ends = np.cumsum(np.diff(pieces)[:, 0])
    laid = pieces + (ends - pieces[:, 1])[:, None]
    moved = {
        name: spans + (pieces - laid)[np.searchsorted(ends, spans[:, 0], side="right"), :1]
        for name, spans in divide(laid).items()
    }
    return {name: spans[np.argsort(spans[:, 0])] for name, spans in moved.items()}
