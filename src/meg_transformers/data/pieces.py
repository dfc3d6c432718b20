"""Cut spans into pieces. Both are rows of `(recording, start, stop)`."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from meg_transformers.recordings.spans import spread_evenly, total_length, windows


def spread_pieces(spans: np.ndarray, length: int, samples: int, step: int | None = None) -> np.ndarray:
    """Cut pieces of `length`, and keep about `samples` of them, evenly spread.

    Pieces start `step` apart, by default `length`. A span's last piece may be shorter, but no shorter than half a step.
    """
    step = step or length
    pieces = np.array([
        (index, first, min(first + length, stop))
        for index, start, stop in spans.tolist()
        for first in range(start, max(start + 1, stop - length + step // 2 + 1), step)
    ]).reshape(-1, 3)  # fmt: skip
    return thinned(pieces, samples)


def pieces_after_context(spans: np.ndarray, context: int, step: int, samples: int | None = None) -> np.ndarray:
    """Cut pieces of `step` samples, each with the `context` before it, so that none is scored twice.

    With `samples`, keep about that many of those that are scored, evenly spread.
    """
    pieces = np.array([
        (index, first, min(first + step, stop))
        for index, start, stop in spans.tolist()
        for first in range(start + context, stop, step)
    ], np.int64).reshape(-1, 3)  # fmt: skip
    return (pieces if samples is None else thinned(pieces, samples)) - [0, context, 0]


def scored_pieces(spans: np.ndarray, context: int, shortest: int, step: int, samples: int | None = None) -> np.ndarray:
    """Like `pieces_after_context`, as rows of `(recording, start, first scored sample, stop)`.

    A span's first piece has only the `shortest` context.
    """
    scored = pieces_after_context(spans, shortest, step, samples) + np.array([0, shortest, 0])
    home_spans = spans[np.searchsorted(sort_key(*spans.T[:2]), sort_key(*scored.T[:2]), side="right") - 1]
    return np.insert(scored, 1, np.maximum(home_spans[:, 1], scored[:, 1] - context), axis=1)


def thinned(pieces: np.ndarray, samples: int) -> np.ndarray:
    """Keep evenly spread pieces that hold about `samples` between them."""
    return pieces[spread_evenly(len(pieces), math.ceil(len(pieces) * samples / max(1, total_length(pieces[:, 1:]))))]


def sort_key(recording: int | np.ndarray, sample: int | np.ndarray) -> np.ndarray:
    """Return one number that sorts by recording, then by time."""
    return (np.asarray(recording, np.int64) << 40) + sample


def numbered(spans: Iterable[Any]) -> np.ndarray:
    """Join the `(start, stop)` spans of one recording after another."""
    return np.array(
        [(index, *span) for index, recording_spans in enumerate(spans) for span in recording_spans], np.int64
    ).reshape(-1, 3)


def whole_pieces(spans: np.ndarray, length: int) -> list[tuple[int, int, int]]:
    """Cut consecutive pieces of `length`, dropping each span's remainder."""
    return [(int(span[0]), *piece) for span in spans for piece in windows(span[None, 1:], length)]
