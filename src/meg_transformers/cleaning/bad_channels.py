"""Find the channels that are bad throughout, by setting each beside its neighbours."""

import numpy as np

from meg_transformers.cleaning.groups import Group
from meg_transformers.cleaning.spatial import SpatialModel
from meg_transformers.recordings.bad_data import good_spans
from meg_transformers.recordings.spans import total_length

FEWEST_CHANNELS = 4
_WINDOW = 200  # samples, of one to two seconds
_QUANTILE = 0.2  # A channel that is good for more of the time keeps that, and its faults are marked by their times.
# Ratios of standard deviations, to those of the neighbours.
_NOISIER, _LARGER, _SMALLER = 3.0, 3.5, 5.0
_NOISY_SHARE, _UNRELATED_SHARE = 0.15, 0.7  # of a channel's variance, which the others do not explain
_LEAST_ALIVE = 0.05  # of the time


def dead_channels(group: Group) -> np.ndarray:
    """Return which channels are flat, stuck or not finite nearly all of the time, `(channels,)`."""
    spans = group.recording.spans
    alive = [total_length(good_spans(group.dropouts, channel, spans)) for channel in range(len(group.picks))]
    return group.good & (np.array(alive) < _LEAST_ALIVE * total_length(spans))


def deviant_channels(model: SpatialModel) -> np.ndarray:
    """Return which channels are noisy, unrelated to the others, or of the wrong size, `(channels,)`."""
    group, found = model.group, np.zeros(len(model.unit), bool)
    if model.core.sum() < FEWEST_CHANNELS:
        return found
    power, noise = _window_powers(model)
    expected, share = model.expected_noise(), noise / power
    beyond_model = None if expected is None else noise / (expected * np.square(model.unit))
    for channel in np.flatnonzero(model.core):
        if not len(near := group.neighbours[channel][model.core[group.neighbours[channel]]]):
            continue
        size, noisier, apart = (each[:, channel] / np.median(each[:, near], 1) for each in (power, noise, share))
        if beyond_model is not None and np.isfinite(beyond_model[0, channel]):
            noisier = np.fmax(noisier, beyond_model[:, channel] / np.nanmedian(beyond_model, 1))
        # Without positions, the others may lie anywhere, and channels of type misc need not share a unit.
        sized = group.sensors.types[channel] != "misc"
        found[channel] = (
            (sized and _mostly(size) > _LARGER**2)
            or (sized and _mostly(1 / size) > _SMALLER**2)
            or (sized and _mostly(noisier) > _NOISIER**2 and np.median(share[:, channel]) > _NOISY_SHARE)
            or (_mostly(share[:, channel]) > _UNRELATED_SHARE and np.median(apart) > 2)
        )
    return found


def _mostly(values: np.ndarray) -> float:
    return float(np.quantile(values, _QUANTILE))


def _window_powers(model: SpatialModel) -> tuple[np.ndarray, np.ndarray]:
    """Return each channel's mean square, and that of what the others leave of it: `(windows, channels)` in SI units."""
    precision, rows = model.precision(), []
    residuals = (precision / np.where(model.core, precision.diagonal(), 1)[:, None]).astype(np.float32)
    for values, good in model.pieces:
        if good[model.core].all():
            for window in np.array_split(values, max(1, values.shape[1] // _WINDOW), axis=1):
                rows.append([np.square(each).mean(1) for each in (window, residuals @ window)])
    power, noise = (np.array(rows, float).clip(1e-12) * np.square(model.unit)).swapaxes(0, 1)
    return power, noise
