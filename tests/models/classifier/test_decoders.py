"""The linear decoders, held to MNE, pyRiemann and scikit-learn."""

import numpy as np
import pytest
import torch
from mne.decoding import CSP, SPoC
from pyriemann.utils.tangentspace import tangent_space
from scipy.fft import dct, idct
from sklearn.linear_model import Ridge

from meg_transformers import ClassifierConfig
from meg_transformers.models.classifier.rhythms import SpatialPatterns, TangentSpace
from meg_transformers.models.classifier.ridge import ridge

CHANNELS, LENGTH, RATE = 6, 200, 100


def trials(gains):
    """Mixed sources, whose sizes `(trials, sources)` vary."""
    random = np.random.default_rng(0)
    mixing = np.eye(CHANNELS) + 0.25 * random.standard_normal((CHANNELS, CHANNELS))
    return mixing @ (gains[..., None] * random.standard_normal((len(gains), CHANNELS, LENGTH)))


def in_band(values, low, high):
    frequencies = np.arange(LENGTH) * RATE / LENGTH / 2
    return idct(dct(values, norm="ortho") * ((low <= frequencies) & (frequencies < high)), norm="ortho")


def fitted(kind, values, outputs):
    decoder = kind(ClassifierConfig(num_channels=CHANNELS, window_length=LENGTH, sfreq=RATE, num_labels=outputs))
    decoder.fit_whitener(values := torch.tensor(values).float())
    return decoder, decoder.features(values)


def cosines(ours, theirs):
    ours, theirs = (each / np.linalg.norm(each, axis=1, keepdims=True) for each in (ours, theirs))
    return np.abs(ours @ theirs.T).max(axis=1)


@torch.no_grad()
def test_the_spatial_filters_of_two_classes_are_those_of_mnes_csp():
    labels = np.arange(120) % 2
    values = trials(np.array([[2, 1.4, 1, 1, 1, 1], [1, 1, 1, 1, 1.4, 2]])[labels])
    decoder, features = fitted(SpatialPatterns, values, 2)
    decoder.solve(features, torch.eye(2)[labels], torch.ones(120), [1.0])
    csp = CSP(4, component_order="alternate").fit(in_band(values, 8, 30), labels)
    assert cosines((decoder.filters @ decoder.spatial[0]).numpy(), csp.filters_[:4]).min() > 0.999


@torch.no_grad()
def test_the_leading_spatial_filter_of_a_number_is_that_of_mnes_spoc():
    numbers = np.random.default_rng(1).uniform(-1, 1, 120)
    gains = np.ones((120, CHANNELS))
    gains[:, 0] = np.sqrt(1.2 + numbers)
    decoder, features = fitted(SpatialPatterns, values := trials(gains), 1)
    decoder.solve(features, torch.tensor(numbers).float()[:, None], torch.ones(120), [1.0])
    spoc = SPoC(1).fit(in_band(values, 8, 30), numbers)
    assert cosines((decoder.filters @ decoder.spatial[0]).numpy()[:1], spoc.filters_[:1]) > 0.999


def test_the_tangent_space_is_pyriemanns_at_the_arithmetic_mean():
    values = trials(np.random.default_rng(2).uniform(0.5, 2, (40, CHANNELS)))
    ours = fitted(TangentSpace, values, 2)[1].numpy().reshape(40, 3, -1)
    for index, band in enumerate(((4, 8), (8, 13), (13, 30))):
        covariances = (filtered := in_band(values, *band)) @ filtered.mT
        theirs = tangent_space(covariances + covariances.mean(0) / 2, covariances.mean(0))
        # Whitening leaves a rotation open, which changes no inner product.
        np.testing.assert_allclose(ours[:, index] @ ours[:, index].T, theirs @ theirs.T, atol=0.03)


@pytest.mark.parametrize("shape", [(30, 200), (200, 30)])
def test_the_penalty_of_ridge_is_a_share_of_the_total_variance(shape):
    random = np.random.default_rng(3)
    features, targets = random.standard_normal(shape) + 2, random.standard_normal((shape[0], 2))
    theirs = Ridge(0.3 * features.var(axis=0).sum()).fit(features, targets)
    for unit in (1.0, 1e3):
        given = torch.tensor(unit * features).float(), torch.tensor(targets).float(), torch.ones(shape[0])
        (_, weight), (_, bias) = ridge(*given, [3, 0.3])
        np.testing.assert_allclose(
            unit * features @ weight.numpy().T + bias.numpy(), theirs.predict(features), atol=1e-4
        )
