"""The robust scaling that BioCodec and MEG-XL read."""

import numpy as np

CLAMP = 5.0
# Signals in tesla are near 1e-13, so a larger epsilon would count them as flat.
_FLAT = 10 * np.finfo(np.float64).eps


def scale_segments(signal: np.ndarray, segment_samples: int) -> np.ndarray:
    """Centre each segment of each channel on its median, divide it by its interquartile range, and clamp it to ±5.

    Args:
        signal: `(..., time)`, in any unit. Zeros are bad data, which sets no scale and stays zero. A shorter tail is a
            segment of its own.
        segment_samples: The length of a segment.

    Returns:
        Unitless float32 values of the same shape.
    """
    whole = signal.shape[-1] // segment_samples * segment_samples
    parts = [signal[..., :whole].reshape(*signal.shape[:-1], -1, segment_samples)] if whole else []
    parts += [signal[..., None, whole:]] if whole < signal.shape[-1] else []
    return np.concatenate([_scale(part).reshape(*signal.shape[:-1], -1) for part in parts], axis=-1)


def _scale(segments: np.ndarray) -> np.ndarray:
    # One vectorised sort is several times quicker than np.percentile.
    known = segments != 0
    ordered = np.sort(np.where(known, segments, np.inf), axis=-1)
    ranks = np.array([0.25, 0.5, 0.75]) * (known.sum(axis=-1, keepdims=True) - 1).clip(min=0)
    below, above = (
        np.nan_to_num(np.take_along_axis(ordered, edge(ranks).astype(int), -1).astype(np.float64), posinf=0)
        for edge in (np.floor, np.ceil)
    )
    low, median, high = np.split(below + (above - below) * (ranks % 1), 3, axis=-1)
    spread = np.where(high - low < _FLAT, 1.0, high - low)
    return ((segments - median) / spread * known).clip(-CLAMP, CLAMP).astype(np.float32)
