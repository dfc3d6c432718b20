"""Lay epochs end to end as one recording, and find out whether they overlap in time."""

import mne
import numpy as np

from meg_transformers.errors import warn
from meg_transformers.recordings.events import Events
from meg_transformers.recordings.mne_private import events_rate
from meg_transformers.recordings.spans import as_spans, spread_evenly

_SAMPLES_TO_COMPARE = 8
_PAIRS_TO_COMPARE = 20


def unroll(epochs: mne.BaseEpochs) -> tuple[mne.io.RawArray, np.ndarray]:
    """Return loaded epochs as one `Raw`, and the span of each in samples, `(epochs, 2)`."""
    raw = mne.io.RawArray(np.concatenate(epochs.get_data(copy=False), axis=1), epochs.info, verbose="error")
    starts = np.arange(len(epochs)) * len(epochs.times)
    return raw, as_spans(np.column_stack([starts, starts + len(epochs.times)]))


def events_of(epochs: mne.BaseEpochs, name: str) -> Events:
    """Return each unrolled epoch's event, at its time zero."""
    if not (has_zero := epochs.tmin <= 0 <= epochs.tmax):
        warn(f"The epochs of {name} do not contain time zero, so each event is put at its epoch's start.")
    names = {code: label for label, code in epochs.event_id.items()}
    onsets = np.arange(len(epochs)) * len(epochs.times) / epochs.info["sfreq"] - (epochs.tmin if has_zero else 0)
    return Events.create(onsets, np.zeros(len(epochs)), [names[code] for code in epochs.events[:, 2]])


def overlapping_origins(epochs: mne.BaseEpochs) -> np.ndarray | None:
    """Return the second of the original recording at which each epoch lies, `(epochs,)`, if any two overlap.

    The result is empty if none do, and `None` if the events' samples look made up and so cannot tell.
    """
    seconds = epochs.events[:, 0] / events_rate(epochs)
    order = np.argsort(seconds)
    steps = np.diff(epochs.events[order, 0].astype(np.int64))
    shifts = np.rint(np.diff(seconds[order]) * epochs.info["sfreq"]).astype(np.int64)
    overlap = bool((shifts < len(epochs.times)).any())
    if isinstance(epochs, mne.Epochs) or len(epochs) < 2:  # cut from a recording at these very samples
        return seconds if overlap else np.zeros(0)
    if overlap:
        return seconds if steps.min() > 1 and _agree(epochs, order, shifts) else None
    return np.zeros(0) if (steps % steps.min()).any() else None


def _agree(epochs: mne.BaseEpochs, order: np.ndarray, shifts: np.ndarray) -> bool:
    """Say whether neighbours hold the same signal where their events say that they overlap."""
    pairs = np.flatnonzero(shifts <= len(epochs.times) - _SAMPLES_TO_COMPARE)
    values, correlations = epochs.get_data(copy=False), []
    for pair in pairs[spread_evenly(len(pairs), _PAIRS_TO_COMPARE)]:
        first = values[order[pair], :, shifts[pair] :]
        second = values[order[pair + 1], :, : first.shape[1]]
        first, second = (part - part.mean(axis=1, keepdims=True) for part in (first, second))
        norms = np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1)
        correlations += ((first * second).sum(axis=1)[norms > 0] / norms[norms > 0]).tolist()
    return not correlations or bool(np.median(correlations) > 0.7)
