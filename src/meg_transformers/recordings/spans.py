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
    ordered = np.array(sorted(map(tuple, holes)), dtype=np.int64).reshape(-1, 2)
    pieces = []
    for start, stop in spans:
        for hole_start, hole_stop in ordered[(ordered[:, 1] > start) & (ordered[:, 0] < stop)]:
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
