"""Ridge classifiers that judge generated data. Folds are consecutive, since neighbours in time are alike."""

import numpy as np

from meg_transformers.metrics.connectivity import covariance
from meg_transformers.metrics.scaling import standardise
from meg_transformers.metrics.spectra import TINY, Band, band_powers, power_spectra
from meg_transformers.metrics.stability import excess_kurtosis
from meg_transformers.recordings.spans import spread_evenly

FOLDS = 5
_COMPONENTS = 40
_RESPONSE_SECONDS, _BIN_SECONDS = 0.6, 0.03


def share_of_class(classes: np.ndarray) -> np.ndarray:
    """Return how far through its own class each item comes, from 0 to just under 1."""
    shares = np.zeros(len(classes))
    for name in np.unique(classes):
        shares[classes == name] = np.linspace(0, 1, (classes == name).sum(), endpoint=False)
    return shares


def consecutive_folds(classes: np.ndarray, count: int = FOLDS) -> np.ndarray:
    """Return each item's fold, where each class is cut into `count` consecutive parts."""
    return (share_of_class(classes) * count + 1e-9).astype(int)


def window_features(windows: np.ndarray, sfreq: float, band: Band) -> np.ndarray:
    """Describe windows `(windows, channels, time)` by the band powers and tails of their principal components."""
    variances = np.array([window.var(axis=1, dtype=np.float64) for window in windows]) + TINY
    # Each window counts alike, so that one explosion does not decide the components.
    matrix = sum(
        covariance(window) / window_variance.mean() for window, window_variance in zip(windows, variances, strict=True)
    )
    components = np.linalg.eigh(matrix)[1].T[::-1][:_COMPONENTS].astype(np.float32) @ windows
    flat, seconds = components.reshape(-1, windows.shape[2]), windows.shape[2] / sfreq
    bands = band_powers(*power_spectra(flat, sfreq, band, seconds))
    powers = np.log(np.stack(list(bands.values()), axis=1) + TINY).reshape(*components.shape[:2], -1)
    channels = np.log(variances)
    tails = excess_kurtosis(components.astype(np.float64)).mean(axis=1, keepdims=True)
    overall = standardise(np.hstack([powers.mean(axis=1), channels.mean(axis=1, keepdims=True), tails]), axis=0)
    each = standardise(powers, axis=0)
    # Deviations show power that varies too much or too little, as it does without bursts.
    groups = [each.reshape(len(each), -1), channels, np.hstack([overall, np.abs(overall), np.abs(each).mean(axis=1)])]
    return np.hstack([standardise(group, axis=0) / np.sqrt(group.shape[1]) for group in groups])


def classifier_two_sample_test(first: np.ndarray, second: np.ndarray, sfreq: float, band: Band) -> np.ndarray:
    """Say which windows of two equal sets a classifier places rightly after training on others, `(2, windows)`.

    References:
        Lopez-Paz and Oquab (2017). Revisiting Classifier Two-Sample Tests.
    """
    features, sides = window_features(np.concatenate([first, second]), sfreq, band), np.repeat([0, 1], len(first))
    right = np.zeros(len(sides), bool)
    for test in _folds(sides):
        right[test] = _predict(features[~test], sides[~test], features[test]) == sides[test]
    return right.reshape(2, -1)


def trial_features(trials: np.ndarray, sfreq: float) -> np.ndarray:
    """Flatten the first 0.6 s of `(trials, components, time)`, averaged in bins of 30 ms."""
    size = max(1, round(_BIN_SECONDS * sfreq))
    bins = min(trials.shape[2], round(_RESPONSE_SECONDS * sfreq)) // size
    return trials[..., : bins * size].reshape(len(trials), -1, size).mean(axis=2, dtype=np.float64)


def train_on_synthetic_test_on_real(
    real: np.ndarray, classes: np.ndarray, generated: np.ndarray, generated_classes: np.ndarray
) -> np.ndarray:
    """Say which real trials are decoded rightly after training on other real trials, and on generated ones.

    Both decoders get the same number of trials of each class. Features are `(trials, features)`, and the result
    `(2, real trials)`.

    References:
        Esteban, Hyland and Rätsch (2017). Real-valued (Medical) Time Series Generation with Recurrent Conditional
        GANs.
    """
    right = np.zeros((2, len(classes)), bool)
    for fold, test in enumerate(_folds(classes)):
        pools = [
            (np.flatnonzero((classes == name) & ~test), np.roll(np.flatnonzero(generated_classes == name), fold))
            for name in np.unique(classes)
        ]
        for side, (features, labels) in enumerate([(real, classes), (generated, generated_classes)]):
            chosen = np.concatenate([pool[side][spread_evenly(len(pool[side]), min(map(len, pool)))] for pool in pools])
            right[side, test] = _predict(features[chosen], labels[chosen], real[test]) == classes[test]
    return right


def _folds(classes: np.ndarray) -> list[np.ndarray]:
    folds = consecutive_folds(classes)
    return [folds == fold for fold in range(FOLDS)]


def _predict(features: np.ndarray, classes: np.ndarray, unseen: np.ndarray) -> np.ndarray:
    from sklearn.linear_model import RidgeClassifierCV

    alphas = (features.var(axis=0).sum() + TINY) * np.logspace(-1, 2, 4)
    return RidgeClassifierCV(alphas, class_weight="balanced").fit(features, classes).predict(unseen)
