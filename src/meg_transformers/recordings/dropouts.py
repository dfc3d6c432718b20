"""Find the stretches in which a channel is dead, stuck or not finite."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from meg_transformers.recordings.bad_data import as_stretches, good_spans
from meg_transformers.recordings.reader import Recording
from meg_transformers.recordings.spans import inside

# The least that each kind lasts, in seconds and in samples. Coarse converters repeat a value for less than this.
_STUCK, _FROZEN, _QUIET = (0.1, 8), (0.02, 4), (0.5, 16)
_FEWEST_FROZEN = 4  # channels, which do not all repeat a value by chance
_QUIET_SHARE = 0.05  # of a channel's usual step between samples
_SHORTEST_GOOD = 0.5  # seconds between two bad stretches of a channel
_SHORTEST_LIVE = 1.0  # seconds


class DropoutFinder:
    """Collects bad stretches from the consecutive blocks of a recording.

    Args:
        recording: The recording.
        pieces: Samples `(channels, time)` from all over it, which say how much each channel usually moves.
        types: The channels' MNE types.
    """

    def __init__(self, recording: Recording, pieces: list[np.ndarray], types: np.ndarray) -> None:
        self.spans, self.sfreq = recording.spans, recording.raw.info["sfreq"]
        self.longest = int(np.diff(self.spans).max())
        self.stuck, self.frozen, self.quiet = (
            max(_FROZEN[1], min(max(round(seconds * self.sfreq), samples), self.longest))
            for seconds, samples in (_STUCK, _FROZEN, _QUIET)
        )
        self.tolerance = _QUIET_SHARE * _usual_steps(pieces, types)[:, None]
        self.tail = np.zeros((len(types), 0))
        self.not_finite: list[tuple[int, int, int]] = []
        self.dead: list[tuple[int, int, int]] = []

    def add(self, block: np.ndarray, start: int) -> None:
        """Search the block `(channels, time)` that begins at sample `start`."""
        self.not_finite += _runs(~np.isfinite(block), start, 1, 0)
        values, start = np.hstack([self.tail, block]), start - self.tail.shape[1]
        self.tail = values[:, -self.quiet :]
        with np.errstate(invalid="ignore"):
            steps = np.abs(np.diff(values))
        steps[:, ~inside(start + np.arange(steps.shape[1]), self.spans, 2)] = np.nan
        same = steps == 0
        self.dead += _runs(same, start, self.stuck - 1, 1)
        self.dead += _runs(steps <= self.tolerance, start, self.quiet - 1, 1)
        if len(values) >= _FEWEST_FROZEN:
            for _, first, last in _runs(same.all(axis=0, keepdims=True), start, self.frozen - 1, 1):
                self.dead += [(channel, first, last) for channel in range(len(values))]

    def stretches(self, with_dead: bool) -> np.ndarray:
        """Return what was found. Good data that is too short to filter, between two stretches, counts as bad too."""
        dropouts = as_stretches(self.not_finite + self.dead * (with_dead and self._is_measured()))
        between = [
            (channel, stop, start)
            for (channel, _, stop), (following, start, _) in pairwise(dropouts.tolist())
            if channel == following
            and start - stop < _SHORTEST_GOOD * self.sfreq
            and inside(np.array([stop - 1]), self.spans, start - stop + 2)[0]
        ]
        return as_stretches([*dropouts.tolist(), *between])

    def _is_measured(self) -> bool:
        """Data without noise, such as test pulses, rests between its events. A measurement moves for long somewhere."""
        dead, enough = as_stretches(self.dead), min(_SHORTEST_LIVE * self.sfreq, self.longest)
        live = (good_spans(dead, channel, self.spans) for channel in range(len(self.tolerance)))
        return any(np.diff(spans).max(initial=0) >= enough for spans in live)


def _usual_steps(pieces: list[np.ndarray], types: np.ndarray) -> np.ndarray:
    """Return each channel's usual step between samples while it works, `(channels,)`."""
    with np.errstate(invalid="ignore"):
        steps = np.ma.masked_invalid([np.median(np.abs(np.diff(piece)), axis=1) for piece in pieces])
    steps = np.ma.masked_equal(steps.reshape(-1, len(types)), 0)
    usual = np.ma.median(steps, axis=0)
    # One that is dead most of the time is measured by its peers. Channels of type misc need not share a unit.
    for kind in set(types) - {"misc"}:
        if usual[rows := types == kind].count():
            usual[rows] = np.ma.minimum(steps.max(axis=0)[rows], np.ma.median(usual[rows]))
    return usual.filled(0)


def _runs(mask: np.ndarray, start: int, shortest: int, extra: int) -> Iterator[tuple[int, int, int]]:
    """Yield the runs of `shortest` or more in each row, counted from `start`, and `extra` samples longer."""
    # Any such run fills one of these chunks, so most rows need no closer look.
    size = (shortest + 1) // 2
    chunks = mask[:, : mask.shape[1] // size * size].reshape(len(mask), -1, size)
    for row in np.flatnonzero(np.any(chunks.all(axis=2), axis=1)).tolist():
        edges = np.flatnonzero(np.diff(mask[row], prepend=False, append=False)).reshape(-1, 2)
        for first, last in edges[edges[:, 1] - edges[:, 0] >= shortest].tolist():
            yield row, start + first, start + last + extra
