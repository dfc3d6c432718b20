"""Read events from triggers, annotations, arrays, tuples and tables."""

import logging
import re
from pathlib import Path
from typing import Any

import mne
import numpy as np

from meg_transformers.errors import InputError, listing, unknown_name, warn
from meg_transformers.recordings.events import Events
from meg_transformers.recordings.limits import MAX_EVENTS, check_limit
from meg_transformers.recordings.names import canonical_name
from meg_transformers.recordings.tables import Table, column_name, read_table

logger = logging.getLogger(__name__)

_SUMMED_TRIGGER_CHANNELS = ("STI101", "STI014", "UPPT001", "STATUS", "TRIGGER")
_NEVER_LABELS = re.compile(r"(.*_)?(onset|offset|duration|sample|time|latency|file|index|rt)s?|trial(_n.*)?|hed")
_WHOLE_NUMBER = re.compile(r"(-?\d+)([.,]0+)?")


def from_annotations(annotations: mne.Annotations, raw: mne.io.BaseRaw | None) -> Events:
    """Read annotations: a recording's own, or separate ones that would be set on it."""
    offset = 0.0
    if raw is not None and annotations is raw.annotations:
        offset = raw.first_time
    elif raw is not None and annotations.orig_time is not None and raw.info["meas_date"] is not None:
        offset = raw.first_time + (raw.info["meas_date"] - annotations.orig_time).total_seconds()
    names = dict.fromkeys(name for extra in annotations.extras for name in extra)
    columns = {
        name: [None if extra.get(name) is None else str(extra[name]) for extra in annotations.extras] for name in names
    }
    events = Events.create(
        annotations.onset - offset, annotations.duration, list(map(str, annotations.description)), columns
    )
    # BrainVision notes each start of recording as an event.
    return events.take(np.array([not label.startswith("New Segment") for label in events.labels], bool))


def from_triggers(raw: mne.io.BaseRaw, stim_channel: str | None) -> Events:
    """Read the trigger codes of a stimulus channel, at the recording's own rate."""
    if stim_channel is not None and stim_channel not in raw.ch_names:
        stim = [raw.ch_names[i] for i in mne.pick_types(raw.info, stim=True, exclude=())]
        raise unknown_name("stimulus channel", stim_channel, stim)
    names = [stim_channel] if stim_channel else [raw.ch_names[i] for i in mne.pick_types(raw.info, stim=True)]
    summed = [name for key in _SUMMED_TRIGGER_CHANNELS for name in names if canonical_name(name) == key]
    found = {}
    for name in dict.fromkeys(summed + names):
        samples, codes = _trigger_onsets(raw.get_data(picks=[name])[0])
        if len(samples):
            found[name] = Events.create(samples / raw.info["sfreq"], np.zeros(len(samples)), list(map(str, codes)))
            if name in summed:
                return found[name]
    if len(found) > 1:
        raise InputError(
            f"Several channels carry triggers: {listing(found)}. Pick one with --stim-channel (stim_channel=), "
            "or pass --events none."
        )
    return next(iter(found.values()), Events())


def _trigger_onsets(trace: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values = np.rint(np.nan_to_num(trace)).astype(np.int64)
    values[values < 0] &= 0xFFFF  # Neuromag stores its sixteenth line as a sign
    starts = np.flatnonzero(np.diff(values, prepend=-1))
    codes, lengths = values[starts], np.diff(starts, append=len(values))
    levels, level_of_run = np.unique(codes, return_inverse=True)
    shares = np.bincount(level_of_run, lengths) / len(values)
    if shares.max() > 0.8 and np.mean(values == 0) < 0.01:
        # KIT, BTi and BioSemi lines rest at a level other than zero. A trigger is what departs from it.
        codes = np.where(codes == 0, 0, codes ^ levels[shares.argmax()])
    # Lines do not switch at the same instant, so a code that lasts one sample beside a fuller one is a ramp.
    before, after = np.append(0, codes[:-1]), np.append(codes[1:], 0)
    ramp = (lengths == 1) & (codes > 0) & (((codes & ~after) == 0) | ((codes & ~before) == 0))
    starts, codes = starts[~ramp], codes[~ramp]
    before = np.append(0, codes[:-1])[: len(codes)]
    held = (codes[1:-1] != 0).all() and len(codes) > 4
    onset = (codes != 0) & ((codes != before) if held else (codes & ~before) != 0)
    return starts[onset], codes[onset]


def from_array(events: np.ndarray, sfreq: float, first_samp: int) -> Events:
    """Read an MNE events array, `(events, 3)`, whose samples count from the start of the acquisition."""
    check_limit(len(events), MAX_EVENTS, "events", "The events array")
    if events.ndim != 2 or events.shape[1] != 3:
        raise InputError(f"An MNE events array has shape (events, 3), got {events.shape}.")
    return Events.create((events[:, 0] - first_samp) / sfreq, np.zeros(len(events)), list(map(str, events[:, 2])))


def from_tuples(rows: Any, columns: dict[str, list[str | None]] | None = None) -> Events:
    """Read `(onset, duration, condition)` or `(onset, condition)` tuples, in seconds, with any further `columns`."""
    onsets, durations, labels = [], [], []
    for row in rows:
        try:
            onset, duration, label = (row[0], 0, row[1]) if len(row) == 2 else row
            if isinstance(row, str):
                raise TypeError
            onsets.append(float(onset))
            durations.append(0.0 if duration in (None, "n/a") else float(duration))
        except (TypeError, ValueError):
            raise InputError(f"An event is (onset in seconds, duration in seconds, condition), got {row!r}.") from None
        labels.append(str(int(label)) if isinstance(label, float) and label.is_integer() else str(label))
    return Events.create(onsets, durations, labels, columns)


def from_frame(frame: Any, label_column: str | None) -> Events:
    """Read a pandas `DataFrame` with an `onset` column in seconds. Its other columns are kept, as a table's are."""
    label = label_column or "trial_type"
    if not {"onset", label} <= set(frame.columns):
        raise InputError(f"An events DataFrame needs the columns 'onset' and {label!r}; see label_column=.")
    frame = frame.dropna(subset=["onset", label])
    others = {
        column_name(str(name)): [
            None if absent else str(cell) for cell, absent in zip(cells, cells.isna(), strict=True)
        ]
        for name, cells in frame.items()
        if name not in ("onset", "duration")
    }
    return from_tuples(frame.reindex(columns=["onset", "duration", label]).itertuples(index=False), others)


def from_table(path: Path, label_column: str | None) -> Events:
    """Read a BIDS `events.tsv`, or any text table with an `onset` column in seconds."""
    table = read_table(path, "onset")
    onsets = table.numbers("onset")
    durations = table.numbers("duration") if "duration" in table.columns else np.zeros(len(onsets))
    column = _label_column(table, label_column)
    cells = table.columns[column] if column else ["event"] * len(onsets)
    if all(_WHOLE_NUMBER.fullmatch(cell) for cell in cells if cell):
        cells = [cell and _WHOLE_NUMBER.sub(r"\1", cell) for cell in cells]  # pandas saves trigger 3 as 3.0
    rows = [row for row, cell in enumerate(cells) if cell is not None and not np.isnan(onsets[row])]
    if len(rows) < len(cells):
        report = logger.info if label_column else warn
        lacking = f"no onset or no {column}" if column else "no onset"
        report(f"{len(cells) - len(rows)} rows of {path.name} have {lacking} and are left out.")
    others = {name: [values[row] for row in rows] for name, values in table.columns.items()}
    for name in ("onset", "duration"):
        others.pop(name, None)
    return Events.create(onsets[rows], durations[rows], [str(cells[row]) for row in rows], others)


def _label_column(table: Table, requested: str | None) -> str | None:
    if requested is not None:
        if column_name(requested) not in table.columns:
            raise unknown_name("column", requested, table.columns, f"Pick one that {table.name} has.")
        return column_name(requested)
    filled = {name: [cell for cell in cells if cell] for name, cells in table.columns.items() if any(cells)}
    if "trial_type" in filled or not table.lines:
        return "trial_type" if filled else None
    named = {name: cells for name, cells in filled.items() if not _NEVER_LABELS.fullmatch(name)}
    words = [name for name, cells in named.items() if any(re.search(r"[^\d.,+\-eE]|^[eE]", cell) for cell in cells)]
    codes = [name for name, cells in named.items() if all(map(_WHOLE_NUMBER.fullmatch, cells))]
    candidates = words or codes or list(named)
    if len(candidates) > 1:
        raise InputError(
            f"{table.name} has no trial_type column, and several could name the condition: {listing(candidates)}. "
            "Pick one with --label-column (label_column=)."
        )
    choice = f"conditions come from {candidates[0]!r}" if candidates else "every event gets the condition 'event'"
    warn(f"{Path(table.name).name} has no trial_type column, so {choice}.")
    return candidates[0] if candidates else None
