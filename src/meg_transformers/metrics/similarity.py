"""How closely a synthetic window follows the real one. Both are `(sensors, time)`, with sensors on a common scale."""

import numpy as np
from scipy import fft
from skimage.metrics import structural_similarity
from sklearn.metrics import normalized_mutual_info_score

from meg_transformers.metrics.scaling import correlate, ratio

_BINS = 32
_SSIM_WINDOW = 7


def similarity(real: np.ndarray, synthetic: np.ndarray) -> dict[str, float]:
    """Return Pearson's r, RMSE, NMI and SSIM. The last three see both signals mapped by the real range to [0, 1]."""
    first, second = (ratio(values - real.min(), np.ptp(real)) for values in (real, synthetic))
    side = min(_SSIM_WINDOW, (min(real.shape) - 1) // 2 * 2 + 1)
    return {
        "pearson": float(correlate(real, synthetic).mean()),
        "rmse": float(np.sqrt(np.square(first - second).mean())),
        "nmi": _normalised_mutual_information(first, second),
        "ssim": float(structural_similarity(first, second, win_size=side, data_range=1.0)) if side > 1 else np.nan,
    }


def _normalised_mutual_information(first: np.ndarray, second: np.ndarray) -> float:
    """Return `2·I / (H₁ + H₂)` from equal bins on [0, 1]. What lies outside counts in the outermost bins."""
    rows, columns = (np.clip(values * _BINS, 0, _BINS - 1).astype(int).ravel() for values in (first, second))
    return float(normalized_mutual_info_score(rows, columns)) if np.ptp(rows) else 0.0


def split_bands(values: np.ndarray, sfreq: float, bands: dict[str, tuple[float, float]]) -> dict[str, np.ndarray]:
    """Divide `(..., time)` into bands by its cosine transform, which suits short windows: their ends do not ring."""
    coefficients = fft.dct(values, norm="ortho")
    frequencies = np.arange(values.shape[-1]) * sfreq / (2 * values.shape[-1])
    return {
        name: fft.idct(coefficients * ((frequencies >= low) & (frequencies < high)), norm="ortho")
        for name, (low, high) in bands.items()
    }
