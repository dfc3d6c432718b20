"""The input of MEG-XL and of LaBraM as their authors compute it, by MNE and scikit-learn alone."""

import numpy as np
from sklearn.preprocessing import robust_scale


def megxl_input(raw):
    """`(channels, time)`."""
    picks = [name for name, kind in zip(raw.ch_names, raw.get_channel_types(), strict=True) if kind in ("mag", "grad")]
    values = raw.copy().load_data().filter(0.1, 40).resample(50).get_data(picks)
    parts = np.split(values, range(150, values.shape[1], 150), axis=1)
    return np.hstack([robust_scale(part - part[:, :25].mean(1, keepdims=True), axis=1).clip(-5, 5) for part in parts])


def labram_input(raw):
    """`(windows, electrodes, time)`, for windows of 4 s."""
    values = raw.copy().load_data().pick("eeg").filter(0.1, 75).notch_filter(50).resample(200).get_data(units="uV")
    return np.stack(np.split(values, range(800, values.shape[1] + 1, 800), axis=1)[:-1]) / 100
