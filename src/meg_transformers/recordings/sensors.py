"""The sensors of a recording or a model: names, kinds and geometry, and nothing about the participant."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cache
from typing import Any

import mne
import numpy as np

from meg_transformers.errors import InputError, listing
from meg_transformers.recordings.mne_private import unlocked
from meg_transformers.recordings.names import channel_rows, match_names

MODELLED_TYPES = ("mag", "grad", "eeg", "seeg", "ecog", "misc")
_WITHOUT_HELMET = {"eeg": "EEG", "seeg": "sEEG", "ecog": "ECoG"}
_SYSTEMS = {3: "Neuromag", 4: "BTi", 5: "CTF", 6: "KIT", 8: "OPM"}  # by the thousands of MNE's coil type
_GRADE_SHIFT = 16  # CTF keeps its compensation grade in the coil type's upper bits
_FEWEST_FOR_A_SPHERE = 8
_MAX_SENSOR_DISTANCE = 0.02  # metres between namesakes in two copies of one helmet


@dataclass(frozen=True)
class Sensors:
    """A set of channels, in a form that is safe to publish.

    Attributes:
        names: Channel names.
        types: MNE's channel types.
        coil_types: MNE's coil codes.
        locations: MNE's `loc` vector of each channel, 12 numbers, in metres. All zero where it is unknown.
        device_to_head: The 4 × 4 head transform, if there is one.
        kit_system_id: Lets MNE pick the layout of a KIT helmet.
    """

    names: list[str]
    types: list[str]
    coil_types: list[int]
    locations: list[list[float]]
    device_to_head: list[list[float]] | None = None
    kit_system_id: int | None = None

    @classmethod
    def from_info(cls, info: mne.Info) -> "Sensors":
        """Describe all channels of `info`."""
        transform, system_id = info["dev_head_t"], info.get("kit_system_id")
        return cls(
            names=[str(name) for name in info.ch_names],
            types=info.get_channel_types(),
            coil_types=[int(channel["coil_type"]) for channel in info["chs"]],
            locations=np.nan_to_num([channel["loc"] for channel in info["chs"]]).round(7).tolist(),
            device_to_head=None if transform is None else transform["trans"].tolist(),
            kit_system_id=None if system_id is None else int(system_id),
        )

    @classmethod
    def misc(cls, names: Sequence[str]) -> "Sensors":
        """Describe channels that are no sensors, and have no place."""
        return cls(list(names), ["misc"] * len(names), [0] * len(names), [[0.0] * 12] * len(names))

    def to_info(self, sfreq: float) -> mne.Info:
        """Build an `mne.Info` with these channels at `sfreq` Hz."""
        info = mne.create_info(self.names, sfreq, self.types)
        for channel, coil_type, location in zip(info["chs"], self.coil_types, self.locations, strict=True):
            channel["coil_type"] = coil_type
            channel["loc"][:] = location if any(location) else np.nan
        if self.device_to_head is not None:
            info["dev_head_t"] = mne.Transform("meg", "head", np.array(self.device_to_head))
        with unlocked(info):
            info["kit_system_id"] = self.kit_system_id
        return info

    def to_dict(self) -> dict[str, Any]:
        """Return the JSON form, which `Sensors(**fields)` reads."""
        return asdict(self)

    def __len__(self) -> int:
        return len(self.names)

    def pick(self, indices: Sequence[int] | np.ndarray) -> "Sensors":
        """Keep the channels at `indices`, in that order."""
        picked: dict[str, Any] = {name: [getattr(self, name)[i] for i in indices] for name in _PER_CHANNEL}
        return replace(self, **picked)

    def union(self, other: "Sensors") -> "Sensors":
        """Append the channels that only `other` has."""
        new = other.pick([i for i, match in enumerate(match_names(other.names, self.names)) if match is None])
        return replace(self, **{name: getattr(self, name) + getattr(new, name) for name in _PER_CHANNEL})

    @property
    def positions(self) -> np.ndarray:
        """Positions in metres, `(channels, 3)`: device coordinates for MEG, head coordinates for EEG."""
        return np.array(self.locations).reshape(-1, 12)[:, :3]

    @property
    def located(self) -> np.ndarray:
        """Which channels have a position, `(channels,)`."""
        return np.any(self.positions != 0, axis=1)

    @property
    def is_meg(self) -> np.ndarray:
        """Which channels are MEG sensors, `(channels,)`."""
        return np.isin(self.types, ["mag", "grad"])

    @property
    def is_eeg(self) -> np.ndarray:
        """Which channels are electrodes on the scalp, `(channels,)`."""
        return np.array(self.types) == "eeg"

    @property
    def coils(self) -> np.ndarray:
        """The coil codes without CTF's compensation grade, `(channels,)`."""
        return np.array(self.coil_types) % (1 << _GRADE_SHIFT)

    def by_type(self) -> dict[str, np.ndarray]:
        """Return the indices of each channel type that is present, magnetometers first."""
        return {kind: np.flatnonzero(np.array(self.types) == kind) for kind in MODELLED_TYPES if kind in self.types}

    @property
    def system(self) -> str:
        """The scanner's make, `MEG` if it is unknown; or without MEG, `EEG`, `sEEG`, `ECoG` or `misc`."""
        if not self.is_meg.any():
            return next((name for kind, name in _WITHOUT_HELMET.items() if kind in self.types), "misc")
        first = int(np.argmax(self.is_meg))
        return _SYSTEMS.get(self.coils[first] // 1000, "MEG") if self.located[first] else "MEG"

    @property
    def compensation_grade(self) -> int | None:
        """CTF's gradient compensation; `None` for other systems."""
        return max(self.coil_types) >> _GRADE_SHIFT if self.system == "CTF" else None

    def difference_from(self, other: "Sensors") -> str | None:
        """Say why `other` is another helmet or cap, if it is."""
        index = channel_rows(self.names, other.names)
        ours, theirs = np.flatnonzero(index >= 0), index[index >= 0]
        # KIT and BTi both call their sensors MEG 001, MEG 002, and so on, so the geometry must agree too.
        both = self.is_meg[ours] & self.located[ours] & other.located[theirs]
        distances = np.linalg.norm(self.positions[ours] - other.positions[theirs], axis=1)[both]
        if both.any() and (self.system != other.system or np.median(distances) > _MAX_SENSOR_DISTANCE):
            return "their positions differ"
        return f"only {len(ours)} names match" if 2 * len(ours) < len(self) else None

    def find_in(self, other: "Sensors", name: str) -> np.ndarray:
        """Return each channel's index in the recording `name`, or -1, and refuse another helmet or cap."""
        if problem := self.difference_from(other):
            raise InputError(
                f"{name} comes from another helmet or cap: it has {len(other)} {other.system} channels "
                f"({listing(other.names, 3)}), but {len(self)} {self.system} channels are needed "
                f"({listing(self.names, 3)}), and {problem}. Use data from one system, or train a model on this one."
            )
        grades = self.compensation_grade, other.compensation_grade
        if None not in grades and grades[0] != grades[1]:
            raise InputError(
                f"{name} has CTF compensation grade {grades[1]}, but grade {grades[0]} is needed, and one of them "
                "lacks the reference sensors to change it. Use the original files, or set compensation_grade."
            )
        return channel_rows(self.names, other.names)

    def interpolation(self, good: np.ndarray) -> np.ndarray:
        """Return the matrix `(bad channels, channels)` by which MNE estimates the others from the `good` ones.

        A channel that has no position, or too few good neighbours of its kind, gets a row of zeros.
        """
        matrix = np.zeros((len(self), len(self)))
        for group in (self.is_meg & self.located, self.is_eeg & self.located):
            if (group & good).sum() < 4 or not (group & ~good).any():
                continue
            picks = np.flatnonzero(group)
            sensors = self.pick(picks)
            info = replace(sensors, coil_types=sensors.coils.tolist(), device_to_head=np.eye(4).tolist()).to_info(1.0)
            info["bads"] = [self.names[i] for i in picks if not good[i]]
            probe = mne.io.RawArray(np.eye(len(picks)), info, verbose="error")
            probe.interpolate_bads(origin=sphere_centre(sensors.positions), mode="fast", verbose="error")
            matrix[np.ix_(picks, picks)] = probe.get_data()
        return matrix[~good]


_PER_CHANNEL = ("names", "types", "coil_types", "locations")


def sphere_centre(points: np.ndarray) -> np.ndarray:
    """Return the centre of the sphere that fits `(points, 3)` best, in metres."""
    design = np.column_stack([2 * points, np.ones(len(points))])
    centre = np.linalg.lstsq(design, (points**2).sum(axis=1))[0][:3]
    # A small patch of sensors does not pin a sphere down.
    return centre if np.linalg.norm(centre) < 0.08 else np.zeros(3)


def directions(sensors: Sensors) -> np.ndarray:
    """Return unit vectors from the head's centre to the electrodes, `(electrodes, 3)`.

    The centre is fitted to a cap that surrounds the head. A few electrodes or a patch get the standard head's.
    """
    places = sensors.positions[sensors.located, :2]
    surrounds = len(places) >= _FEWEST_FOR_A_SPHERE and (np.minimum(places.max(0), -places.min(0)) > 0.04).all()
    cap = sensors if surrounds else _standard_cap()
    offsets = sensors.positions - sphere_centre(cap.positions[cap.located])
    return offsets / np.linalg.norm(offsets, axis=1, keepdims=True).clip(min=1e-9)


@cache
def _standard_cap() -> Sensors:
    montage = mne.channels.make_standard_montage("colin27_1005")
    info = mne.create_info([name for name in montage.ch_names if name not in ("T3", "T4", "T5", "T6")], 1.0, "eeg")
    return Sensors.from_info(info.set_montage(montage))


def are_standard(names: Sequence[str]) -> np.ndarray:
    """Say which names are of the 10-05 system."""
    return channel_rows(names, _standard_cap().names) >= 0


def has_standard_names(sensors: Sensors) -> bool:
    """Say whether most names are of the 10-05 system, and so mean the same place in every cap."""
    return bool(2 * are_standard(sensors.names).sum() >= len(sensors))


def with_standard_positions(sensors: Sensors) -> Sensors:
    """Return electrodes their place in the 10-05 system, if none has a position and most names are standard."""
    electrodes = np.flatnonzero(sensors.is_eeg)
    if not len(electrodes) or sensors.located[electrodes].any():
        return sensors
    matches = match_names([sensors.names[i] for i in electrodes], _standard_cap().names)
    placed = {int(electrode): match for electrode, match in zip(electrodes, matches, strict=True) if match is not None}
    if 2 * len(placed) < len(electrodes):
        return sensors
    standard = _standard_cap().locations
    return replace(
        sensors, locations=[standard[placed[i]] if i in placed else old for i, old in enumerate(sensors.locations)]
    )
