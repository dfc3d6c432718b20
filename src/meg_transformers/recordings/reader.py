"""The one reader: from whatever users bring to `Recording` objects."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import joblib
import mne
import numpy as np

from meg_transformers.errors import InputError, warn
from meg_transformers.recordings import bids, event_sources, files
from meg_transformers.recordings.events import Events
from meg_transformers.recordings.limits import MAX_CHANNELS, MAX_SECONDS, check_limit
from meg_transformers.recordings.names import guess_type
from meg_transformers.recordings.spans import as_spans, gaps, subtract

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
        epoched: Whether the spans are epochs, laid end to end.
    """

    raw: mne.io.BaseRaw
    name: str
    subject: str | None
    events: Events
    spans: np.ndarray
    line_freq: float | None
    epoched: bool = False

    @property
    def gaps(self) -> np.ndarray:
        """The stretches of bad data, in samples."""
        return gaps(self.spans, self.raw.n_times)


@dataclass(frozen=True, eq=False)
class Source:
    """One recording that has not been opened yet, with the options for reading it.

    Attributes:
        data: A path, an `mne.io.Raw`, an `mne.Epochs`, or an array `(channels, time)` in SI units.
        events: A table or `-eve.fif`, an MNE events array, `mne.Annotations`, `(onset, duration, condition)` tuples,
            or `"triggers"`, `"annotations"` or `"none"`. By default: an events file beside the recording, or else
            its triggers or its annotations, whichever are more.
        label_column: The column of an events table that names the condition.
        stim_channel: The channel that carries the triggers.
        subject: The subject's name. By default the NAME of `sub-NAME` in the path.
        line_freq: The mains frequency in Hz, for files that do not state it.
        allow_maxshield: Accept MaxShield data that MaxFilter has not processed.
        sfreq: An array's rate in Hz.
        channel_names: An array's channel names.
        channel_types: An array's MNE channel types. By default they follow from the names.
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

    @property
    def path(self) -> Path | None:
        """Where the recording lies, unless it is an object in memory."""
        return Path(self.data).expanduser() if isinstance(self.data, str | os.PathLike) else None

    @property
    def name(self) -> str:
        """What messages call the recording."""
        return self.path.name if self.path else f"the {type(self.data).__name__}"

    def stamp(self) -> str:
        """Hash the options, and each file's size and time or an object's content, so that any change shows."""
        options = dict(vars(self))
        read = []
        if self.path is not None:
            read += [self.path, *files.data_files(self.path), *bids.sidecars(self.path)]
            options["data"] = bids.subject_in_path(self.path)
        if isinstance(self.events, str | os.PathLike) and Path(self.events).expanduser().is_file():
            read.append(Path(options.pop("events")).expanduser())
        stats = [(str(file.resolve()), file.stat().st_size, file.stat().st_mtime_ns) for file in read if file.is_file()]
        return str(joblib.hash((repr(stats), options)))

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
        sfreq = opened.info["sfreq"]
        if isinstance(opened, mne.BaseEpochs):
            raw, spans, events = self._unroll(opened)
            marks = Events()
        else:
            raw, spans = opened, as_spans([(0, opened.n_times)])
            check_limit(raw.n_times / sfreq, MAX_SECONDS, "seconds", self.name)
            events, marks = self._read_events(raw)
        starts = np.rint(marks.onsets * sfreq).astype(np.int64)
        spans = subtract(spans, np.column_stack([starts, np.rint((marks.onsets + marks.durations) * sfreq)]))
        subject = self.subject if self.subject is not None else self.path and bids.subject_in_path(self.path)
        return Recording(
            raw=raw,
            name=self.name,
            subject=None if subject is None else str(subject),
            events=events.within(raw.n_times / sfreq, self.name),
            spans=spans,
            line_freq=raw.info["line_freq"] or self.line_freq,
            epoched=isinstance(opened, mne.BaseEpochs),
        )

    def open(self) -> mne.io.BaseRaw | mne.BaseEpochs:
        """Give the MNE object, which may be the caller's own."""
        if self.path is not None:
            opened = files.open_file(self.path)
            return bids.with_sidecars(opened, self.path) if isinstance(opened, mne.io.BaseRaw) else opened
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

    def _unroll(self, epochs: mne.BaseEpochs) -> tuple[mne.io.BaseRaw, np.ndarray, Events]:
        """Lay epochs end to end. Each is a span of its own, with its event at its time zero."""
        if not isinstance(self.events, Events | None) and not (
            isinstance(self.events, str) and self.events in OWN_EVENTS
        ):
            raise InputError(f"{self.name} holds epochs, which carry their own events. Leave out the events option.")
        epochs = epochs if epochs.preload else epochs.copy().load_data()  # loading drops bad epochs in place
        if not len(epochs):
            raise InputError(f"{self.name} holds no epochs. Check its rejection thresholds.")
        raw = mne.io.RawArray(np.concatenate(epochs.get_data(copy=False), axis=1), epochs.info, verbose="error")
        starts = np.arange(len(epochs)) * len(epochs.times)
        spans = as_spans(np.column_stack([starts, starts + len(epochs.times)]))
        if isinstance(self.events, Events) or self.events == "none":
            return raw, spans, self.events if isinstance(self.events, Events) else Events()
        if not epochs.tmin <= 0 <= epochs.tmax:
            warn(f"The epochs of {self.name} do not contain time zero, so each event is put at its epoch's start.")
        names = {code: name for name, code in epochs.event_id.items()}
        onsets = starts / raw.info["sfreq"] + (-epochs.tmin if epochs.tmin <= 0 <= epochs.tmax else 0)
        return raw, spans, Events.create(onsets, np.zeros(len(epochs)), [names[c] for c in epochs.events[:, 2]])

    def _read_events(self, raw: mne.io.BaseRaw) -> tuple[Events, Events]:
        """Give the conditions, and the marks of bad data."""
        noted = event_sources.from_annotations(raw.annotations, raw)
        marks, noted = noted.take(noted.are_marks()), noted.take(~noted.are_marks())
        given = self.events
        if given is None and self.stim_channel is None and self.path is not None:
            given = bids.find_events_file(self.path)
        if given is None:
            triggers = event_sources.from_triggers(raw, self.stim_channel)
            use_triggers = self.stim_channel is not None or len(triggers) > len(noted)
            if len(triggers) and len(noted) and len(triggers) != len(noted) and self.stim_channel is None:
                used, other = ("triggers", "annotations") if use_triggers else ("annotations", "triggers")
                warn(
                    f"{self.name} has {len(triggers)} triggers and {len(noted)} annotations. The conditions come "
                    f"from the {used}; for the others pass --events {other} (events={other!r})."
                )
            return (triggers if use_triggers else noted), marks
        if isinstance(given, str) and given in OWN_EVENTS:
            if given == "triggers":
                return event_sources.from_triggers(raw, self.stim_channel), marks
            return (noted if given == "annotations" else Events()), marks
        events = read_events(given, raw, raw.info["sfreq"], self.label_column)
        # In a column of words, "bad" and "edge" are words.
        marked = events.are_marks() & np.array([not (self.label_column and x.isalpha()) for x in events.labels], bool)
        more = events.take(marked)
        marks = Events.create(
            [*marks.onsets, *more.onsets], [*marks.durations, *more.durations], marks.labels + more.labels
        )
        return events.take(~marked), marks


def read_events(
    events: Any,
    raw: mne.io.BaseRaw | None,
    sfreq: float,
    label_column: str | None = None,
    stim_channel: str | None = None,
) -> Events:
    """Read events that were given apart from a recording.

    Args:
        events: As for `Source`, or the path of a recording whose events are wanted.
        raw: The recording that they belong to, if there is one.
        sfreq: The rate in Hz at which an MNE events array counts its samples.
        label_column: The column of a table that names the condition.
        stim_channel: The trigger channel of a recording whose events are wanted.
    """
    if isinstance(events, Events):
        return events
    if isinstance(events, mne.Annotations):
        return event_sources.from_annotations(events, raw)
    if isinstance(events, str | os.PathLike):
        path = Path(events).expanduser()
        if files.is_recording(path):
            return (
                Source(path, label_column=label_column, stim_channel=stim_channel, allow_maxshield=True).read().events
            )
        if files.is_events_table(path):
            return event_sources.from_table(path, label_column)
        try:
            events = mne.read_events(path, verbose="error")
        except Exception as error:
            raise InputError(f"Cannot read events from {path} ({error}). Check the path and the format.") from error
    if isinstance(events, np.ndarray) and events.dtype.kind in "iu":
        if raw is None:
            warn(f"MNE events count samples but do not state a rate. They are read at {sfreq:g} Hz, from sample 0.")
        return event_sources.from_array(events, sfreq, 0 if raw is None else raw.first_samp)
    if hasattr(events, "itertuples"):
        return event_sources.from_frame(events, label_column)
    if not hasattr(events, "__iter__"):
        raise InputError(f"Events are a path, an MNE events array, Annotations or a list of tuples, got {events!r}.")
    return event_sources.from_tuples(events)
