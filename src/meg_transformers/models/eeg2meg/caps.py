"""Tell the model's own cap from another, and map another onto the model's electrodes."""

from dataclasses import replace

import mne
import numpy as np

from meg_transformers.errors import InputError, listing, warn
from meg_transformers.models.labram.electrodes import directions
from meg_transformers.recordings.names import match_names
from meg_transformers.recordings.sensors import Sensors, with_standard_positions
from meg_transformers.recordings.signal import Signal

_MOST_INTERPOLATED = 0.25  # of the electrodes, in what still counts as the same cap
_LARGEST_ANGLE = 25.0  # degrees between namesakes in two copies of one cap
_FEWEST_ELECTRODES = 4
_SMOOTHING = 1e-6  # of the splines; see docs/results/eeg-to-meg.md
_HEAD_RADIUS = 0.09  # metres; only directions count


def on_cap(signal: Signal, cap: Sensors) -> Signal:
    """Give the signal itself if it comes from `cap`, and else with its EEG mapped onto that, with a warning."""
    rows = np.flatnonzero(~signal.sensors.is_meg & signal.good)
    if (difference := _difference(cap, signal.sensors.pick(rows), signal.name)) is None:
        return signal
    problem = f"{signal.name} comes from another cap than the model's, or has lost much of it: {difference}."
    rows = rows[signal.sensors.located[rows]]
    if not cap.located.all():
        raise InputError(f"{problem} The model's electrodes have no positions to map it to. Train a model on this cap.")
    if len(rows) < _FEWEST_ELECTRODES:
        raise InputError(
            f"{problem} To be mapped, {_FEWEST_ELECTRODES} or more good electrodes need positions, and {len(rows)} "
            "have one. Give them positions with raw.set_montage."
        )
    theirs, ours = directions(signal.sensors.pick(rows)), directions(cap)
    gaps = _degrees((ours @ theirs.T).max(axis=1))
    warn(
        f"{problem} Its {len(rows)} electrodes are mapped to the model's by spherical splines. These lie "
        f"{gaps.mean():.0f}° from the nearest measured one on average, and up to {gaps.max():.0f}°. That costs "
        "accuracy; on a recording with MEG, `evaluate` measures how much."
    )
    meg = np.flatnonzero(signal.sensors.is_meg)
    matrix = np.zeros((len(meg) + len(cap), len(signal.sensors)), np.float32)
    matrix[np.arange(len(meg)), meg] = 1
    matrix[len(meg) :, rows] = _splines(theirs, ours)
    return signal.mapped(signal.sensors.pick(meg).union(cap), matrix)


def _difference(cap: Sensors, other: Sensors, name: str) -> str | None:
    """Say how the good electrodes `other` differ from `cap`, unless they can be matched by name."""
    index = np.array([-1 if found is None else found for found in match_names(cap.names, other.names)])
    # Numbered electrodes have the same names in every cap, so their places must agree too.
    both = (index >= 0) & cap.located & np.append(other.located, False)[index]
    cosines = (directions(cap)[both] * directions(other)[index[both]]).sum(axis=1)
    if both.any() and (angle := _degrees(np.median(cosines))) > _LARGEST_ANGLE:
        moved = f"its electrodes have the same names, but lie about {angle:.0f}° away on the head"
        if _has_standard_names(cap) and _has_standard_names(other):
            raise InputError(
                f"{name} does not fit the model's cap: {moved}. Since the names are standard ones, the positions of "
                "one cap are not in head coordinates. Set them with raw.set_montage."
            )
        return moved
    if (index < 0).mean() > _MOST_INTERPOLATED:
        lacking = listing(np.array(cap.names)[index < 0], 4)
        return f"{(index < 0).sum()} of the model's {len(cap)} electrodes are missing or bad ({lacking})"
    doubtful = cap.located.any() or other.located.any() or len(other) > len(cap)
    if doubtful and not both.any() and not _has_standard_names(cap):
        warn(
            f"The electrodes of {name} are matched to the model's by name alone, since positions are lacking. Other "
            "caps have the same numbers in other places. If yours is one, the result is wrong: give it positions with "
            "raw.set_montage, or train a model on it."
        )
    return None


def _has_standard_names(sensors: Sensors) -> bool:
    return bool(with_standard_positions(replace(sensors, locations=[[0.0] * 12] * len(sensors))).located.any())


def _degrees(cosines: np.ndarray) -> np.ndarray:
    return np.degrees(np.arccos(cosines.clip(-1, 1)))


def _splines(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Give MNE's interpolation `(target, source)` between two sets of unit vectors, from an identity matrix."""

    def montage(points: np.ndarray) -> mne.channels.DigMontage:
        places = {str(number): _HEAD_RADIUS * point for number, point in enumerate(points)}
        return mne.channels.make_dig_montage(places, coord_frame="head")

    with mne.use_log_level("error"):
        probe = mne.io.RawArray(np.eye(len(source)), mne.create_info(len(source), 1.0, "eeg"))
        probe.set_montage(montage(source))
        return probe.interpolate_to(montage(target), origin=(0, 0, 0), method="spline", reg=_SMOOTHING).get_data()
