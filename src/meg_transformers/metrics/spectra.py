"""Power spectra, and distances between them. Spectra are `(channels, frequencies)`."""

import numpy as np
from scipy import fft, special

Band = tuple[float, float]
DEFAULT_BAND = (1.0, 45.0)
BANDS = {"delta": (1, 4), "theta": (4, 8), "alpha": (8, 13), "beta": (13, 30), "gamma": (30, 45)}
TINY = 1e-12  # relative to the real data; keeps a generator that falls silent from giving infinities


def short_time_fourier(
    data: np.ndarray, sfreq: float, band: Band = DEFAULT_BAND, segment: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """Transform half-overlapping Hann segments of `segment` seconds, scaled so that squares are one-sided densities.

    Returns:
        The frequencies in `band` below half the rate, and the coefficients `(channels, segments, frequencies)`.
    """
    size = round(segment * sfreq)
    segments = np.lib.stride_tricks.sliding_window_view(data, size, axis=-1)[:, :: size - size // 2]
    window = np.hanning(size + 1)[:-1]
    window = (window * np.sqrt(2 / (sfreq * (window**2).sum()))).astype(np.result_type(data, np.float32))
    frequencies = fft.rfftfreq(size, 1 / sfreq)
    kept = (frequencies > band[0] - 1e-6) & (frequencies < min(band[1] + 1e-6, sfreq / 2))
    return frequencies[kept], fft.rfft((segments - segments.mean(-1, keepdims=True)) * window)[..., kept]


def power_spectra(
    data: np.ndarray, sfreq: float, band: Band = DEFAULT_BAND, segment: float = 4.0
) -> tuple[np.ndarray, np.ndarray]:
    """Return frequencies and Welch's power density of `(channels, time)` data."""
    frequencies, coefficients = short_time_fourier(data, sfreq, band, segment)
    return frequencies, np.square(np.abs(coefficients), dtype=np.float64).mean(axis=1)


def band_powers(frequencies: np.ndarray, spectra: np.ndarray) -> dict[str, np.ndarray]:
    """Sum each channel's power over the classical bands that `frequencies` reach."""
    step = frequencies[1] - frequencies[0] if len(frequencies) > 1 else 1.0
    return {name: spectra[..., mask].sum(-1) * step for name, mask in band_masks(frequencies).items()}


def band_masks(frequencies: np.ndarray) -> dict[str, np.ndarray]:
    """Mark the frequencies of each classical band that has any. A band excludes its upper edge."""
    masks = {name: (frequencies > low - 1e-6) & (frequencies < high - 1e-6) for name, (low, high) in BANDS.items()}
    return {name: mask for name, mask in masks.items() if mask.any()}


def log_ratio(real: np.ndarray, generated: np.ndarray) -> float:
    """Return the mean absolute log10 ratio of two positive arrays. 0.3 is a factor of two."""
    return float(log_ratios(real, generated).mean())


def log_ratios(real: np.ndarray, generated: np.ndarray) -> np.ndarray:
    """Return the terms of `log_ratio`."""
    return np.abs(np.log10(np.maximum(generated / np.maximum(real, TINY * real.max()), TINY)))


def worst_band_ratio(frequencies: np.ndarray, real: np.ndarray, generated: np.ndarray) -> float:
    """Return the largest `log_ratio` among the bands' powers. A mean over all frequencies can hide a missing peak."""
    pairs = zip(band_powers(frequencies, real).values(), band_powers(frequencies, generated).values(), strict=True)
    return max(log_ratio(*pair) for pair in pairs)


def shape_distance(real: np.ndarray, generated: np.ndarray) -> float:
    """Return the Jensen–Shannon distance (0 to 1) between normalised spectra, averaged over channels."""
    return float(shape_distances(real, generated).mean())


def shape_distances(real: np.ndarray, generated: np.ndarray) -> np.ndarray:
    """Return each channel's `shape_distance`."""
    first, second = normalise(real), normalise(generated)
    middle = (first + second) / 2
    divergence = (special.rel_entr(first, middle) + special.rel_entr(second, middle)).sum(-1) / 2
    return np.sqrt(np.maximum(divergence, 0) / np.log(2))


def normalise(spectra: np.ndarray) -> np.ndarray:
    """Scale each spectrum to a sum of one. Silence counts as flat."""
    spectra = spectra + np.finfo(np.float64).tiny
    return spectra / spectra.sum(-1, keepdims=True)
