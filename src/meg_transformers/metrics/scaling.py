"""Arithmetic that holds for values near 1e-13 and for silent channels, with no absolute epsilon."""

import numpy as np
from numpy.typing import ArrayLike


def ratio(numerator: ArrayLike, denominator: ArrayLike) -> np.ndarray:
    """Divide, giving zero where the denominator is zero."""
    denominator = np.asarray(denominator)
    return np.asarray(numerator) / np.where(denominator == 0, np.inf, denominator)


def standardise(data: np.ndarray, axis: int = -1) -> np.ndarray:
    """Return zero mean and unit variance along an axis. What is constant becomes zero."""
    centred = data - data.mean(axis, keepdims=True)
    return ratio(centred, centred.std(axis, keepdims=True))


def correlate(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return Pearson's r along the last axis. Whatever is constant correlates at zero."""
    return (standardise(first) * standardise(second)).mean(-1)
