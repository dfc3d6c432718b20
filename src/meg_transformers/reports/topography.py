"""Maps over the sensors."""

from collections.abc import Sequence

import mne
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from meg_transformers.recordings.sensors import Sensors
from meg_transformers.reports.style import COLOURS, LABELS, UNITS, subplots

_HEAD_RADIUS = 0.095
_FEWEST_PLACES = 8


def mappable(sensors: Sensors) -> np.ndarray | None:
    """Return the located sensors of the first type that lies around the head, and has enough places for a map."""
    for rows in sensors.by_type().values():
        rows = rows[(sensors.located & (sensors.is_meg | sensors.is_eeg))[rows]]
        if len(np.unique(sensors.positions[rows].round(4), axis=0)) >= _FEWEST_PLACES:
            return rows
    return None


def topography_figure(sensors: Sensors, rows: np.ndarray, powers: dict[str, dict[str, np.ndarray]]) -> Figure:
    """Map `powers[source][band]`, each `(channels,)` in SI units, as amplitudes on one colour scale for each band."""
    _, unit, factor = UNITS[sensors.types[rows[0]]]
    bands = list(next(iter(powers.values())))
    figure, axes = subplots(len(powers), len(bands), 1.6 * (len(powers) + 1))
    for column, band in zip(axes.T, bands, strict=True):
        draw_maps(column, sensors.pick(rows), [factor * np.sqrt(power[band][rows]) for power in powers.values()], unit)
        column[0].set_title(band, fontsize=11)
    for axis, name in zip(axes[:, 0], powers, strict=True):
        axis.set_ylabel(LABELS[name], color=COLOURS[name], fontweight="bold", fontsize=11)
    return figure


def draw_maps(
    axes: Sequence[Axes],
    sensors: Sensors,
    maps: Sequence[np.ndarray],
    unit: str,
    *,
    signed: bool = False,
    averaged: bool = False,
    location: str = "bottom",
) -> None:
    """Draw each of `maps` `(sensors,)` on its axis, with one colour bar.

    Sensors in one place, such as a pair of gradiometers, give their root mean square, or with `averaged` their mean.
    Amplitudes are drawn from zero up, and `signed` values about zero.
    """
    points, places = np.unique(sensors.positions.round(4), axis=0, return_inverse=True)
    rms = not (averaged or (signed and len(points) == len(sensors)))
    means = [np.bincount(places, values**2 if rms else values) / np.bincount(places) for values in maps]
    shown = np.sqrt(means) if rms else np.array(means)
    reach = np.abs(shown).max() or 1
    # Azimuthal projection about the middle of the sensors, with the nose up.
    x, y, z = (points - [*points[:, :2].mean(axis=0), np.percentile(points[:, 2], 15)]).T
    flat = np.arctan2(np.hypot(x, y), z) * np.exp(1j * np.arctan2(y, x))
    flat *= _HEAD_RADIUS / np.abs(flat).max()
    look = {"vlim": (0, reach), "cmap": "viridis"} if rms else {"vlim": (-reach, reach), "cmap": "RdBu_r"}
    for axis, values in zip(axes, shown, strict=True):
        image, _ = mne.viz.plot_topomap(
            values,
            np.c_[flat.real, flat.imag],
            axes=axis,
            contours=0,
            sensors=False,
            sphere=_HEAD_RADIUS,
            show=False,
            **look,
        )
    label, aspect = f"RMS ({unit})" if rms else unit, 12 if len(axes) < 8 else 40
    axes[0].figure.colorbar(image, ax=list(axes), label=label, location=location, shrink=0.8, aspect=aspect, pad=0.02)
