"""From recordings to tokens and back."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Self

import mne
import numpy as np
from torch import Tensor
from transformers import BatchFeature

from meg_transformers.errors import InputError
from meg_transformers.models.base import MEGConfig, MEGPreTrainedModel
from meg_transformers.models.batches import as_batch
from meg_transformers.models.feature_extraction import Chunk, RecordingFeatureExtractor, stack_examples, to_numpy
from meg_transformers.models.forecasting.conditioning import NO_COVARIATES, NO_VECTORS
from meg_transformers.models.forecasting.mulaw import mulaw_decode, mulaw_encode
from meg_transformers.models.forecasting.scales import fit_scales
from meg_transformers.recordings.artefacts import Artefact
from meg_transformers.recordings.building import make_raw
from meg_transformers.recordings.compatibility import (
    DEFAULT_SUBJECT,
    UNSEEN_SUBJECT,
    check_unit,
    find_subject,
    on_any_subset,
    on_sensors,
)
from meg_transformers.recordings.events import NO_STIMULUS, Events, natural_order
from meg_transformers.recordings.history import History
from meg_transformers.recordings.limits import MAX_CONDITIONS, check_limit
from meg_transformers.recordings.names import channel_rows
from meg_transformers.recordings.signal import NORMAL_IQR, Signal, shortest_epoch
from meg_transformers.recordings.spans import blocks, windows
from meg_transformers.recordings.stimuli import Covariates, Vectors

_CHUNK_LENGTH = 512


@dataclass(kw_only=True, eq=False, repr=False)
class ForecasterFeatureExtractor(RecordingFeatureExtractor):
    """Robust scaling and mu-law tokens, with the names of conditions and subjects.

    Each subject's channels are scaled to `z = (x - median) / IQR`. Then z is clipped, divided by the channel's peak
    and quantised. The arguments of `RecordingFeatureExtractor` set the preprocessing.

    Args:
        stimulus_duration: Seconds that a stimulus lasts where its event gives no duration.
        clip: The largest |z| that a token can stand for.
        vocab_size: The number of tokens.
    """

    model_input_names: ClassVar[list[str]] = ["input_ids", "condition_ids", "subject_ids"]
    # The fields to which fine-tuning appends.
    growing_fields: ClassVar[tuple[str, ...]] = ("condition_names", "subject_names", "median", "iqr")
    # Those that it may change in other ways.
    refitted_fields: ClassVar[tuple[str, ...]] = ()
    # Whether a stimulus ends a sample before the next, so that a repetition has an onset of its own.
    separates_stimuli: ClassVar[bool] = False

    stimulus_duration: float = 0.5
    clip: float = 4.0
    vocab_size: int = 256
    condition_names: list[str] = field(default_factory=lambda: [NO_STIMULUS])
    condition_durations: dict[str, float] | None = None  # each one's median in seconds, if any event gave one
    subject_names: list[str] = field(default_factory=list)
    median: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), np.float32))  # (subjects, channels), SI units
    iqr: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), np.float32))
    peak: np.ndarray = field(default_factory=lambda: np.zeros(0, np.float32))  # (channels,), z units

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.stimulus_duration > 0 and self.clip > 0 and 2 <= self.vocab_size <= 65536):
            raise InputError("stimulus_duration and clip must be above 0, and vocab_size from 2 to 65536.")

    def __call__(self, data: Any, return_tensors: str | None = None, **options: Any) -> BatchFeature:
        """Tokenise a recording. Epochs, or a list of equally long recordings, make a batch.

        Args:
            data: A `Raw`, an `Epochs`, an array or a path, or a list of them.
            return_tensors: `pt` for torch tensors; otherwise NumPy arrays.
            **options: How to read it: the arguments of `Source`, such as `events` and `subject`.

        Returns:
            `input_ids` `(batch, channels, time)`, `condition_ids` `(batch, time)` and `subject_ids` `(batch,)`. If
            channels had to be interpolated, `channel_mask` `(batch, channels)` is false for them.
        """
        _ = self.fitted_sensors
        rows, further = [], []
        for source in self.find(data, **options):
            signal = self.load(source)
            subject = self.subject_of(signal, given=source.subject is not None)
            tokens, conditions = self.encode(self.read_z(signal, subject, 0, signal.length)), self.timeline(signal)
            for start, stop in signal.examples():
                mask = self.token_mask(signal.good_in(start, stop))
                rows.append((tokens[:, start:stop], conditions[start:stop], subject, mask))
            further += [self.further_inputs(signal, *span) for span in signal.examples()]
        if len(lengths := {row[1].shape[0] for row in rows}) > 1:
            raise InputError(
                f"A batch needs one length, got {sorted(lengths)} samples. Pass the recordings one by one."
            )
        *inputs, mask = (np.stack(column) for column in zip(*rows, strict=True))
        inputs = [values if values.dtype.kind == "f" else values.astype(np.int64) for values in inputs]
        batch = dict(zip(self.model_input_names, inputs, strict=True)) | dict(stack_examples(further, None))
        return BatchFeature(batch if mask.all() else batch | {"channel_mask": mask}, tensor_type=return_tensors)

    def decode(
        self, input_ids: Any, condition_ids: Any = None, subject: str | None = None, new_subject: bool = False
    ) -> mne.io.RawArray:
        """Turn tokens `(channels, time)` into a recording in SI units, with sensor positions.

        Args:
            input_ids: One rollout, such as `model.generate(...)[0]`.
            condition_ids: `(time,)`. Each run of a condition becomes an annotation.
            subject: Whose scales to use. A model of several subjects needs it.
            new_subject: Use the scales of a subject that the model has not seen: the median of its own.
        """
        ids, conditions = (to_numpy(values) for values in (input_ids, condition_ids))
        ids = ids[0] if ids.ndim == 3 and len(ids) == 1 else ids
        rows = len(self.token_mask(np.ones(len(self.fitted_sensors), bool)))
        if ids.ndim != 2 or len(ids) != rows or not ids.size:
            raise InputError(f"decode needs ids of shape ({rows}, time), got {ids.shape}. From a batch, pass ids[0].")
        if ids.dtype.kind != "f" and not 0 <= ids.min() <= ids.max() < self.config_settings()["vocab_size"]:
            raise InputError(f"The ids run from {ids.min()} to {ids.max()}, beyond this extractor's vocabulary.")
        events = None
        if condition_ids is not None:
            events = Events.from_timeline(conditions.reshape(-1), self.condition_names, self.sampling_rate)
        subject_id = self.subject_id(subject, new_subject)
        info = self.generated_info(self.fitted_sensors, self.sampling_rate, subject_id)
        return make_raw(self.unscale(self.detokenize(ids), subject_id), info, events)

    def subject_id(self, name: str | None, new: bool = False) -> int:
        """Look a subject up. `None` stands for the only one. With `new`, an unknown one is `UNSEEN_SUBJECT`."""
        return find_subject(self.subject_names, name, new=new)

    def subject_of(self, signal: Signal, given: bool = False) -> int:
        """Return the id of a signal's subject, whose name the user has `given`, or else its path."""
        return find_subject(self.subject_names, signal.subject, new=signal.new_subject, from_path=not given)

    def training_subject_id(self, name: str | None) -> int:
        """Like `subject_id`, but a subject that the split holds out is `UNSEEN_SUBJECT`."""
        return self.subject_id(name) if name is None or name in self.subject_names else UNSEEN_SUBJECT

    def scored_subject_id(self, signal: Signal) -> int:
        """Like `subject_of`, but a model of one subject takes every recording as theirs."""
        return 0 if len(self.subject_names) == 1 else self.subject_of(signal)

    def with_durations(self, events: Events) -> Events:
        """Give each event that has no duration that of its condition in the training data."""
        learnt = self.condition_durations or {}
        usual = [learnt.get(label, self.stimulus_duration) for label in events.labels]
        return replace(events, durations=np.where(events.durations > 0, events.durations, usual))

    def condition_ids(self, events: Events, length: int) -> np.ndarray:
        """Return the condition id of each of `length` samples."""
        events = self.with_durations(events)
        timeline = events.timeline(self.condition_names, length, self.sampling_rate, self.stimulus_duration)
        if self.separates_stimuli:
            starts = events.to_samples(self.sampling_rate, 0)[0]
            timeline[np.setdiff1d(starts[(starts > 0) & (starts < length)] - 1, starts)] = 0
        return timeline

    def timeline(self, signal: Signal) -> np.ndarray:
        """Return each sample's condition id, `(time,)`. A stimulus ends with its epoch."""
        timeline = self.condition_ids(signal.events, signal.length)
        if signal.epoched and len(signal.events):
            onsets = signal.events.to_samples(signal.sfreq, self.stimulus_duration)[0]
            for (start, stop), onset in zip(signal.examples(), onsets, strict=False):
                timeline[start : min(onset, stop)] = 0
        return timeline

    def scales_of(self, subject: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a subject's medians and interquartile ranges, `(channels, 1)` in SI units."""
        return _of_subject(self.median, subject), _of_subject(self.iqr, subject)

    def scale(self, values: np.ndarray, subject: int) -> np.ndarray:
        """Turn SI units `(channels, time)` into z units."""
        median, iqr = self.scales_of(subject)
        return (values - median) / iqr

    def artefacts_of(self, subject: int) -> list[Artefact]:
        """Return a subject's blinks and heartbeats, if they are modelled apart from the rest of the signal."""
        return []

    def read_z(self, signal: Signal, subject: int, start: int, stop: int) -> np.ndarray:
        """Return samples `[start, stop)` of an aligned signal in z units, without the `artefacts_of` its subject."""
        values = signal.read(start, stop)
        for artefact in self.artefacts_of(subject):
            values -= artefact.around(signal, start, stop).values(start, start + values.shape[1])
        return self.scale(values, subject)

    def unscale(self, z: np.ndarray, subject: int) -> np.ndarray:
        """Turn z units `(channels, time)` into SI units."""
        median, iqr = self.scales_of(subject)
        return z * iqr + median

    def tokenize(self, z: np.ndarray) -> np.ndarray:
        """Turn z units `(channels, time)` into tokens."""
        return mulaw_encode(z / self.peak[:, None], self.vocab_size)

    def detokenize(self, ids: np.ndarray) -> np.ndarray:
        """Turn tokens into z units `(channels, time)`."""
        return mulaw_decode(np.arange(self.vocab_size), self.vocab_size)[ids] * self.peak[:, None]

    def model_input(self, z: np.ndarray) -> np.ndarray:
        """Return what the model is trained on and prompted with: for most models, the tokens."""
        return self.tokenize(z)

    def encode(self, z: np.ndarray) -> np.ndarray:
        """Return the `input_ids` of a call: the tokens, for every model that takes them."""
        return self.tokenize(z)

    def read_covariates(self, signal: Signal, start: int, stop: int) -> np.ndarray | None:
        """Return the model's `covariates` `(covariates, stop - start)`, if it takes any."""
        return None

    def further_inputs(self, signal: Signal, start: int, stop: int) -> dict[str, np.ndarray]:
        """Return those of the model's inputs, by name, that only some models take."""
        return {} if (values := self.read_covariates(signal, start, stop)) is None else {"covariates": values}

    def scale_covariates(self, given: Covariates | None) -> tuple[list[str], np.ndarray, np.ndarray] | None:
        """Return the names, the values `(covariates, time)` and the model's input for a rollout's covariates."""
        if given is not None:
            raise InputError(NO_COVARIATES)
        return None

    def with_condition_vectors(self, given: Vectors) -> tuple[Self, np.ndarray]:
        """Return an extractor that knows these conditions too, and the vectors `(conditions, size)` of all of them."""
        raise InputError(NO_VECTORS)

    def count_tokens(self, pieces: Iterable[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        """Count tokens `(rows, vocabulary)` over pairs of `model_input` and which channels are good."""
        rows = self.config_settings()["num_channels"]
        counts, offsets = np.zeros(rows * self.vocab_size, np.int64), self.vocab_size * np.arange(rows)[:, None]
        for ids, good in pieces:
            tokens = self.tokenize(ids) if ids.dtype.kind == "f" else ids
            counts += np.bincount((tokens + offsets)[self.token_mask(good)].ravel(), minlength=len(counts))
        return counts.reshape(rows, self.vocab_size)

    def check_input(self, signal: Signal) -> None:
        """Refuse a signal that is orders of magnitude off the data that its subject's scales were fitted on."""
        if len(self.subject_names):
            subject = self.subject_id(signal.subject, new=True)  # it is looked up where it matters
            check_unit(signal, self.scales_of(subject)[1][self._rows_of(signal), 0] / NORMAL_IQR)

    def _rows_of(self, signal: Signal) -> np.ndarray:
        return channel_rows(signal.sensors.names, self.channel_names)

    def fit_signals(self, signals: Sequence[Signal]) -> None:
        """Learn the channels, names and scales."""
        super().fit_signals(signals)
        self.condition_names, self.subject_names, self.histories = [NO_STIMULUS], [], None
        self.condition_durations = None
        self.median = self.iqr = np.zeros((0, len(self.fitted_sensors)), np.float32)
        peak = self._add(signals)
        self.peak = np.where(peak > 0, np.minimum(peak, self.clip), 1).astype(np.float32)

    def extend(self, signals: Sequence[Signal]) -> None:
        """Append new conditions and subjects. Known ones keep their ids and scales, and tokens keep their meaning."""
        self._add(signals)

    def _add(self, signals: Sequence[Signal]) -> np.ndarray:
        """Add new names and scales, and give each channel's largest |z| among the new subjects."""
        labels = {label for signal in signals for label in signal.events.labels}
        self.condition_names = self.condition_names + natural_order(labels - set(self.condition_names))
        check_limit(len(self.condition_names) - 1, MAX_CONDITIONS, "conditions", "The data")
        self._note_durations([signal.events for signal in signals])
        training: dict[str, list[Signal]] = {}
        align = on_any_subset if self._takes_subsets else on_sensors
        histories = {name: [self.history_of(index)] for index, name in enumerate(self.subject_names)}
        for signal in signals:
            name = signal.subject or (
                self.subject_names[self.subject_id(None)] if self.subject_names else DEFAULT_SUBJECT
            )
            if len(signal.spans):
                histories.setdefault(name, []).append(signal.history)
                if name not in self.subject_names:
                    training.setdefault(name, []).append(align(signal, self.fitted_sensors))
        names = natural_order(training)
        median, iqr, peak = fit_scales([training[name] for name in names], self.fitted_sensors, self.iqr)
        shared = [History.shared_by(histories[name], f"subject {name}") for name in (*self.subject_names, *names)]
        self.histories = shared if any(shared) else None
        self.subject_names = self.subject_names + names
        self.median, self.iqr = np.vstack([self.median, median]), np.vstack([self.iqr, iqr])
        return peak

    def _note_durations(self, events: Sequence[Events]) -> None:
        durations: dict[str, list[float]] = {}
        for each in events:
            for label, duration in zip(each.labels, each.durations.tolist(), strict=True):
                durations.setdefault(label, []).extend([duration] if duration else [])
        if self.condition_durations or any(each.durations.any() for each in events):
            medians = {
                label: round(float(np.median(durations[label] or self.stimulus_duration)), 4)
                for label in natural_order(durations)
            }
            self.condition_durations = medians | (self.condition_durations or {})

    def align_for_scoring(self, signal: Signal) -> Signal:
        """Interpolate what is missing, since a rollout's prompt needs every channel."""
        return self.conform(signal, "interpolate")

    def encode_signal(self, signal: Signal) -> Iterator[Chunk]:
        """Yield the tokens and conditions of the signal's spans."""
        subject, timeline = self.training_subject_id(signal.subject), self.timeline(signal)
        for start, stop in blocks(signal.spans, _CHUNK_LENGTH):
            arrays = self.stored_arrays(self.read_z(signal, subject, start, stop))
            conditions = timeline[start:stop].astype(np.min_scalar_type(len(self.condition_names)))
            yield start, stop, arrays | {"condition_ids": conditions} | self.further_inputs(signal, start, stop)

    def examples(self, signal: Signal, config: MEGConfig) -> Iterator[Mapping[str, Any]]:
        """Yield windows that overlap by the model's context, so that each sample is scored once."""
        subject, timeline = self.subject_of(signal), self.timeline(signal)
        epoch = shortest_epoch([signal]) or 0
        length = epoch if config.shortest_context < epoch < config.window_length else config.window_length
        for start, stop in windows(signal.spans, length, config.scored_length):
            ids = dict.fromkeys(("input_ids", "labels"), self.model_input(self.read_z(signal, subject, start, stop)))
            given = {"condition_ids": timeline[start:stop], "subject_ids": subject}
            given |= self.further_inputs(signal, start, stop)
            yield {**ids, **given, "channel_mask": self.token_mask(signal.good_in(start, stop))}

    def state_samples(self, config: MEGConfig) -> tuple[int, int, int]:
        """Return a state for each sample, and a row for each second."""
        return 1, config.scored_length, round(self.sampling_rate)

    def inputs(self, signal: Signal, values: np.ndarray) -> dict[str, np.ndarray]:
        """Return the ids and the subject, without any stimulus; and for a subset of the channels, which they are."""
        subject, rows = self.scored_subject_id(signal), self._rows_of(signal)
        whole = np.zeros((len(self.fitted_sensors), values.shape[1]), values.dtype)
        whole[rows] = values
        ids = self.model_input(self.scale(whole, subject))
        inputs = {
            "input_ids": ids if ids.dtype.kind == "f" else ids.astype(np.int32),
            "subject_ids": np.array([subject]),
        }
        return (
            inputs
            if len(rows) == len(whole)
            else inputs | {"input_ids": inputs["input_ids"][rows], "channel_ids": rows}
        )

    def hidden_states(self, model: MEGPreTrainedModel, signal: Signal, start: int, stop: int) -> tuple[Tensor, ...]:
        """Return states that have seen their context, mirrored where there is none, and no stimulus."""
        lead = model.config.context_length - 1
        begin = max(start - lead, signal.spans[:, 0][signal.spans[:, 0] <= start].max(initial=0))
        rows = np.flatnonzero(signal.good | (not self._takes_subsets))
        values = np.pad(signal.read(begin, stop)[rows], ((0, 0), (lead - start + begin, 0)), "reflect")
        batch = as_batch(self.inputs(signal.take(rows), values), model)
        if not (states := model(**batch, output_hidden_states=True, return_dict=True).hidden_states):
            raise InputError(f"A {type(model).__name__} has no network, and so gives no features.")
        # A channel that was left out repeats another's states, which `token_mask` then hides.
        order = slice(None) if len(rows) == len(signal.good) else np.cumsum(signal.good) - 1
        return tuple(layer[:, :, start - stop :][:, order] for layer in states)

    def stored_arrays(self, z: np.ndarray) -> dict[str, np.ndarray]:
        """Return what a prepared data set keeps of z `(channels, time)`."""
        return {"input_ids": self.model_input(z)}

    def is_compatible_with(self, wanted: RecordingFeatureExtractor, trained: bool) -> bool:
        """Say whether prepared data suits a preset, or is what `extend` made of a trained model's extractor."""
        if type(self) is not type(wanted) or not trained:
            return type(self) is type(wanted)
        growing = self.growing_fields
        ours, theirs = self.to_dict(), wanted.to_dict()
        fixed = {entry.name for entry in fields(self)} - {*growing, *self.cleaning_settings, "histories"}
        fixed -= {"condition_durations", *self.refitted_fields}
        return all(ours.get(name) == theirs.get(name) for name in fixed) and all(
            np.array_equal(getattr(self, name)[: len(getattr(wanted, name))], getattr(wanted, name)) for name in growing
        )

    def config_settings(self) -> dict[str, Any]:
        """Return the sizes of the model's tables."""
        return {
            "num_channels": len(self.fitted_sensors),
            "num_conditions": len(self.condition_names),
            "num_subjects": len(self.subject_names),
            "vocab_size": self.vocab_size,
        }


def _of_subject(table: np.ndarray, subject: int) -> np.ndarray:
    return (np.median(table, axis=0) if subject == UNSEEN_SUBJECT else table[subject])[:, None]
