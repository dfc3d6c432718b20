"""A Gaussian hidden Markov model with full covariances, fitted by EM on many short sequences at once.

References:
    Rabiner (1989). A tutorial on hidden Markov models and selected applications in speech recognition.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from meg_transformers.recordings.spans import spread_evenly

_RIDGE = 1e-6
_MIN_PROBABILITY = 1e-12  # no move is impossible, so that other data can always be decoded
_NEGLIGIBLE = 1e-8
_CHUNK = 512  # samples that stay in the processor's cache
_MAX_FIT_SAMPLES = 120_000


@dataclass(frozen=True, eq=False)
class GaussianHMM:
    """The parameters of the model. Its data is `(time, features)`, standardised.

    Distances to the states are taken in the data's precision; everything that accumulates is in float64.

    Attributes:
        initial: `(states,)` probabilities at the start of a sequence.
        transitions: `(states, states)` probabilities of moving from a row's state to a column's.
        means: `(states, features)`.
        covariances: `(states, features, features)`.
        sequence_length: The data is cut into independent sequences of this many samples.
    """

    initial: np.ndarray
    transitions: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    sequence_length: int = 2000

    def infer(self, data: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Run the forward-backward algorithm.

        Returns:
            The log-likelihood, the posteriors `(time, states)` and the expected counts of moves `(states, states)`.
        """
        return forward_backward(self._log_densities(data), self.initial, self.transitions, self.sequence_length)

    def improve(self, data: np.ndarray, learn_means: bool = False) -> tuple["GaussianHMM", float]:
        """Take one EM step. Returns the new model, and the log-likelihood under this one."""
        likelihood, posteriors, moves = self.infer(data)
        return self._maximise(data, posteriors, moves, learn_means), likelihood

    def _log_densities(self, data: np.ndarray) -> np.ndarray:
        features = data.shape[1]
        factors = np.linalg.cholesky(self.covariances)
        whiteners = [linalg.solve_triangular(factor, np.eye(features), lower=True).T for factor in factors]
        centres = np.einsum("kf,kfg->kg", self.means, whiteners).astype(data.dtype)
        whiteners = [np.asfortranarray(whitener, data.dtype) for whitener in whiteners]
        triangular_product = linalg.get_blas_funcs("trmm", dtype=data.dtype)  # half the work of a full product
        distances = np.empty((len(data), len(factors)))
        for start in range(0, len(data), _CHUNK):
            chunk = np.asfortranarray(data[start : start + _CHUNK])
            for state, (whitener, centre) in enumerate(zip(whiteners, centres, strict=True)):
                white = triangular_product(1, whitener, chunk, side=1)
                if centre.any():
                    white -= centre
                distances[start : start + _CHUNK, state] = np.einsum("tf,tf->t", white, white)
        return -distances / 2 - np.log(np.einsum("kff->kf", factors)).sum(axis=1) - features * np.log(2 * np.pi) / 2

    def _maximise(
        self, data: np.ndarray, posteriors: np.ndarray, moves: np.ndarray, learn_means: bool
    ) -> "GaussianHMM":
        means, covariances = self.means.copy(), self.covariances.copy()
        for state, weights in enumerate(posteriors.T.copy()):
            if weights.sum() < 1:
                continue
            # Most samples are all but impossible under any one state.
            members = np.flatnonzero(weights > _NEGLIGIBLE)
            roots = np.sqrt(weights / weights[members].sum())
            first, second = np.zeros(data.shape[1]), _RIDGE * np.eye(data.shape[1])
            for start in range(0, len(members), _CHUNK):
                rows = members[start : start + _CHUNK]
                weighted = data[rows] * roots[rows, None]
                first += roots[rows] @ weighted
                second += weighted.T @ weighted
            means[state] = first * learn_means
            covariances[state] = second - np.outer(means[state], means[state])
        initial = posteriors[:: self.sequence_length].mean(axis=0)
        return GaussianHMM(_probabilities(initial), _probabilities(moves), means, covariances, self.sequence_length)


def forward_backward(
    log_densities: np.ndarray, initial: np.ndarray, transitions: np.ndarray, sequence_length: int
) -> tuple[float, np.ndarray, np.ndarray]:
    """Return what `GaussianHMM.infer` gives, from each sample's log-density in each state, `(time, states)`."""
    count, states = log_densities.shape
    length, peaks = min(sequence_length, count), log_densities.max(axis=1, keepdims=True)
    # The last sequence is filled up with samples that say nothing.
    padding = -count % length
    evidence = np.pad(np.exp(log_densities - peaks), ((0, padding), (0, 0)), constant_values=1)
    evidence = np.ascontiguousarray(evidence.reshape(-1, length, states).swapaxes(0, 1))  # (step, sequence, state)

    forward, scales = np.empty_like(evidence), np.empty((*evidence.shape[:2], 1))
    predicted, ones = initial, np.ones((states, 1))
    for step in range(length):
        joint = predicted * evidence[step]
        predicted = np.divide(joint, np.dot(joint, ones, out=scales[step]), out=forward[step]) @ transitions
    evidence /= scales
    backward, reverse = np.ones_like(evidence), transitions.T.copy()
    for step in range(length - 1, 0, -1):
        evidence[step] *= backward[step]
        np.dot(evidence[step], reverse, out=backward[step - 1])

    evidence[length - padding :, -1] = 0
    moves = transitions * (forward[:-1].reshape(-1, states).T @ evidence[1:].reshape(-1, states))
    posteriors = (forward * backward).swapaxes(0, 1).reshape(-1, states)[:count]
    return float(np.log(scales).sum() + peaks.sum()), posteriors, moves


def fit_hmm(
    data: np.ndarray,
    states: int,
    *,
    learn_means: bool = False,
    iterations: int = 20,
    starts: int = 3,
    sequence_length: int = 2000,
    seed: int = 0,
) -> GaussianHMM:
    """Fit a model to standardised `(time, features)` data: the best of some one-step starts is carried on.

    Of more than 120,000 samples, evenly spread sequences of that total are used.
    """
    if len(data) > _MAX_FIT_SAMPLES:
        sequences = data[: len(data) // sequence_length * sequence_length].reshape(-1, sequence_length, data.shape[1])
        data = np.concatenate(sequences[spread_evenly(len(sequences), _MAX_FIT_SAMPLES // sequence_length)])
    seeds = np.random.default_rng(seed).integers(2**31, size=starts)
    tries = [_start(data, states, learn_means, sequence_length, start).improve(data, learn_means) for start in seeds]
    model, previous = max(tries, key=lambda attempt: attempt[1])
    for _ in range(iterations):
        model, likelihood = model.improve(data, learn_means)
        if likelihood - previous < 1e-5 * len(data):
            break
        previous = likelihood
    return model


def guess_states(data: np.ndarray, states: int, by_means: bool, seed: int) -> np.ndarray:
    """Return first posteriors `(time, states)` by clustering whole pieces of 20 samples, which spares EM many steps."""
    from sklearn.cluster import KMeans

    size = 20
    pieces = data[: len(data) // size * size].reshape(-1, size, data.shape[1])
    profile = pieces.mean(axis=1) if by_means else pieces.std(axis=1)
    # The jitter keeps pieces distinct in data that repeats itself or is silent.
    profile = profile + 1e-6 * np.random.default_rng(seed).normal(size=profile.shape)
    return np.eye(states)[KMeans(states, n_init=3, random_state=seed).fit_predict(profile).repeat(size)]


def _start(data: np.ndarray, states: int, learn_means: bool, sequence_length: int, seed: int) -> GaussianHMM:
    features, posteriors = data.shape[1], guess_states(data, states, learn_means, seed)
    identities = np.tile(np.eye(features), (states, 1, 1))
    blank = GaussianHMM(np.ones(states), np.eye(states), np.zeros((states, features)), identities, sequence_length)
    guess = blank._maximise(data[: len(posteriors)], posteriors, np.eye(states) + 0.05 / states, learn_means)
    return GaussianHMM(np.full(states, 1 / states), guess.transitions, guess.means, guess.covariances, sequence_length)


def _probabilities(counts: np.ndarray) -> np.ndarray:
    counts = counts + _MIN_PROBABILITY * np.maximum(counts.sum(axis=-1, keepdims=True), 1)
    return counts / counts.sum(axis=-1, keepdims=True)
