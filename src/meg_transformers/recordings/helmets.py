"""Map the field that one MEG system has measured onto the sensors of another."""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from meg_transformers.errors import InputError, warn
from meg_transformers.recordings.caps import mapped
from meg_transformers.recordings.sensors import Sensors, sphere_centre
from meg_transformers.recordings.signal import Signal

_FARTHEST = 0.06  # metres from a measured sensor, beyond which a field map only guesses
_MOST_FAR = 0.25  # of the model's sensors


def on_helmet(signal: Signal, helmet: Sensors) -> Signal:
    """Return the signal itself if its MEG is of this `helmet`, and else with its field mapped onto that by MNE."""
    is_meg = signal.sensors.is_meg
    rows = np.flatnonzero(is_meg & signal.good & signal.sensors.located)
    if not (len(rows) and len(helmet) and helmet.located.all() and helmet.difference_from(signal.sensors)):
        return signal
    other = signal.sensors.pick(rows)
    on_heads = other.device_to_head is not None and helmet.device_to_head is not None
    locations = np.vstack([_around_the_head(each, on_heads) for each in (other, helmet)])
    gaps = cdist(locations[len(rows) :, :3], locations[: len(rows), :3]).min(axis=1)
    problem = f"{signal.name} has {len(rows)} {other.system} sensors, and the model {len(helmet)} of {helmet.system}."
    if (far := int((gaps > _FARTHEST).sum())) > _MOST_FAR * len(helmet):
        raise InputError(
            f"{problem} That is another helmet, and it cannot be mapped: {far} of the model's sensors lie over "
            f"{100 * _FARTHEST:.0f} cm from the nearest measured one. Check info['dev_head_t'], or train on it."
        )
    warn(
        f"{problem} Its field is mapped onto these, which lie {1000 * gaps.mean():.0f} mm from the nearest on average."
    )
    names = list(map(str, range(len(locations))))
    both = Sensors(names, other.types + helmet.types, other.coil_types + helmet.coil_types, locations.tolist())

    def field_map(measured: np.ndarray) -> np.ndarray:
        good = np.r_[measured, np.zeros(len(helmet), bool)]
        return both.interpolation(good)[-len(helmet) :, good]

    result = mapped(signal, is_meg, rows, helmet, field_map)
    return replace(result, sensors=replace(result.sensors, device_to_head=helmet.device_to_head))


def _around_the_head(sensors: Sensors, on_head: bool) -> np.ndarray:
    """Return MNE's `loc` vectors `(channels, 12)` in head coordinates, or else around the helmet's own centre."""
    vectors, transform = np.array(sensors.locations).reshape(-1, 4, 3), np.eye(4)
    if on_head:
        transform = np.array(sensors.device_to_head)
    else:
        transform[:3, 3] = -sphere_centre(sensors.positions)
    vectors = vectors @ transform[:3, :3].T
    vectors[:, 0] += transform[:3, 3]
    return vectors.reshape(-1, 12)
