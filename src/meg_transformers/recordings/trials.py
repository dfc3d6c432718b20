"""Trials in the forms in which scikit-learn hands them over."""

from collections.abc import Sequence
from typing import TypeAlias

import mne
import numpy as np

from meg_transformers.errors import InputError

# scikit-learn's splitters turn `Epochs` into a list of single ones.
EstimatorInput: TypeAlias = mne.BaseEpochs | Sequence[mne.BaseEpochs] | np.ndarray


def epochs_in(X: EstimatorInput) -> list[mne.BaseEpochs]:
    """List the `Epochs` that the trials are. An array has none."""
    if isinstance(X, mne.BaseEpochs):
        return [X]
    return list(X) if isinstance(X, Sequence) and all(isinstance(part, mne.BaseEpochs) for part in X) else []


def as_epochs(X: EstimatorInput, info: mne.Info | None, tmin: float, sfreq: float | None = None) -> mne.EpochsArray:
    """Return the trials as new epochs, in their order. An array is described by `tmin`, and by `info` or `sfreq`."""
    if parts := epochs_in(X):
        info, tmin = parts[0].info.copy(), parts[0].tmin
        if any(part.ch_names != info.ch_names or not np.array_equal(part.times, parts[0].times) for part in parts):
            raise InputError("The Epochs in X differ in their channels or times. Give all the same, in one order.")
        info["bads"] = list(dict.fromkeys(name for part in parts for name in part.info["bads"]))
        values = np.concatenate([part.get_data(verbose="error") for part in parts])
    else:
        try:
            values = np.asarray(X, float)
        except (TypeError, ValueError) as error:
            raise InputError(f"X must be Epochs, or trials of numbers that all have one shape ({error})") from None
        if values.ndim != 3 or not values.size:
            raise InputError(f"X must be Epochs, or an array (trials, channels, time); got shape {values.shape}.")
        info = info or mne.create_info(values.shape[1], sfreq, "misc")
        if len(info.ch_names) != values.shape[1]:
            raise InputError(f"X has {values.shape[1]} channels, but info has {len(info.ch_names)}. Pick the same.")
    return mne.EpochsArray(values, info, tmin=tmin, proj=False, verbose="error")
