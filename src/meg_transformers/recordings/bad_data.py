"""Stretches in which one channel, or all of them, hold no measurement.

They are `(n, 3)` integer arrays of `(channel, start, stop)`, in samples. Annotations and the detection in `quality`
give them. Filters, scales, losses and the annotations that we write all read them through this module.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise

import numpy as np

from meg_transformers.recordings.spans import as_spans, subtract

ALL_CHANNELS = -1
MOST_MISSING = 0.4  # of the channels. Beyond this share, the others no longer stand for them.


def as_stretches(rows: Iterable[Sequence[int]] | np.ndarray = ()) -> np.ndarray:
    """Return the non-empty stretches, with those of one channel joined where they touch."""
    stretches = np.array(list(rows), np.int64).reshape(-1, 3)
    joined: list[list[int]] = []
    for channel, start, stop in sorted(stretches[stretches[:, 2] > stretches[:, 1]].tolist()):
        if joined and joined[-1][0] == channel and start <= joined[-1][2]:
            joined[-1][2] = max(joined[-1][2], stop)
        else:
            joined.append([channel, start, stop])
    return np.array(joined, np.int64).reshape(-1, 3)


def overlapping(stretches: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Return the parts of the stretches that lie in `[start, stop)`."""
    touched = stretches[(stretches[:, 1] < stop) & (stretches[:, 2] > start)]
    return np.column_stack([touched[:, 0], touched[:, 1:].clip(start, stop)])


def on_channels(stretches: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """Return the stretches of some `channels`, which are numbered anew by their place among these."""
    places = {channel: place for place, channel in enumerate(channels.tolist())} | {ALL_CHANNELS: ALL_CHANNELS}
    return as_stretches((places[channel], *span) for channel, *span in stretches.tolist() if channel in places)


def good_spans(stretches: np.ndarray, channel: int, spans: np.ndarray) -> np.ndarray:
    """Return `spans` without the bad stretches of one channel."""
    holes = stretches[stretches[:, 0] == channel, 1:]
    return subtract(spans, holes) if len(holes) else spans


def good_throughout(stretches: np.ndarray, good: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Return which of the `good` channels have no bad stretch in a window. If all have, those with the least."""
    in_window = overlapping(stretches[stretches[:, 0] != ALL_CHANNELS], start, stop)
    lost = np.bincount(in_window[:, 0], in_window[:, 2] - in_window[:, 1], len(good))
    return good & (lost <= lost[good].min(initial=stop - start))


def segments(stretches: np.ndarray, good: np.ndarray, start: int, stop: int) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield the parts of a window in which the same channels are good: their samples within it, and those channels."""
    in_window = overlapping(stretches, start, stop)
    for first, last in pairwise(sorted({start, stop, *in_window[:, 1:].ravel().tolist()})):
        channels = in_window[(in_window[:, 1] < last) & (in_window[:, 2] > first), 0]
        bad = np.isin(np.arange(len(good)), channels) | (ALL_CHANNELS in channels)
        yield slice(first - start, last - start), good & ~bad


def where_most_are_bad(stretches: np.ndarray, channels: int) -> np.ndarray:
    """Return the spans in which too few of so many channels are left for the time to be of any use."""
    edges = np.unique(stretches[:, 1:])
    begun, ended = (np.searchsorted(np.sort(times), edges[:-1], side="right") for times in stretches[:, 1:].T)
    lost = begun - ended > max(MOST_MISSING * channels, min(1, channels - 1))
    return as_spans(as_stretches((0, *span) for span in np.column_stack([edges[:-1], edges[1:]])[lost])[:, 1:])


def without_channels(matrix: np.ndarray, good: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Return a cleaning `matrix` `(outputs, inputs)` that reads only the `good` inputs.

    The others get the values that leave the least output, measured in the outputs' `units`. For projectors and the
    average reference, that is what MNE gets by making them anew for the good channels.
    """
    weighted, result = matrix / units[:, None], matrix * good
    result[:, good] -= matrix[:, ~good] @ np.linalg.lstsq(weighted[:, ~good], weighted[:, good], rcond=1e-6)[0]
    return result
