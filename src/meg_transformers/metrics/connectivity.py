"""How channels move together: covariance, coherence and lagged coupling."""

import numpy as np

from meg_transformers.metrics.scaling import correlate, ratio
from meg_transformers.metrics.spectra import DEFAULT_BAND, Band, short_time_fourier


def covariance(data: np.ndarray) -> np.ndarray:
    """Return the `(channels, channels)` covariance of `(channels, time)` data."""
    centred = data - data.mean(axis=1, keepdims=True)
    return (centred @ centred.T).astype(np.float64) / (data.shape[1] - 1)


def off_diagonal(matrices: np.ndarray) -> np.ndarray:
    """Return each pair of different channels once, from the last two axes."""
    return matrices[(..., *np.triu_indices(matrices.shape[-1], 1))]


def covariance_distance(real: np.ndarray, generated: np.ndarray) -> float:
    """Return the Frobenius norm of two covariances' difference, over the larger of their own norms."""
    return float(ratio(np.linalg.norm(real - generated), max(np.linalg.norm(real), np.linalg.norm(generated))))


def covariance_correlation(real: np.ndarray, generated: np.ndarray) -> float:
    """Return Pearson's r between two covariances' off-diagonal entries."""
    return float(correlate(off_diagonal(real), off_diagonal(generated)))


def covariance_norm_ratio(real: np.ndarray, generated: np.ndarray) -> float:
    """Return the norm of the generated off-diagonal entries over that of the real ones."""
    return float(ratio(np.linalg.norm(off_diagonal(generated)), np.linalg.norm(off_diagonal(real))))


def row_distances(real: np.ndarray, generated: np.ndarray) -> np.ndarray:
    """Return `covariance_distance` for each channel's own row."""
    norms = np.linalg.norm([real - generated, real, generated], axis=2)
    return ratio(norms[0], norms[1:].max(axis=0))


def cross_spectra(data: np.ndarray, sfreq: float, band: Band = DEFAULT_BAND) -> np.ndarray:
    """Return Welch's cross-spectra `(frequencies, channels, channels)`, from 1 s segments."""
    coefficients = np.ascontiguousarray(short_time_fourier(data, sfreq, band)[1].transpose(2, 0, 1))
    return coefficients @ coefficients.conj().transpose(0, 2, 1) / coefficients.shape[2]


def coherence(cross: np.ndarray) -> np.ndarray:
    """Turn cross-spectra into magnitude-squared coherence `(frequencies, pairs of channels)`."""
    amplitude = np.sqrt(np.einsum("fcc->fc", cross).real)
    first, second = np.triu_indices(cross.shape[-1], 1)
    return ratio(np.abs(cross[:, first, second]), amplitude[:, first] * amplitude[:, second]) ** 2


def imaginary_coherency(cross: np.ndarray) -> np.ndarray:
    """Turn blocks of cross-spectra into `(blocks, frequencies, pairs of channels)`, scaled by all blocks' power.

    One source that two sensors see at once has no imaginary part, so this holds lagged coupling alone.
    """
    amplitude = np.sqrt(np.einsum("bfcc->fc", cross).real / len(cross))
    first, second = np.triu_indices(cross.shape[-1], 1)
    return ratio(cross[..., first, second].imag, amplitude[:, first] * amplitude[:, second])


def coherence_distance(real: np.ndarray, generated: np.ndarray) -> float:
    """Return the mean absolute difference of two coherences."""
    return float(np.abs(real - generated).mean())
