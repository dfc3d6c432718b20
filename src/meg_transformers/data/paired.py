"""Splits and pieces of simultaneous EEG and MEG, whose stretches may be shorter than a model's window."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from meg_transformers.data.splits import SPLITS, Parts, SplitSettings, split_signals
from meg_transformers.errors import InputError, listing, warn
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import as_spans, total_length

SHORTEST = 20  # samples of a stretch that is worth padding
_WINDOWS_FOR_A_TEST_SET = 8
_TRIALS_FOR_A_TEST_SET = 4


@dataclass(frozen=True)
class PairedSplit(SplitSettings):
    """Keeps short trials, and keeps them whole. Gaps never come out of the training share."""

    def apply(self, signals: Sequence[Signal]) -> list[Parts]:
        """Give each signal's spans by split."""
        if self.by != "time":
            return split_signals(signals, replace(self, window=SHORTEST))
        parts = [self._by_time(signal) for signal in signals]
        if not all(any(len(part[name]) for part in parts) for name in SPLITS[:2]):
            raise InputError(
                f"{listing([signal.name for signal in signals], 3)} is too short to train on and to hold some out. "
                f"Give several seconds of good data, or several trials of {SHORTEST / signals[0].sfreq:g} s or more."
            )
        if not any(len(part["test"]) for part in parts):
            warn("The data is too little for a test set. Scores come from the validation set, which stops training.")
        return parts

    def _by_time(self, signal: Signal) -> Parts:
        spans = _long(signal.spans)
        whole = signal.epoched and len(spans) > 1
        total = len(spans) if whole else total_length(spans)
        held = min(max(1, round(self.held_out * total)), total - 1)
        first = total - held
        # Validation needs no more than a fifth of what training touches. The rest is worth more as a test set.
        enough = _TRIALS_FOR_A_TEST_SET if whole else _WINDOWS_FOR_A_TEST_SET * self.window
        second = first + max(min(held // 2, first // 4), enough // 4) if held >= enough else total
        gap = 0 if whole else min(self.window, (second - first) // 4)
        ranges = {"train": (0, first), "validation": (first + gap, second), "test": (second + gap, total)}
        return {name: spans[a:b] if whole else _long(_between(spans, a, b)) for name, (a, b) in ranges.items()}


def _long(spans: np.ndarray) -> np.ndarray:
    return spans[spans[:, 1] - spans[:, 0] >= SHORTEST]


def _between(spans: np.ndarray, first: int, last: int) -> np.ndarray:
    """Give samples `[first, last)` of the spans, counted as if they were joined."""
    lengths = spans[:, 1] - spans[:, 0]
    before = np.cumsum(lengths) - lengths
    return as_spans(np.column_stack([spans[:, 0] + np.clip(edge - before, 0, lengths) for edge in (first, last)]))


def spread_pieces(spans: np.ndarray, length: int, samples: int, step: int | None = None) -> np.ndarray:
    """Cut rows of `(recording, start, stop)` into pieces of `length`, and keep about `samples` of them, evenly spread.

    Pieces start `step` apart, by default `length`. A span's last piece may be shorter, but no shorter than half a step.
    """
    step = step or length
    pieces = np.array([
        (index, first, min(first + length, stop))
        for index, start, stop in spans.tolist()
        for first in range(start, max(start + 1, stop - length + step // 2 + 1), step)
    ]).reshape(-1, 3)  # fmt: skip
    count = min(len(pieces), int(np.ceil(len(pieces) * samples / max(1, total_length(pieces[:, 1:])))))
    return pieces[np.linspace(0, len(pieces) - 1, count).round().astype(int)]
