"""The one reader: from whatever users bring to `Recording` objects."""

import os
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import mne
import numpy as np

from meg_transformers.errors import InputError, warn
from meg_transformers.recordings import annotations, bids, epochs, event_sources, files, formats, seams
from meg_transformers.recordings.bad_data import ALL_CHANNELS, as_stretches
from meg_transformers.recordings.building import is_generated
from meg_transformers.recordings.events import Events
from meg_transformers.recordings.limits import MAX_CHANNELS, MAX_SECONDS, check_limit
from meg_transformers.recordings.marks import marked_stretches
from meg_transformers.recordings.names import guess_type
from meg_transformers.recordings.spans import as_spans, gaps, subtract
from meg_transformers.recordings.speech import read_events_table
from meg_transformers.recordings.subjects import subject_column, subject_in_path, subject_names
from meg_transformers.recordings.triggers import DoubtfulTriggersError, from_triggers
from meg_transformers.settings import MainsFrequency, checked
from meg_transformers.storage.migrations import source_stamp

OWN_EVENTS = ("triggers", "annotations", "none")


@dataclass(frozen=True, eq=False)
class Recording:
    """A recording as it was acquired.

    Attributes:
        raw: The samples, often still on disk. It may be the caller's own object: copy it before changing it.
        name: The file's name, for messages.
        subject: The subject's name, if the path or the user gave one.
        events: The conditions, without marks of bad data.
        spans: The usable stretches in samples, `(n, 2)`: bad data is left out, and seams and epochs divide them.
        line_freq: The mains frequency in Hz, if known.
        epoch_length: The samples in each epoch, if it is epochs that are laid end to end.
        epoch_zero: The sample of an epoch at its time zero.
        origins: Where epochs overlap, the second of the acquisition at which each lies. `None` if nobody can tell.
        bad_stretches: Where single channels are bad, as rows of `(channel, start, stop)`.
        new_subject: Whether the user says that a model need not know the subject.
    """

    raw: mne.io.BaseRaw
    name: str
    subject: str | None
    events: Events
    spans: np.ndarray
    line_freq: float | None
    epoch_length: int | None = None
    epoch_zero: int = 0
    origins: np.ndarray | None = field(default_factory=lambda: np.zeros(0))
    bad_stretches: np.ndarray = field(default_factory=as_stretches)
    new_subject: bool = False

    @property
    def epoched(self) -> bool:
        """Whether it is epochs."""
        return self.epoch_length is not None

    @property
    def gaps(self) -> np.ndarray:
        """The stretches of bad data, in samples."""
        return gaps(self.spans, self.raw.n_times)


@dataclass(frozen=True, eq=False)
class Source:
    """One recording that has not been opened yet, with the options for reading it.

    Attributes:
        data: A path, an `mne.io.Raw`, an `mne.Epochs`, or an array `(channels, time)` in SI units.
        events: A table, a `-eve.fif` or a file of annotations; an MNE events array, `mne.Annotations`, a DataFrame or
            `(onset, duration, condition)` tuples; or `"triggers"`, `"annotations"` or `"none"`. By default: an events
            file beside the recording, or else its triggers or its annotations, whichever are more.
        label_column: The column of an events table that names the condition.
        stim_channel: The channel that carries the triggers.
        subject: The subject's name. By default the NAME of `sub-NAME` in the path.
        line_freq: The mains frequency in Hz, for files that do not state it.
        allow_maxshield: Accept MaxShield data that MaxFilter has not processed.
        sfreq: An array's rate in Hz.
        channel_names: An array's channel names.
        channel_types: An array's MNE channel types. By default they follow from the names.
        trigger_mask: The bits of the trigger channel that count, as `mask` in `mne.find_events`: 255 keeps lines 1-8.
        new_subject: Let a model of several subjects take one that it has not seen, as the average of its own.
        folder_subject: The subject whose folder a search has found it in.
        listed: Its labels in a table of recordings, by column.

    Example:
        ```python
        source = meg_transformers.Source(raw, events=[(1.0, 0.5, "face")], subject="01")
        print(source.read().events.counts())
        ```
    """

    data: Any
    events: Any = None
    label_column: str | None = None
    stim_channel: str | None = None
    subject: str | None = None
    line_freq: float | None = None
    allow_maxshield: bool = False
    sfreq: float | None = None
    channel_names: Sequence[str] | None = None
    channel_types: Sequence[str] | str | None = None
    trigger_mask: int | None = None
    new_subject: bool = False
    folder_subject: str | None = None
    listed: Mapping[str, str | None] | None = None

    def __post_init__(self) -> None:
        if self.line_freq is not None:
            checked("line_freq", self.line_freq, MainsFrequency)

    @property
    def path(self) -> Path | None:
        """Where the recording lies, unless it is an object in memory."""
        return Path(self.data).expanduser() if isinstance(self.data, str | os.PathLike) else None

    @property
    def name(self) -> str:
        """What messages call the recording."""
        return self.path.name if self.path else f"the {type(self.data).__name__}"

    @property
    def subject_name(self) -> str | None:
        """The subject, as the user or else the path names them."""
        if self.subject is not None:
            return str(self.subject)
        return (subject_in_path(self.path) if self.path else None) or self.folder_subject

    def stamp(self) -> str:
        """Hash the options, and each file's size and time or an object's content, so that any change shows."""
        # The path settles the first, and the label that is used of the second is an option of its own.
        options: dict[str, Any] = vars(self) | {"folder_subject": None, "listed": None}
        read = []
        if self.path is not None:
            read += [self.path, *files.data_files(self.path), *bids.sidecars(self.path)]
            options["data"] = subject_in_path(self.path)
        if isinstance(self.events, str | os.PathLike) and Path(self.events).expanduser().is_file():
            read.append(Path(options.pop("events")).expanduser())
        stats = [(str(file.resolve()), file.stat().st_size, file.stat().st_mtime_ns) for file in read if file.is_file()]
        return source_stamp(repr(stats), options)

    def read(self) -> Recording:
        """Open the recording and read its events. The samples stay on disk where the format allows."""
        opened = self.open()
        if opened.info.get("maxshield") and not self.allow_maxshield:
            raise InputError(
                f"{self.name} was recorded with MaxShield (internal active shielding) and has not been through "
                "MaxFilter, so its signals are distorted. Run mne.preprocessing.maxwell_filter first, or accept it "
                "with --allow-maxshield (allow_maxshield=True)."
            )
        check_limit(len(opened.ch_names), MAX_CHANNELS, "channels", self.name)
        first = {"item": slice(1)} if isinstance(opened, mne.BaseEpochs) else {"stop": 1}
        if opened.preload and len(opened) and np.iscomplexobj(opened.get_data(**first)):
            raise InputError(f"{self.name} holds complex numbers. Give the recording as it was before apply_hilbert.")
        sfreq = opened.info["sfreq"]
        origins: np.ndarray | None = np.zeros(0)
        marked = as_stretches()
        if isinstance(opened, mne.BaseEpochs):
            loaded, events = self._read_epochs(opened)
            (raw, spans), origins = epochs.unroll(loaded), epochs.overlapping_origins(loaded)
        else:
            check_limit(opened.n_times / sfreq, MAX_SECONDS, "seconds", self.name)
            raw = formats.with_one_rate(opened)
            breaks = seams.find_seams(raw, self.name)
            spans = subtract(as_spans([(0, raw.n_times)]), np.column_stack([breaks, breaks]))
            noted = annotations.from_annotations(raw.annotations, raw, self.name)
            events = self._read_events(raw, noted)
            marked = np.vstack(
                [marked_stretches(x, raw.ch_names, sfreq) for x in (noted, events, self._marks_beside())]
            )
            spans = subtract(spans, marked[marked[:, 0] == ALL_CHANNELS, 1:])
            events = events.take(~events.are_marks())
        return Recording(
            raw=raw,
            name=self.name,
            subject=self.subject_name,
            events=events.within(raw.n_times / sfreq, self.name),
            spans=spans,
            line_freq=raw.info["line_freq"] or self.line_freq,
            epoch_length=len(opened.times) if isinstance(opened, mne.BaseEpochs) else None,
            epoch_zero=round(-opened.tmin * sfreq) if isinstance(opened, mne.BaseEpochs) else 0,
            origins=origins,
            bad_stretches=as_stretches(marked[marked[:, 0] != ALL_CHANNELS]),
            new_subject=self.new_subject,
        )

    def open(self) -> mne.io.BaseRaw | mne.BaseEpochs:
        """Return the MNE object, which may be the caller's own."""
        if self.path is not None:
            opened = formats.open_file(self.path)
            if isinstance(opened, mne.io.BaseRaw):
                seams.annotate_file(opened, self.path)
            bids.apply_sidecars(opened, self.path)
            return opened
        if isinstance(self.data, mne.io.BaseRaw | mne.BaseEpochs):
            return self.data
        if not isinstance(self.data, np.ndarray):
            raise InputError(
                f"A recording is a path, a Raw, an Epochs or a NumPy array, got {type(self.data).__name__}."
            )
        if self.sfreq is None or self.channel_names is None:
            raise InputError("An array needs its rate and channel names: pass sfreq= (Hz) and channel_names=.")
        names = list(self.channel_names)
        if self.data.ndim not in (2, 3) or self.data.shape[-2] != len(names) or not self.data.size:
            raise InputError(
                f"With {len(names)} channel names the array needs shape ({len(names)}, time) or "
                f"(epochs, {len(names)}, time), got {self.data.shape}. If time comes first, pass array.T."
            )
        check_limit(len(names), MAX_CHANNELS, "channels", self.name)
        info = mne.create_info(names, self.sfreq, self.channel_types or [guess_type(name) for name in names])
        return (mne.io.RawArray if self.data.ndim == 2 else mne.EpochsArray)(self.data, info, verbose="error")

    def epochs(self) -> mne.BaseEpochs:
        """Return the epochs that are read: without those that MNE drops when it loads them."""
        if not isinstance(opened := self.open(), mne.BaseEpochs):
            raise InputError(f"{self.name} is continuous. Cut it with mne.Epochs first.")
        return opened if opened.preload else opened.copy().drop_bad(verbose="error")

    def epoch_subjects(self) -> np.ndarray | None:
        """Return the subject of each epoch that is read, if only their metadata names it."""
        if self.subject_name is not None or (self.path and not files.may_be_epochs(self.path)):
            return None
        try:
            opened = self.open() if self.path else self.data
        except InputError:  # reading reports it
            return None
        if not isinstance(opened, mne.BaseEpochs) or (column := subject_column(opened.metadata)) is None:
            return None
        return subject_names(self.epochs().metadata[column], self.name)

    def by_subject(self) -> list[Self]:
        """Return a source for each of the `epoch_subjects`, or else this one."""
        if (subjects := self.epoch_subjects()) is None:
            return [self]
        if len(names := np.unique(subjects).tolist()) == 1:
            return [replace(self, subject=names[0])]
        epochs = self.epochs()
        return [replace(self, data=epochs[subjects == name], subject=name) for name in names]

    def epoch_numbers(self, count: int) -> np.ndarray:
        """Return the row in the caller's `epochs.events` of each of the `count` epochs that are read."""
        if not isinstance(self.data, mne.BaseEpochs) or len(self.data.events) == count:
            return np.arange(count)
        return np.flatnonzero(np.isin(self.data.selection, self.epochs().selection))

    def _read_epochs(self, opened: mne.BaseEpochs) -> tuple[mne.BaseEpochs, Events]:
        """Return the epochs with their samples loaded, and their conditions."""
        if not isinstance(self.events, Events | None) and not (
            isinstance(self.events, str) and self.events in OWN_EVENTS
        ):
            raise InputError(f"{self.name} holds epochs, which carry their own events. Leave out the events option.")
        loaded = opened if opened.preload else opened.copy().load_data()  # loading drops bad epochs in place
        if not len(loaded):
            raise InputError(f"{self.name} holds no epochs. Check its rejection thresholds.")
        if isinstance(self.events, Events):
            return loaded, self.events
        return loaded, Events() if self.events == "none" else epochs.events_of(loaded, self.name)

    @property
    def _asks_for_triggers(self) -> bool:
        return self.stim_channel is not None or self.trigger_mask is not None

    def _read_events(self, raw: mne.io.BaseRaw, noted: Events) -> Events:
        """Return the conditions, with any marks among them. `noted` are the recording's annotations."""
        given = self.events
        if given is None and self._asks_for_triggers:
            given = "triggers"
        if given is None and self.path is not None:
            given = bids.find_events_file(self.path)
        if given is None and is_generated(raw):
            return noted  # its stimulus channel only repeats them
        if given is None:
            count = int((~noted.are_marks()).sum())
            try:
                triggers = from_triggers(raw, None)
            except DoubtfulTriggersError as error:  # nobody has asked for them, and the samples are sound
                warn(f"No trigger of {self.name} is read. {error}")
                return noted
            if len(triggers) and count and len(triggers) != count:
                used, other = ("triggers", "annotations") if len(triggers) > count else ("annotations", "triggers")
                warn(
                    f"{self.name} has {len(triggers)} triggers and {count} annotations. The conditions come "
                    f"from the {used}; for the others pass --events {other} (events={other!r})."
                )
            return triggers if len(triggers) > count else noted
        if isinstance(given, str) and given in OWN_EVENTS:
            if given == "triggers":
                return from_triggers(raw, self.stim_channel, self.trigger_mask)
            return noted if given == "annotations" else Events()
        return read_events(given, raw, raw.info["sfreq"], self.label_column, own_marks=noted.marks)

    def _marks_beside(self) -> Events:
        """Return the marks in a BIDS table that is not the source of the conditions.

        The data is broken all the same.
        """
        table = bids.find_sidecar(self.path, "events.tsv") if self.path else None
        if table is None or (self.events is None and not self._asks_for_triggers):
            return Events()
        if isinstance(self.events, str | os.PathLike) and Path(self.events).expanduser().resolve() == table.resolve():
            return Events()
        with suppress(InputError):  # other events are how a user gets round a table that cannot be read
            return event_sources.marks_of_table(read_events_table(table))
        return Events()


def read_events(
    events: Any,
    raw: mne.io.BaseRaw | None,
    sfreq: float | None,
    label_column: str | None = None,
    stim_channel: str | None = None,
    trigger_mask: int | None = None,
    own_marks: Collection[str] = (),
) -> Events:
    """Read events that were given apart from a recording. Marks of bad data and seams stay among them.

    Args:
        events: As for `Source`; or a recording whose events are wanted, as a `Raw` or a path.
        raw: The recording that they belong to, if there is one.
        sfreq: The rate in Hz at which an MNE events array counts its samples, if that is known.
        label_column: The column of a table that names the condition.
        stim_channel: The trigger channel of a recording whose events are wanted.
        trigger_mask: The bits of that channel that count.
        own_marks: The labels with which `raw` itself marks bad data.
    """
    if isinstance(events, Events):
        return events
    if isinstance(events, mne.Annotations):
        return annotations.from_annotations(events, raw, "the events")
    if isinstance(events, str | os.PathLike):
        events = Path(events).expanduser()
    if isinstance(events, mne.io.BaseRaw) or (isinstance(events, Path) and files.is_recording(events)):
        source = Source(events, None, label_column, stim_channel, allow_maxshield=True, trigger_mask=trigger_mask)
        return _moved_to(source.read(), raw)
    if isinstance(events, Path):
        if annotations.is_annotation_file(events):
            return annotations.from_annotation_file(events, raw)
        if files.is_events_table(events):
            table = event_sources.from_table(read_events_table(events), label_column, own_marks)
            return annotations.on_their_samples(table, raw, events.name)
        try:
            events = mne.read_events(events, verbose="error")
        except Exception as error:
            raise InputError(f"Cannot read events from {events} ({error}). Check the path and the format.") from error
    if isinstance(events, np.ndarray) and events.dtype.kind in "iu":
        if sfreq is None:
            raise InputError(
                "MNE events count samples, and do not state their rate. Pass it as sfreq=, which counts them from "
                "sample 0; or give their recording as events, or a table of onsets in seconds."
            )
        return event_sources.from_array(events, sfreq, 0 if raw is None else raw.first_samp)
    if hasattr(events, "itertuples"):
        if annotations.is_annotation_frame(events, raw) and label_column in (None, "description"):
            return annotations.from_annotation_frame(events, raw)
        return event_sources.from_table(event_sources.frame_as_table(events), label_column, own_marks)
    if not hasattr(events, "__iter__"):
        raise InputError(f"Events are a path, an MNE events array, Annotations or a list of tuples, got {events!r}.")
    return event_sources.from_tuples(events, own_marks)


def _moved_to(other: Recording, raw: mne.io.BaseRaw | None) -> Events:
    """Count another recording's events from `raw`'s first sample, if the two are parts of one acquisition."""
    if raw is None or not (shift := other.raw.first_time - raw.first_time):
        return other.events
    date, files_read = raw.info["meas_date"], set(filter(None, raw.filenames))
    if not ((date and date == other.raw.info["meas_date"]) or files_read & set(other.raw.filenames)):
        warn(f"The events of {other.name} count from its own first sample, which may not be this recording's.")
        return other.events
    return replace(other.events, onsets=other.events.onsets + shift)
