"""Least squares of each row's next sample on its own past."""

import numpy as np
from scipy import fft


def add_moments(moments: np.ndarray, z: np.ndarray, good: np.ndarray) -> None:
    """Add `Σ_t v vᵀ` for each channel, where `v = (z[t], …, z[t + order], 1)`.

    Neighbouring entries of a diagonal differ by one product at each end, so one correlation gives all of them.
    """
    size = moments.shape[1] - 1
    rows = z.shape[1] - size + 1
    length = fft.next_fast_len(z.shape[1], real=True)
    products = fft.irfft(fft.rfft(z, length) * fft.rfft(z[:, :rows], length).conj(), length)[:, :size]
    for lag in range(size):
        moments[:, lag, lag:size] += products
        moments[:, lag + 1 : size, lag] += products[:, 1:]
        if lag < size - 1:
            products = (
                products[:, :-1] - z[:, lag, None] * z[:, lag : size - 1] + z[:, rows + lag, None] * z[:, rows + lag :]
            )
    running = np.cumsum(np.pad(z, ((0, 0), (1, 0))), axis=1)
    sums = running[:, rows:] - running[:, :size]
    moments[:, :size, size] += sums
    moments[:, size, :size] += sums
    moments[:, size, size] += rows * good


def noise_gain(weights: np.ndarray) -> float:
    """Return the variance of a process with these `weights`, the oldest first, over that of its noise.

    It is infinite for an unstable one. Levinson's recursion, run backwards, gives the partial correlations.
    """
    coefficients, gain = weights[::-1], 1.0
    while len(coefficients):
        if abs(partial := coefficients[-1]) >= 1:
            return np.inf
        gain /= 1 - partial**2
        coefficients = (coefficients[:-1] + partial * coefficients[-2::-1]) / (1 - partial**2)
    return gain


def solve_moments(moments: np.ndarray, ridge: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights `(rows, order + 1)`, the oldest first and the constant last, and the sums of squared errors.

    `ridge` is the penalty, as a share of the mean diagonal of each row's Gram matrix.
    """
    order = moments.shape[1] - 2
    inputs = [*range(order), order + 1]
    gram, cross = moments[:, inputs][..., inputs], moments[:, inputs, order]
    penalty = ridge * np.einsum("rii->r", gram)[:, None, None] / (order + 1) * np.eye(order + 1)
    weights = np.linalg.solve(gram + penalty, cross[..., None])
    return weights[..., 0], moments[:, order, order] + (weights * (gram @ weights - 2 * cross[..., None])).sum((1, 2))
