import mne
import numpy as np
import pytest
from hmmlearn import hmm
from sklearn.decomposition import PCA

from meg_transformers.metrics import states
from meg_transformers.metrics.hmm import GaussianHMM
from meg_transformers.metrics.scaling import standardise
from meg_transformers.simulation import simulate


@pytest.fixture(scope="module")
def simulation():
    return simulate(duration=120, sfreq=100)


@pytest.mark.parametrize("learn_means", [False, True])
def test_likelihood_posteriors_and_update_match_hmmlearn(learn_means):
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(3, 4, 4))
    ours = GaussianHMM(
        rng.dirichlet(np.ones(3)),
        rng.dirichlet(np.ones(3), 3),
        rng.normal(size=(3, 4)) * learn_means,
        factors @ factors.swapaxes(1, 2) + np.eye(4),
        sequence_length=100,
    )
    # An overwhelming prior holds hmmlearn's means at zero.
    theirs = hmm.GaussianHMM(
        3, "full", means_weight=0 if learn_means else 1e14, covars_prior=0, n_iter=1, init_params=""
    )
    theirs.startprob_, theirs.transmat_ = ours.initial, ours.transitions
    theirs.means_, theirs.covars_ = ours.means, ours.covariances
    data, lengths = theirs.sample(337, random_state=0)[0], [100, 100, 100, 37]

    likelihood, posteriors, _ = ours.infer(data)
    assert likelihood == pytest.approx(theirs.score(data, lengths), abs=1e-6)
    np.testing.assert_allclose(posteriors, theirs.predict_proba(data, lengths), atol=1e-6)
    updated = ours.improve(data, learn_means)[0]
    theirs.fit(data, lengths)
    np.testing.assert_allclose(updated.initial, theirs.startprob_, atol=1e-6)
    np.testing.assert_allclose(updated.transitions, theirs.transmat_, atol=1e-6)
    np.testing.assert_allclose(updated.means, theirs.means_, atol=1e-6)
    np.testing.assert_allclose(updated.covariances - 1e-6 * np.eye(4), theirs.covars_, atol=1e-6)


def test_hidden_states_of_the_simulator_are_recovered(simulation):
    data = simulation.raw.get_data("mag")
    path = states.StateModel.fit(data, states=4).posteriors(data).argmax(axis=1)
    assert states.matched_accuracy(simulation.states, path) > 0.8
    assert states.matched_accuracy(np.roll(simulation.states, 3000), path) < 0.4


def test_envelope_model_applies_to_another_recording():
    rng = np.random.default_rng(0)
    truths = rng.integers(2, size=(2, 60)).repeat(100, axis=1)
    first, second = (rng.normal(size=(8, 6000)) * np.where(np.arange(8)[:, None] % 2 == x, 3, 1) for x in truths)
    model = states.StateModel.fit(first, "envelope", states=2)
    path = np.concatenate([model.posteriors(side).argmax(axis=1) for side in (first, second)])
    assert states.matched_accuracy(truths.ravel(), path) > 0.95


@pytest.mark.parametrize("step", [3, 9])
def test_lagged_components_are_those_of_the_explicit_embedding(simulation, step):
    data = standardise(simulation.raw.get_data("mag")[::step, :4000])
    embedding = np.lib.stride_tricks.sliding_window_view(data, 15, axis=1).swapaxes(0, 1).reshape(3986, -1)
    expected = PCA(8, svd_solver="covariance_eigh").fit_transform(embedding)[:, :4]
    found = states.project(data, states.lagged_components(data, 15, 8))[7:-7]
    explained = found @ np.linalg.lstsq(found, expected)[0]
    assert (explained.var(axis=0) / expected.var(axis=0)).min() > 0.98
    np.testing.assert_allclose(np.cov(found.T), np.eye(8), atol=0.03)


def test_statistics_of_a_known_path():
    path = np.array([0, 0, 1, 1, 1, 0, 0, 0, 0, 1])
    found = states.state_statistics(path, 3, sfreq=10)
    np.testing.assert_allclose(found["occupancy"], [0.6, 0.4, 0])
    np.testing.assert_allclose(found["lifetime"], [0.3, 0.2, np.nan])
    np.testing.assert_allclose(found["interval"], [0.3, 0.4, np.nan])
    np.testing.assert_allclose(found["switching_rate"], [1, 2, 0])
    assert states.statistic_distance(found["lifetime"], np.array([0.7, 0.8])) == pytest.approx(0.5)
    np.testing.assert_allclose(states.lagged_pairs(path, 2, 1), np.array([[4, 2], [1, 2]]) / 9)
    assert states.share_distance(np.array([0.5, 0.5]), np.array([0.2, 0.8])) == pytest.approx(0.3)
    np.testing.assert_allclose(states.evoked_states(np.array([[0, 1, 1], [0, 0, 1]]), 2, 1)[1], [0, 0.5, 1])


def test_state_spectra_match_mne(simulation):
    data = simulation.raw.get_data("mag")[:3, :2000]
    second = np.arange(2000) >= 800
    found = states.state_spectra(data, np.c_[~second, second, np.zeros(2000)], 100, (5, 45))[1]
    windows = data.reshape(3, 10, 200)
    expected = mne.time_frequency.psd_array_multitaper(windows, 100, 5, 45, bandwidth=4, normalization="full")[0]
    np.testing.assert_allclose(found[:2], [expected[:, :4].mean((0, 1)), expected[:, 4:].mean((0, 1))], rtol=0.05)
    assert np.isnan(found[2]).all()
    assert states.state_spectra_distance(found, 10 * found[:1]) <= 1
    assert states.state_spectra_distance(found, found[::-1]) == 0
