"""The patterns that go with linear decoders: where and when the signal differs with the label.

A decoder's weights also cancel noise, so they show no source. Their pattern is the data's covariance times the weights,
and for least squares that is the covariance of the data with the label, which is computed here (Haufe et al. 2014).
"""

import mne
import numpy as np
import pandas as pd
import torch
from torch import Tensor

from meg_transformers.decoding.loading import Study
from meg_transformers.models.classifier.cosines import cosine_range, to_cosines
from meg_transformers.models.classifier.items import Items
from meg_transformers.recordings.building import make_info


def study_info(study: Study) -> mne.Info:
    """Describe the channels, the rate and the band of a study's examples."""
    extractor, simulated = study.extractor, all(signal.synthetic for signal in study.pool.pool.signals)
    return make_info(extractor.fitted_sensors, extractor.sampling_rate, extractor.band, None, simulated)


def contrasts(items: Items, outputs: int) -> np.ndarray:
    """Return the items' weights `(outputs, items)` in each class's difference from the mean of the classes.

    For a number it is the change for each standard deviation. Where labels vary within subjects, each subject is
    compared with themselves, and all count alike.
    """
    labels, subjects = items.labels, items.groups("subject")
    groups = [own for name in np.unique(subjects) if len(set(labels[own := subjects == name])) >= max(2, outputs)]
    weights = np.zeros((outputs, len(items)))
    for own in groups or [np.ones(len(items), bool)]:
        if items.are_numbers:
            centred = labels[own] - labels[own].mean()
            weights[0, own] = centred / (centred @ centred) * labels.std()
        else:
            members = labels[own] == np.arange(outputs)[:, None]
            means = members / members.sum(axis=1, keepdims=True).clip(min=1)
            weights[:, own] = means - means.mean(axis=0)
    return weights / max(1, len(groups))


def evoked_patterns(study: Study) -> dict[str, mne.Evoked]:
    """Return each label's pattern over the time of a trial, in the sensors' units. Only trials have one."""
    extractor, examples = study.extractor, study.examples
    if extractor.level != "trial":
        return {}
    weights = contrasts(examples.items(), examples.config.num_labels).astype(np.float32)
    patterns, info = np.tensordot(weights, examples.values, 1) * extractor.scale[:, None], study_info(study)
    return {
        name: mne.EvokedArray(pattern, info, extractor.tmin, name, max(1, int((own > 0).sum())), verbose="error")
        for name, pattern, own in zip(extractor.label_names, patterns, weights, strict=True)
    }


def band_patterns(study: Study) -> pd.DataFrame:
    """Return each label's pattern of power in dB, with a row for each label and band and a column for each channel."""
    extractor, config = study.extractor, study.examples.config
    # Outside the pass band there is only leakage, whose changes in dB would look like an effect.
    passed = [(low, high) for low, high in config.bands if high > extractor.band[0] and low < extractor.band[1]]
    if extractor.level == "frame" or not passed:
        return pd.DataFrame()

    def decibels(values: Tensor) -> Tensor:
        ranges = (cosine_range(band, config.window_length, config.sfreq) for band in passed)
        return 10 * torch.stack([to_cosines(values, *each).square().mean(2) + 1e-12 for each in ranges], 1).log10()

    items = study.examples.items()
    patterns = np.tensordot(contrasts(items, config.num_labels), items.collect(decibels).numpy(), 1)
    bands = [f"{low:g} to {high:g} Hz" for low, high in passed]
    index = pd.MultiIndex.from_product([extractor.label_names, bands], names=["label", "band"])
    return pd.DataFrame(patterns.reshape(len(index), -1), index, extractor.channel_names)
