"""The covariance of channels, of which different ones are missing in different recordings."""

from collections.abc import Iterable

import numpy as np

_RIDGE = 1e-4  # of the mean variance; projectors make the covariance singular
_STEPS = 12


def regression(covariance: np.ndarray, good: np.ndarray, ridge: float = _RIDGE) -> np.ndarray:
    """Give the matrix `(bad, good)` that turns the good channels into the bad ones' conditional mean."""
    known = covariance[np.ix_(good, good)]
    penalty = ridge * np.median(known.diagonal()) * np.eye(len(known))
    return np.linalg.solve(known + penalty, covariance[np.ix_(good, ~good)]).T


def covariance_with_gaps(pieces: Iterable[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, int]:
    """Estimate it by expectation-maximisation from centred values `(time, channels)`, each with its good channels.

    The values of the others only start the estimate. Returns it with the number of samples.
    """
    scatters: dict[tuple[bool, ...], tuple[np.ndarray, int]] = {}
    for values, good in pieces:
        scatter, count = scatters.get(pattern := tuple(good.tolist()), (0, 0))
        precise = values.astype(np.float64)
        scatters[pattern] = scatter + precise.T @ precise, count + len(values)
    total = sum(count for _, count in scatters.values())
    covariance = np.sum([scatter for scatter, _ in scatters.values()], axis=0) / total
    for _ in range(0 if all(map(all, scatters)) else _STEPS):
        expected = (_expected_scatter(covariance, np.array(good), *each) for good, each in scatters.items())
        covariance = sum(expected, np.zeros_like(covariance)) / total
    return covariance, total


def _expected_scatter(covariance: np.ndarray, good: np.ndarray, scatter: np.ndarray, count: int) -> np.ndarray:
    if good.all():
        return scatter
    weights, full = regression(covariance, good), scatter.copy()
    full[~good] = weights @ full[good]
    full[:, ~good] = full[:, good] @ weights.T
    unexplained = covariance[np.ix_(~good, ~good)] - weights @ covariance[np.ix_(good, ~good)]
    full[np.ix_(~good, ~good)] += count * unexplained
    return full
