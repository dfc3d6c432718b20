"""The covariance of channels, from few samples, and where different ones are missing in different recordings."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.linalg import null_space

_RIDGE = 1e-4  # of the mean variance; projectors make the covariance singular
_RANK_TOLERANCE = 1e-8  # of the largest variance; single precision leaves far less in a dimension that was removed
_LOST = 0.01  # of the variance
_STEPS = 12
_SHRINKAGES = (1e-4, 0.003, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 1.0)
_CHANNELS_PER_FACTOR = 5


def components_of(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return weights `(channels,)` that make the channels equally noisy, and their principal components and variances.

    A channel's noise is what the others cannot predict of it. Dimensions that projectors have removed are left out.
    """
    variances, basis = np.linalg.eigh(covariance)
    rank = int((variances > _RANK_TOLERANCE * variances[-1]).sum())
    precision = np.square(basis[:, -rank:]) @ (1 / (variances[-rank:] + 0.1 * np.median(variances[-rank:])))
    weights = np.sqrt(precision / np.median(precision)).clip(1 / 4, 4)
    variances, basis = np.linalg.eigh(covariance * weights * weights[:, None])
    return weights, basis[:, ::-1][:, :rank], variances[::-1][:rank]


def further_components(covariance: np.ndarray, weights: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the principal components `(channels, n)` of what `basis` leaves of new data, and their variances.

    There are none unless that is a noticeable share, as after other projectors or another MaxFilter.
    """
    weighted, outside = covariance * weights * weights[:, None], null_space(basis.T.astype(np.float64))
    variances, axes = np.linalg.eigh(outside.T @ weighted @ outside)
    kept = (variances > _RANK_TOLERANCE * np.linalg.norm(weighted, 2)) & (variances.sum() > _LOST * weighted.trace())
    return (outside @ axes[:, kept])[:, ::-1].astype(np.float32), variances[kept][::-1].astype(np.float32)


def regression(covariance: np.ndarray, good: np.ndarray, ridge: float = _RIDGE) -> np.ndarray:
    """Return the matrix `(bad, good)` that turns the good channels into the bad ones' conditional mean."""
    known = covariance[np.ix_(good, good)]
    penalty = ridge * np.median(known.diagonal()) * np.eye(len(known))
    return np.linalg.solve(known + penalty, covariance[np.ix_(good, ~good)]).T


def covariance_with_gaps(pieces: Iterable[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, int]:
    """Estimate it by expectation-maximisation from centred values `(time, channels)`, each with its good channels.

    The values of the others only start the estimate. Returns it with the number of samples.
    """
    scatters: dict[tuple[bool, ...], tuple[np.ndarray, int]] = {}
    for values, good in pieces:
        scatter, count = scatters.get(pattern := tuple(good.tolist()), (0, 0))
        precise = values.astype(np.float64)
        scatters[pattern] = scatter + precise.T @ precise, count + len(values)
    total = sum(count for _, count in scatters.values())
    covariance = np.sum([scatter for scatter, _ in scatters.values()], axis=0) / total
    for _ in range(0 if all(map(all, scatters)) else _STEPS):
        expected = (_expected_scatter(covariance, np.array(good), *each) for good, each in scatters.items())
        covariance = sum(expected, np.zeros_like(covariance)) / total
    # The data says nothing of two channels that are never good together, so they relate only through the others.
    patterns = np.array(list(scatters), float)
    for channel, apart in enumerate(patterns.T @ patterns == 0):
        if apart.any() and not apart[channel] and (others := ~apart & (np.arange(len(apart)) != channel)).any():
            through = np.zeros((len(apart), others.sum()))
            through[~others] = regression(covariance, others)
            covariance[channel, apart] = covariance[apart, channel] = through[apart] @ covariance[others, channel]
    return covariance, total


def shrunk_covariance(pieces: Sequence[tuple[np.ndarray, np.ndarray]], basis: np.ndarray) -> np.ndarray:
    """Return the covariance of the components `basis`, for pieces as `covariance_with_gaps` takes them.

    It is drawn towards a few factors plus each sensor's own noise, as far as suits the last fifth of every piece.
    """
    cuts = [len(values) * 4 // 5 for values, _ in pieces]
    early, count = covariance_with_gaps((values[:cut], good) for (values, good), cut in zip(pieces, cuts, strict=True))
    late, others = covariance_with_gaps((values[cut:], good) for (values, good), cut in zip(pieces, cuts, strict=True))
    whole = (count * early + others * late) / (count + others)
    sample, target, held_out = (basis.T @ each @ basis for each in (early, _factor_model(early), late))

    def loss(share: float) -> float:
        mixed = (1 - share) * sample + share * target
        return float(np.linalg.slogdet(mixed)[1] + np.linalg.solve(mixed, held_out).trace())

    share = min(_SHRINKAGES, key=loss)
    return basis.T @ ((1 - share) * whole + share * _factor_model(whole)) @ basis


def _factor_model(covariance: np.ndarray) -> np.ndarray:
    variances, patterns = np.linalg.eigh(covariance)
    noise = len(variances) - len(variances) // _CHANNELS_PER_FACTOR
    common = patterns[:, noise:] * (variances[noise:] - variances[:noise].mean()) @ patterns[:, noise:].T
    return common + np.diag((covariance - common).diagonal().clip(1e-9 * variances[-1]))


def _expected_scatter(covariance: np.ndarray, good: np.ndarray, scatter: np.ndarray, count: int) -> np.ndarray:
    if good.all():
        return scatter
    weights, full = regression(covariance, good), scatter.copy()
    full[~good] = weights @ full[good]
    full[:, ~good] = full[:, good] @ weights.T
    residuals = covariance[np.ix_(~good, ~good)] - weights @ covariance[np.ix_(good, ~good)]
    full[np.ix_(~good, ~good)] += count * residuals
    return full
