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
    """Give the parts of `first` that lie within `second`."""
    return subtract(first, subtract(first, second))
