"""Each metric against SciPy, MNE, scikit-learn or a closed form."""

import mne
import numpy as np
import pytest
from scipy import signal, spatial, stats
from sklearn.metrics import log_loss, top_k_accuracy_score

from meg_transformers.metrics import connectivity, evoked, replay, spectra, stability, surrogates
from meg_transformers.metrics.forecasting import token_scores
from meg_transformers.metrics.specificity import prompt_specificity


def mixed_noise(seed, length=6000):
    rng = np.random.default_rng(seed)
    return 1e-13 * rng.normal(size=(5, 5)) @ signal.lfilter([1], [1, -0.3 - 0.3 * seed], rng.normal(size=(5, length)))


REAL, GENERATED = mixed_noise(0), mixed_noise(1)


@pytest.mark.parametrize(("sfreq", "segment"), [(100, 4), (75, 1)])
def test_spectra(sfreq, segment):
    frequencies, expected = signal.welch(np.stack([REAL, GENERATED]), sfreq, nperseg=segment * sfreq)
    kept = (frequencies >= 1) & (frequencies <= 30)
    first, second = expected[..., kept]
    found = [spectra.power_spectra(side, sfreq, (1, 30), segment)[1] for side in (REAL, GENERATED)]
    np.testing.assert_allclose(found, [first, second], rtol=1e-9)
    assert spectra.log_ratio(*found) == pytest.approx(np.abs(np.log10(first / second)).mean())
    assert spectra.shape_distance(*found) == pytest.approx(
        spatial.distance.jensenshannon(first, second, 2, axis=1).mean()
    )


def test_band_power_of_a_sine():
    tone = np.sqrt(2) * np.sin(2 * np.pi * 10 * np.arange(2000) / 100)[None]
    frequencies, power = spectra.power_spectra(tone, 100)
    assert spectra.band_powers(frequencies, power)["alpha"] == pytest.approx(1)
    flat = np.ones_like(power)
    dip = np.where((frequencies >= 8) & (frequencies < 13), 0.1, 1) * flat
    assert spectra.worst_band_ratio(frequencies, flat, dip) == pytest.approx(1)


def test_covariance():
    first, second = connectivity.covariance(REAL), connectivity.covariance(GENERATED)
    np.testing.assert_allclose(first, np.cov(REAL), rtol=1e-9)
    entries = [spatial.distance.squareform(matrix, checks=False) for matrix in (first, second)]
    assert connectivity.covariance_correlation(first, second) == pytest.approx(stats.pearsonr(*entries).statistic)
    assert connectivity.covariance_distance(first, 4 * first) == pytest.approx(0.75)
    assert connectivity.covariance_norm_ratio(first, 4 * first) == pytest.approx(4)


def test_coherence():
    first, second = np.triu_indices(5, 1)
    expected = [signal.coherence(x[first], x[second], 100, nperseg=100)[1][:, 1:46].T for x in (REAL, GENERATED)]
    found = [connectivity.coherence(connectivity.cross_spectra(x, 100)) for x in (REAL, GENERATED)]
    np.testing.assert_allclose(found, expected, rtol=1e-8)


def test_evoked_correlation_counts_each_place_once():
    trials = [x.reshape(5, 60, 100).swapaxes(0, 1) for x in (REAL, GENERATED)]
    means = [mne.EpochsArray(x, mne.create_info(5, 100, "mag")).average().data for x in trials]
    r = stats.pearsonr(*means, axis=1).statistic
    positions = np.array([[0, 0, 0.1]] * 4 + [[0, 0.1, 0]])
    found = [x.mean(axis=0) for x in trials]
    assert evoked.course_correlation(*found) == pytest.approx(r.mean())
    assert evoked.course_correlation(*found, positions) == pytest.approx((r[:4].mean() + r[4]) / 2)


def test_condition_correlations():
    responses = np.random.default_rng(0).normal(size=(3, 30, 50)) * np.r_[np.ones(20), np.full(10, 0.01)][:, None]
    table = evoked.condition_correlations(responses, responses[[1, 0, 2]])
    np.testing.assert_allclose(table, np.corrcoef(responses[:, :20].reshape(3, -1))[:, [1, 0, 2]])
    assert evoked.condition_specificity(np.array([[0.9, 0.1], [0.3, 0.7]])) == pytest.approx(0.6)


def test_window_features_of_white_noise():
    noise = 2 * np.random.default_rng(0).normal(size=(20, 6000))
    features = stability.window_statistics(noise, 100)
    expected = {"1/f exponent": 0, "alpha share": 5 / 45, "excess kurtosis": 0, "variance": 4, "DFA exponent": 0.5}
    expected |= {"eigenvalue entropy": 1, "mean |correlation|": np.sqrt(2 / np.pi / 6000)}
    assert {name: features[name] for name in expected} == pytest.approx(expected, abs=0.03)
    assert features["spectral centroid"] == pytest.approx(23, abs=0.2)
    assert features["share beyond 3 SD"] == pytest.approx(2 * stats.norm.sf(3), rel=0.2)
    walk = stability.window_statistics(noise.cumsum(axis=1), 100, (2, 15))
    assert (walk["1/f exponent"], walk["DFA exponent"]) == pytest.approx((2, 1.5), abs=0.1)
    np.testing.assert_allclose(stability.excess_kurtosis(REAL), stats.kurtosis(1e13 * REAL, axis=1))


def test_envelope_spread_and_drift():
    real, generated = np.random.default_rng(0).normal(size=(2, 30000, 1))
    assert stability.out_of_envelope(real, generated) == pytest.approx(0.1, abs=0.01)
    assert stability.spread_ratio(real, 3 * generated) == pytest.approx(3, rel=0.03)
    assert stability.drift(real, generated + np.linspace(0, 3, 30000)[:, None]) == pytest.approx(2, abs=0.05)


def test_burstiness_of_gated_noise():
    noise = np.random.default_rng(0).normal(size=(30, 20000))
    # Gaussian noise that is on a quarter of the time has a kurtosis of 3 / (1 / 4).
    assert stability.burstiness(noise * (np.arange(20000) % 4000 < 1000), 100) == pytest.approx(9, rel=0.05)
    assert stability.burstiness(noise, 100) == pytest.approx(0, abs=0.05)


def test_surrogates_keep_what_they_should():
    rng = np.random.default_rng(0)
    np.testing.assert_allclose(np.cov(surrogates.random_phases(REAL, rng)), np.cov(REAL), rtol=1e-8)
    shifted = surrogates.shifted_channels(REAL, rng)
    np.testing.assert_allclose(np.abs(np.fft.rfft(shifted)), np.abs(np.fft.rfft(REAL)), rtol=1e-6)
    assert np.abs(connectivity.off_diagonal(np.corrcoef(shifted))).max() < 0.06
    np.testing.assert_allclose(surrogates.white_noise(REAL, rng).std(axis=1), REAL.std(axis=1), rtol=0.05)


def test_replay_search_equals_brute_force():
    windows = np.stack([GENERATED[:, 100:120], 3 * REAL[:, 4321:4341] + 1e-12])
    stretches = np.lib.stride_tricks.sliding_window_view(REAL, 20, axis=1).swapaxes(0, 1)
    flat = [(x - x.mean(axis=2, keepdims=True)).reshape(len(x), -1) for x in (windows, stretches)]
    table = 1 - spatial.distance.cdist(*flat, "cosine")
    np.testing.assert_allclose(replay.best_correlations(windows, [REAL]), table.max(axis=1), atol=1e-5)
    table[1, 4302:4341] = -1
    np.testing.assert_allclose(replay.best_correlations(windows, [REAL], np.array([-1, 4321])), table.max(1), atol=1e-5)


def test_prompt_specificity_needs_the_right_prompt():
    rng = np.random.default_rng(0)
    mixes = rng.normal(size=(8, 4, 4))
    rollouts, continuations = (list(mixes @ rng.normal(size=(8, 4, 500))) for _ in range(2))
    result = prompt_specificity(rollouts, continuations, 100)["covariance"]
    table = np.array(
        [[connectivity.covariance_distance(np.cov(a), np.cov(b)) for b in continuations] for a in rollouts]
    )
    differences = (table.sum(axis=1) - table.diagonal()) / 7 - table.diagonal()
    assert result["other continuation"]["median"] == pytest.approx(np.median(differences))
    assert all(test["p"] == pytest.approx(2 / 2**8) and test["interval"][0] > 0 for test in result.values())
    deaf = prompt_specificity([rollouts[0]] * 8, continuations, 100)["covariance"]
    assert deaf["other rollout"]["median"] == pytest.approx(0, abs=1e-12)
    assert deaf["other continuation"]["p"] > 0.05


def test_token_scores():
    rng = np.random.default_rng(0)
    probabilities, targets, values = rng.dirichlet(np.ones(9), 300), rng.integers(9, size=300), rng.normal(size=9)
    expected = {f"top{k}": top_k_accuracy_score(targets, probabilities, k=k) for k in (1, 5)}
    expected["loss"] = log_loss(targets, probabilities)
    expected["mse"] = np.mean((values[probabilities.argmax(1)] - values[targets]) ** 2)
    logits = np.vstack([np.log(probabilities) + 7, np.ones(9)])
    assert token_scores(logits, np.append(targets, -100), values) == pytest.approx(expected)
    assert token_scores(np.zeros((9, 9)), np.arange(9))["top1"] == pytest.approx(1 / 9)
    broken = token_scores(np.array([[np.nan, np.nan], [1.0, 0.0]]), np.array([0, 0]))
    assert broken["top1"] == broken["top5"] == 0.5
