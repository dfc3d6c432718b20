"""Stretches of time as `(n, 2)` integer arrays of half-open `[start, stop)` sample ranges, in order."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np


def as_spans(pairs: Iterable[Sequence[int]] | np.ndarray) -> np.ndarray:
    """Make an array of the non-empty spans."""
    spans = np.array(list(pairs), dtype=np.int64).reshape(-1, 2)
    return spans[spans[:, 1] > spans[:, 0]]


def total_length(spans: np.ndarray) -> int:
    """Count the samples in the spans."""
    return int((spans[:, 1] - spans[:, 0]).sum())


def subtract(spans: np.ndarray, holes: Iterable[Sequence[int]] | np.ndarray) -> np.ndarray:
    """Cut `holes` out of `spans`. A hole of no length divides a span in two."""
    ordered = np.array(list(holes) if not isinstance(holes, np.ndarray) else holes).astype(np.int64).reshape(-1, 2)
    ordered, spans = ordered[np.lexsort(ordered.T[::-1])], np.asarray(spans).reshape(-1, 2)
    firsts = np.searchsorted(np.maximum.accumulate(ordered[:, 1]), spans[:, 0], side="right")
    lasts, listed, pieces = np.searchsorted(ordered[:, 0], spans[:, 1]), ordered.tolist(), []
    for (start, stop), first, last in zip(spans.tolist(), firsts.tolist(), lasts.tolist(), strict=True):
        for hole_start, hole_stop in listed[first:last]:
            pieces.append((start, hole_start))
            start = max(start, hole_stop)
        pieces.append((start, stop))
    return as_spans(pieces)


def blocks(spans: np.ndarray, length: int) -> Iterator[tuple[int, int]]:
    """Walk through the spans in pieces of at most `length` samples."""
    for start, stop in spans.tolist():
        for first in range(start, stop, length):
            yield first, min(first + length, stop)


def intersect(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the parts of `first` that lie within `second`."""
    return subtract(first, subtract(first, second))


def inside(samples: np.ndarray, spans: np.ndarray, length: int = 1) -> np.ndarray:
    """Say which windows of `length` from `samples` lie wholly within one of the spans."""
    if not len(spans):
        return np.zeros(len(samples), bool)
    span = np.searchsorted(spans[:, 0], samples, side="right") - 1
    return (span >= 0) & (samples + length <= spans[span, 1])


def spread_evenly(count: int, limit: int) -> np.ndarray:
    """Choose at most `limit` of `count` indices, from first to last."""
    return np.linspace(0, count - 1, min(count, limit)).round().astype(int)


def joined_range(spans: np.ndarray, first: int, last: int) -> np.ndarray:
    """Return samples `[first, last)` of the spans, counted as if they were joined."""
    lengths = spans[:, 1] - spans[:, 0]
    before = np.cumsum(lengths) - lengths
    return as_spans(np.column_stack([spans[:, 0] + np.clip(edge - before, 0, lengths) for edge in (first, last)]))


def at_least(spans: np.ndarray, length: int) -> np.ndarray:
    """Keep the spans of `length` samples or more. Their rows may begin with further columns, such as a recording."""
    return spans[spans[:, -1] - spans[:, -2] >= length]


def longest(spans: np.ndarray, most: int) -> tuple[int, int]:
    """Return the longest span, cut to its first `most` samples."""
    start, stop = spans[np.diff(spans).argmax()].tolist()
    return start, min(stop, start + most)


def gaps(spans: np.ndarray, length: int) -> np.ndarray:
    """Return what the spans leave out of `length` samples."""
    return subtract(as_spans([(0, length)]), spans)


def windows(spans: np.ndarray, length: int, step: int | None = None) -> Iterator[tuple[int, int]]:
    """Yield the whole windows of `length` samples within the spans, `step` apart, by default end to end."""
    for start, stop in spans.tolist():
        yield from ((first, first + length) for first in range(start, stop - length + 1, step or length))


def range_members(starts: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """List the members of several ranges, each with the number of its range."""
    which = np.repeat(np.arange(len(counts)), counts)
    return which, np.arange(len(which)) + (starts - np.cumsum(counts) + counts)[which]


def union(*groups: np.ndarray | Sequence[Sequence[int]]) -> np.ndarray:
    """Join spans, in any order, that touch or overlap."""
    spans = np.concatenate([np.zeros((0, 2), np.int64), *(np.array(each, np.int64).reshape(-1, 2) for each in groups)])
    spans = spans[spans[:, 1] > spans[:, 0]]
    if not len(spans := spans[np.argsort(spans[:, 0])]):
        return spans
    ends = np.maximum.accumulate(spans[:, 1])
    firsts = np.flatnonzero(np.append(True, spans[1:, 0] > ends[:-1]))
    return np.column_stack([spans[firsts, 0], ends[np.append(firsts[1:], len(spans)) - 1]])


def touches(windows: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """Say which `windows` `(n, 2)`, in any order, share a sample with the spans."""
    return np.searchsorted(spans[:, 0], windows[:, 1]) > np.searchsorted(spans[:, 1], windows[:, 0], side="right")


def carried(spans: np.ndarray, links: np.ndarray) -> np.ndarray:
    """Return where spans lie on another axis.

    Args:
        spans: In order, and apart.
        links: Rows of `(start, stop, start there, stop there, error)` for the stretches that both axes hold. They
            need not be whole samples. The result reaches further by the `error`, but not beyond its stretch.
    """
    first = np.searchsorted(spans[:, 1], links[:, 0], side="right")
    which, rows = range_members(first, (np.searchsorted(spans[:, 0], links[:, 1]) - first).clip(0))
    start, stop, low, high, error = links[which].T[:, :, None]
    moved = (low + (spans[rows] - start) * (high - low) / (stop - start) + error * [-1, 1]).clip(low, high)
    return union(np.column_stack([np.floor(moved[:, 0] + 1e-3), np.ceil(moved[:, 1] - 1e-3)]))
