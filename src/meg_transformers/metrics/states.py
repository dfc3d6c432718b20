"""Brain states: time-delay-embedded and amplitude-envelope HMMs, and what is measured on their paths.

References:
    Baker et al. (2014). Fast transient networks in spontaneous human brain activity.
    Vidaurre et al. (2018). Spontaneous cortical activity transiently organises into frequency specific
    phase-coupling networks.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import fft, ndimage, optimize, signal, stats

from meg_transformers.metrics.hmm import GaussianHMM, fit_hmm
from meg_transformers.metrics.samples import Samples, empty_samples
from meg_transformers.metrics.scaling import correlate, ratio, standardise
from meg_transformers.metrics.spectra import DEFAULT_BAND, Band, log_ratio

StateModelKind = Literal["tde", "envelope"]
STATISTICS = ("occupancy", "lifetime", "interval", "switching_rate")
_LAGS = 15
_CHUNK = 8192


@dataclass(frozen=True, eq=False)
class StateModel:
    """An HMM together with the preparation that it was fitted on, so that it can be applied to other data.

    Attributes:
        kind: `"tde"` for 15 lags of each channel and zero means, or `"envelope"` for amplitudes and learned means.
        projection: `(lags, channels, components)` onto principal components of unit variance.
        hmm: The model of those components.
    """

    kind: StateModelKind
    projection: np.ndarray
    hmm: GaussianHMM

    @classmethod
    def fit(
        cls, data: np.ndarray, kind: StateModelKind = "tde", states: int = 12, components: int = 80, seed: int = 0
    ) -> "StateModel":
        """Fit the preparation and the HMM to `(channels, time)` data."""
        prepared = _prepare(data, kind)[:]
        projection = lagged_components(prepared, _LAGS if kind == "tde" else 1, components)
        # Many short sequences are quicker than a few long ones, and short data gains nothing from long ones.
        length = 2000 if data.shape[1] >= 20_000 else 500
        features = project(prepared, projection)
        hmm = fit_hmm(features, states, learn_means=kind == "envelope", sequence_length=length, seed=seed)
        return cls(kind, projection, hmm)

    def posteriors(self, data: Samples) -> np.ndarray:
        """Return each state's probability `(time, states)`, sample for sample with `(channels, time)` data."""
        return self.hmm.infer(project(_prepare(data, self.kind), self.projection))[1]


def _prepare(data: Samples, kind: StateModelKind) -> Samples:
    prepared = empty_samples(*data.shape)
    length = data.shape[1]
    for start in range(0, len(data), 16):
        block = standardise(data[start : start + 16].astype(np.float64)).astype(np.float32)
        if kind == "envelope":
            envelope = np.abs(signal.hilbert(block, fft.next_fast_len(length))[:, :length])
            block = standardise(ndimage.uniform_filter1d(envelope, 5, axis=1))
        prepared[start : start + 16] = block
    return prepared


def lagged_components(data: np.ndarray, lags: int, components: int) -> np.ndarray:
    """Find the principal components of time-lagged copies of centred data, as `(lags, channels, components)`.

    Their covariance has one block for each difference of lags, so the lagged copies are never built. The components
    are scaled to unit variance; those that the data's rank does not allow are dropped.
    """
    from sklearn.utils.extmath import randomized_svd

    channels, length = data.shape
    if lags > 1 and channels > 4 * components:
        # A few components lie all but wholly within the strongest spatial patterns, which makes the matrix small.
        patterns = np.linalg.eigh(data @ data.T)[1][:, -2 * components :]
        return patterns @ lagged_components(patterns.T @ data, lags, components)
    blocks = [data[:, : length - lag] @ data[:, lag:].T / length for lag in range(lags)]
    matrix = np.block([[blocks[j - i] if j >= i else blocks[i - j].T for j in range(lags)] for i in range(lags)])
    vectors, variances, _ = randomized_svd(
        matrix, min(components, len(matrix)), n_oversamples=30, n_iter=3, random_state=0
    )
    kept = variances >= 1e-5 * variances[0]
    return ratio(vectors[:, kept], np.sqrt(variances[kept])).reshape(lags, channels, -1)


def project(data: Samples, projection: np.ndarray) -> np.ndarray:
    """Return the components `(time, components)`. Lags are centred on each sample, and mirrored at the ends."""
    lags, length = len(projection), data.shape[1]
    result = np.empty((length, projection.shape[2]), np.result_type(data[:1, :1], projection))
    for start in range(0, length, _CHUNK):
        size = min(_CHUNK, length - start)
        samples = np.abs(np.arange(start - lags // 2, start + size + lags // 2))
        samples = np.minimum(samples, 2 * (length - 1) - samples)
        chunk = data[:, samples.min() : samples.max() + 1].T[samples - samples.min()]
        result[start : start + size] = sum(chunk[lag : lag + size] @ projection[lag] for lag in range(lags))
    return result


def state_statistics(path: np.ndarray, states: int, sfreq: float) -> dict[str, np.ndarray]:
    """Describe each state of a path: its share of the time, mean visit and gap in seconds, and entries per second.

    A mean over no visits or no gaps is NaN.
    """
    edges = np.flatnonzero(np.diff(path, prepend=-1, append=-1))
    table = np.full((len(STATISTICS), states), np.nan)
    for state in range(states):
        visits = path[edges[:-1]] == state
        starts, stops = edges[:-1][visits], edges[1:][visits]
        table[0, state] = (stops - starts).sum() / len(path)
        table[1, state] = (stops - starts).mean() / sfreq if len(starts) else np.nan
        table[2, state] = (starts[1:] - stops[:-1]).mean() / sfreq if len(starts) > 1 else np.nan
        table[3, state] = (starts > 0).sum() * sfreq / len(path)
    return dict(zip(STATISTICS, table, strict=True))


def statistic_distance(real: np.ndarray, generated: np.ndarray) -> float:
    """Return the Wasserstein distance between two sets of per-state values, whose states need not correspond."""
    real, generated = real[np.isfinite(real)], generated[np.isfinite(generated)]
    return float(stats.wasserstein_distance(real, generated)) if len(real) and len(generated) else np.nan


def lagged_pairs(path: np.ndarray, states: int, lag: int) -> np.ndarray:
    """Return how often each state is followed by each state `lag` samples later, as shares `(states, states)`."""
    return np.bincount(path[:-lag] * states + path[lag:], minlength=states**2).reshape(states, -1) / (len(path) - lag)


def share_distance(real: np.ndarray, generated: np.ndarray) -> float:
    """Return the total variation distance between two sets of shares: 0 if they agree, 1 if they do not overlap."""
    return float(np.abs(real - generated).sum() / 2)


def state_spectra(
    data: np.ndarray, posteriors: np.ndarray, sfreq: float, band: Band = DEFAULT_BAND
) -> tuple[np.ndarray, np.ndarray]:
    """Return frequencies and multitaper spectra `(states, frequencies)` of the data weighted by each state.

    Windows last 2 s and have seven tapers; channels are averaged. A state that is never visited gives NaN.
    """
    size = round(2 * sfreq)
    count = data.shape[1] // size
    tapers = signal.windows.dpss(size, 4, 7).astype(data.dtype)
    frequencies = fft.rfftfreq(size, 1 / sfreq)
    windows = data[:, : count * size].reshape(len(data), count, size)
    weights = posteriors[: count * size].T.reshape(-1, count, size)
    # Denormal numbers would slow the transform down.
    weights = np.where(weights > 1e-9, weights, 0).astype(data.dtype)
    spectra = np.zeros((len(weights), len(frequencies)))
    for state, index in zip(*np.nonzero(weights.any(axis=2)), strict=True):
        coefficients = fft.rfft(windows[:, index, None] * (weights[state, index] * tapers))
        spectra[state] += np.square(np.abs(coefficients), dtype=np.float64).mean(axis=(0, 1))
    energy = np.square(weights, dtype=np.float64).sum(axis=(1, 2))
    spectra *= 2 * size / sfreq / np.where(energy >= 1, energy, np.nan)[:, None]
    kept = (frequencies >= band[0]) & (frequencies <= band[1]) & (frequencies < sfreq / 2)
    return frequencies[kept], spectra[:, kept]


def state_spectra_distance(real: np.ndarray, generated: np.ndarray) -> float:
    """Pair up the states of two models by their spectra, and return the pairs' mean absolute log10 ratio."""
    real, generated = (spectra[np.isfinite(spectra).all(axis=1)] for spectra in (real, generated))
    if not len(real) or not len(generated):
        return np.nan
    costs = np.array([[log_ratio(first, second) for second in generated] for first in real])
    return float(costs[optimize.linear_sum_assignment(costs)].mean())


def evoked_states(trials: np.ndarray, states: int, before: int) -> np.ndarray:
    """Return each state's occupancy `(states, time)` over `(trials, time)` paths, less its mean before the onset."""
    occupancy = np.stack([(trials == state).mean(axis=0) for state in range(states)])
    return occupancy - occupancy[:, :before].mean(axis=1, keepdims=True) if before else occupancy


def evoked_state_correlation(real: np.ndarray, generated: np.ndarray) -> float:
    """Correlate the evoked occupancies `(states, time)` of one model's states, over states and time."""
    # Each course is centred, as the noise of a short baseline would otherwise shift it as a whole.
    return float(correlate(*((side - side.mean(axis=1, keepdims=True)).ravel() for side in (real, generated))))


def matched_accuracy(truth: np.ndarray, path: np.ndarray) -> float:
    """Return the share of samples on which two paths agree, under the best one-to-one naming of their states."""
    counts = np.zeros((truth.max() + 1, path.max() + 1))
    np.add.at(counts, (truth, path), 1)
    return float(counts[optimize.linear_sum_assignment(counts, maximize=True)].sum() / len(truth))
