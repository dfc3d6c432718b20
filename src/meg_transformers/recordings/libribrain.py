"""LibriBrain's recordings: HDF5 files without sensor positions, in `TASK/derivatives/serialised`."""

import json
from functools import partial
from pathlib import Path

import mne
import numpy as np

from meg_transformers.errors import InputError
from meg_transformers.recordings.mne_private import (
    Channels,
    LazyRaw,
    unlocked,
)
from meg_transformers.recordings.names import match_names
from meg_transformers.recordings.tables import read_text

SUFFIX = "_meg.h5"
_SENSORS = "meg_sensors_information.json"
_DEEPEST = 5  # the root is this many folders up in serialized/TASK/derivatives/serialised
_MAINS = 50.0  # it was recorded in Oxford


def is_serialised(path: Path) -> bool:
    """Say whether a file is named like one of LibriBrain's recordings."""
    return path.name.lower().endswith(SUFFIX)


def holds_recordings(folder: Path) -> bool:
    """Say whether a folder is one of those in which LibriBrain keeps its recordings."""
    return folder.name == "serialised" and any(folder.glob(f"*{SUFFIX}"))


def events_folder(path: Path) -> Path:
    """Return the folder of a recording's events table."""
    return path.absolute().parent.parent / "events"


def sensors_file(path: Path) -> Path | None:
    """Find the list of sensors at the root of a recording's data set."""
    files = (folder / _SENSORS for folder in path.absolute().parents[:_DEEPEST])
    return next((file for file in files if file.is_file()), None)


class RawLibriBrain(LazyRaw):
    """One recording, whose samples stay on disk."""

    def __init__(self, path: Path) -> None:
        import h5py

        with h5py.File(path, "r") as file:
            (channels, length), stated = file["data"].shape, dict(file.attrs)
        if lacking := sorted({"channel_names", "channel_types", "sample_frequency"} - set(stated)):
            raise ValueError(f"it lacks LibriBrain's attributes {', '.join(lacking)}")
        names, types = (_items(stated[key]) for key in ("channel_names", "channel_types"))
        if len(names) != channels:
            raise ValueError(f"it names {len(names)} channels, but its data has shape {(channels, length)}")
        info = mne.create_info(names, float(stated["sample_frequency"]), types)
        info["line_freq"] = _MAINS
        with unlocked(info):
            info.update({key: float(stated.get(f"{key}_cutoff", info[key])) for key in ("highpass", "lowpass")})
        _place_sensors(info, sensors_file(path))
        super().__init__(info, length, partial(_read_samples, path.absolute()), path)


def _read_samples(path: Path, channels: Channels, start: int, stop: int) -> np.ndarray:
    import h5py

    with h5py.File(path, "r") as file:
        return file["data"][:, start:stop][channels]


def _items(joined: str | bytes) -> list[str]:
    return [item.strip() for item in (joined.decode() if isinstance(joined, bytes) else joined).split(",")]


def _place_sensors(info: mne.Info, file: Path | None) -> None:
    """Take positions and coil types from the data set's list, or without one from MNE's Neuromag helmet."""
    try:
        known = json.loads(read_text(file)) if file else mne.channels.read_meg_canonical_info("neuromag")["chs"]
        rows = match_names(info.ch_names, [sensor["ch_name"] for sensor in known])
        for channel, row in zip(info["chs"], rows, strict=True):
            if row is not None:
                channel["loc"][:] = np.reshape(known[row]["loc"], 12)
                channel["coil_type"] = int(known[row]["coil_type"])
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(
            f"{file} is not a list of sensors with ch_name, loc (12 numbers) and coil_type ({error!r}). "
            "Copy it again, or remove it to use MNE's Neuromag helmet."
        ) from error
