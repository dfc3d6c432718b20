"""From a recording to MEG-XL's inputs."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from transformers import BatchFeature

from meg_transformers.errors import InputError, listing, warn
from meg_transformers.models.biocodec.feature_extraction_biocodec import BioCodecFeatureExtractor
from meg_transformers.models.feature_extraction import Chunk, RecordingFeatureExtractor, stack_examples
from meg_transformers.models.megxl.geometry import sensor_features
from meg_transformers.models.megxl.words import Words, with_word_column
from meg_transformers.recordings.reader import Source
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import inside


@dataclass(kw_only=True, eq=False, repr=False)
class MEGXLFeatureExtractor(BioCodecFeatureExtractor):
    """Scale a recording as `BioCodecFeatureExtractor` does, describe its sensors, and cut out its words.

    Args:
        context_seconds: The length of an input in pre-training, and the most that is embedded at once.
        word_head: The model's word head, or `None` without one. All but `"pooled"` fix the channels when fitted.
        words_per_input: The windows that lie end to end in one input. Each is one segment long.
        word_lead_seconds: How long before its onset a word's window begins.
        silence_labels: Labels that are not words.
        padded_channels: For the authors' word heads: append zero channels up to this number, and attend to them.
    """

    model_input_names: ClassVar[list[str]] = [
        "input_values",
        "sensor_positions",
        "sensor_orientations",
        "sensor_types",
        "channel_mask",
    ]

    channel_type: str = "meg"
    context_seconds: float = 150.0
    word_head: str | None = None
    words_per_input: int = 50
    word_lead_seconds: float = 0.5
    silence_labels: list[str] = field(default_factory=lambda: ["sp", "silence"])
    padded_channels: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.channel_type not in ("meg", "mag", "grad"):
            raise InputError(
                f"MEG-XL reads MEG, from a helmet with sensor positions, so channel_type is 'meg', 'mag' or 'grad'; "
                f"got {self.channel_type!r}."
            )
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

    def __call__(self, data: Any, return_tensors: str | None = None, **options: Any) -> BatchFeature:
        """Give the model's inputs, `model_input_names`, as `BioCodecFeatureExtractor` does.

        For a word head, each example is `words_per_input` windows. The last one starts with earlier words if too
        few are left; the pipeline `meg-word-decoding` keeps track of that.
        """
        if self.word_head is None:
            return super().__call__(data, return_tensors, **options)
        signal = self.read(data, **options)
        groups = self.usable_words(signal).groups(self.words_per_input)
        return stack_examples([self.word_inputs(signal, group) for group, _ in groups], return_tensors)

    def find(self, data: Any, **options: Any) -> list[Source]:
        """List the recordings. A table's `word` column gives the labels, if it has one."""
        return [with_word_column(source) for source in super().find(data, **options)]

    def adapt(self, signal: Signal) -> Signal:
        """Bring a signal to the head's channels, if it has any, and say which channels are masked."""
        if self.sensors is None and not signal.good.all():
            bad = listing(np.array(signal.sensors.names)[~signal.good])
            warn(f"{signal.name}: the bad channels {bad} are masked, and left out of every loss.")
        signal = super().adapt(signal)
        sensor_features(signal.sensors, signal.name)  # fails here, before the long work
        return signal

    def inputs(self, signal: Signal, values: np.ndarray) -> dict[str, np.ndarray]:
        """Give the model's inputs, without a batch axis, for `(channels, time)` values of `signal`."""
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

    def words(self, signal: Signal) -> Words:
        """Give all words of a signal."""
        return Words.of(signal, self.word_lead_seconds, self.silence_labels, self.words_per_input)

    def usable_words(self, signal: Signal) -> Words:
        """Give the words whose windows hold good data throughout, and count the others."""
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
        """Give the model's inputs, without a batch axis, for one group of words."""
        windows = [signal.read(start, start + self.segment_samples) for start in group.starts]
        return self.inputs(signal, np.concatenate(windows, axis=1))

    def fit_signals(self, signals: Sequence[Signal]) -> None:
        """Fix the channels, if the word head reads them side by side."""
        if self.word_head not in (None, "pooled"):
            RecordingFeatureExtractor.fit_signals(self, signals)

    def encode_signal(self, signal: Signal) -> Iterator[Chunk]:
        """Yield the scaled signal; or for a word head, the groups of the words whose windows start in the spans."""
        if self.word_head is None:
            yield from super().encode_signal(signal)
            return
        words = self.words(signal)
        for group, own in words[inside(words.starts, signal.spans)].groups(self.words_per_input):
            texts = np.frombuffer(json.dumps(group.texts.tolist()).encode(), np.uint8)
            labels = {"words": texts, "own": own, "starts": group.starts, "sentences": group.sentences}
            stop = int(group.starts[-1]) + self.segment_samples
            yield int(group.starts[own][0]), stop, self._to_store(self.word_inputs(signal, group)) | labels

    def serves(self, wanted: RecordingFeatureExtractor, trained: bool) -> bool:
        """Say whether data that this extractor prepared suits a preset, or a `trained` model."""
        if not isinstance(wanted, MEGXLFeatureExtractor):
            return super().serves(wanted, trained)
        same_task = (self.word_head is None) == (wanted.word_head is None)
        return same_task and RecordingFeatureExtractor.serves(self, wanted, trained)

    def config_settings(self) -> dict[str, Any]:
        """Give the word head's kind and sizes."""
        if self.word_head is None:
            return {}
        channels = {} if self.sensors is None else {"num_channels": len(self.sensors)}
        return {"word_head": self.word_head, "word_samples": self.segment_samples} | channels
