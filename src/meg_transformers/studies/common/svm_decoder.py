"""The cross-validated linear SVM that decodes trials in the EEG-to-MEG studies."""

from typing import Any

import numpy as np
from sklearn.metrics import precision_recall_fscore_support
from sklearn.model_selection import RepeatedStratifiedKFold
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from meg_transformers.errors import InputError, listing, warn
from meg_transformers.metrics.similarity import split_bands
from meg_transformers.models.eeg2meg.configuration_eeg2meg import bands_within
from meg_transformers.studies.common.synthesis import BIN_SECONDS, Trials

FOLDS = 10


def decodable(labels: np.ndarray) -> np.ndarray:
    """Say which trials belong to a condition that has one for every fold."""
    names, counts = np.unique(labels, return_counts=True)
    if (counts >= FOLDS).sum() < 2:
        raise InputError(
            f"{FOLDS}-fold decoding needs two conditions with {FOLDS} trials each that the generator has not seen, "
            f"but there are {listing(f'{name}: {count}' for name, count in zip(names, counts, strict=True))}. "
            "Give more data."
        )
    if (counts < FOLDS).any():
        warn(f"Left out, because they have fewer than {FOLDS} unseen trials: {listing(names[counts < FOLDS])}.")
    return np.isin(labels, names[counts >= FOLDS])


def svm_features(trials: np.ndarray, sfreq: float, band: tuple[float, float]) -> np.ndarray:
    """Return each trial's log band powers and the means of its 50 ms bins, `(trials, features)`."""
    bands = bands_within(band)
    powers = [np.log(np.square(part).mean(-1) + 1e-12) for part in split_bands(trials, sfreq, bands).values()]
    bins = np.array_split(trials, max(1, round(trials.shape[-1] / (BIN_SECONDS * sfreq))), axis=-1)
    return np.concatenate([*powers, *(part.mean(-1) for part in bins)], axis=1)


def cross_validate(features: np.ndarray, labels: np.ndarray, runs: int, seed: int) -> dict[str, float]:
    """Score a linear SVM over `runs` of stratified 10-fold cross-validation. Equal seeds give equal folds."""
    if runs < 1:
        raise InputError(f"runs must be at least 1, got {runs}.")
    guesses = np.empty((runs, len(labels)), labels.dtype)
    folds = RepeatedStratifiedKFold(n_splits=FOLDS, n_repeats=runs, random_state=seed)
    for number, (train, test) in enumerate(folds.split(features, labels)):
        scaled = StandardScaler().fit(features[train]).transform(features)
        # With thousands of features, a matrix product is far quicker than libsvm's own kernel.
        kernel = scaled @ scaled[train].T / features.shape[1]
        svm = SVC(kernel="precomputed").fit(kernel[train], labels[train])
        guesses[number // FOLDS, test] = svm.predict(kernel[test])
    accuracies = (guesses == labels).mean(axis=1)
    macro = [precision_recall_fscore_support(labels, run, average="macro", zero_division=0)[:3] for run in guesses]
    scores = dict(zip(("precision", "recall", "f1"), np.mean(macro, axis=0).tolist(), strict=True))
    return {"accuracy": float(accuracies.mean()), "accuracy_sd": float(accuracies.std()), **scores}


def decode_trials(trials: Trials, runs: int, seed: int, only: str | None = None) -> list[dict[str, Any]]:
    """Return a row of scores for each input, or for `only` one."""
    kept, extractor = decodable(trials.labels), trials.extractor
    labels = trials.labels[kept]
    shared = {"chance": float(np.unique(labels, return_counts=True)[1].max() / len(labels)), "trials": len(labels)}
    return [
        {"input": name}
        | cross_validate(svm_features(values[kept], extractor.sampling_rate, extractor.band), labels, runs, seed)
        | shared
        for name, values in trials.inputs()
        if only in (None, name)
    ]
