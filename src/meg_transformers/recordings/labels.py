"""Read a recording together with the labels of its trials, of its frames, or of itself."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, get_args

import mne
import numpy as np

from meg_transformers.errors import InputError, listing, unknown_name
from meg_transformers.recordings.event_sources import as_label
from meg_transformers.recordings.events import Events
from meg_transformers.recordings.reader import OWN_EVENTS, Recording, Source
from meg_transformers.recordings.study_tables import PARTICIPANTS, bids_columns
from meg_transformers.recordings.subjects import subject_in_path
from meg_transformers.recordings.tables import (
    Table,
    column_keys,
    column_name,
    find_column,
    plain_cells,
    without_missing,
)

Level = Literal["trial", "recording", "frame"]
Cells = list[str | None]
LEVELS: tuple[Level, ...] = get_args(Level)
SPEECH, SILENCE = "speech", "silence"
# Columns of the events of epochs: an epoch's first second, counted from its event, and that event's sample.
EPOCH_START, EPOCH_SAMPLE = "epoch start", "epoch sample"
SAMPLE_WEIGHT = "sample_weight"  # the column of the trials' weights in training
GIVEN_LABEL = "given label"  # the column of the labels before `classes` has renamed them
ANY_OTHER = "*"
_SILENCES = ("sp", "silence")


class UnknownTargetError(InputError):
    """A recording has no column of the target's name."""


@dataclass(frozen=True, eq=False)
class LabelledSource(Source):
    """A source whose events carry the labels as text, in a column that is named after their level.

    Attributes:
        target: The column that holds the labels, or `None` for the events' conditions.
        level: What is labelled, or `auto`.
        classes: The labels to keep, or for each class the labels that it joins.
        needs_labels: Whether a recording without the target is refused. Otherwise its labels are missing.
        participant: The recording's cell in the table of recordings, of sessions or of participants, in a tuple; empty
            if these have no such column.
    """

    target: str | None = None
    level: Level | Literal["auto"] = "auto"
    classes: Sequence[str] | Mapping[str, Sequence[str]] | None = None
    needs_labels: bool = True
    participant: tuple[str | None, ...] = ()

    def with_participant(self) -> "LabelledSource":
        """Look the subject up now, so that a changed `participants.tsv` changes the source's stamp."""
        wanted = self.target and self.needs_labels and self.level in ("auto", "recording")
        columns = self.recording_columns() if wanted else {}
        if (column := find_column(self.target or "", columns)) is None:
            return self
        cells, table = columns[column]
        if len(cells) > 1:
            raise InputError(f"{table} has rows that differ for sub-{self._subject()}. Keep one row for each subject.")
        return replace(self, subject=self._subject(), participant=(next(iter(cells), None),))

    def recording_columns(self) -> dict[str, tuple[Cells, str]]:
        """Return the columns that label the whole recording, each with its cells there and its table's name."""
        columns = {name: ([cell], "the table of recordings") for name, cell in (self.listed or {}).items()}
        for name, cells, table in bids_columns(file, self._subject()) if (file := self._file()) else ():
            columns.setdefault(name, (cells, table))
        return columns

    def read(self) -> Recording:
        """Read the recording, and put the labels among its events."""
        if self.level == "recording" or (self.participant and not self._labels_trials()):
            if self.needs_labels and not self.participant:
                raise UnknownTargetError(self._unknown_target([]))
            recording = Source.read(replace(self, events="none"))
            labels = self._label_columns("recording", list(self.participant or [None]))
            return replace(recording, events=Events.create([0], [0], ["recording"], labels))
        recording = self._read_with_metadata()
        events, level = recording.events, "trial" if self.level == "auto" else self.level
        cells: Cells = list(events.labels)
        if (target_cells := self._target_cells(recording)) is not None:
            cells = target_cells
        elif column_name(self.target or "") == SPEECH and self.level != "trial":
            level, cells = "frame", [SILENCE if label.lower() in _SILENCES else SPEECH for label in events.labels]
        elif self.target and self.needs_labels:
            raise UnknownTargetError(self._unknown_target([name for name in events.columns if " " not in name]))
        kept = EPOCH_START, EPOCH_SAMPLE, SAMPLE_WEIGHT
        places = {name: events.columns[name] for name in kept if name in events.columns}
        return replace(recording, events=replace(events, columns=places | self._label_columns(level, cells)))

    def _target_cells(self, recording: Recording) -> Cells | None:
        """Return the target's column among a recording's events, if they have it."""
        events = recording.events
        if not self.target or (column := find_column(self.target, events.columns)) is None:
            return None
        table = Table(self.name, events.columns, [*range(1, len(events) + 1)], {}, "\t")
        return without_missing(events.columns[column]) if recording.epoched else plain_cells(table, column)

    def _labels_trials(self) -> bool:
        """Say whether a target that is a column of `participants.tsv` is one of the trials too, and means those."""
        try:
            with warnings.catch_warnings(action="ignore"):
                recording = self._read_with_metadata()
        except InputError:  # labels of recordings need no events
            return False
        distinct = set(self._target_cells(recording) or ()) - {None}
        if len(distinct) == 1 and self.participant[0] not in (None, *distinct):
            raise InputError(
                f"The target {self.target!r} is a column of the recordings and of the trials of {self.name}, and the "
                "two differ. Choose with the setting level: level=trial or level=recording."
            )
        return bool(distinct) and distinct != set(self.participant)

    def _read_with_metadata(self) -> Recording:
        """Give epochs an event at their start, with their metadata as its columns."""
        uses_own_events = self.events is None or (isinstance(self.events, str) and self.events in OWN_EVENTS)
        if not uses_own_events or not isinstance(epochs := self.open(), mne.BaseEpochs):
            return Source.read(self)
        epochs = epochs if epochs.preload else epochs.copy().load_data()
        count, names = len(epochs), {code: name for name, code in epochs.event_id.items()}
        columns: dict[str, Cells] = {}
        if epochs.metadata is not None:
            headers = list(map(str, epochs.metadata.columns))
            keys = column_keys(headers, list(map(column_name, headers)), ())
            for key, (_, cells) in zip(keys, epochs.metadata.items(), strict=True):
                columns[key] = [as_label(x) or None for x in cells.astype(object).where(cells.notna())]
        columns |= {EPOCH_START: [str(epochs.tmin)] * count, EPOCH_SAMPLE: list(map(str, epochs.events[:, 0]))}
        starts, seconds = np.arange(count), len(epochs.times) / epochs.info["sfreq"]
        conditions = [names[code] for code in epochs.events[:, 2]]
        events = Events.create(starts * seconds, np.full(count, seconds), conditions, columns)
        return replace(Source.read(replace(self, data=epochs, events=events, subject=self._subject())), name=self.name)

    def _label_columns(self, level: str, cells: Cells) -> dict[str, Cells]:
        """Rename the labels by `classes`. One that is left out on purpose becomes empty, unlike a missing one."""
        if self.classes is None:
            return {level: cells}
        joined = self.classes if isinstance(self.classes, Mapping) else {name: [name] for name in self.classes}
        names = {label: name for name, labels in joined.items() for label in labels}

        def rename(cell: str) -> str:
            selecting = {names[cell]} if cell in names else {name for key, name in names.items() if selects(key, cell)}
            if len(selecting) > 1:
                raise InputError(
                    f"classes puts {cell!r} into {listing(sorted(selecting))} at once. Name it in full in one of them."
                )
            return next(iter(selecting), names.get(ANY_OTHER, ""))

        renamed = {cell: rename(cell) for cell in dict.fromkeys(cells) if cell}
        return {level: [cell and renamed[cell] for cell in cells], GIVEN_LABEL: cells}

    def _subject(self) -> str | None:
        return self.subject_name or (None if (file := self._file()) is None else subject_in_path(file))

    def _file(self) -> Path | None:
        """Return the recording's path, or that from which a `Raw` or an `Epochs` was read."""
        path = self.path or next(iter(getattr(self.data, "filenames", ())), getattr(self.data, "filename", None))
        return Path(path) if isinstance(path, str | Path) else None

    def _unknown_target(self, columns: list[str]) -> str:
        whole = {} if self.level in ("trial", "frame") else self.recording_columns()
        if self.target and (known := [*columns, *whole]):
            return str(unknown_name("target", self.target, known, f"Name a column that {self.name} has."))
        if self.level == "recording":
            return (
                f"Labels of recordings need a target that is a column of {PARTICIPANTS}, which lies in a folder above "
                f"{self.name}. Add that table, with a column participant_id, or a table of recordings with a column "
                "file; and pass --set target=COLUMN."
            )
        return (
            f"The target is {listing([self.target])}, but {self.name} has no table of events, no metadata and no "
            f"{PARTICIPANTS} above it. Add one, or leave target out to classify the events' conditions."
        )


def check_target(source: LabelledSource) -> None:
    """Refuse a misspelt target once, where reading all recordings would report it for each."""
    if (source.target or source.level == "recording") and not source.participant:
        with warnings.catch_warnings(action="ignore"):
            try:
                source.read()
            except UnknownTargetError:
                raise
            except InputError:
                return  # it is reported with those of the other recordings


def selects(key: str, label: str) -> bool:
    """Say whether an entry of `classes` selects a label. As in MNE, `left` selects `auditory/left`."""
    return set(key.split("/")) <= set(label.split("/"))
