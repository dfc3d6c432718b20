"""The data on which a model is scored: recordings or a prepared data set, and what the model has not seen of them."""

import shutil
import weakref
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

import numpy as np

from meg_transformers.data.held_out import NOT_KNOWN, HeldOut, Status, find_held_out
from meg_transformers.data.pieces import numbered, whole_pieces
from meg_transformers.data.store import PreparedData, is_prepared
from meg_transformers.errors import InputError
from meg_transformers.hub.resources import resolve_data
from meg_transformers.models.feature_extraction import RecordingFeatureExtractor
from meg_transformers.progress import track
from meg_transformers.recordings.cache import preprocess_all
from meg_transformers.recordings.events import Events
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import as_spans, intersect, spread_evenly
from meg_transformers.storage.records import TrainingRecord


@dataclass(frozen=True, eq=False, kw_only=True)
class PreparedSignal(Signal):
    """Recording number `index` of a prepared data set. It holds no samples unless they have been decoded."""

    prepared: PreparedData
    index: int

    def stored(self, start: int, stop: int) -> dict[str, np.ndarray]:
        """Return the arrays that the set keeps for samples `[start, stop)`."""
        return self.prepared.read_any(self.index, start, stop)


class _Scratch:
    """Temporary folders that go with this object. `TemporaryDirectory` would warn when it goes that way."""

    def new_folder(self) -> Path:
        folder = Path(mkdtemp())
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        return folder


@dataclass
class EvaluationData:
    """Data, and the parts of it that a model has not seen.

    Attributes:
        extractor: The model's feature extractor.
        record: The model's record of its training.
        options: How recordings are read: arguments of `Source`.
        parts: One for each recording.
        status: What the scored parts are, as from `find_held_out`.
        note: A sentence that says so.
    """

    extractor: RecordingFeatureExtractor
    record: TrainingRecord
    options: Mapping[str, Any] = field(default_factory=dict)
    parts: list[HeldOut] = field(default_factory=list)
    status: Status = "unknown"
    note: str = ""
    _scratch: _Scratch = field(default_factory=_Scratch)  # holds the samples; copies share it

    @classmethod
    def find(
        cls, record: TrainingRecord, extractor: RecordingFeatureExtractor, data: object, options: Mapping[str, Any]
    ) -> "EvaluationData":
        """Read recordings, or one prepared data set, for the model of this record."""
        unseen = cls(extractor, record, options)
        unseen.parts, unseen.status, unseen.note = find_held_out(unseen.record, unseen.load(data, options))
        return unseen

    @classmethod
    def of_run(
        cls, data: PreparedData, extractor: RecordingFeatureExtractor, record: TrainingRecord
    ) -> "EvaluationData":
        """Return what a run has just held out of its data."""
        parts, status, note = find_held_out(record, prepared_signals(data))
        return cls(extractor, record, {}, parts, status, note)

    @property
    def prepared(self) -> PreparedData | None:
        """The prepared data set, if that is what was given."""
        return getattr(self.parts[0].signal, "prepared", None)

    @property
    def notes(self) -> list[str]:
        """What a reader must know of the data."""
        return [self.note] + ["The data is simulated."] * all(part.signal.synthetic for part in self.parts)

    @property
    def doubt(self) -> str:
        """Why the scores get no verdict, if they do not."""
        if self.status == "validation":
            return "validation split, not held out"
        return NOT_KNOWN if self.record.unrecorded else ""

    def scratch(self) -> Path:
        """Return an empty folder that lasts as long as this object and its copies."""
        return self._scratch.new_folder()

    def load(self, data: object, options: Mapping[str, Any]) -> Sequence[Signal]:
        """Bring recordings to the model's rate and channels, on disk; or describe those of one prepared data set."""
        extractor, items = self.extractor, resolve_data(data)
        if not any(map(is_prepared, items)):
            # A record without fingerprints knows pooled epochs only as a whole.
            apart = not self.record.seen or any(entry.fingerprint for entry in self.record.seen)
            sources = extractor.find(items, **options)
            signals = preprocess_all(sources, extractor.preprocessing, self.scratch(), by_subject=apart)
            # A subject that training held out is new on purpose.
            held_out = {entry.digest for entry in self.record.seen if not entry.spans["train"]}
            signals = [
                replace(each, new_subject=True) if each.subject and each.digest in held_out else each
                for each in signals
            ]
            return [extractor.align_for_scoring(signal) for signal in signals]
        prepared = PreparedData(next(filter(is_prepared, items)))
        if len(items) > 1 or not prepared.extractor.is_compatible_with(extractor, trained=True):
            raise InputError(
                "A prepared data set must stand alone, and be made for this model. Give the recordings instead."
            )
        prepared.check_reading()
        return prepared_signals(prepared)

    def stretches(self, length: int, most: int) -> Iterator[dict[str, np.ndarray]]:
        """Yield the model's inputs for up to `most` stretches of `length` samples, evenly spread."""
        spans, data = [part.scored for part in self.parts], self.prepared
        if data is not None:
            held_out = (as_spans(entry.spans[data.held_out]) for entry in data.recordings)
            spans = list(map(intersect, spans, held_out))
        if not (pieces := whole_pieces(numbered(spans), length)):
            raise InputError(
                f"No held-out stretch is as long as the model's window of {length / self.extractor.sampling_rate:g} s. "
                "Give longer recordings."
            )
        for index in track(spread_evenly(len(pieces), most), "Scoring"):
            recording, start, stop = pieces[index]
            signal = self.parts[recording].signal
            if data is None:
                yield self.extractor.window(signal, start, stop)
            else:
                yield data.read_with_sensors(data.held_out, recording, start, stop)


def prepared_signals(prepared: PreparedData) -> list[PreparedSignal]:
    """Describe the recordings of a prepared data set."""
    extractor = prepared.extractor
    return [
        PreparedSignal(
            name="the prepared data",
            subject=entry.subject,
            sensors=extractor.sensors,
            good=prepared.good(index),
            bad_stretches=prepared.bad_stretches[index],
            new_subject=entry.subject is not None,
            sfreq=extractor.sampling_rate,
            band=extractor.band,
            length=entry.length,
            spans=as_spans(sorted(span for spans in entry.spans.values() for span in spans)),
            events=Events(),
            digest=entry.digest,
            storage=np.zeros(0),
            sketch=prepared.sketches[index],
            synthetic=prepared.summary.synthetic,
            prepared=prepared,
            index=index,
        )
        for index, entry in enumerate(prepared.recordings)
    ]
