"""How MEG-XL sees a helmet."""

import numpy as np

from meg_transformers.errors import InputError, listing
from meg_transformers.recordings.sensors import Sensors

# MNE's coil codes. Its channel type "mag" only says that the unit is tesla, and covers axial gradiometers too.
_PLANAR_GRADIOMETERS = range(3011, 3016)
_MAGNETOMETERS = (2000, 3021, 3022, 3023, 3024, 3025, 4001, 7002, *range(8000, 9000))


def sensor_features(sensors: Sensors, name: str) -> dict[str, np.ndarray]:
    """Return the model's `sensor_positions`, `sensor_orientations` and `sensor_types` for the recording `name`."""
    if not sensors.located.all():
        raise InputError(
            f"{name} has no sensor positions for {listing(np.array(sensors.names)[~sensors.located], 4)}, and MEG-XL "
            "knows sensors only by where they are. Use the scanner's own file, or fill info['chs'][i]['loc']."
        )
    locations, coils = np.array(sensors.locations), sensors.coils
    centred = locations[:, :3] - locations[:, :3].mean(axis=0)
    radius = np.sqrt(3 * np.square(centred).sum(axis=1).mean())
    planar = np.isin(coils, _PLANAR_GRADIOMETERS)[:, None]
    return {
        "sensor_positions": (centred / (radius if radius > 1e-9 else 1.0)).astype(np.float32),
        "sensor_orientations": np.where(planar, locations[:, 3:6], locations[:, 9:12]).astype(np.float32),
        "sensor_types": np.isin(coils, _MAGNETOMETERS).astype(np.int64),
    }
