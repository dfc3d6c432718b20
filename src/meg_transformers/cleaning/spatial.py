"""Predict channels from the others: by the recording's own covariance, by a model's, or by the sensors' geometry."""

from functools import cached_property
from itertools import product

import numpy as np
from scipy.spatial.distance import cdist

from meg_transformers.cleaning.groups import Group, Piece
from meg_transformers.recordings.bad_data import MOST_MISSING
from meg_transformers.recordings.sensors import directions

_RIDGES = (1e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 1.0)
_PRIOR_SHARES = (0.0, 0.1, 0.5, 0.9)
_FREE = 1e3  # the variance of what the other channels say nothing about, such as the reference
_FEWEST_SECONDS = 2.0  # of good data, from which a channel's weights are learnt
_FEWEST_PLACED = 4
# Of the kriging: the length in head radii, the power of the distance, and the share of each electrode's own noise.
_KERNELS = list(product((0.5, 1.0, 2.0), (1.0, 1.5, 2.0), (0.003, 0.03)))


class SpatialModel:
    """A Gaussian over the channels of a group, each in units of its own spread.

    With `fast` it is of the fast activity alone, in which a fault may stand out that drift would hide.

    Attributes:
        unit: Each channel's usual standard deviation in SI units, or that of its type where it is never good.
        means: Each channel's mean in SI units.
        covariance: Of the `learnt` channels, `(channels, channels)`.
        learnt: Which channels are good for long enough to be learnt from the recording.
        pieces: The sample on which it was fitted, in these units.
    """

    def __init__(self, group: Group, fast: bool = False) -> None:
        self.group, self.fast = group, fast
        pieces, self.means = group.sample(fast)
        self.unit = _usual_spreads(pieces, np.array(group.sensors.types))
        self.pieces = [each._replace(values=each.values / self.unit[:, None].astype(np.float32)) for each in pieces]
        good = np.array([each.good for each in pieces], bool).reshape(-1, len(self.unit))
        lengths = np.array([each.values.shape[1] for each in pieces])
        self.learnt = lengths @ good >= min(_FEWEST_SECONDS * min(group.sfreq, 100), max(1, lengths.sum() / 2))
        # The covariance is measured where all of a core of seldom bad channels are good, which is half of the time.
        core = self.learnt.copy()
        while core.any() and 2 * lengths @ good[:, core].all(1) < lengths.sum():
            core[np.where(core, lengths @ ~good, -1).argmax()] = False
        halves = [self._covariance(core, half) for half in (0, 1)]
        self.covariance, self.ridge, self.prior_share = (halves[0] + halves[1]) / 2, _RIDGES[1], 0.0
        if core.sum() > 1:
            shares = _PRIOR_SHARES if self._known[self.learnt].all() else _PRIOR_SHARES[:1]
            self.ridge, self.prior_share = min(
                product(_RIDGES, shares),
                key=lambda pair: _loo_error(self._regularised(halves[0], *pair), halves[1], core),
            )
        self._extend(core)

    def _extend(self, core: np.ndarray) -> None:
        """Add each channel that is often bad to the covariance, by its regression on the core while it is good."""
        mixing, noise = np.diag(core.astype(float)), np.zeros(len(core))
        for channel in np.flatnonzero(self.learnt & ~core).tolist():
            own = self._covariance(core | (np.arange(len(core)) == channel))
            weights = _regression(self._regularised(own, self.ridge, self.prior_share), channel, core)
            mixing[channel], errors = weights, weights - (np.arange(len(core)) == channel)
            noise[channel], self.learnt[channel] = errors @ own @ errors, own[channel, channel] > 0
        self.covariance = mixing @ self.covariance @ mixing.T + np.diag(noise)

    def _covariance(self, channels: np.ndarray, half: int | None = None) -> np.ndarray:
        """Return the covariance where all these channels are good; or that of the earlier or the later half of it.

        Halves that lie apart differ by the drift that a long fault's estimate has to bear.
        """
        parts = [values for values, good, _ in self.pieces if good[channels].all()]
        if half is not None:
            parts = [each for part in parts for each in np.array_split(part, 2, axis=1)][half * len(parts) :][
                : len(parts)
            ]
        total = sum((part @ part.T for part in parts), np.zeros((len(channels),) * 2))
        return total / max(1, sum(part.shape[1] for part in parts))

    @cached_property
    def _known(self) -> np.ndarray:
        prior = self.group.prior
        return np.zeros(len(self.unit), bool) if prior is None else prior.rows_of(self.group.sensors) >= 0

    @cached_property
    def _prior(self) -> np.ndarray:
        """The model's covariance at this recording's size. It leaves the reference and all projectors free."""
        group, prior = self.group, self.group.prior
        assert prior is not None
        rows = prior.rows_of(group.sensors)
        covariance = prior.covariance[np.ix_(rows, rows)] / np.outer(self.unit, self.unit)
        free = np.vstack([group.vectors(prior.projectors + group.projectors(False)), group.sensors.is_eeg])
        return covariance / np.median(covariance.diagonal()[self._known]) + self._along(free)

    @cached_property
    def _removed(self) -> np.ndarray:
        """Free what projectors or an average reference have removed. There the others mirror a channel's own fault."""
        mean = self.group.sensors.is_eeg * self.learnt * self.unit
        averaged = mean @ self.covariance @ mean < 0.01 * mean @ mean
        applied = self.group.vectors(self.group.projectors(applied_only=True))
        return self._along(np.vstack([applied, self.group.sensors.is_eeg * averaged]))

    def _along(self, vectors: np.ndarray) -> np.ndarray:
        scaled = vectors / self.unit
        scaled /= np.linalg.norm(scaled, axis=1, keepdims=True).clip(np.finfo(float).tiny)
        return _FREE * scaled.T @ scaled

    def _regularised(self, covariance: np.ndarray, ridge: float, share: float) -> np.ndarray:
        mixed = (1 - share) * covariance + share * self._prior if share else covariance
        return mixed + self._removed + ridge * np.eye(len(mixed))

    def precision(self, good: np.ndarray) -> np.ndarray:
        """Return the inverse covariance of the `learnt` channels that are `good`, with zeros for the others."""
        whole, lost = self._precision, self.learnt & ~good
        kept = whole - whole[:, lost] @ np.linalg.solve(whole[np.ix_(lost, lost)], whole[lost])
        return kept * good * good[:, None]

    @cached_property
    def _precision(self) -> np.ndarray:
        return _inverse(self._regularised(self.covariance, self.ridge, self.prior_share), self.learnt)

    def expected_noise(self) -> np.ndarray | None:
        """Return what the others leave of each channel in the model's training data, as a variance; or NaN."""
        if (shared := self._known & self.learnt).sum() < _FEWEST_PLACED:
            return None
        diagonal = _inverse(self._prior + self._prior_ridge * np.eye(len(shared)), shared).diagonal()
        return 1 / np.where(shared, diagonal, np.nan)

    def weights(self, channel: int, good: np.ndarray) -> np.ndarray | None:
        """Return the weights `(channels,)` in SI units by which the `good` channels predict another, if they can."""
        others = good & self.learnt & (np.arange(len(good)) != channel)
        if others.sum() < max(1, (1 - MOST_MISSING) * self.learnt.sum() - 1):
            return None
        if self.learnt[channel]:
            covariance = self._regularised(self.covariance, self.ridge, self.prior_share)
        elif self._known[channel] and (others & self._known).any():
            covariance, others = self._prior + self._prior_ridge * np.eye(len(good)), others & self._known
        else:
            return self._by_geometry(channel, others)
        return _regression(covariance, channel, others) * self.unit[channel] / self.unit

    @cached_property
    def _prior_ridge(self) -> float:
        """The ridge with which the model best predicts this recording's good channels."""
        eye, shared = np.eye(len(self.unit)), self._known & self.learnt
        return min(_RIDGES, key=lambda ridge: _loo_error(self._prior + ridge * eye, self.covariance, shared))

    def _by_geometry(self, channel: int, good: np.ndarray) -> np.ndarray | None:
        sensors = self.group.sensors
        if not sensors.located[channel] or (good := good & sensors.located).sum() < _FEWEST_PLACED:
            return None
        if not sensors.is_eeg[channel]:
            weights = sensors.interpolation(good)[(~good)[:channel].sum()]
            return weights if weights.any() else None
        return _regression(self._kernel, channel, good)

    @cached_property
    def _kernel(self) -> np.ndarray:
        """The covariance by distance on the scalp that best predicts each good electrode from the others: kriging."""
        places, placed = directions(self.group.sensors), self.learnt & self.group.sensors.located
        distances, measured = cdist(places, places), self.covariance * np.outer(self.unit, self.unit)
        kernels = (
            _FREE + np.exp(-((distances / length) ** power)) + noise * np.eye(len(places))
            for length, power, noise in _KERNELS
        )
        return min(kernels, key=lambda kernel: _loo_error(kernel, measured, placed))


def _usual_spreads(pieces: list[Piece], types: np.ndarray) -> np.ndarray:
    spreads = np.ma.masked_equal([each.values.std(1, dtype=float) for each in pieces] or [0 * np.ones(len(types))], 0)
    usual = np.ma.median(spreads, axis=0)
    for kind in set(types):
        if usual[rows := types == kind].count():
            usual[rows] = usual[rows].filled(np.ma.median(usual[rows]))
    return usual.filled(1)


def _regression(covariance: np.ndarray, channel: int, others: np.ndarray) -> np.ndarray:
    weights = np.zeros(len(others))
    weights[others] = np.linalg.solve(covariance[np.ix_(others, others)], covariance[others, channel])
    return weights


def _inverse(matrix: np.ndarray, channels: np.ndarray) -> np.ndarray:
    inverse = np.zeros_like(matrix)
    inverse[np.ix_(channels, channels)] = np.linalg.inv(matrix[np.ix_(channels, channels)])
    return inverse


def _loo_error(assumed: np.ndarray, measured: np.ndarray, channels: np.ndarray) -> float:
    """Return the mean log error with which the `assumed` covariance predicts each channel from the others."""
    precision = np.linalg.inv(assumed[np.ix_(channels, channels)])
    residuals = precision / precision.diagonal()[:, None]
    errors = np.vecdot(residuals @ measured[np.ix_(channels, channels)], residuals)
    return float(np.log(errors.clip(np.finfo(float).tiny)).mean())
