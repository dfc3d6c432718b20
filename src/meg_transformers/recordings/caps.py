"""Tell the model's own cap from another, and map another onto the model's electrodes."""

import re
from collections.abc import Callable
from dataclasses import replace

import mne
import numpy as np

from meg_transformers.errors import InputError, listing, warn
from meg_transformers.recordings.names import canonical_name, channel_rows, match_names
from meg_transformers.recordings.sensors import Sensors, directions, has_standard_names
from meg_transformers.recordings.signal import Signal

_MOST_INTERPOLATED = 0.25  # of the electrodes, in what still counts as the same cap
_LARGEST_ANGLE = 25.0  # degrees between namesakes in two copies of one cap
_FEWEST_ELECTRODES = 4
_FARTHEST = 50.0  # degrees from a measured electrode, beyond which a spline only guesses
_LARGER_CAP = 1.5, 8  # the ratio and the difference of the highest numbers
_SMOOTHING = 1e-6  # of the splines. With ridge on four caps, it came within 0.005 of the best r.
_HEAD_RADIUS = 0.09  # metres; only directions count


def on_cap(signal: Signal, cap: Sensors, any_names: bool) -> Signal:
    """Return the signal itself if its electrodes match `cap` by name, and else with its EEG mapped onto that.

    Without `any_names`, only a cap that has the same numbers in other places is mapped.
    """
    rows = np.flatnonzero(signal.sensors.is_eeg & signal.good)
    if not len(rows) or not len(cap):
        return signal
    other = signal.sensors.pick(rows)
    difference = cap_difference(cap, other, signal.name, any_names)
    lacking = [name for name, row in zip(cap.names, match_names(cap.names, other.names), strict=True) if row is None]
    if difference is None and any_names and len(lacking) > _MOST_INTERPOLATED * len(cap):
        difference = f"{len(lacking)} of the model's {len(cap)} electrodes are missing or bad ({listing(lacking, 4)})"
    if difference is None:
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
    if (far := int((gaps > _FARTHEST).sum())) > _MOST_INTERPOLATED * len(cap):
        raise InputError(
            f"{problem} It cannot be mapped, since {far} of the model's electrodes lie over {_FARTHEST:.0f}° from the "
            "nearest measured one. Use a cap that covers the same part of the head, or train a model on this one."
        )
    warn(
        f"{problem} Its {len(rows)} electrodes are mapped to the model's by spherical splines. These lie "
        f"{gaps.mean():.0f}° from the nearest measured one on average, and up to {gaps.max():.0f}°."
    )
    return mapped(signal, signal.sensors.is_eeg, rows, cap, lambda measured: _splines(theirs[measured], ours))


def mapped(
    signal: Signal, replaced: np.ndarray, rows: np.ndarray, target: Sensors, mapping: Callable[[np.ndarray], np.ndarray]
) -> Signal:
    """Return a signal that has the `target` sensors in place of those that are `replaced`, `(channels,)`.

    The channels `rows` estimate them. `mapping` takes which of these are good, and returns weights `(target, good)`.
    """
    others = np.flatnonzero(~replaced)
    first, last = len(others), len(others) + len(rows)

    def estimate(good: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = np.zeros((len(good), len(good)), np.float32)
        if (measured := good[first:last]).any():
            weights[last:, first + np.flatnonzero(measured)] = mapping(measured)
        return weights[~good], np.zeros((~good).sum(), np.float32)

    # The targets are appended as missing channels that the others estimate, and those are then dropped.
    source = signal.take(np.r_[others, rows, np.full(len(target), -1)]).filled_by(estimate)
    kept = signal.take(np.r_[others, np.full(len(target), -1)])
    return replace(
        kept,
        sensors=signal.sensors.pick(others).union(target),
        good=np.r_[signal.good[others], np.ones(len(target), bool)],
        rows=np.r_[:first, last : last + len(target)],
        source=source,
    )


def cap_difference(cap: Sensors, other: Sensors, name: str, needs_positions: bool = False) -> str | None:
    """Say how the electrodes `other` of a recording lie elsewhere than their namesakes in `cap`, if they do.

    Numbered electrodes have the same names in every cap, so those that cannot be shown to agree are refused.
    """
    index = channel_rows(cap.names, other.names)
    both = (index >= 0) & cap.located & np.append(other.located, False)[index]
    standard = has_standard_names(cap.pick(np.flatnonzero(index >= 0)))
    cosines = (directions(cap)[both] * directions(other)[index[both]]).sum(axis=1)
    if both.any() and (angle := _degrees(np.median(cosines))) > _LARGEST_ANGLE and (needs_positions or not standard):
        moved = f"its electrodes have the same names, but lie about {angle:.0f}° away on the head"
        if standard:
            raise InputError(
                f"{name} does not fit the model's cap: {moved}. Since the names are standard ones, the positions of "
                "one cap are not in head coordinates. Set them with raw.set_montage."
            )
        return moved
    if standard or both.any() or not (ours := _highest_number(cap)):
        return None
    problem = f"{name} has numbered electrodes ({listing(other.names, 2)}), which lie elsewhere in every cap"
    if cap.located.any():
        raise InputError(f"{problem}, and no positions to tell its cap by. Give them positions with raw.set_montage.")
    if (theirs := _highest_number(other)) >= max(_LARGER_CAP[0] * ours, ours + _LARGER_CAP[1]):
        raise InputError(
            f"{problem}. They run to {theirs} and the model's to {ours}, so it seems to be another cap. Train a model "
            "on it; or, if it is the same, pick the model's channels first: raw.pick(extractor.channel_names)."
        )
    return None


def _highest_number(cap: Sensors) -> int:
    """Return the highest number among the names, if most of them end in one."""
    numbers = [int(number[0]) for name in cap.names if (number := re.search(r"\d+$", canonical_name(name)))]
    return max(numbers) if 2 * len(numbers) > len(cap) else 0


def _degrees(cosines: np.ndarray) -> np.ndarray:
    return np.degrees(np.arccos(cosines.clip(-1, 1)))


def _splines(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return MNE's interpolation `(target, source)` between two sets of unit vectors, from an identity matrix."""

    def montage(points: np.ndarray) -> mne.channels.DigMontage:
        places = {str(number): _HEAD_RADIUS * point for number, point in enumerate(points)}
        return mne.channels.make_dig_montage(places, coord_frame="head")

    with mne.use_log_level("error"):
        probe = mne.io.RawArray(np.eye(len(source)), mne.create_info(len(source), 1.0, "eeg"))
        probe.set_montage(montage(source))
        return probe.interpolate_to(montage(target), origin=(0, 0, 0), method="spline", reg=_SMOOTHING).get_data()
