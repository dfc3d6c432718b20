"""Find the largest unit that predicts a label, and whose examples are therefore no separate evidence."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import stats

Unit = Literal["subject", "recording", "block", "time"]
_LEVEL = 0.001  # strict, since data with few subjects or recordings is then refused
_LEAST_SHARE = 0.01  # of the labels' variance: with it, knowing the group gets 55 % of two classes right
_BLOCK_Z = 2.33
_LEAST_CORRELATION = {False: 0.15, True: 0.5}  # of neighbours: for trials, and for windows of frames


@dataclass(frozen=True, eq=False)
class Dependence:
    """The largest `unit` that predicts some labels, and each example's such unit, `groups` `(examples,)`.

    With `time` none does, and each example is a group of its own.
    """

    unit: Unit
    groups: np.ndarray


def find_dependence(labels: np.ndarray, subjects: np.ndarray, recordings: np.ndarray) -> Dependence:
    """Test whether the subject, the recording or the neighbours tell an example's label.

    Args:
        labels: Class ids or numbers `(examples,)`, or `(examples, time)` for windows of frames. Missing ones are
            negative ids or NaN. Each recording's lie together, in the order of their time.
        subjects: Each example's, `(examples,)`. Likewise `recordings`.
    """
    means, within = _moments(labels)
    units: tuple[tuple[Unit, np.ndarray], ...] = (("subject", subjects), ("recording", recordings))
    for unit, groups in units:
        if _predicts(groups, means, within):
            return Dependence(unit, groups)
    residuals, least = _residuals(recordings, means), _LEAST_CORRELATION[labels.ndim > 1]
    correlation = _lag_correlation(residuals, recordings)
    # Taking out each recording's mean makes neighbours a little unlike.
    excess = correlation + len(set(recordings.tolist())) / len(means)
    threshold = stats.norm.isf(stats.norm.sf(_BLOCK_Z) / max(1, means.shape[1] - 1))
    if not ((excess > least) & (excess * np.sqrt(len(means)) > threshold)).any():
        return Dependence("time", np.arange(len(means)))
    return Dependence("block", blocks_of(labels, recordings))


def _moments(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each example's number or shares of the classes, `(examples, n)`, and the variance within one, `(n,)`."""
    rows = labels.reshape(len(labels), -1)
    if labels.dtype.kind == "f":
        return np.nanmean(rows, 1, float, keepdims=True), np.nanvar(rows, 1, float).mean(keepdims=True)
    counts = np.stack([(rows == name).sum(1) for name in np.unique(rows[rows >= 0])], axis=1)
    shares = counts / counts.sum(1, keepdims=True)
    return shares, (shares * (1 - shares)).mean(0)


def _residuals(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    _, index, counts = np.unique(groups, return_inverse=True, return_counts=True)
    return values - np.column_stack([np.bincount(index, column) / counts for column in values.T])[index]


def _lag_correlation(residuals: np.ndarray, groups: np.ndarray) -> np.ndarray:
    products = (residuals[1:] * residuals[:-1])[groups[1:] == groups[:-1]]
    return products.sum(0) / (np.square(residuals).sum(0) + 1e-300)


def _predicts(groups: np.ndarray, values: np.ndarray, within: np.ndarray) -> bool:
    """Run an F test for each column, with as many examples as are independent of their neighbours."""
    count, size = len(set(groups.tolist())), len(values)
    if count < 2:
        return False
    residuals = _residuals(groups, values)
    left, total = np.square(residuals).sum(0), np.square(values - values.mean(0)).sum(0)
    if (left <= 1e-9 * total).all() and not within.any():
        return True
    correlation = _lag_correlation(residuals, groups).clip(0, 0.999)
    error = left / max(1, size - count) * (1 + correlation) / (1 - correlation) + 1e-300
    p_values = stats.f.sf((total - left) / (count - 1) / error, count - 1, max(1, size - count))
    shares = (total - left - (count - 1) * error) / (total + size * within + 1e-300)
    return bool(((p_values < _LEVEL / values.shape[1]) & (shares > _LEAST_SHARE)).any())


def blocks_of(labels: np.ndarray, recordings: np.ndarray) -> np.ndarray:
    """Number the runs of one label. Numbers that drift are cut where they have ceased to be alike."""
    means, numbers = _moments(labels)[0], labels.dtype.kind == "f"
    changes = np.diff(means[:, 0] if numbers else means.argmax(1)) != 0
    if numbers and changes.mean() > 0.5:
        correlation = _lag_correlation(_residuals(recordings, means), recordings)[0]
        changes = np.arange(1, len(means)) % np.ceil(2 / (1 - min(correlation, 0.9999))) == 0
    return np.cumsum(np.append(False, changes | (recordings[1:] != recordings[:-1])))
