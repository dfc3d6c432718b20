"""Each subject's robust scale of each channel."""

from collections.abc import Sequence

import numpy as np

from meg_transformers.recordings.sensors import Sensors
from meg_transformers.recordings.signal import Signal


def fit_scales(
    subjects: Sequence[Sequence[Signal]], sensors: Sensors, earlier: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Measure the spans of each subject's signals, which are aligned to `sensors`.

    Args:
        subjects: Each new subject's signals.
        sensors: The model's channels.
        earlier: The interquartile ranges of the subjects that are known already, `(subjects, channels)`.

    Returns:
        Medians and interquartile ranges `(subjects, channels)` in SI units, and each channel's largest |z|.
    """
    statistics = np.full((5, len(subjects), len(sensors)), np.nan, np.float32)
    for row, signals in enumerate(subjects):
        # One channel at a time: exact quantiles, in little memory.
        for channel in range(len(sensors)):
            parts = [signal.read_channel(channel, signal.spans) for signal in signals if signal.good[channel]]
            if sum(map(len, parts)):
                statistics[:, row, channel] = np.percentile(np.concatenate(parts), [0, 25, 50, 75, 100])
    low, lower, median, upper, high = statistics
    iqr = np.ma.masked_where(~(upper > lower), upper - lower)
    # A channel that is bad for one subject borrows the others' scale, or else that of its kind of sensor.
    usual = np.ma.median(np.ma.concatenate([np.ma.array(earlier), iqr]), axis=0)
    types = np.array(sensors.types)
    usual = np.where(np.ma.getmaskarray(usual), [np.ma.median(usual[types == kind]) for kind in types], usual)
    filled = np.where(np.ma.getmaskarray(iqr), np.where(usual > 0, usual, 1), iqr).astype(np.float32)
    peak = np.nan_to_num(np.maximum(high - median, median - low) / filled).max(axis=0, initial=0)
    return np.nan_to_num(median), filled, peak
