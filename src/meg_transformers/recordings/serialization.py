"""A feature extractor's state as JSON.

`AutoFeatureExtractor` reads one JSON file and nothing beside it, so arrays go into that file, exactly, as base64.
"""

import base64
from typing import Any

import numpy as np

from meg_transformers.recordings.artefacts import Artefact
from meg_transformers.recordings.history import History, Weights
from meg_transformers.recordings.ica import ICACleaning
from meg_transformers.recordings.sensors import Sensors

_CLASSES = {"sensors": Sensors, "ica": ICACleaning, "history": History, "weights": Weights, "artefact": Artefact}
_TAG = "__kind__"


def to_json(value: Any) -> Any:
    """Turn settings, arrays, sensors, histories, artefacts and ICA cleanings into plain JSON values."""
    if isinstance(value, np.ndarray):
        content = base64.b64encode(value.tobytes()).decode()
        return {_TAG: "array", "dtype": value.dtype.str, "shape": list(value.shape), "base64": content}
    for kind, known in _CLASSES.items():
        if isinstance(value, known):
            return {_TAG: kind, **to_json(vars(value))}
    if isinstance(value, dict):
        return {key: to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def from_json(value: Any) -> Any:
    """Undo `to_json`."""
    if isinstance(value, list):
        return [from_json(item) for item in value]
    if not isinstance(value, dict):
        return value
    if value.get(_TAG) == "array":
        return np.frombuffer(base64.b64decode(value["base64"]), value["dtype"]).reshape(value["shape"]).copy()
    fields = {key: from_json(item) for key, item in value.items() if key != _TAG}
    return _CLASSES[value[_TAG]](**fields) if _TAG in value else fields
