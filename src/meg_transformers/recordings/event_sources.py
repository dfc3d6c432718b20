"""Read events from arrays, tuples, tables and data frames."""

import logging
import math
import re
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from meg_transformers.errors import InputError, listing, unknown_name, warn
from meg_transformers.recordings.events import Events
from meg_transformers.recordings.limits import MAX_EVENTS, check_limit
from meg_transformers.recordings.marks import is_plain_mark, mark_rows
from meg_transformers.recordings.speech import in_flat_layout
from meg_transformers.recordings.tables import NO_NUMBER, Table, column_name, find_column

if TYPE_CHECKING:
    import pandas as pd

logger = logging.getLogger(__name__)

_NEVER_LABELS = re.compile(r"(.*_)?(onset|offset|duration|sample|time|latency|file|index|rt)s?|trial(_n.*)?|hed")
_WHOLE_NUMBER = re.compile(r"(-?\d+)([.,]0+)?")
_MARK_COLUMNS = ("trial_type", "value")  # where BIDS tables note bad data and seams


def from_array(events: np.ndarray, sfreq: float, first_samp: int) -> Events:
    """Read an MNE events array, `(events, 3)`, whose samples count from the start of the acquisition."""
    check_limit(len(events), MAX_EVENTS, "events", "The events array")
    if events.ndim != 2 or events.shape[1] != 3:
        raise InputError(f"An MNE events array has shape (events, 3), got {events.shape}.")
    return Events.create((events[:, 0] - first_samp) / sfreq, np.zeros(len(events)), list(map(str, events[:, 2])))


def from_tuples(rows: Iterable[Any], own_marks: Collection[str] = ()) -> Events:
    """Read `(onset, duration, condition)` or `(onset, condition)` tuples, in seconds. `own_marks` is as for a table."""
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
        labels.append(as_label(label))
    kept = [row for row, label in enumerate(labels) if label and not math.isnan(onsets[row])]
    if len(kept) < len(labels):
        warn(f"{len(labels) - len(kept)} of the events have no onset or no condition and are left out.")
    events = Events.create(np.array(onsets)[kept], np.array(durations)[kept], [labels[row] for row in kept])
    return mark_rows(events, "the events", {label for label in labels if is_plain_mark(label) or label in own_marks})


def frame_as_table(frame: "pd.DataFrame") -> Table:
    """Return a pandas `DataFrame` as the table that it would be saved as."""
    cells = frame.astype(object).where(frame.notna(), None).itertuples(index=False)
    rows = [(number, list(map(as_label, row))) for number, row in enumerate(cells, start=1)]
    table = in_flat_layout(Table.from_rows("the DataFrame", list(map(str, frame.columns)), rows))
    if "onset" not in table.columns:
        raise InputError(f"An events DataFrame needs a column 'onset', in seconds. It has {listing(frame.columns)}.")
    return table


def as_label(value: object) -> str:
    """Return a condition's name, in which 3.0 is `3`. It is empty for a missing value."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def from_table(table: Table, label_column: str | None, own_marks: Collection[str] = ()) -> Events:
    """Read a BIDS `events.tsv`, or any table with an `onset` column in seconds.

    Args:
        table: The table.
        label_column: The column that names the condition, if the user chose one.
        own_marks: The labels that the recording itself uses for bad data, which mne-bids copies into its table.
    """
    name = Path(table.name).name
    marks = _marks(table, label_column, own_marks)
    column = _label_column(table, label_column, marks)
    cells = as_codes(table.columns[column]) if column else ["event"] * len(marks)
    if column is not None and column not in _MARK_COLUMNS:
        # In a column of words, "BAD" and "boundary" are words.
        marks = [
            mark or (cell if cell and not cell.isalpha() and is_plain_mark(cell) else None)
            for mark, cell in zip(marks, cells, strict=True)
        ]
    events = _events(table, [mark or cell for mark, cell in zip(marks, cells, strict=True)])
    if len(events) < len(cells):
        report = logger.info if label_column else warn
        lacking = f"no onset or no {column}" if column else "no onset"
        report(f"{len(cells) - len(events)} rows of {name} have {lacking} and are left out.")
    return mark_rows(events, name, {mark for mark in marks if mark})


def marks_of_table(table: Table) -> Events:
    """Read only the rows that mark bad data or a seam."""
    marks = _marks(table, None, ())
    return mark_rows(_events(table, marks), Path(table.name).name, {mark for mark in marks if mark})


def _events(table: Table, labels: list[str | None]) -> Events:
    """Make an event of each row that has an onset and a label."""
    onsets = table.numbers("onset")
    durations = table.numbers("duration") if "duration" in table.columns else np.zeros(len(onsets))
    rows = [row for row, label in enumerate(labels) if label is not None and not np.isnan(onsets[row])]
    others = {
        name: [cells[row] for row in rows] for name, cells in table.columns.items() if name not in ("onset", "duration")
    }
    return Events.create(onsets[rows], durations[rows], [str(labels[row]) for row in rows], others)


def _marks(table: Table, label_column: str | None, own_marks: Collection[str]) -> list[str | None]:
    """Return each row's mark, if it is one, whichever column names the conditions."""
    marks: list[str | None] = [None] * len(table.lines)
    for column in _MARK_COLUMNS:
        cells = table.columns.get(column, [])
        found = {cell for cell in set(cells) if cell and (is_plain_mark(cell) or cell in own_marks)}
        if column == column_name(label_column or ""):
            found = {cell for cell in found if not cell.isalpha()}  # the user says that these are labels
        # Armeni's `value` holds its words, which may be "BAD" or "boundary".
        words = table.columns.get("word") if column == "value" else None
        for row, cell in enumerate(cells):
            marks[row] = marks[row] or (cell if cell in found and not (words and words[row] == cell) else None)
    return marks


def as_codes(cells: list[str | None]) -> list[str | None]:
    """Write trigger 3 as `3` where pandas or MATLAB has saved it as `3.0`. `1,000` is no such code."""
    matches = {cell: _WHOLE_NUMBER.fullmatch(cell) for cell in set(cells) if cell and not NO_NUMBER.fullmatch(cell)}
    codes = {cell: match[1] for cell, match in matches.items() if match}
    tails = {cell.removeprefix(code) for cell, code in codes.items()}
    if len(codes) < len(matches) or ",000" in tails or (".000" in tails and len(tails) > 1):
        return cells
    return [cell and codes.get(cell, cell) for cell in cells]


def _label_column(table: Table, requested: str | None, marks: list[str | None]) -> str | None:
    name = Path(table.name).name
    if requested is not None:
        if (found := find_column(requested, table.columns)) is None:
            raise unknown_name("column", requested, table.columns, f"Pick one that {table.name} has.")
        return found
    distinct = {
        column: {cell for cell, mark in zip(cells, marks, strict=True) if cell and not mark}
        for column, cells in table.columns.items()
    }
    named = {
        column: values
        for column, cells in distinct.items()
        if not _NEVER_LABELS.fullmatch(column) and (values := {cell for cell in cells if not NO_NUMBER.fullmatch(cell)})
    }
    words = [column for column, cells in named.items() if any(re.search(r"[^\d.,+\-eE]|^[eE]", cell) for cell in cells)]
    codes = [column for column, cells in named.items() if all(map(_WHOLE_NUMBER.fullmatch, cells))]
    if types := distinct.get("trial_type"):
        if len(types) == 1 and (varying := [column for column in words + codes if len(named[column]) > 1]):
            warn(
                f"Every event of {name} has the trial_type {listing(types)}, so there is one condition. If "
                f"{listing(varying)} names the conditions, pass it as --label-column (label_column=)."
            )
        return "trial_type"
    if all(marks):
        return None
    candidates = words or codes or list(named)
    if len(candidates) > 1:
        raise InputError(
            f"{table.name} has no trial_type column, and several could name the condition: {listing(candidates)}. "
            "Pick one with --label-column (label_column=)."
        )
    choice = f"conditions come from {candidates[0]!r}" if candidates else "every event gets the condition 'event'"
    warn(f"{name} has no trial_type column, so {choice}.")
    return candidates[0] if candidates else None
