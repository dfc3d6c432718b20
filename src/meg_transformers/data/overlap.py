"""Find the samples that occur more than once in a set of recordings: in copies, and in epochs that overlap."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from meg_transformers.recordings.labels import EPOCH_SAMPLE
from meg_transformers.recordings.matching import TOLERANCE, find_shared, identical_stretches
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.sketches import Landmarks, Sketch
from meg_transformers.recordings.spans import carried, range_members, total_length, union

_SCREENED_LANDMARKS, _SCREENED_CHANNELS = 8000, 16
_APART = 1 << 28  # samples from one signal's start to the next one's, on the common axis
_NO_LINKS = np.zeros((0, 5))


@dataclass(frozen=True, eq=False)
class Overlaps:
    """Where the samples of some signals lie a second time.

    Attributes:
        signals: The signals.
        links: As `carried` takes them, in both directions, on an axis on which the signals lie far apart.
    """

    signals: Sequence[Signal]
    links: np.ndarray

    @classmethod
    def find(cls, signals: Sequence[Signal]) -> Self:
        """Compare the signals' samples. Epochs' events, where they are true, add what filtering has hidden."""
        firsts: dict[str, int] = {}
        links = [_NO_LINKS, *(_of_events(signal) + _moved_to(row, row) for row, signal in enumerate(signals))]
        for row, signal in enumerate(signals):
            if (first := firsts.setdefault(signal.digest, row)) != row:
                twins = [other for other in range(first, row) if signals[other].digest == signal.digest]
                links += [np.array([0, signal.length, 0, signals[x].length, 0]) + _moved_to(row, x) for x in twins]
        sketches = {row: signal.sketch for row, signal in enumerate(signals) if signal.sketch}
        links.append(_of_traces(signals, sketches))
        known = set(map(tuple, (np.concatenate(links)[:, [0, 2]] // _APART).astype(int).tolist()))
        one_way = np.concatenate([*links, _of_landmarks(signals, sketches, known)])
        return cls(signals, np.concatenate([one_way, one_way[:, [2, 3, 0, 1, 4]]]))

    def with_copies(self, spans: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return each signal's spans, and all other places at which any of their samples lie."""
        return [union(*pair) for pair in zip(spans, self._carried(spans, self.links), strict=True)]

    def in_earlier_signals(self, spans: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return for each signal what the spans of those before it hold too."""
        return self._carried(spans, self.links[self.links[:, 0] // _APART < self.links[:, 2] // _APART])

    def _carried(self, spans: Sequence[np.ndarray], links: np.ndarray) -> list[np.ndarray]:
        there = carried(union(*(each + row * _APART for row, each in enumerate(spans) if len(links))), links)
        parts = np.split(there, np.searchsorted(there[:, 0], np.arange(1, len(spans)) * _APART))
        return [part % _APART for part in parts]

    def groups(self, names: Sequence[str]) -> np.ndarray:
        """Return the signals' `names`, with one name for those that are mostly copies of one another."""
        distinct, index = np.unique(names, return_inverse=True)
        pairs, which = np.unique(self.links[:, [0, 2]] // _APART, axis=0, return_inverse=True)
        copies = [
            (index[first], index[second])
            for number, (first, second) in enumerate(pairs.astype(int).tolist())
            if 2 * total_length(union(self.links[which == number, :2])) > self.signals[first].length
        ]
        rows, columns = np.array(copies, int).reshape(-1, 2).T
        labels = connected_components(sparse.coo_array((rows + 1, (rows, columns)), (len(distinct),) * 2), False)[1]
        return distinct[np.unique(labels, return_index=True)[1][labels]][index]

    def within(self, row: int) -> np.ndarray:
        """Return the links between a signal's own epochs, on its own axis."""
        return self.links[(self.links[:, [0, 2]] // _APART == row).all(axis=1)] - _moved_to(row, row)

    def epoch_ranks(self, row: int) -> np.ndarray:
        """Return each epoch's place in the order of recording, as far as overlaps and events show it."""
        signal, links = self.signals[row], self.within(row)
        ranks, length = epoch_ranks(signal), signal.epoch_length
        if not length or signal.origins or not len(links):
            return ranks
        first, second = ((links[:, [0, 2]] + links[:, [1, 3]]) / 2 // length).astype(int).T
        shifts = links[:, 0] - first * length - (links[:, 2] - second * length)
        neighbours: list[list[tuple[int, float]]] = [[] for _ in ranks]
        for epoch, other, shift in zip(first.tolist(), second.tolist(), shifts.tolist(), strict=True):
            neighbours[epoch].append((other, shift))
        chains, times = np.full(len(ranks), -1), np.zeros(len(ranks))
        for root in np.argsort(ranks).tolist():
            pending = [(root, 0.0)]
            while pending:
                epoch, time = pending.pop()
                if chains[epoch] < 0:
                    chains[epoch], times[epoch] = ranks[root], time
                    pending += [(other, time + shift) for other, shift in neighbours[epoch]]
        return np.argsort(np.lexsort((times, chains)))


def epoch_ranks(signal: Signal) -> np.ndarray:
    """Return each epoch's place in the order of its event, where the events' samples are true. A `Raw` has one."""
    times = np.arange(signal.length // (signal.epoch_length or signal.length), dtype=float)
    if signal.origins:
        times = np.array(signal.origins)[:, 2]
    elif signal.origins is not None and len(signal.events.columns.get(EPOCH_SAMPLE, ())) == len(times):
        times = np.array(signal.events.columns[EPOCH_SAMPLE], float)
    return np.argsort(np.argsort(times, kind="stable"))


def _moved_to(first: int | np.ndarray, second: int | np.ndarray) -> np.ndarray:
    """Return what brings links between two signals onto the common axis."""
    return np.column_stack([first, first, second, second, 0 * first]) * float(_APART)


def _of_events(signal: Signal) -> np.ndarray:
    """Link the epochs that overlap by their events."""
    if not signal.origins:
        return _NO_LINKS
    epochs = np.array(signal.origins)
    starts, stops, times = epochs[np.argsort(epochs[:, 2])].T
    following = np.arange(1, len(times) + 1)
    first, second = range_members(
        following, (np.searchsorted(times, times + stops - starts - 1e-3) - following).clip(0)
    )
    shifts = times[second] - times[first]
    return np.column_stack([starts[first] + shifts, stops[first], starts[second], stops[second] - shifts, 0 * shifts])


def _of_traces(signals: Sequence[Signal], sketches: dict[int, Path]) -> np.ndarray:
    """Link the stretches whose samples are the same."""
    rows, sizes = np.array(list(sketches), int), np.zeros(len(sketches))

    def load(index: int) -> Sketch:
        sketch = Sketch.load(sketches[rows[index]])
        sizes[index] = signals[rows[index]].length / max(1, len(sketch.trace))
        return sketch

    first, start, second, there, length = identical_stretches(len(rows), load).T
    ours, theirs = (
        np.column_stack([at, at + length]) * sizes[each, None] for each, at in ((first, start), (second, there))
    )
    # Resampled epochs lie between each other's samples.
    error = (sizes[first] != 1) | (sizes[second] != 1)
    return np.column_stack([ours, theirs, error]) + _moved_to(rows[first], rows[second])


def _of_landmarks(signals: Sequence[Signal], sketches: dict[int, Path], known: set[tuple[int, ...]]) -> np.ndarray:
    """Link what has been filtered, resampled or picked. A few landmarks show which pairs are worth a full search."""
    rows, files = list(sketches), list(sketches.values())
    if len(rows) == 1 and (not signals[rows[0]].epoched or (rows[0], rows[0]) in known):
        return _NO_LINKS
    landmarks, links = [Landmarks.load(file) for file in files], [_NO_LINKS]
    share = _SCREENED_LANDMARKS / max(1, sum(len(each.table) for each in landmarks))
    channels = _SCREENED_CHANNELS if len({each.channels.tobytes() for each in landmarks}) == 1 else None
    screened = find_shared([each.sampled(share) for each in landmarks], files, range(len(files)), channels)
    for index, (row, hits) in enumerate(zip(rows, screened, strict=True)):
        others = [other for other in np.unique(hits[:, 0]).tolist() if other != index or (row, row) not in known]
        selves = [others.index(index) if index in others else -1]
        (shared,) = find_shared([landmarks[other] for other in others], [files[index]], selves)
        sizes = np.array([signals[rows[other]].length / landmarks[other].length for other in others])[shared[:, 0]]
        ours = shared[:, 1:3] * signals[row].length / landmarks[index].length
        theirs = (shared[:, 3:] + shared[:, 1:3] - shared[:, 1:2]) * sizes[:, None]
        targets = np.array(rows)[np.array(others, int)[shared[:, 0]]]
        links.append(np.column_stack([ours, theirs, TOLERANCE * sizes]) + _moved_to(0 * targets + row, targets))
    return np.concatenate(links)
