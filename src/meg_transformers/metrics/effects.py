"""The size of an effect that is far smaller than the noise, without the bias that noise gives a square.

An effect is estimated several times from separate data, as `(estimates, parts, values)`. Products of different
estimates hold its energy and no noise, so their mean does not depend on how much data there is.
"""

import numpy as np
from scipy import fft

_UPSAMPLING = 10


def energy(estimates: np.ndarray) -> np.ndarray:
    """Return the squared norm of each part's true effect, `(parts,)`. By chance it can be negative."""
    count = len(estimates)
    squares = np.square(estimates, dtype=np.float64).sum(axis=(0, 2))
    return (np.square(estimates.sum(axis=0, dtype=np.float64)).sum(axis=1) - squares) / (count * (count - 1))


def error_energy(real: np.ndarray, generated: np.ndarray) -> np.ndarray:
    """Return the squared distance between two true effects, `(parts,)`."""
    return energy(real) + energy(generated) - 2 * (real.mean(axis=0) * generated.mean(axis=0)).sum(axis=1)


def chance_spread(real: np.ndarray, generated: np.ndarray) -> np.ndarray:
    """Return the standard deviation that `error_energy` has for equal effects: of its sum, then of each part.

    This is the variance in Chen and Qin's (2010) two-sample test, from the products of the estimates' residuals.
    """
    residuals = [(side - side.mean(axis=0)).astype(np.float64) for side in (real, generated)]
    variance = 0
    for first, second, weight in ((0, 0, 2), (1, 1, 2), (0, 1, 4)):
        products = np.einsum("ipv,jpv->pij", residuals[first], residuals[second], optimize=True)
        products = np.concatenate([products.sum(axis=0, keepdims=True), products])
        count, other = products.shape[1:]
        if first == second:
            # Centring gives different estimates' residuals a common product, which is no noise.
            products, other = products[:, ~np.eye(count, dtype=bool)], count - 1
            products -= products.mean(axis=1, keepdims=True)
        squares = np.square(products).reshape(len(products), -1).sum(axis=1)
        variance += weight * squares / ((count - 1) * max(1, other - 1)) / (count * other)
    return np.sqrt(variance)


def size_ratio(real_energy: np.ndarray, generated_energy: np.ndarray) -> np.ndarray:
    """Turn energies into a ratio of amplitudes. It keeps their sign, so that resampling sees how uncertain it is."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sign(generated_energy) * np.sqrt(np.abs(generated_energy) / real_energy)


def cross_correlations(
    real: np.ndarray, generated: np.ndarray, reach: int, cutoff: float
) -> tuple[np.ndarray, np.ndarray]:
    """Cross-correlate responses `(conditions, channels, time)` over all channels, in tenths of a sample.

    Frequencies beyond `cutoff`, in cycles a sample, fade out: their noise would put ripples on the peak.

    Returns:
        The lags of the generated responses, up to `reach` samples either way, and the products `(conditions, lags)`.
    """
    length = real.shape[-1] + reach
    spectra = (fft.rfft(real, length).conj() * fft.rfft(generated, length)).sum(axis=1)
    spectra *= np.exp(-0.5 * np.square(fft.rfftfreq(length) / cutoff))
    steps = np.arange(-reach * _UPSAMPLING, reach * _UPSAMPLING + 1)
    return steps / _UPSAMPLING, fft.irfft(spectra, length * _UPSAMPLING)[:, steps]
