"""Splits of simultaneous EEG and MEG, whose stretches may be shorter than a model's window."""

from dataclasses import dataclass

import numpy as np

from meg_transformers.data.pool import Parts
from meg_transformers.data.splits import SplitSettings
from meg_transformers.recordings.spans import at_least, joined_range, total_length

SHORTEST = 20  # samples of a stretch that is worth padding
_WINDOWS_FOR_A_TEST_SET = 8
_TRIALS_FOR_A_TEST_SET = 4


@dataclass(frozen=True)
class PairedSplit(SplitSettings):
    """Keeps short trials, and keeps them whole. Gaps never come out of the training share."""

    @property
    def shortest(self) -> int:
        return SHORTEST

    def by_time(self, spans: np.ndarray, epoched: bool) -> Parts:
        spans = at_least(spans, SHORTEST)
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
