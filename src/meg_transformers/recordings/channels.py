"""Choose the channels to model, by type and by name."""

from collections.abc import Iterable, Sequence

import numpy as np

from meg_transformers.errors import InputError, listing, unknown_name, warn
from meg_transformers.recordings.auxiliary import auxiliary_channels
from meg_transformers.recordings.names import match_names
from meg_transformers.recordings.reader import Recording
from meg_transformers.recordings.sensors import MODELLED_TYPES
from meg_transformers.recordings.spans import blocks

_GROUPS = {"meg": ("mag", "grad")} | {kind: (kind,) for kind in MODELLED_TYPES}
_BY_DEFAULT = ("meg", "eeg")
_BRAIN = ("mag", "grad", "eeg")
_BLOCK_SAMPLES = 100_000


def check_channel_type(channel_type: str) -> None:
    """Refuse what is neither `auto`, nor types joined by `+`."""
    if channel_type != "auto" and not set(channel_type.split("+")) <= set(_GROUPS):
        raise InputError(
            f"channel_type must be one of {listing(['auto', *_GROUPS])}, or several as in 'meg+eeg'; "
            f"got {channel_type!r}."
        )


def channel_type_of(types: Iterable[str]) -> str:
    """Return the `channel_type` that takes all of these MNE types."""
    present = set(types)
    return "+".join(name for name in _GROUPS if name not in _GROUPS["meg"] and present & set(_GROUPS[name]))


def first_channel_type(types: Iterable[str]) -> str:
    """Return what to look at where no type is named: MEG, else EEG, else whatever can be modelled."""
    return channel_type_of(types).partition("+")[0] or "auto"


def as_names(channels: Sequence[str] | str | None, setting: str = "channels") -> list[str] | None:
    """Read a setting that names channels: a list of names, or one text with commas between them."""
    if channels is None:
        return None
    names = [str(name).strip() for name in (channels.split(",") if isinstance(channels, str) else channels)]
    if not any(names):
        raise InputError(f"{setting} names no channel. Give names with commas between them, or leave it out.")
    return [name for name in names if name]


def pick_covariates(recording: Recording, names: Sequence[str]) -> np.ndarray:
    """Return the indices of the channels of these names, in their order. They may be of any type."""
    known = recording.raw.ch_names
    rows = match_names(names, known)
    if None in rows:
        fix = f"Add it to {recording.name} with raw.add_channels, as a channel of type misc."
        others = [
            name for name, kind in zip(known, recording.raw.get_channel_types(), strict=True) if kind not in _BRAIN
        ]
        raise unknown_name("covariate channel", names[rows.index(None)], others, fix)
    return np.array(rows, int)


def check_finite(recording: Recording, picks: np.ndarray) -> None:
    """Refuse covariates that are not finite in the usable data."""
    for start, stop in blocks(recording.spans if len(picks) else recording.spans[:0], _BLOCK_SAMPLES):
        if not np.isfinite(recording.raw.get_data(picks, start, stop)).all():
            raise InputError(
                f"The covariates of {recording.name} hold NaN or infinity. Put zeros where there is no stimulus, or "
                "annotate those stretches as BAD."
            )


def pick_channels(
    recording: Recording,
    channel_type: str,
    names: Sequence[str] | None = None,
    without: np.ndarray | None = None,
    every_type: bool = True,
) -> np.ndarray:
    """Return the indices of the channels to model. Reference, stimulus, EOG and ECG channels never are.

    `auto` takes MEG if there is any, else EEG; or with `names`, those channels whatever their type. The indices
    `without` are passed over. Unless it needs `every_type`, `meg+eeg` takes whichever of the two there is.
    """
    info = recording.raw.info
    types, named = np.array(info.get_channel_types()), np.ones(info["nchan"], bool)
    if names is not None:
        named = np.isin(np.arange(info["nchan"]), [i for i in match_names(names, info.ch_names) if i is not None])
        if not named.any():
            raise InputError(
                f"{recording.name} has none of the channels {listing(names, 5)}; it has {listing(info.ch_names, 5)}."
            )
    if without is not None:
        named[without] = False
    by_default = channel_type == "auto" and first_channel_type(types[named]) == "eeg"
    if names is None and (by_default or "eeg" in channel_type.split("+")):
        others = auxiliary_channels(recording, np.flatnonzero(named & (types == "eeg")))
        if len(others):
            warn(
                f"{recording.name}: {listing(np.array(info.ch_names)[others])} have the type EEG, but by their names "
                "or values are no electrodes, and are left out. To model one, name it in the setting channels."
            )
        named[others] = False
    present = set(types[named])
    chosen = channel_type
    if chosen == "auto":
        chosen = first_channel_type(present) if names is None else channel_type_of(present) or "auto"
        if chosen == "auto" or (names is None and chosen not in _BY_DEFAULT):
            raise _lacking(recording, "MEG or EEG", types[named])
    absent = [part for part in chosen.split("+") if not set(_GROUPS[part]) & present]
    if absent and (every_type or absent == chosen.split("+")):
        raise _lacking(recording, absent[0].upper() if absent[0] in _BY_DEFAULT else absent[0], types[named])
    return np.flatnonzero(named & np.isin(types, [kind for part in chosen.split("+") for kind in _GROUPS[part]]))


def _lacking(recording: Recording, wanted: str, types: Iterable[str]) -> InputError:
    present = list(dict.fromkeys(map(str, types)))
    fix = "Use another recording, or see raw.set_channel_types."
    if wanted == "MEG" and "eeg" in present:
        fix = "A model of MEG takes no EEG. Use one that was trained on EEG; a MEG-XL can be pre-trained further on it."
    elif (other := first_channel_type(present)) not in ("auto", *_BY_DEFAULT):
        fix = f"Forecasters and classifiers take them with --set channel_type={other}; others need a helmet or a cap."
    return InputError(f"{recording.name} has no {wanted} channels, only {listing(present)}. {fix}")
