"""Keep epochs that overlap in time from putting one sample into two splits."""

from collections.abc import Callable, Sequence

import numpy as np

from meg_transformers.errors import warn
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import as_spans, at_least, subtract


def in_time_order(signal: Signal, divide: Callable[[np.ndarray], dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Divide a signal's spans as if overlapping epochs lay in the order of their time, so that few need be cut."""
    if not signal.origins:
        return divide(signal.spans)
    epochs = np.array(signal.origins)
    here = epochs[np.argsort(epochs[:, 2]), :2].astype(np.int64)
    ends = np.cumsum(here[:, 1] - here[:, 0])
    there = here + (ends - here[:, 1])[:, None]
    return {name: _moved(spans, there, here) for name, spans in divide(_moved(signal.spans, here, there)).items()}


def _moved(spans: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Move spans along with their epochs, which lie at `old` and go to `new`."""
    moved = spans + (new - old)[_epoch_of(spans, old), :1]
    return moved[np.argsort(moved[:, 0])]


def _epoch_of(spans: np.ndarray, epochs: np.ndarray) -> np.ndarray:
    order = np.argsort(epochs[:, 0])
    return order[np.searchsorted(epochs[order, 0], spans[:, 0], side="right") - 1]


def without_shared(signal: Signal, parts: dict[str, np.ndarray], shortest: int) -> dict[str, np.ndarray]:
    """Cut out of each split the time that a later one in `parts` holds, and drop spans under `shortest` samples."""
    kept = {name: at_least(spans, shortest) for name, spans in parts.items()}
    if signal.origins is None and sum(len(spans) > 0 for spans in kept.values()) > 1:
        warn(
            f"The epochs of {signal.name} may overlap in time: their events' samples look made up, and cannot show "
            "it. If they do, held-out samples are trained on. Keep the true samples, or split by recording or subject."
        )
    if not signal.origins:
        return kept
    epochs = np.array(signal.origins)
    shifts, taken = epochs[:, 2] - epochs[:, 0], np.zeros((0, 2))
    for name in reversed(kept):
        pieces = [as_spans([])]
        for span, shift in zip(kept[name], shifts[_epoch_of(kept[name], epochs)], strict=True):
            # Resampled epochs lie between each other's samples, so what is taken is rounded outwards.
            holes = np.column_stack([np.floor(taken[:, 0] - shift + 1e-3), np.ceil(taken[:, 1] - shift - 1e-3)])
            pieces.append(subtract(span[None], holes[(holes[:, 1] > span[0]) & (holes[:, 0] < span[1])]))
        kept[name] = at_least(np.concatenate(pieces), shortest)
        taken = np.concatenate([taken, kept[name] + shifts[_epoch_of(kept[name], epochs), None]])
    return kept


def overlap_note(signals: Sequence[Signal]) -> str:
    """Return the sentence that a message about too little data needs where epochs overlap."""
    overlap = any(signal.origins for signal in signals)
    return " The epochs overlap, and time that two splits would share is left to one." if overlap else ""
