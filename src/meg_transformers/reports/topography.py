"""Maps of amplitude over the sensors."""

from typing import Any

import mne
import numpy as np

_HEAD_RADIUS = 0.095


def draw_maps(axes: Any, maps: list[np.ndarray], positions: np.ndarray, unit: str) -> None:
    """Draw each of `maps` `(sensors,)` on its axis, with one colour bar. `positions` are `(sensors, 3)`."""
    # Azimuthal projection about the middle of the sensors, with the nose up.
    x, y, z = (positions - [*positions[:, :2].mean(axis=0), np.percentile(positions[:, 2], 15)]).T
    flat = np.arctan2(np.hypot(x, y), z) * np.exp(1j * np.arctan2(y, x))
    flat *= _HEAD_RADIUS / np.abs(flat).max()
    look = {"vlim": (0, np.max(maps)), "cmap": "viridis", "contours": 0, "sensors": False, "sphere": _HEAD_RADIUS}
    for axis, values in zip(axes, maps, strict=True):
        image, _ = mne.viz.plot_topomap(values, np.c_[flat.real, flat.imag], axes=axis, show=False, **look)
    axes[0].figure.colorbar(image, ax=axes, location="bottom", shrink=0.8, aspect=12, pad=0.02, label=f"RMS ({unit})")
