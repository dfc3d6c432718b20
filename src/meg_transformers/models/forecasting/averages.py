"""The mean signal after each change of condition, and how much of it is noise."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

_MAX_AVERAGED_VALUES = 50_000_000
FEWEST_TRIALS = 8  # for a response of a condition's own. That of fewer would give single trials back.
Piece = tuple[np.ndarray, np.ndarray, np.ndarray]


def changes_of(timeline: np.ndarray) -> np.ndarray:
    """Return the samples at which the condition changes. Nothing says whether the first is one, so it never counts."""
    return 1 + np.flatnonzero(np.diff(timeline.astype(int)))


def average_responses(
    pieces: Iterable[Piece], length: int, channels: int, until_next: bool = False
) -> dict[int, np.ndarray]:
    """Return by condition the means `(2, length, channels)` of odd and of even trials. Condition 0 is an offset.

    Only conditions that occur take memory, and only the first of them where all would not fit.

    Args:
        pieces: Each gives z `(channels, time)`, its conditions `(time,)`, and which channels are good.
        length: Lags, in samples. Position t predicts sample t + 1, so lag 0 is the sample after the change.
        channels: Channels.
        until_next: End each trial at the next change, and draw lags that few trials reach towards zero.
    """
    sums: dict[tuple[int, int], np.ndarray] = {}
    seen: Counter[int] = Counter()
    for z, timeline, good in pieces:
        changes = changes_of(timeline if until_next else timeline[:-length])
        for change, room in zip(changes, np.diff(changes, append=len(timeline) - 1), strict=True):
            condition, lags = int(timeline[change]), min(length, room) if until_next else length
            if condition not in seen and (len(seen) + 1) * length * channels > _MAX_AVERAGED_VALUES:
                continue
            seen[condition] += 1
            total, count = sums.setdefault((condition, seen[condition] % 2), np.zeros((2, length, channels), "f4"))
            total[:lags] += z[:, change + 1 : change + 1 + lags].T * good
            count[:lags] += good
    frequent = [condition for condition, count in seen.items() if count >= FEWEST_TRIALS]
    pairs = ((condition, np.stack([sums.pop((condition, half)) for half in (0, 1)])) for condition in frequent)
    fewest = FEWEST_TRIALS // 2 if until_next else 1
    return {condition: both[:, 0] / np.maximum(both[:, 1], fewest) for condition, both in pairs}


def reliability(halves: np.ndarray) -> np.ndarray:
    """Return the share `(n,)` of a mean's power that is no noise, from the means of its halves `(2, lags, n)`."""
    odd, even = halves
    return ((odd * even).sum(0) / np.maximum(np.square((odd + even) / 2).sum(0), 1e-12)).clip(0, 1)
