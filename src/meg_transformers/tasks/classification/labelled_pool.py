"""All labelled examples of some recordings, with what a split or a fold must know of them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self
from unicodedata import normalize

import numpy as np
from scipy import stats

from meg_transformers.data.pool import TEST, UNUSED, Pool
from meg_transformers.errors import InputError, listing, warn
from meg_transformers.metrics.dependence import Dependence, find_dependence
from meg_transformers.recordings.labelling import LabelledWindows, Labelling, has_label
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import touches, union

_MOSTLY = 0.8
_DRIFT_LEVEL = 0.02


@dataclass(frozen=True, eq=False)
class LabelledPool:
    """The labelled examples of a pool, one signal's after another's.

    Attributes:
        pool: Their signals.
        labelling: What an example is.
        windows: Each signal's.
        labels: As in `LabelledWindows`.
        signals: The index of each one's signal, `(examples,)`.
        order: Their indices by signal, and within one in the order in which they were recorded.
        epoch_ranks: As in `Split`.
    """

    pool: Pool
    labelling: Labelling
    windows: list[LabelledWindows]
    labels: np.ndarray
    signals: np.ndarray
    order: np.ndarray
    epoch_ranks: list[np.ndarray]

    @classmethod
    def of(cls, pool: Pool, labelling: Labelling, named_classes: bool) -> Self:
        """Find the examples, and refuse labels from which nothing can be learnt. See `LabelSplit`."""
        signals, labelling = pool.signals, labelling.resolve(pool.signals)
        windows = [_labelled_windows(labelling, signal) for signal in signals]
        _report_missing(labelling, signals)
        if not named_classes:
            _check_spellings(labelling.label_names)
        if not sum(map(len, windows)):
            raise InputError(
                f"No labelled {labelling.level} of {listing((each.name for each in signals), 3)} holds a whole window "
                f"of {labelling.window_length / labelling.sampling_rate:g} s of good data. Change tmin, tmax or "
                "window_seconds."
            )
        check_variety(labelling, labels := np.concatenate([each.labels for each in windows]))
        owners = np.repeat(np.arange(len(signals)), list(map(len, windows)))
        ranks = [pool.overlaps.epoch_ranks(row) for row in range(len(signals))]
        times = [
            as_recorded(each.spans[:, 0], rank, x.length) for each, rank, x in zip(windows, ranks, signals, strict=True)
        ]
        return cls(pool, labelling, windows, labels, owners, np.lexsort((np.concatenate(times), owners)), ranks)

    def groups(self, unit: str) -> np.ndarray:
        """Return each one's `subject` or `recording`."""
        return self.pool.groups(unit)[self.signals]

    def dependence(self) -> Dependence:
        """Return the largest unit that predicts the label."""
        if self.labelling.level == "recording":
            return Dependence("subject", self.groups("subject"))
        found = find_dependence(
            *(x[self.order] for x in (self.labels, self.groups("subject"), self.groups("recording")))
        )
        return Dependence(found.unit, found.groups[np.argsort(self.order)])

    def are_only_sorted(self, blocks: np.ndarray) -> bool:
        """Say whether these are epochs in an unknown order, whose `blocks` do not look like stretches of time.

        If they were, whatever tells one block from the next would also grow within both.
        """
        if self.labelling.label_type == "numbers" or any(each.origins is not None for each in self.pool.signals):
            return False
        pieces = (x.read(*span) for x, each in zip(self.pool.signals, self.windows, strict=True) for span in each.spans)
        described = [np.concatenate([np.log(values.var(1, float) + 1e-40), values.mean(1)]) for values in pieces]
        runs = [self.order[blocks[self.order] == block] for block in np.unique(blocks)]
        for pair in (pair for pair in pairwise(runs) if len(set(self.signals[np.concatenate(pair)])) == 1):
            first, second = (np.array([described[row] for row in rows]) for rows in pair)
            weights = (second.mean(0) - first.mean(0)) / (first.var(0) + second.var(0) + 1e-300)
            scores = np.concatenate([(each - each.mean(0)) @ weights for each in (first, second)])
            places = np.concatenate([np.linspace(0, 1, len(rows)) for rows in pair])
            if scores.any() and stats.pearsonr(places, scores, alternative="greater").pvalue < _DRIFT_LEVEL / len(runs):
                return False
        return True

    def footprints(self) -> list[np.ndarray]:
        """Return for each signal the samples that each example reads."""
        margins = self.labelling.context_length * np.array([-1, 1])
        return [(each.spans + margins).clip(*each.limits.T[:, :, None]) for each in self.windows]

    def seen(self) -> np.ndarray:
        """Say which ones earlier training has seen any part of."""
        return np.concatenate(list(map(touches, self.footprints(), self.pool.seen)))

    def separated(self, owners: np.ndarray) -> np.ndarray:
        """Return each one's split, or `UNUSED` if it touches a later split."""
        footprints, sides = self.footprints(), self.by_signal(owners.copy())
        for row, (signal, spans, side) in enumerate(zip(self.pool.signals, footprints, sides, strict=True)):
            # Frames are like their neighbours. So may be epochs whose overlap neither events nor samples show.
            if self.labels.ndim > 1 or (signal.origins is None and not len(self.pool.overlaps.within(row))):
                near = union(spans[side == TEST] + self.labelling.window_length // 2 * np.array([-1, 1]))
                side[(side < TEST) & touches(self.windows[row].spans, near)] = UNUSED
        return np.concatenate(self.pool.without_touching(footprints, sides))

    def by_signal(self, values: np.ndarray) -> list[np.ndarray]:
        """Divide an array `(examples, ...)` among the signals."""
        return np.split(values, np.cumsum(list(map(len, self.windows)))[:-1])


def as_recorded(starts: np.ndarray, epoch_ranks: np.ndarray, length: int) -> np.ndarray:
    """Return where samples of a signal of this `length` would lie if its epochs were in the order of recording."""
    size = length // len(epoch_ranks)
    return epoch_ranks[starts // size] * size + starts % size


def _labelled_windows(labelling: Labelling, signal: Signal) -> LabelledWindows:
    windows = labelling.windows(signal).labelled()
    if labelling.level == "trial" and (lost := sum(map(bool, labelling.cells(signal))) - len(windows)) > 0:
        warn(
            f"{lost} trials of {signal.name} have no good data from {labelling.tmin:.3g} to {labelling.tmax:.3g} s, "
            "and are left out."
        )
    return windows


def _report_missing(labelling: Labelling, signals: Sequence[Signal]) -> None:
    counts = {signal: count for signal in signals if (count := labelling.cells(signal).count(None))}
    if counts:
        whole = labelling.level == "recording"
        names = listing((f"sub-{each.subject}" if whole and each.subject else each.name for each in counts), 5)
        what = "recordings" if whole else "events"
        warn(f"{sum(counts.values())} {what} have no {labelling.target!r} and are left out ({names}).")


def _check_spellings(names: Sequence[str]) -> None:
    keys = [normalize("NFKC", name).casefold().strip(" .") for name in names]
    counts = Counter(keys)
    if alike := [name for name, key in zip(names, keys, strict=True) if counts[key] > 1]:
        raise InputError(
            f"{listing(alike, 6)} differ only in spelling. If they are one class, spell them alike, or join them with "
            "the setting classes. If they are not, list all classes there."
        )


def check_variety(labelling: Labelling, labels: np.ndarray) -> None:
    """Refuse labels that are all the same."""
    if len(distinct := np.unique(labels[has_label(labels)])) > 1:
        return
    only = f"{distinct[0]:g}" if labelling.label_type == "numbers" else repr(labelling.label_names[distinct[0]])
    raise InputError(
        f"Every {labelling.level} has the label {only}, so there is nothing to tell apart. Add data of another class, "
        "or name the column that differs: --set target=COLUMN."
    )


def usual_labels(labels: np.ndarray, index: np.ndarray, least: float = _MOSTLY) -> np.ndarray | None:
    """Return each group's commonest class or mean number, unless that accounts for under the `least` share of labels.

    `index` numbers each example's group from 0.
    """
    known = has_label(rows := labels.reshape(len(labels), -1))
    values, groups = rows[known], np.broadcast_to(index[:, None], rows.shape)[known]
    if labels.dtype.kind == "f":
        means = np.bincount(groups, values) / np.bincount(groups)
        return means if np.var(means[groups]) >= least * values.var() else None
    counts = np.zeros((index.max() + 1, values.max() + 1))
    np.add.at(counts, (groups, values), 1)
    usual = counts.argmax(axis=1)
    recall = np.bincount(values, usual[groups] == values) / counts.sum(axis=0).clip(min=1)
    return usual if recall[counts.any(axis=0)].mean() >= least else None
