"""Decide whether a recording suits a model: by its channels, its cap, its rate, its unit and its subject.

Each function returns what the model needs, or refuses with the cause and the remedy.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from meg_transformers.errors import InputError, listing, unknown_name, warn
from meg_transformers.recordings.bad_data import MOST_MISSING
from meg_transformers.recordings.caps import cap_difference, on_cap
from meg_transformers.recordings.helmets import on_helmet
from meg_transformers.recordings.names import channel_rows
from meg_transformers.recordings.quality import implausible_sizes
from meg_transformers.recordings.sensors import Sensors
from meg_transformers.recordings.signal import Estimator, Signal

DEFAULT_SUBJECT = "default"  # the name of a model's subject whose recordings had none
UNSEEN_SUBJECT = -1
_MOST_ZEROS = 0.25  # of the channels, for a model that reads all of them
_OTHER_UNIT = 30.0  # times larger or smaller. People and sessions differ by far less.
_LEAST_BAND = 0.75  # of the upper edge of the training data's
_SI_UNITS = "Convert them to the unit of the training data; MNE expects T, T/m and V."


def on_sensors(signal: Signal, sensors: Sensors, any_system: bool = False) -> Signal:
    """Return a signal with a model's channels in the model's order.

    Another cap or helmet is refused, or with `any_system` mapped onto the model's by the sensors' positions.
    """
    signal = on_helmet(signal, sensors.pick(np.flatnonzero(sensors.is_meg))) if any_system else signal
    return on_cap(signal, _electrodes(sensors), any_system).align(sensors)


def sensors_among(available: Sensors, sensors: Sensors) -> Sensors:
    """Return those of a model's `sensors` that are `available`. For another system, return all, which it then lacks."""
    rows = np.flatnonzero(channel_rows(sensors.names, available.names) >= 0)
    return sensors.pick(rows) if 2 * len(rows) > min(len(available), len(sensors)) else sensors


def on_any_subset(signal: Signal, sensors: Sensors) -> Signal:
    """Like `on_sensors`, for a model that takes one channel at a time, and so can do with however few."""
    present = on_sensors(signal, sensors_among(signal.sensors, sensors))
    return replace(present.take(channel_rows(sensors.names, present.sensors.names)), sensors=sensors)


def check_same_system(first: Signal, other: Signal) -> None:
    """Refuse two training recordings whose channels of one name are not the same sensors."""
    smaller, larger = sorted((first.sensors, other.sensors), key=len)
    smaller.find_in(larger, name := f"{other.name}, unlike {first.name},")
    caps = sorted(map(_electrodes, (first.sensors, other.sensors)), key=lambda cap: (not cap.located.any(), len(cap)))
    if all(map(len, caps)) and (difference := cap_difference(caps[0], caps[1], name)):
        raise InputError(f"{name} comes from another cap: {difference}. Train on one cap, and fine-tune on the other.")


def with_missing_channels(signal: Signal, missing: Literal["interpolate", "mask"] | Estimator) -> Signal:
    """Fill in or mask what an aligned signal lacks, and say so. Refuse it if it lacks too much."""
    estimator = interpolator(signal.sensors) if missing == "interpolate" else missing
    filled = signal.filled_by(estimator) if callable(estimator) else signal
    if (good := signal.good).all():
        return filled
    lacking = (
        f"{signal.name}: {(~good).sum()} of the model's {len(good)} channels are missing or bad "
        f"({listing(np.array(signal.sensors.names)[~good])})"
    )
    fix = "Give a recording that has them, or train a model on the channels that this one has."
    if (~good).sum() > max(1, MOST_MISSING * len(good)):
        raise InputError(f"{lacking}, and the others cannot stand for so many. {fix}")
    zeros = 0 if filled.estimator is None else int((~filled.estimator(good)[0].any(axis=1)).sum())
    if zeros > max(1, _MOST_ZEROS * len(good)):
        raise InputError(f"{lacking}, and {zeros} have no positions or neighbours to be interpolated from. {fix}")
    how = (
        "masked"
        if zeros or missing == "mask"
        else "interpolated"
        if missing == "interpolate"
        else "filled in from the others"
    )
    warn(f"{lacking}. They are {how}, and left out of every loss.")
    return filled


def interpolator(sensors: Sensors) -> Estimator:
    """Return MNE's interpolation of bad channels from the sensors' geometry."""
    return lambda good: (sensors.interpolation(good), np.zeros((~good).sum()))


def check_rate(signal: Signal, wanted: float, fitted: float | None, any_rate: bool = False) -> None:
    """Refuse a recording whose rate is too low for the band that a model was `fitted` on, and report a narrower band.

    Both are upper edges in Hz. `wanted` is that of the model's settings, and `fitted` is `None` where it is unknown.
    """
    top = signal.band[1]
    if fitted is not None and top < _LEAST_BAND * fitted and not any_rate:
        raise InputError(
            f"{signal.name} is sampled at {2 * top:g} Hz, so it lacks {top:g} to {fitted:g} Hz, which the model reads. "
            f"Give it at {2 * fitted:g} Hz or more, or train a model on data at its rate."
        )
    if top < min(wanted, fitted or wanted):
        warn(f"{signal.name} is sampled at {2 * top:g} Hz, so its band ends at {top:g} Hz, not {wanted:g} Hz.")


def typical_sizes(signal: Signal, unit: np.ndarray | float = 1.0) -> dict[str, float]:
    """Return the median spread of the good channels of each type, in each channel's `unit`."""
    spread = signal.spread() / unit if len(signal.spans) else np.zeros(len(signal.good))
    by_type = {kind: spread[rows][spread[rows] > 0] for kind, rows in signal.sensors.by_type().items()}
    return {kind: float(np.median(sizes)) for kind, sizes in by_type.items() if len(sizes)}


def suggests_other_unit(factor: float) -> bool:
    """Say whether data that is `factor` times as large as expected is likely to be in another unit."""
    return not 1 / _OTHER_UNIT < factor < _OTHER_UNIT


def check_unit(signal: Signal, expected: np.ndarray) -> None:
    """Refuse a signal that is far from the standard deviations `(channels,)` that a model was fitted on."""
    for kind, factor in typical_sizes(signal, expected).items():
        if suggests_other_unit(factor):
            raise InputError(
                f"The {kind} channels of {signal.name} are {factor:.1e} times as large as those that the model was "
                f"fitted on, so their unit is another. {_SI_UNITS}"
            )


def check_si_units(signal: Signal, may_be_larger: bool = False) -> None:
    """Refuse a signal that cannot be in SI units, for a model that has fitted no scale."""
    for kind, size in implausible_sizes(typical_sizes(signal)).items():
        if not (may_be_larger and size > 1e-12):
            raise InputError(
                f"The {kind} channels of {signal.name} vary by {size:.1e}, implausible in SI units. {_SI_UNITS}"
            )


def check_covariates(scaled: Mapping[str, np.ndarray]) -> None:
    """Refuse covariates, by name and as the model takes them, that are far from the size that they had in training."""
    for name, values in scaled.items():
        # A short or sparse one has little power, but still its usual range.
        power, reach = float(np.sqrt(np.square(values).mean())), float(np.ptp(values))
        if power >= _OTHER_UNIT or 0 < reach <= 1 / _OTHER_UNIT:
            raise InputError(
                f"The covariate {name!r} is {power if power >= _OTHER_UNIT else reach:.1e} times as large as in "
                "training, so its unit is another. Convert it to the unit of the training data."
            )


def find_subject(known: Sequence[str], name: str | None, *, new: bool = False, from_path: bool = False) -> int:
    """Return a subject's index among those that a model knows, or `UNSEEN_SUBJECT`.

    Args:
        known: The model's subjects.
        name: The subject. `None` stands for the only one.
        new: Whether the user has asked for a subject that the model need not know.
        from_path: Whether the name comes from a path alone, which a model that knows no names disregards.
    """
    if name is not None and str(name) in known:
        return known.index(str(name))
    if new and not (name is None and DEFAULT_SUBJECT in known):
        return UNSEEN_SUBJECT if len(known) > 1 else 0
    fix = "For one that the model has not seen, pass --new-subject (new_subject=True), or fine-tune it."
    if name is not None and not (from_path and list(known) == [DEFAULT_SUBJECT]):
        raise unknown_name("subject", str(name), known, fix)
    if len(known) > 1 and DEFAULT_SUBJECT not in known:
        raise InputError(
            f"The model knows {len(known)} subjects, and none was named. Pass --subject (subject=): "
            f"{listing(known, 40)}. {fix}"
        )
    return known.index(DEFAULT_SUBJECT) if len(known) > 1 else 0


def _electrodes(sensors: Sensors) -> Sensors:
    return sensors.pick(np.flatnonzero(sensors.is_eeg))
