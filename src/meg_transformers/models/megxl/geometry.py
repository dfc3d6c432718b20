"""How MEG-XL sees a helmet or a cap."""

import numpy as np

from meg_transformers.errors import InputError, listing, warn
from meg_transformers.recordings.sensors import Sensors, directions

ELECTRODE = 2  # the sensor type, after 0 for gradiometers and 1 for magnetometers
# MNE's coil codes. Its channel type "mag" only says that the unit is tesla, and covers axial gradiometers too.
_PLANAR_GRADIOMETERS = range(3011, 3016)
_MAGNETOMETERS = (2000, 3021, 3022, 3023, 3024, 3025, 4001, 7002, *range(8000, 9000))


def sensor_features(sensors: Sensors, name: str) -> dict[str, np.ndarray]:
    """Return the model's `sensor_positions`, `sensor_orientations` and `sensor_types` for the recording `name`.

    A helmet is centred and scaled, as the authors do. Electrodes lie on a sphere of that size around the head's centre
    and point outwards, so that a place on the scalp has the same features in every cap.
    """
    if not sensors.located.all():
        raise InputError(
            f"{name} has no sensor positions for {listing(np.array(sensors.names)[~sensors.located], 4)}, and MEG-XL "
            "knows sensors only by where they are. For MEG use the scanner's own file, or fill info['chs'][i]['loc']; "
            "for EEG call raw.set_montage."
        )
    locations, coils, eeg = np.array(sensors.locations), sensors.coils, sensors.is_eeg
    positions = locations[:, :3].copy()
    orientations = np.where(np.isin(coils, _PLANAR_GRADIOMETERS)[:, None], locations[:, 3:6], locations[:, 9:12])
    if not eeg.all():
        centred = positions[~eeg] - positions[~eeg].mean(axis=0)
        radius = np.sqrt(3 * np.square(centred).sum(axis=1).mean())
        positions[~eeg] = centred / (radius if radius > 1e-9 else 1.0)
    if eeg.any():
        orientations[eeg] = directions(sensors.pick(np.flatnonzero(eeg)))
        positions[eeg] = orientations[eeg] / np.sqrt(3)
    return {
        "sensor_positions": positions.astype(np.float32),
        "sensor_orientations": orientations.astype(np.float32),
        "sensor_types": np.where(eeg, ELECTRODE, np.isin(coils, _MAGNETOMETERS)).astype(np.int64),
    }


def placed_rows(sensors: Sensors) -> np.ndarray:
    """Return the channels' indices, without the few electrodes of a cap that have no position, such as an ear pair."""
    unplaced = sensors.is_eeg & ~sensors.located
    if not 0 < 2 * unplaced.sum() < sensors.is_eeg.sum():
        return np.arange(len(sensors))
    warn(f"These electrodes have no position, and are left out: {listing(np.array(sensors.names)[unplaced])}.")
    return np.flatnonzero(~unplaced)
