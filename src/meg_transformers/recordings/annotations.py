"""Read events from MNE's annotations and their files, and find the origin that their onsets count from."""

import datetime
import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import mne
import numpy as np

from meg_transformers.errors import InputError, warn
from meg_transformers.recordings.events import Events
from meg_transformers.recordings.marks import CHANNELS, mark_annotations

if TYPE_CHECKING:
    import pandas as pd

_SUFFIXES = ("annot.fif", "annot.fif.gz", ".vmrk", ".amrk", ".cef", ".mat")
_TEXT_FORMS = {
    ".csv": re.compile(rb"onset,duration,description.*\s+\d{4}-\d\d-\d\d"),
    ".txt": re.compile(rb"# MNE-Annotations|# orig_time|# onset, duration, description|[\d.]+, *[\d.]+,"),
}
_UNDATED = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)  # what MNE writes in a CSV for want of a date


def is_annotation_file(path: Path) -> bool:
    """Say whether a file holds annotations for `mne.read_annotations`, and no samples."""
    suffix = path.suffix.lower()
    if suffix not in (*_TEXT_FORMS, ".edf", ".bdf") or not path.is_file():
        return path.name.lower().endswith(_SUFFIXES)
    with path.open("rb") as file:
        start = file.read(1024)
    if suffix in _TEXT_FORMS:
        return _TEXT_FORMS[suffix].match(start) is not None
    return re.fullmatch(rb"1 *[EB]DF Annotations ", start[252:272]) is not None  # the only signal, as in a hypnogram


def from_annotation_file(path: Path, raw: mne.io.BaseRaw | None) -> Events:
    """Read a file that `mne.read_annotations` reads."""
    try:
        with mne.use_log_level("error"):
            annotations = mne.read_annotations(path)
    except Exception as error:
        raise InputError(f"Cannot read annotations from {path} ({error}). Check the path and the format.") from error
    return from_annotations(annotations, raw, path.name)


def is_annotation_frame(frame: "pd.DataFrame", raw: mne.io.BaseRaw | None) -> bool:
    """Say whether a pandas `DataFrame` comes from `Annotations.to_data_frame`, and is no table with those columns."""
    if list(frame.columns[:3]) != ["onset", "duration", "description"] or "trial_type" in frame.columns:
        return False
    as_mne_writes = frame["duration"].dtype.kind == "f" and frame["onset"].notna().all()
    known = raw is None or set(frame["description"]) <= set(raw.annotations.description)
    return frame["onset"].dtype.kind in "Mm" or bool(
        as_mne_writes and known and frame["description"].dtype.kind not in "fi"
    )


def on_their_samples(events: Events, raw: mne.io.BaseRaw | None, name: str) -> Events:
    """Count a table from the first sample, if it is a copy of annotations, which count from the acquisition's start."""
    if raw is None or not raw.first_time or not len(events):
        return events
    noted = set(zip(raw.annotations.onset.round(3), raw.annotations.description, strict=True))

    def copied(onsets: np.ndarray) -> bool:
        return set(zip(onsets.round(3), events.labels, strict=True)) <= noted

    if not copied(events.onsets) or copied(events.onsets + raw.first_time):
        return events
    warn(f"{name} repeats the recording's annotations, so its onsets count from {raw.first_time:g} s before the data.")
    return replace(events, onsets=events.onsets - raw.first_time)


def from_annotation_frame(frame: "pd.DataFrame", raw: mne.io.BaseRaw | None) -> Events:
    """Read the result of `Annotations.to_data_frame`, whose onsets are dates, time spans or seconds."""
    onsets, origin = frame["onset"], None
    if onsets.dtype.kind == "M" and len(onsets):
        onsets = onsets.dt.tz_localize("UTC") if onsets.dt.tz is None else onsets.dt.tz_convert("UTC")
        origin = onsets.min().floor("s").to_pydatetime().replace(tzinfo=datetime.UTC)
        onsets = onsets - origin
    seconds = onsets.dt.total_seconds() if onsets.dtype.kind == "m" else onsets
    extras = frame.iloc[:, 3:].drop(columns="ch_names", errors="ignore").astype(str).to_dict("records") or None
    labels = list(map(str, frame["description"]))
    channels = list(frame[CHANNELS]) if CHANNELS in frame and frame[CHANNELS].map(type).eq(tuple).all() else None
    annotations = mne.Annotations(seconds, frame["duration"].fillna(0), labels, origin, channels, extras=extras)
    return from_annotations(annotations, raw, "the DataFrame")


def from_annotations(annotations: mne.Annotations, raw: mne.io.BaseRaw | None, name: str) -> Events:
    """Read annotations, a recording's own or separate ones, as events that count from its first sample."""
    names = dict.fromkeys(key for extra in annotations.extras for key in extra)
    columns = {
        key: [None if extra.get(key) is None else str(extra[key]) for extra in annotations.extras] for key in names
    }
    if any(map(len, annotations.ch_names)):
        columns[CHANNELS] = [",".join(names) or None for names in annotations.ch_names]
    labels = list(map(str, annotations.description))
    events = Events.create(_onsets(annotations, raw, name), annotations.duration, labels, columns)
    return mark_annotations(events, name)


def _onsets(annotations: mne.Annotations, raw: mne.io.BaseRaw | None, name: str) -> np.ndarray:
    """Count onsets from the first sample. A recording's own count from the start of its acquisition."""
    onsets, origin = annotations.onset, annotations.orig_time
    if raw is not None and annotations is raw.annotations:
        return onsets - raw.first_time
    if raw is not None and origin is not None and raw.info["meas_date"] is not None:
        return onsets - raw.first_time - (raw.info["meas_date"] - origin).total_seconds()
    if origin is not None and origin.year == _UNDATED.year:
        onsets, origin = onsets + (origin - _UNDATED).total_seconds(), None
    if not len(onsets):
        return onsets
    if raw is None and origin is not None:
        raise InputError(
            f"The annotations of {name} count from the start of an acquisition, and do not say where their recording's "
            "first sample lies. Pass the recording itself as events, or onsets in seconds from the first sample."
        )
    if raw is None:
        return onsets
    if origin is not None:
        raise InputError(
            f"The annotations of {name} count from a date, but the recording has none. Give it one with "
            "raw.set_meas_date, or give onsets in seconds from its first sample."
        )
    if _are_among(onsets, annotations.description, raw.annotations):
        return onsets - raw.first_time
    # As in `raw.set_annotations`, they count from the first sample, unless they fit only the acquisition's clock.
    seconds = raw.n_times / raw.info["sfreq"]
    if raw.first_time <= onsets.min() and seconds <= onsets.max() < raw.first_time + seconds:
        raise InputError(
            f"The annotations of {name} have no orig_time, and run past the recording's end unless they count from "
            f"the start of its acquisition. If they do, subtract its first_time ({raw.first_time:g} s); else crop them."
        )
    return onsets


def _are_among(onsets: np.ndarray, labels: np.ndarray, own: mne.Annotations) -> bool:
    """Say whether each event is one of a recording's `own`, to the precision of a FIF file."""
    tolerance = 1e-5 + 1e-7 * np.abs(onsets)
    firsts, lasts = np.searchsorted(own.onset, [onsets - tolerance, onsets + tolerance])
    return all(label in own.description[first:last] for label, first, last in zip(labels, firsts, lasts, strict=True))
