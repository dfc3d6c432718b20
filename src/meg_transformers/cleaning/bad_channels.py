"""Find the channels that are bad throughout, by setting each beside its neighbours."""

from itertools import pairwise

import numpy as np
from scipy.ndimage import binary_closing, binary_opening

from meg_transformers.cleaning.groups import Group
from meg_transformers.cleaning.spatial import SpatialModel
from meg_transformers.recordings.bad_data import as_stretches, good_spans
from meg_transformers.recordings.spans import total_length

FEWEST_CHANNELS = 4
_WINDOW = 200  # samples, of one to two seconds
_QUANTILE = 0.2  # A channel that is good for more of the time keeps that, and its faults are marked by their times.
# Ratios of standard deviations, to those of the neighbours.
_NOISIER, _LARGER, _SMALLER = 3.0, 3.5, 5.0
_NOISY_SHARE, _UNRELATED_SHARE = 0.1, 0.7  # of a channel's variance, which the others do not explain
_LOST_SHARE = 0.55
_LEAST_ALIVE = 0.05  # of the time


def dead_channels(group: Group) -> np.ndarray:
    """Return which channels are flat, stuck or not finite nearly all of the time, `(channels,)`."""
    spans = group.recording.spans
    alive = [total_length(good_spans(group.dropouts, channel, spans)) for channel in range(len(group.picks))]
    return group.good & (np.array(alive) < _LEAST_ALIVE * total_length(spans))


def deviant_channels(model: SpatialModel) -> np.ndarray:
    """Return which channels are noisy, unrelated to the others, or of the wrong size, `(channels,)`."""
    group, found = model.group, np.zeros(len(model.unit), bool)
    if model.learnt.sum() < FEWEST_CHANNELS:
        return found
    _, power, noise, share = _window_statistics(model)
    expected = model.expected_noise()
    beyond_model = None if expected is None else noise / (expected * np.square(model.unit))
    for channel in np.flatnonzero(model.learnt):
        near = group.neighbours[channel]
        if not (rows := np.isfinite(power[:, channel]) & np.isfinite(power[:, near]).any(1)).any():
            continue
        size, noisier, apart = (x[rows, channel] / np.nanmedian(x[rows][:, near], 1) for x in (power, noise, share))
        if beyond_model is not None and np.isfinite(beyond_model[rows, channel]).all():
            noisier = np.fmax(noisier, beyond_model[rows, channel] / np.nanmedian(beyond_model[rows], 1))
        own = share[rows, channel]
        noisy = _mostly(noisier) > _NOISIER**2 and _mostly(own) > _NOISY_SHARE
        wrong_size = _mostly(size) > _LARGER**2 or _mostly(1 / size) > _SMALLER**2
        unrelated = _mostly(own) > _UNRELATED_SHARE and np.median(apart) > 2
        # Channels of type misc need not share a unit.
        found[channel] = unrelated or ((noisy or wrong_size) and group.sensors.types[channel] != "misc")
    return found


def unrelated_stretches(model: SpatialModel) -> np.ndarray:
    """Return rows of `(channel, start, stop)` in which a channel follows the others far less than it does at its best.

    A long fault shrinks a channel's weights, and so hides in the size of its residual, but not in this correlation.
    """
    spans, _, _, shares = _window_statistics(model)
    if not spans:
        return as_stretches()
    unexplained = np.ma.masked_invalid(shares)
    best = np.array([np.quantile(each.compressed(), _QUANTILE) if each.count() else 1 for each in unexplained.T])
    lost = (unexplained > np.maximum(_LOST_SHARE, 2.5 * best)).filled(False)
    lasting = binary_opening(binary_closing(np.pad(lost, ((2, 2), (0, 0)), "edge"), np.ones((2, 1))), np.ones((3, 1)))
    return as_stretches((channel, *spans[row]) for row, channel in np.argwhere(lasting[2:-2]))


def _mostly(values: np.ndarray) -> float:
    return float(np.quantile(values, _QUANTILE))


def _window_statistics(model: SpatialModel) -> tuple[list[tuple[int, int]], np.ndarray, np.ndarray, np.ndarray]:
    """Return the windows' spans, and three arrays `(windows, channels)` that are NaN where a channel is bad.

    They are a channel's mean square in SI units, that of what the others leave of it, and 1 - r² with their prediction.
    """
    spans: list[tuple[int, int]] = []
    rows, nearby = [], np.zeros((len(model.unit),) * 2, np.float32)
    for channel, near in enumerate(model.group.neighbours):
        nearby[channel, near[:4]] = 1
    for values, good, span in model.pieces:
        if (usable := good & model.learnt).sum() < FEWEST_CHANNELS:
            continue
        precision, count = model.precision(good), max(1, values.shape[1] // _WINDOW)
        residuals = (precision / np.where(usable, precision.diagonal(), 1)[:, None]).astype(np.float32) @ values
        spans += pairwise(np.linspace(*span, count + 1).astype(int).tolist())
        for x, r, mean in zip(
            *(np.array_split(each, count, 1) for each in (values, residuals, nearby @ values)), strict=True
        ):
            # A long fault spoils a channel's own weights, but not the plain mean of its neighbours.
            best = np.maximum(_explained(x, x - r), _explained(x, mean))
            rows.append(np.where(usable, [np.square(x).mean(1), np.square(r).mean(1), 1 - best], np.nan))
    power, noise, unexplained = np.reshape(rows, (-1, 3, len(model.unit))).astype(float).clip(1e-12).swapaxes(0, 1)
    return spans, power * np.square(model.unit), noise * np.square(model.unit), unexplained


def _explained(values: np.ndarray, prediction: np.ndarray) -> np.ndarray:
    """Return r² for each row, or 0 where r is negative."""
    return np.vecdot(values, prediction).clip(0) ** 2 / (
        np.vecdot(values, values) * np.vecdot(prediction, prediction)
    ).clip(1e-20)
