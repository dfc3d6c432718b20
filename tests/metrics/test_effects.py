import numpy as np
import pytest
from scipy import signal

from meg_transformers.metrics import connectivity, effects, replay, samples


def test_energies_have_no_bias_and_chance_has_its_stated_spread():
    rng, effect = np.random.default_rng(0), np.full((2, 50), 0.3)
    draws = [(effect + rng.normal(size=(10, 2, 50)), effect + 2 * rng.normal(size=(6, 2, 50))) for _ in range(600)]
    assert np.mean([effects.energy(real) for real, _ in draws]) == pytest.approx(50 * 0.3**2, rel=0.03)
    errors = np.array([effects.error_energy(*sides).sum() for sides in draws])
    assert abs(errors.mean()) < 3 * errors.std() / np.sqrt(len(draws))
    assert np.mean([effects.chance_spread(*sides)[0] for sides in draws]) == pytest.approx(errors.std(), rel=0.1)


def test_a_delay_is_found_between_samples():
    real, late = (np.exp(-np.square((np.arange(100) - centre) / 4))[None, None] for centre in (30, 32.6))
    lags, products = effects.cross_correlations(real, late, 12, 0.08)
    assert lags[products.argmax()] == pytest.approx(2.6)


def test_imaginary_coherency_is_scipys():
    noise = np.random.default_rng(0).normal(size=(2, 3000))
    data = np.stack([noise[0], np.roll(noise[0], 2) + noise[1]])
    cross, first, second = (
        signal.csd(data[i], data[j], 100, nperseg=100)[1][1:46] for i, j in ((1, 0), (0, 0), (1, 1))
    )
    found = connectivity.imaginary_coherency(connectivity.cross_spectra(data, 100)[None])
    np.testing.assert_allclose(found[0, :, 0], cross.imag / np.sqrt(first * second).real, atol=1e-6)


def test_a_shared_blink_is_no_copy_and_a_noisy_copy_is():
    rng = np.random.default_rng(0)
    first, second, noise = rng.normal(size=(3, 1, 32, 100))
    blink = 40 * rng.normal(size=(32, 1)) * np.hanning(100) ** 8
    assert np.corrcoef((first + blink).ravel(), (second + blink).ravel())[0, 1] > 0.95
    assert replay.detail_correlations(first + blink, second + blink) < 0.2
    assert replay.detail_correlations(first + blink, first + blink + 0.3 * noise) > 0.8


def test_stored_samples_read_as_an_array_does():
    values = np.random.default_rng(0).normal(size=(5, 40)).astype(np.float32)
    stored = samples.StoredSamples(5, 40)
    stored[3:5], stored[0:2], stored[2] = values[3:], values[:2], values[2]
    for key in (slice(None), 1, (np.array([4, 0]), slice(2, 9)), (slice(None), slice(10, 99))):
        np.testing.assert_array_equal(stored.between(5, 99).between(2, 30)[key], values[:, 7:35][key])


def test_stored_samples_close_their_file_with_their_last_part():
    stored = samples.StoredSamples(1, 4)
    stored[0] = np.arange(4)
    part, file = stored.between(1, 4).between(1, 3), stored._file
    del stored
    assert part[0].tolist() == [2, 3]
    del part
    assert file.closed
