"""Scores of predicted classes and numbers, with intervals that count only what is independent."""

from collections.abc import Callable

import numpy as np
from scipy import stats

from meg_transformers.metrics.scores import Estimate, jackknife

Measure = Callable[[np.ndarray, np.ndarray], float]  # of the truth and the predictions


def balanced_accuracy(truth: np.ndarray, predicted: np.ndarray) -> float:
    """Return the mean recall of the classes that occur."""
    _, index, counts = np.unique(truth, return_inverse=True, return_counts=True)
    return float((np.bincount(index, predicted == truth) / counts).mean())


def r_squared(truth: np.ndarray, predicted: np.ndarray) -> float:
    """Return the share of the truth's variance that is explained; NaN if it has none."""
    variance = float(np.var(truth, dtype=float))
    return 1 - float(np.mean((truth - predicted) ** 2.0)) / variance if variance else np.nan


def mean_error(truth: np.ndarray, predicted: np.ndarray) -> float:
    """Return the mean absolute error, in the truth's unit."""
    return float(np.abs(truth - predicted).mean())


def estimate(measure: Measure, truth: np.ndarray, predicted: np.ndarray, units: np.ndarray) -> Estimate:
    """Return a score with its 95 % interval, from leaving out blocks of `units` such as trials or subjects."""
    resampled = jackknife(
        lambda kept: measure(*(x[np.isin(units, kept)] for x in (truth, predicted))), np.unique(units)
    )
    if measure is not balanced_accuracy:
        lowest, highest = (
            (-np.inf, 1) if measure is r_squared else (0, np.inf) if measure is mean_error else (None, None)
        )
        interval = resampled.interval and np.clip(resampled.interval, lowest, highest).tolist()
        return Estimate(resampled.value, resampled.error, interval and (interval[0], interval[1]))
    # Blocks that are all right agree perfectly, however few they are. Wilson's interval knows better.
    counts = np.array([len(set(units[truth == name].tolist())) for name in np.unique(truth)])
    size, z = len(counts) ** 2 / (1 / counts).sum(), stats.norm.ppf(0.975)
    reach = z * np.sqrt(resampled.value * (1 - resampled.value) / size + z**2 / (4 * size**2))
    ends = [
        *(resampled.value + z**2 / (2 * size) + np.array([-reach, reach])) / (1 + z**2 / size),
        *(resampled.interval or ()),
    ]
    return Estimate(resampled.value, resampled.error, (max(0.0, float(min(ends))), min(1.0, float(max(ends)))))


def explained_variance(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return the share of the variance of each of `values` `(items, ...)` that the labels explain; 0 is chance."""
    numbers = labels.dtype.kind == "f"
    design = labels[:, None].astype(float) if numbers else (labels[:, None] == np.unique(labels)[1:]).astype(float)
    basis = np.linalg.qr(design - design.mean(axis=0))[0].astype(values.dtype)
    centred = values - values.mean(axis=0)
    share = np.square(np.tensordot(basis.T, centred, 1)).sum(axis=0) / (np.square(centred).sum(axis=0) + 1e-20)
    return 1 - (1 - share) * (len(labels) - 1) / max(1, len(labels) - 1 - basis.shape[1])
