"""Tell the events that mark bad data or a seam from those that are conditions."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from meg_transformers.errors import listing, warn
from meg_transformers.recordings.bad_data import ALL_CHANNELS
from meg_transformers.recordings.events import Events
from meg_transformers.recordings.names import match_names

CHANNELS = "ch_names"  # the column of the channels that a mark is of, with commas between them
SEAM = "EDGE boundary"  # as MNE marks the join of two recordings
# How the package's own annotations begin that are neither conditions nor bad data, as in `artefact/blink`.
ARTEFACT, REPAIRED = "artefact", "repaired"
_NOTE = re.compile(rf"{ARTEFACT}/(blink|heartbeat)|{REPAIRED}/.*")
# What EEGLAB, BIDS and BrainVision call a break. Its duration is that of what is gone, not of any data.
_SEAM = re.compile(rf"{SEAM}|boundary|discontinuity|(New Segment|DC Correction)(/.*)?")
_PLAIN_MARK = re.compile(r"(BAD|EDGE)([_ ].*)?|Bad Interval/.*")


def is_seam(label: str) -> bool:
    """Say whether a label is some format's word for a cut, a pause or a restart."""
    return _SEAM.fullmatch(_bare(label)) is not None


def is_plain_mark(label: str) -> bool:
    """Say whether a label marks bad data or a seam in any source: `BAD_blink` does, and `bad_outcome` does not."""
    return is_seam(label) or _PLAIN_MARK.fullmatch(_bare(label)) is not None


def mark_annotations(events: Events, name: str) -> Events:
    """Take the annotations that begin with `bad` or `edge`, in any case, for marks, as MNE does."""
    marks = {label for label in events.labels if is_seam(label) or _bare(label).lower().startswith(("bad", "edge"))}
    if unclear := {label for label in marks if not is_plain_mark(label)}:
        warn(
            f"As in MNE, these annotations of {name} mark bad data and are no conditions: {_counted(events, unclear)}. "
            "If they are conditions, rename them (annotations.rename)."
        )
    return _with_marks(events, marks)


def mark_rows(events: Events, name: str, marks: Collection[str]) -> Events:
    """Take the rows of a table or a list that are labelled with one of `marks` for marks, and say so."""
    if marks:
        warn(f"These rows of {name} mark bad data or a seam, and are no conditions: {_counted(events, marks)}.")
    if kept := {label for label in events.labels if label not in marks and re.match(r"(?i)bad[_ ]", label)}:
        warn(f"These rows of {name} count as conditions: {_counted(events, kept)}. To mark bad data, write BAD_.")
    return _with_marks(events, marks)


def marked_stretches(events: Events, channel_names: Sequence[str], sfreq: float) -> np.ndarray:
    """Return the marks among `events` as rows of `(channel, start, stop)`, in samples at `sfreq` Hz.

    A mark that names no channel, or one that is unknown, is of all channels. So is a seam, which has no length.
    """
    marks, rows = events.take(events.are_marks()), []
    edges = nearest_samples(np.column_stack([marks.onsets, marks.onsets + marks.durations]), sfreq)
    cells = marks.columns.get(CHANNELS) or marks.columns.get("channel") or [None] * len(marks)
    for cell, (start, stop) in zip(cells, edges.tolist(), strict=True):
        found = match_names(cell.split(","), channel_names) if cell and stop > start else [None]
        rows += [(channel, start, stop) for channel in ([ALL_CHANNELS] if None in found else found)]
    return np.array(rows, np.int64).reshape(-1, 3)


def nearest_samples(seconds: np.ndarray, sfreq: float) -> np.ndarray:
    """Round times to samples. EEGLAB and Nihon Kohden put a seam halfway between two, so a half always rounds up."""
    return np.floor(seconds * sfreq + 0.51).astype(int)


def _bare(label: str) -> str:
    return label.removeprefix("Comment/")  # which an export to BrainVision puts before every annotation


def _with_marks(events: Events, marks: Collection[str]) -> Events:
    events = events.take(np.array([not _NOTE.fullmatch(_bare(label)) for label in events.labels], bool))
    seams = [label in marks and is_seam(label) for label in events.labels]
    return replace(events, durations=np.where(seams, 0.0, events.durations), marks=frozenset(marks))


def _counted(events: Events, labels: Collection[str]) -> str:
    counts = {label: count for label, count in events.counts().items() if label in labels}
    return f"{listing(counts)} ({sum(counts.values())} in all)"
