"""From a recording to MEG-XL's inputs."""

import copy
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, Self

import numpy as np
import torch
from torch import Tensor
from transformers import BatchFeature

from meg_transformers.errors import InputError, listing, warn
from meg_transformers.models.base import MEGConfig, MEGPreTrainedModel
from meg_transformers.models.batches import as_batch
from meg_transformers.models.biocodec.feature_extraction_biocodec import BioCodecFeatureExtractor
from meg_transformers.models.feature_extraction import Chunk, RecordingFeatureExtractor, stack_examples
from meg_transformers.models.megxl.geometry import placed_rows, sensor_features
from meg_transformers.models.megxl.masking import block_mask
from meg_transformers.models.megxl.modeling_words import NO_WORD
from meg_transformers.models.megxl.words import Words, with_word_column
from meg_transformers.recordings.channels import channel_type_of
from meg_transformers.recordings.compatibility import check_si_units, check_unit, typical_sizes
from meg_transformers.recordings.reader import Source
from meg_transformers.recordings.sensors import Sensors
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import inside, windows

_CODEC_INPUT = ("authors_preprocessing", "sampling_rate", "l_freq", "h_freq", "notch", "compensation_grade")

_PICO = 1e12  # values in tesla would vanish in half precision


@dataclass(kw_only=True, eq=False, repr=False)
class MEGXLFeatureExtractor(BioCodecFeatureExtractor):
    """Scale a recording as `BioCodecFeatureExtractor` does, and describe its sensors.

    Args:
        context_seconds: The length of an input in pre-training, and the most that is embedded at once.
        word_head: The model's word head, or `None` without one. With one, each example is a group of words.
            All but `"pooled"` fix the channels when fitted.
        words_per_input: The windows that lie end to end in one input. Each is one segment long.
        word_lead_seconds: How long before its onset a word's window begins.
        silence_labels: Labels that are not words.
        window_scales: Also give the size that scaling took out of each word's window, for the linear decoders.
        runs_by_text: Where no column names sentences, cut the runs that stand for them at places that the text
            decides, and not by count, so that subjects agree even if one lacks a word.
        padded_channels: For the authors' word heads: append zero channels up to this number, and attend to them.
    """

    model_input_names: ClassVar[list[str]] = [
        "input_values",
        "sensor_positions",
        "sensor_orientations",
        "sensor_types",
        "channel_mask",
    ]
    input_follows: ClassVar = {"pretrained": (*_CODEC_INPUT, "segment_seconds"), "codec": _CODEC_INPUT}
    cleaning_settings: ClassVar[tuple[str, ...]] = (*BioCodecFeatureExtractor.cleaning_settings, "channel_type")
    joins_events: ClassVar[bool] = False  # each word has a window of its own

    context_seconds: float = 150.0
    word_head: str | None = None
    words_per_input: int = 50
    word_lead_seconds: float = 0.5
    silence_labels: list[str] = field(default_factory=lambda: ["sp", "silence"])
    window_scales: bool | None = None
    runs_by_text: bool = False
    padded_channels: int | None = None
    fitted_sizes: dict[str, float] | None = None  # by channel type in SI units, if the model reads `window_scales`

    def __new__(cls, word_head: str | None = None, **settings: object) -> Self:
        """Return the subclass for words where there is a word head. Folders store both under this class's name."""
        return super().__new__(WordFeatureExtractor if word_head and cls is MEGXLFeatureExtractor else cls)  # type: ignore[arg-type]

    def __post_init__(self) -> None:
        super().__post_init__()
        if not set(self.channel_type.split("+")) <= {"auto", "meg", "mag", "grad", "eeg"}:
            raise InputError(
                "MEG-XL needs a helmet or a cap, so channel_type is 'auto', 'meg', 'mag', 'grad', "
                f"'eeg' or 'meg+eeg'; got {self.channel_type!r}."
            )
        self._narrower: str | None = None
        if self.context_seconds < self.segment_seconds:
            raise InputError(f"context_seconds must be at least {self.segment_seconds:g}, got {self.context_seconds}.")
        if self.words_per_input < 2:
            raise InputError(f"words_per_input must be at least 2, got {self.words_per_input}.")
        if not 0 <= self.word_lead_seconds < self.segment_seconds:
            raise InputError(f"word_lead_seconds must lie within a word's window of {self.segment_seconds:g} s.")

    @property
    def context_samples(self) -> int:
        """The length of the context, in whole segments."""
        return round(self.context_seconds / self.segment_seconds) * self.segment_samples

    def find(self, data: Any, **options: Any) -> list[Source]:
        """List the recordings. A table's `word` column gives the labels, if it has one."""
        return [with_word_column(source) for source in super().find(data, **options)]

    def fit_signals(self, signals: Sequence[Signal]) -> None:
        """Learn no channels, so that one run may mix helmets and caps; only whether the model is of MEG or of EEG."""
        kinds = {channel_type_of(signal.sensors.types) for signal in signals}
        if self.channel_type == "auto" and len(kinds) == 1:
            self.channel_type = kinds.pop()

    def also_for_eeg(self) -> Self:
        """Return an extractor with which a model of MEG is trained further on EEG too, if the data has some."""
        if self.channel_type != "meg":
            return self
        wider = replace(self, channel_type="auto")
        wider._narrower = self.channel_type
        return wider

    def extend(self, signals: Sequence[Signal]) -> None:
        """Stay with MEG if the new data has no EEG."""
        if self._narrower and not any(signal.sensors.is_eeg.any() for signal in signals):
            self.channel_type = self._narrower

    def conform(self, signal: Signal, missing: Literal["interpolate", "mask"]) -> Signal:
        return super().conform(_placed(signal), missing)

    def readable_sensors(self, available: Sensors) -> Sensors:
        return super().readable_sensors(available.pick(placed_rows(available)))

    def align_channels(self, signal: Signal) -> Signal:
        """Bring a signal to the head's channels, if it has any, and say which channels are masked."""
        if self.sensors is None and not signal.good.all():
            bad = listing(np.array(signal.sensors.names)[~signal.good])
            warn(f"{signal.name}: the bad channels {bad} are masked, and left out of every loss.")
        signal = super().align_channels(signal)
        sensor_features(signal.sensors, signal.name)  # fails here, before the long work
        return signal

    def inputs(self, signal: Signal, values: np.ndarray) -> dict[str, np.ndarray]:
        """Return the model's inputs, without a batch axis, for `(channels, time)` values of `signal`."""
        inputs = super().inputs(signal, values) | sensor_features(signal.sensors, signal.name)
        if self.padded_channels is None:
            return inputs | {"channel_mask": signal.good}
        if (extra := self.padded_channels - len(values)) < 0:
            raise InputError(
                f"{signal.name} has {len(values)} MEG channels, but this word head reads {self.padded_channels}. "
                "Use a recording from the helmet that it was trained on."
            )
        padded = {name: np.pad(value, [(0, extra)] + [(0, 0)] * (value.ndim - 1)) for name, value in inputs.items()}
        return padded | {"channel_mask": np.pad(signal.good, (0, extra), constant_values=True)}

    def examples(self, signal: Signal, config: MEGConfig) -> Iterator[Mapping[str, Any]]:
        """Yield contexts, which the model masks anew at each training step, and always alike in evaluation."""
        tokens, generator = -(-self.context_samples // config.hop_length), torch.Generator().manual_seed(0)
        for window in windows(signal.spans, self.context_samples):
            yield self.window(signal, *window) | {"eval_token_mask": block_mask(config, tokens, generator)}

    def state_samples(self, config: MEGConfig) -> tuple[int, int, int]:
        """Return a state for each code, a pass for each context, and a row for each segment."""
        hop = config.hop_length
        return hop, -(-self.context_samples // hop) * hop, self.segment_samples

    def hidden_states(self, model: MEGPreTrainedModel, signal: Signal, start: int, stop: int) -> tuple[Tensor, ...]:
        """Return the transformer's states, without those of padded channels."""
        inputs = as_batch(self.window(signal, start, stop), model)
        output = model.base_model(**inputs, output_hidden_states=True, return_dict=True)
        return tuple(layer[:, : len(signal.good)] for layer in (*output.hidden_states[:-1], output.last_hidden_state))

    def is_compatible_with(self, wanted: RecordingFeatureExtractor, trained: bool) -> bool:
        """Say whether data that this extractor prepared suits a preset, or a `trained` model."""
        if not isinstance(wanted, MEGXLFeatureExtractor):
            return super().is_compatible_with(wanted, trained)
        same_input = self.authors_preprocessing or not wanted.authors_preprocessing
        if wanted._narrower == self.channel_type:
            wanted = replace(wanted, channel_type=self.channel_type)
        return same_input and RecordingFeatureExtractor.is_compatible_with(self, wanted, trained)


class WordFeatureExtractor(MEGXLFeatureExtractor):
    """What `MEGXLFeatureExtractor` gives when it has a `word_head`: it cuts out a window around each word."""

    saved_as = "MEGXLFeatureExtractor"

    def __call__(self, data: Any, return_tensors: str | None = None, **options: Any) -> BatchFeature:
        """Return the model's inputs. Each example is `words_per_input` windows.

        The last one starts with earlier words if too few are left; the pipeline keeps track of that.
        """
        signal = self.read(data, **options)
        groups = self.usable_words(signal).groups(self.words_per_input)
        return stack_examples([self.word_inputs(signal, group) for group, _ in groups], return_tensors)

    def words(self, signal: Signal) -> Words:
        """Return all words of a signal."""
        return Words.of(signal, self.word_lead_seconds, self.silence_labels, self.words_per_input, self.runs_by_text)

    def usable_words(self, signal: Signal) -> Words:
        """Return the words whose windows hold good data throughout, and count the others."""
        words = self.words(signal)
        if not len(words):
            raise InputError(
                f"{signal.name} has no words. Give a table with the columns onset (seconds) and word: "
                "--events FILE (events=), or NAME_events.tsv beside NAME_raw.fif."
            )
        usable = inside(words.starts, signal.spans, self.segment_samples)
        window = f"{-self.word_lead_seconds:g} to {self.segment_seconds - self.word_lead_seconds:g} s from the onset"
        if not usable.any():
            raise InputError(
                f"No word's window ({window}) lies within the good data of {signal.name}, which lasts "
                f"{signal.length / signal.sfreq:g} s. Check that the events belong to it, and crop it less tightly."
            )
        if not usable.all():
            warn(
                f"{(~usable).sum()} of {len(words)} words are left out, because their windows ({window}) reach "
                f"outside {signal.name} or into bad data."
            )
        return words[usable]

    def word_inputs(self, signal: Signal, group: Words) -> dict[str, np.ndarray]:
        """Return the model's inputs, without a batch axis, for one group of words.

        `window_scales` is `(channels, words)`: each window's interquartile range, in pT or pT/m.
        """
        signal = signal.during(group.starts[0], group.starts[-1] + self.segment_samples)
        windows = [signal.read(start, start + self.segment_samples) for start in group.starts]
        inputs = self.inputs(signal, np.concatenate(windows, axis=1))
        if self.window_scales:
            low, high = np.percentile(windows, [25, 75], axis=-1)
            padding = [(0, len(inputs["input_values"]) - len(signal.good)), (0, 0)]
            inputs["window_scales"] = np.pad(_PICO * (high - low).T, padding).astype(np.float32)
        return inputs

    def fit_signals(self, signals: Sequence[Signal]) -> None:
        """Fix the channels, if the word head reads them side by side."""
        if self.word_head == "pooled":
            super().fit_signals(signals)
        else:
            RecordingFeatureExtractor.fit_signals(self, list(map(_placed, signals)))
        if self.window_scales:
            recording_sizes = [typical_sizes(signal) for signal in signals]
            kinds = sorted({kind for sizes in recording_sizes for kind in sizes})
            self.fitted_sizes = {
                kind: float(np.median([x[kind] for x in recording_sizes if kind in x])) for kind in kinds
            }

    def check_input(self, signal: Signal) -> None:
        """Refuse another unit than that of training, since the linear decoders read each window's size."""
        if self.fitted_sizes and set(signal.sensors.types) <= set(self.fitted_sizes):
            check_unit(signal, np.array([self.fitted_sizes[kind] for kind in signal.sensors.types]))
        check_si_units(signal, may_be_larger=bool(self.fitted_sizes) or not self.window_scales)

    def encode_signal(self, signal: Signal) -> Iterator[Chunk]:
        """Yield the groups of the words whose windows start in the spans."""
        words = self.words(signal)
        for group, counted in words[inside(words.starts, signal.spans)].groups(self.words_per_input):
            texts = np.frombuffer(json.dumps(group.texts.tolist()).encode(), np.uint8)
            labels = {"words": texts, "own": counted, "starts": group.starts, "sentences": group.sentences}
            stop = int(group.starts[-1]) + self.segment_samples
            yield int(group.starts[counted][0]), stop, self._to_store(self.word_inputs(signal, group)) | labels

    def examples(self, signal: Signal, config: MEGConfig) -> Iterator[Mapping[str, Any]]:
        """Yield groups of words. Those outside the model's vocabulary are context alone."""
        ids = {word: index for index, word in enumerate(config.vocabulary)}
        for group, counted in self.usable_words(signal).groups(self.words_per_input):
            labels = np.where(counted, [ids.get(word, NO_WORD) for word in group.texts], NO_WORD)
            yield self.word_inputs(signal, group) | {"labels": labels}

    def is_compatible_with(self, wanted: RecordingFeatureExtractor, trained: bool) -> bool:
        """Let data with `window_scales` serve a model that does not use them."""
        if self.window_scales and isinstance(wanted, WordFeatureExtractor):
            wanted = copy.copy(wanted)
            wanted.window_scales = True
        return super().is_compatible_with(wanted, trained)

    def config_settings(self) -> dict[str, Any]:
        """Return the word head's kind and sizes."""
        channels = {} if self.sensors is None else {"num_channels": len(self.sensors)}
        return {"word_head": self.word_head, "word_samples": self.segment_samples} | channels


def _placed(signal: Signal) -> Signal:
    rows = placed_rows(signal.sensors)
    return signal.take(rows) if len(rows) < len(signal.sensors) else signal
