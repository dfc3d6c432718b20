"""Splits of simultaneous EEG and MEG, whose stretches may be shorter than a model's window."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from meg_transformers.data.overlap import in_time_order, overlap_note, without_shared
from meg_transformers.data.splits import SPLITS, Parts, SplitSettings, note_missing_test, split_signals
from meg_transformers.errors import InputError, listing
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import at_least, joined_range, total_length

SHORTEST = 20  # samples of a stretch that is worth padding
_WINDOWS_FOR_A_TEST_SET = 8
_TRIALS_FOR_A_TEST_SET = 4


@dataclass(frozen=True)
class PairedSplit(SplitSettings):
    """Keeps short trials, and keeps them whole. Gaps never come out of the training share."""

    def apply(self, signals: Sequence[Signal]) -> list[Parts]:
        """Return each signal's spans by split."""
        if self.by != "time":
            return split_signals(signals, replace(self, window=SHORTEST))
        parts = [self._by_time(signal) for signal in signals]
        if not all(any(len(part[name]) for part in parts) for name in SPLITS[:2]):
            raise InputError(
                f"{listing([signal.name for signal in signals], 3)} is too short to train on and to hold some out. "
                f"Give several seconds of good data, or several trials of {SHORTEST / signals[0].sfreq:g} s or more."
                + overlap_note(signals)
            )
        note_missing_test(parts)
        return parts

    def _by_time(self, signal: Signal) -> Parts:
        parts = in_time_order(signal, lambda spans: self._divide(at_least(spans, SHORTEST), signal.epoched))
        return without_shared(signal, parts, SHORTEST)

    def _divide(self, spans: np.ndarray, epoched: bool) -> Parts:
        whole = epoched and len(spans) > 1
        total = len(spans) if whole else total_length(spans)
        held = min(max(1, round(self.held_out * total)), total - 1)
        first = total - held
        # Validation needs no more than a fifth of what training touches. The rest is worth more as a test set.
        enough = _TRIALS_FOR_A_TEST_SET if whole else _WINDOWS_FOR_A_TEST_SET * self.window
        second = first + max(min(held // 2, first // 4), enough // 4) if held >= enough else total
        gap = 0 if whole else min(self.window, (second - first) // 4)
        ranges = {"train": (0, first), "validation": (first + gap, second), "test": (second + gap, total)}
        return {
            name: spans[a:b] if whole else at_least(joined_range(spans, a, b), SHORTEST)
            for name, (a, b) in ranges.items()
        }
