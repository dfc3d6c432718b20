"""Maps of amplitude over the sensors."""

from typing import Any

import mne
import numpy as np
from matplotlib.figure import Figure

from meg_transformers.recordings.sensors import Sensors
from meg_transformers.reports.style import COLOURS, LABELS, UNITS, subplots

_HEAD_RADIUS = 0.095
_FEWEST_PLACES = 8


def mappable(sensors: Sensors) -> np.ndarray | None:
    """Give the located sensors of the first type that lies around the head, and has enough places for a map."""
    for rows in sensors.by_type().values():
        rows = rows[(sensors.located & (sensors.is_meg | sensors.is_eeg))[rows]]
        if len(np.unique(sensors.positions[rows].round(4), axis=0)) >= _FEWEST_PLACES:
            return rows
    return None


def topography_figure(sensors: Sensors, rows: np.ndarray, powers: dict[str, dict[str, np.ndarray]]) -> Figure:
    """Map `powers[source][band]`, each `(channels,)` in SI units, as amplitudes on one colour scale for each band."""
    _, unit, factor = UNITS[sensors.types[rows[0]]]
    points, places = np.unique(sensors.positions[rows].round(4), axis=0, return_inverse=True)
    figure, axes = subplots(len(powers), len(powers["real"]), 1.6 * (len(powers) + 1))
    for column, band in zip(axes.T, powers["real"], strict=True):
        means = [np.bincount(places, power[band][rows]) / np.bincount(places) for power in powers.values()]
        _draw_maps(column, [factor * np.sqrt(mean) for mean in means], points, unit)
        column[0].set_title(band, fontsize=11)
    for axis, name in zip(axes[:, 0], powers, strict=True):
        axis.set_ylabel(LABELS[name], color=COLOURS[name], fontweight="bold", fontsize=11)
    return figure


def _draw_maps(axes: Any, maps: list[np.ndarray], positions: np.ndarray, unit: str) -> None:
    """Draw each of `maps` `(sensors,)` on its axis, with one colour bar. `positions` are `(sensors, 3)`."""
    # Azimuthal projection about the middle of the sensors, with the nose up.
    x, y, z = (positions - [*positions[:, :2].mean(axis=0), np.percentile(positions[:, 2], 15)]).T
    flat = np.arctan2(np.hypot(x, y), z) * np.exp(1j * np.arctan2(y, x))
    flat *= _HEAD_RADIUS / np.abs(flat).max()
    look = {"vlim": (0, np.max(maps)), "cmap": "viridis", "contours": 0, "sensors": False, "sphere": _HEAD_RADIUS}
    for axis, values in zip(axes, maps, strict=True):
        image, _ = mne.viz.plot_topomap(values, np.c_[flat.real, flat.imag], axes=axis, show=False, **look)
    axes[0].figure.colorbar(image, ax=axes, location="bottom", shrink=0.8, aspect=12, pad=0.02, label=f"RMS ({unit})")
