"""From a recording and its words to the inputs of a word decoder."""

import copy
import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from transformers import BatchFeature

from meg_transformers.errors import InputError, warn
from meg_transformers.models.base import MEGConfig
from meg_transformers.models.feature_extraction import Chunk, RecordingFeatureExtractor, stack_examples
from meg_transformers.models.megxl.feature_extraction_megxl import MEGXLFeatureExtractor
from meg_transformers.models.megxl.modeling_words import NO_WORD
from meg_transformers.models.megxl.words import Words
from meg_transformers.recordings.compatibility import check_si_units, check_unit, typical_sizes
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import inside

_PICO = 1e12  # values in tesla would vanish in half precision


class WordFeatureExtractor(MEGXLFeatureExtractor):
    """What `MEGXLFeatureExtractor` gives when it has a `word_head`: it cuts out a window around each word."""

    saved_as = "MEGXLFeatureExtractor"

    def __call__(self, data: Any, return_tensors: str | None = None, **options: Any) -> BatchFeature:
        """Give the model's inputs. Each example is `words_per_input` windows.

        The last one starts with earlier words if too few are left; the pipeline keeps track of that.
        """
        signal = self.read(data, **options)
        groups = self.usable_words(signal).groups(self.words_per_input)
        return stack_examples([self.word_inputs(signal, group) for group, _ in groups], return_tensors)

    def words(self, signal: Signal) -> Words:
        """Give all words of a signal."""
        return Words.of(signal, self.word_lead_seconds, self.silence_labels, self.words_per_input, self.runs_by_text)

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
        """Give the model's inputs, without a batch axis, for one group of words.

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
        if self.word_head != "pooled":
            RecordingFeatureExtractor.fit_signals(self, signals)
        if self.window_scales:
            found = [typical_sizes(signal) for signal in signals]
            kinds = sorted({kind for sizes in found for kind in sizes})
            self.fitted_sizes = {kind: float(np.median([x[kind] for x in found if kind in x])) for kind in kinds}

    def check_input(self, signal: Signal) -> None:
        """The linear decoders read each window's size, so for them the unit matters."""
        if self.fitted_sizes and set(signal.sensors.types) <= set(self.fitted_sizes):
            check_unit(signal, np.array([self.fitted_sizes[kind] for kind in signal.sensors.types]))
        check_si_units(signal, may_be_larger=bool(self.fitted_sizes) or not self.window_scales)

    def encode_signal(self, signal: Signal) -> Iterator[Chunk]:
        """Yield the groups of the words whose windows start in the spans."""
        words = self.words(signal)
        for group, own in words[inside(words.starts, signal.spans)].groups(self.words_per_input):
            texts = np.frombuffer(json.dumps(group.texts.tolist()).encode(), np.uint8)
            labels = {"words": texts, "own": own, "starts": group.starts, "sentences": group.sentences}
            stop = int(group.starts[-1]) + self.segment_samples
            yield int(group.starts[own][0]), stop, self._to_store(self.word_inputs(signal, group)) | labels

    def examples(self, signal: Signal, config: MEGConfig) -> Iterator[Mapping[str, Any]]:
        """Yield groups of words. Those outside the model's vocabulary are context alone."""
        ids = {word: index for index, word in enumerate(config.vocabulary)}
        for group, own in self.usable_words(signal).groups(self.words_per_input):
            labels = np.where(own, [ids.get(word, NO_WORD) for word in group.texts], NO_WORD)
            yield self.word_inputs(signal, group) | {"labels": labels}

    def suits(self, wanted: RecordingFeatureExtractor, trained: bool) -> bool:
        """Let data with `window_scales` serve a model that does not use them."""
        if self.window_scales and isinstance(wanted, WordFeatureExtractor):
            wanted = copy.copy(wanted)
            wanted.window_scales = True
        return super().suits(wanted, trained)

    def config_settings(self) -> dict[str, Any]:
        """Give the word head's kind and sizes."""
        channels = {} if self.sensors is None else {"num_channels": len(self.sensors)}
        return {"word_head": self.word_head, "word_samples": self.segment_samples} | channels
