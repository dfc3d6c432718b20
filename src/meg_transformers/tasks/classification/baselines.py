"""The classical decoders, as a user of MNE and scikit-learn would write them."""

from collections.abc import Callable
from functools import partial

import mne
import numpy as np
import torch
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import RidgeClassifierCV, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from meg_transformers.models.classifier import ClassifierConfig
from meg_transformers.models.classifier.items import Items
from meg_transformers.recordings.filtering import LONGEST_MATRIX

Baseline = Callable[[Items, Items, ClassifierConfig], np.ndarray]
_RHYTHM_BAND = (8.0, 30.0)  # Hz
_FRAME_COMPONENTS, _FRAME_RATE, _FRAME_EDGE = 100, 25.0, 12.0
_MOST_FEATURES = 20_000


def _ridge(describe: Callable[[Items], np.ndarray], fitted: Items, scored: Items) -> np.ndarray:
    features = describe(fitted)
    alphas = features.shape[1] * np.logspace(-2, 2, 5)
    ridge = RidgeCV(alphas) if fitted.are_numbers else RidgeClassifierCV(alphas, class_weight="balanced")
    return make_pipeline(StandardScaler(), ridge).fit(features, fitted.labels).predict(describe(scored))


def _filtered(values: np.ndarray, sfreq: float, low: float | None, high: float) -> np.ndarray:
    """Apply MNE's filter to the last axis."""
    edge = high if high < sfreq / 2 else None
    if values.shape[-1] > LONGEST_MATRIX:
        return mne.filter.filter_data(values.astype(float), sfreq, low, edge, verbose="error").astype("f4")
    return values @ mne.filter.filter_data(np.eye(values.shape[-1]), sfreq, low, edge, verbose="error").astype("f4")


def _leading(count: int, values: np.ndarray) -> np.ndarray:
    """Return the leading principal axes `(count, channels)` of `values` `(examples, channels, time)`."""
    samples = values.transpose(0, 2, 1).reshape(-1, values.shape[1])
    pca = PCA(min(count, *samples.shape), svd_solver="covariance_eigh").fit(samples.astype(float))
    return pca.components_[pca.explained_variance_ > 1e-6 * pca.explained_variance_[0]].astype(np.float32)


def ridge_on_samples(fitted: Items, scored: Items, config: ClassifierConfig) -> np.ndarray:
    """Decode evoked responses. Long trials are averaged in bins."""
    size = min(config.window_length, -(-config.num_channels * config.window_length // _MOST_FEATURES))
    return _ridge(
        lambda items: items.collect(lambda part: torch.avg_pool1d(part, size)).flatten(1).numpy(), fitted, scored
    )


def spatial_patterns(fitted: Items, scored: Items, config: ClassifierConfig) -> np.ndarray:
    """Decode rhythms: CSP and LDA, or for numbers SPoC and ridge regression."""
    from mne.decoding import CSP, SPoC

    low = _RHYTHM_BAND[0] if config.sfreq > 3 * _RHYTHM_BAND[0] else None
    # With more than two classes, MNE's CSP takes minutes on a whole helmet.
    band = config.sfreq, low, _RHYTHM_BAND[1]
    axes = _leading(64 if config.num_labels <= 2 else 16, _filtered(fitted.sample(200).numpy(), *band))
    train, test = (_filtered(each.collect(torch.from_numpy(axes).matmul).numpy(), *band) for each in (fitted, scored))
    count, classes = min(4, len(axes)), len(set(fitted.labels.tolist()))
    steps = (SPoC(count, log=True), RidgeCV()) if fitted.are_numbers else (
        CSP(count, log=True), LinearDiscriminantAnalysis(priors=np.full(classes, 1 / classes))
    )  # fmt: skip
    with mne.use_log_level("error"):
        decoder = make_pipeline(*steps).fit(train.astype(float), fitted.labels)
        return decoder.predict(test.astype(float))


def ridge_on_spectra(fitted: Items, scored: Items, config: ClassifierConfig) -> np.ndarray:
    """Decode recordings from each channel's log spectrum."""
    length = min(config.window_length, round(config.sfreq))
    welch = partial(mne.time_frequency.psd_array_welch, sfreq=config.sfreq, fmax=45, n_fft=length, verbose="error")

    def describe(items: Items) -> np.ndarray:
        powers = items.collect(lambda part: torch.from_numpy(welch(part.numpy())[0]))
        return (powers + 1e-12).log().flatten(1).numpy()

    return _ridge(describe, fitted, scored)


def ridge_on_lags(fitted: Items, scored: Items, config: ClassifierConfig) -> np.ndarray:
    """Decode frames by a backward model: the low-passed principal components, at each lag of the model's context."""
    axes, context = _leading(_FRAME_COMPONENTS, fitted.sample(200).numpy()), config.context_length

    def lagged(part: torch.Tensor) -> torch.Tensor:
        slow = torch.from_numpy(_filtered(axes @ part.numpy(), config.sfreq, None, _FRAME_EDGE))
        windows = torch.nn.functional.pad(slow, (context, context)).unfold(2, 2 * context + 1, 1)
        return windows[..., :: max(1, round(config.sfreq / _FRAME_RATE))].transpose(1, 2)

    return _ridge(lambda items: items.collect(lagged).flatten(1).numpy(), fitted, scored)


# By level: each one's name in the metrics, its title, and what gives its predictions.
BASELINES: dict[str, list[tuple[str, str, Baseline]]] = {
    "trial": [("ridge", "ridge on the samples", ridge_on_samples), ("csp", "CSP, 8 to 30 Hz", spatial_patterns)],
    "recording": [("ridge", "ridge on the log spectra", ridge_on_spectra)],
    "frame": [("ridge", "ridge on the lagged samples", ridge_on_lags)],
}
