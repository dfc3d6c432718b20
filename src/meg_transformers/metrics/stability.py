"""Does a long rollout stay like real data? Features of sliding windows, and their spread and drift."""

import numpy as np
from scipy import signal

from meg_transformers.metrics.connectivity import covariance, off_diagonal
from meg_transformers.metrics.samples import Samples
from meg_transformers.metrics.scaling import ratio, standardise
from meg_transformers.metrics.spectra import BANDS, DEFAULT_BAND, Band, band_powers, normalise, power_spectra

_MAX_WINDOWS = 200


def window_statistics(data: np.ndarray, sfreq: float, band: Band = DEFAULT_BAND) -> dict[str, float]:
    """Describe one `(channels, time)` window of at least 4 s, whose channels are scaled by the real data's spread."""
    frequencies, spectra = power_spectra(data, sfreq, band, segment=1.0)
    shares = normalise(spectra)
    scores = standardise(data)
    features = {"1/f exponent": -_slope(np.log(frequencies), np.log(shares + 1e-30)).mean()}
    step = frequencies[1] - frequencies[0]
    features |= {f"{name} share": power.mean() / step for name, power in band_powers(frequencies, shares).items()}
    features |= {
        "excess kurtosis": excess_kurtosis(scores).mean(),
        "share beyond 3 SD": (np.abs(scores) > 3).mean(),
        "variance": data.var(axis=1).mean(),
        "DFA exponent": dfa_exponent(scores, sfreq).mean(),
        "spectral centroid": normalise(spectra.mean(axis=0)) @ frequencies,
    }
    if len(data) > 1:
        matrix = covariance(data)
        eigenvalues = normalise(np.linalg.eigvalsh(matrix).clip(min=0))
        spread = np.sqrt(matrix.diagonal())
        features["eigenvalue entropy"] = -(eigenvalues @ np.log(eigenvalues)) / np.log(len(data))
        features["mean |correlation|"] = np.abs(off_diagonal(ratio(matrix, np.outer(spread, spread)))).mean()
    return {name: float(value) for name, value in features.items()}


def sliding_features(
    data: Samples, sfreq: float, band: Band = DEFAULT_BAND, window: float = 30.0, overlap: bool = True
) -> tuple[np.ndarray, list[str], np.ndarray]:
    """Describe windows of `window` seconds, a sixth of a window apart; in long data they overlap less.

    Returns:
        The windows' centres in seconds, the features' names, and their values `(windows, features)`.
    """
    size = round(window * sfreq)
    step = int(np.clip(data.shape[1] // _MAX_WINDOWS, size // 6, size)) if overlap else size
    starts = np.arange(0, data.shape[1] - size + 1, step)
    rows = [window_statistics(np.ascontiguousarray(data[:, start : start + size]), sfreq, band) for start in starts]
    return (starts + size / 2) / sfreq, list(rows[0]), np.array([list(row.values()) for row in rows])


def out_of_envelope(real: np.ndarray, generated: np.ndarray) -> np.ndarray:
    """Return, per feature, the share of generated windows outside the real 5th to 95th percentiles."""
    low, high = np.percentile(real, [5, 95], axis=0)
    return ((generated < low) | (generated > high)).mean(axis=0)


def spread_ratio(real: np.ndarray, generated: np.ndarray) -> np.ndarray:
    """Return, per feature, the generated windows' interquartile range over the real ones'."""
    return ratio(*(np.subtract(*np.percentile(values, [75, 25], axis=0)) for values in (generated, real)))


def drift(real: np.ndarray, generated: np.ndarray) -> np.ndarray:
    """Return, per feature, the change from the first third of a rollout to the last, in SDs of the real windows."""
    third = max(1, len(generated) // 3)
    return ratio(generated[-third:].mean(axis=0) - generated[:third].mean(axis=0), real.std(axis=0))


def by_feature(names: list[str], real: np.ndarray, generated: np.ndarray) -> dict[str, dict[str, float]]:
    """Return `out_of_envelope`, `spread_ratio` and `drift`, each by the features' names."""
    measures = (out_of_envelope, spread_ratio, drift)
    return {each.__name__: dict(zip(names, each(real, generated).tolist(), strict=True)) for each in measures}


def excess_kurtosis(data: np.ndarray) -> np.ndarray:
    """Return the excess kurtosis along the last axis."""
    squares = np.square(standardise(data))
    return np.square(squares).mean(axis=-1) - 3


def burstiness(data: np.ndarray, sfreq: float) -> np.ndarray:
    """Return the excess kurtosis in the alpha band and, if the rate allows, the beta band, averaged over channels.

    A rhythm that comes and goes has heavy tails; steady Gaussian noise of the same spectrum gives zero.
    """
    bands = [(low, min(high, 0.45 * sfreq)) for low, high in (BANDS["alpha"], BANDS["beta"]) if low < 0.4 * sfreq]
    filters = [signal.butter(2, band, "bandpass", fs=sfreq, output="sos") for band in bands]
    return np.mean([excess_kurtosis(signal.sosfiltfilt(sections, data)) for sections in filters], axis=1)


def dfa_exponent(data: np.ndarray, sfreq: float) -> np.ndarray:
    """Return each channel's exponent of detrended fluctuation analysis, over eight scales from 0.1 to 2 s."""
    scales = np.unique(np.maximum(np.geomspace(0.1, 2, 8) * sfreq, 4).round().astype(int))
    walk = np.cumsum(data - data.mean(axis=1, keepdims=True), axis=1, dtype=np.float64)
    fluctuations = []
    for scale in scales:
        used = walk[:, : walk.shape[1] // scale * scale]
        line = np.linalg.qr(np.vander(np.arange(scale, dtype=float), 2))[0]
        fitted = used.reshape(len(walk), -1, scale) @ line
        residual = np.einsum("ct,ct->c", used, used) - np.einsum("cpk,cpk->c", fitted, fitted)
        fluctuations.append(np.maximum(residual / used.shape[1], np.finfo(float).tiny))
    return _slope(np.log(scales), np.log(fluctuations).T / 2)


def _slope(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    centred = x - x.mean()
    return y @ centred / (centred @ centred)
