"""Read a recording together with the labels of its trials, of its frames, or of itself."""

import warnings
from collections import Counter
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
from meg_transformers.recordings.subjects import subject_in_path
from meg_transformers.recordings.tables import NO_NUMBER, Table, column_keys, column_name, find_column, read_table

Level = Literal["trial", "recording", "frame"]
Cells = list[str | None]
LEVELS: tuple[Level, ...] = get_args(Level)
SPEECH, SILENCE = "speech", "silence"
# Columns of the events of epochs: an epoch's first second, counted from its event, and that event's sample.
EPOCH_START, EPOCH_SAMPLE = "epoch start", "epoch sample"
GIVEN_LABEL = "given label"  # the column of the labels before `classes` has renamed them
ANY_OTHER = "*"
_SYLLABLES = ("na", "Na")
_SILENCES = ("sp", "silence")
_PARTICIPANTS = "participants.tsv"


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
        participant: The recording's cell in `participants.tsv`, in a tuple; empty if that has no such column.
    """

    target: str | None = None
    level: Level | Literal["auto"] = "auto"
    classes: Sequence[str] | Mapping[str, Sequence[str]] | None = None
    needs_labels: bool = True
    participant: tuple[str | None, ...] = ()

    def with_participant(self) -> "LabelledSource":
        """Look the subject up now, so that a changed `participants.tsv` changes the source's stamp."""
        wanted = self.target and self.needs_labels and self.level in ("auto", "recording")
        table = self._participants() if wanted else None
        if table is None or (column := find_column(self.target or "", table.columns)) is None:
            return self
        names = [(name or "").removeprefix("sub-") for name in table.columns["participant_id"]]
        subject, cells = self._subject(), plain_cells(table, column)
        if subject and subject.isdigit() and not any(name[:-1].startswith("0") for name in names):
            subject = subject.lstrip("0") or "0"  # a spreadsheet saves 007 as 7
        if len(distinct := {cell for name, cell in zip(names, cells, strict=True) if name == subject}) > 1:
            raise InputError(f"{table.name} has rows that differ for sub-{subject}. Keep one row for each subject.")
        return replace(self, subject=self._subject(), participant=(next(iter(distinct), None),))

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
        places = {name: events.columns[name] for name in (EPOCH_START, EPOCH_SAMPLE) if name in events.columns}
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
                f"The target {self.target!r} is a column of {_PARTICIPANTS} and of the trials of {self.name}, and the "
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
        if self.subject is not None:
            return str(self.subject)
        return None if (file := self._file()) is None else subject_in_path(file)

    def _file(self) -> Path | None:
        """Return the recording's path, or that from which a `Raw` or an `Epochs` was read."""
        path = self.path or next(iter(getattr(self.data, "filenames", ())), getattr(self.data, "filename", None))
        return Path(path) if isinstance(path, str | Path) else None

    def _participants(self) -> Table | None:
        path = self._file()
        files = (folder / _PARTICIPANTS for folder in (path.absolute().parents if path else ()))
        file = next((file for file in files if file.is_file()), None)
        return None if file is None else read_table(file, "participant_id")

    def _unknown_target(self, columns: list[str]) -> str:
        table = None if self.level in ("trial", "frame") else self._participants()
        if self.target and (known := [*columns, *(table.columns if table else ())]):
            return str(unknown_name("target", self.target, known, f"Name a column that {self.name} has."))
        if self.level == "recording":
            return (
                f"Labels of recordings need a target that is a column of {_PARTICIPANTS}, which lies in a folder above "
                f"{self.name}. Add that table, with a column participant_id, and pass --set target=COLUMN."
            )
        return (
            f"The target is {listing([self.target])}, but {self.name} has no table of events, no metadata and no "
            f"{_PARTICIPANTS} above it. Add one, or leave target out to classify the events' conditions."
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


def without_missing(cells: Cells) -> Cells:
    """Put `None` for `n/a`, `NA` and `NaN`. Unless it stands among numbers, `na` is a syllable."""
    words = not any(cell[-1].isdigit() for cell in cells if cell) or any(
        cell[0].isalpha() and not NO_NUMBER.fullmatch(cell) for cell in cells if cell
    )
    return [
        cell if cell and (not NO_NUMBER.fullmatch(cell) or (words and cell in _SYLLABLES)) else None for cell in cells
    ]


def plain_cells(table: Table, column: str) -> Cells:
    """Return a column's text.

    If it holds only numbers, they are written one way: `23,5` as `23.5`, and `3.0` as `3`.
    """
    cells = without_missing(table.columns[column])
    try:
        numbers = table.numbers(column)
    except InputError:
        return cells
    values = {cell: x for cell, x in zip(cells, numbers.tolist(), strict=True) if cell and not np.isnan(x)}
    # Codes such as 1.1 and 1.10 stay apart. They are one number all the same.
    spellings = Counter(x for cell, x in values.items() if x % 1 and cell.replace(".", "", 1).isdigit())
    plain = {cell: f"{x:.12g}" for cell, x in values.items() if not cell.replace(".", "", spellings[x] > 1).isdigit()}
    return [cell and plain.get(cell, cell) for cell in cells]
