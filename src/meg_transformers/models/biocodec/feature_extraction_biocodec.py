"""From a recording to BioCodec's input."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from transformers import BatchFeature

from meg_transformers.errors import InputError
from meg_transformers.models.base import MEGConfig
from meg_transformers.models.biocodec.scaling import scale_segments
from meg_transformers.models.feature_extraction import Chunk, LowerEdge, Rate, RecordingFeatureExtractor, stack_examples
from meg_transformers.recordings.compatibility import check_si_units
from meg_transformers.recordings.finding import read_recording
from meg_transformers.recordings.preprocess import preprocess
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import blocks, windows
from meg_transformers.settings import Positive

_STORED_SAMPLES = 1500


@dataclass(kw_only=True, eq=False, repr=False)
class BioCodecFeatureExtractor(RecordingFeatureExtractor):
    """Filter, resample and scale a recording from any helmet. Nothing needs fitting.

    Args:
        segment_seconds: Each channel is scaled anew in segments of this length. For the other arguments see
            `RecordingFeatureExtractor`.
    """

    needs_every_type: ClassVar[bool] = False  # it takes any sensors

    sampling_rate: Rate = 50.0
    l_freq: LowerEdge = 0.1
    h_freq: Positive | None = 40.0
    notch: bool = False
    segment_seconds: Positive = 3.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.segment_samples < 4:
            raise InputError(f"segment_seconds must cover at least 4 samples, got {self.segment_seconds}.")

    @property
    def segment_samples(self) -> int:
        """The length of a segment."""
        return round(self.segment_seconds * self.sampling_rate)

    def __call__(self, data: Any, return_tensors: str | None = None, **options: Any) -> BatchFeature:
        """Return the model's inputs: one example for a continuous recording, or one for each epoch.

        Args:
            data: A `Raw`, an `Epochs`, an array or a path.
            return_tensors: `"pt"` for PyTorch; the default is NumPy.
            **options: How to read it: the arguments of `Source`.

        Returns:
            `input_values`, `(batch, channels, time)`, and whatever else the model takes.
        """
        signal = self.read(data, **{"events": "none"} | options)
        examples = [self.window(signal, start, stop) for start, stop in signal.examples()]
        return stack_examples(examples, return_tensors)

    def read(self, data: Any, **options: Any) -> Signal:
        """Preprocess one recording as in training: bad channels are zero, and none is interpolated."""
        return self.align_channels(preprocess(read_recording(self.find(data, **options)), self.preprocessing))

    def inputs(self, signal: Signal, values: np.ndarray) -> dict[str, np.ndarray]:
        """Return the model's inputs, without a batch axis, for `(channels, time)` values of `signal`."""
        return {"input_values": scale_segments(values, self.segment_samples)}

    def fit_signals(self, signals: Sequence[Signal]) -> None:
        """Learn nothing: one run may mix helmets."""

    def check_input(self, signal: Signal) -> None:
        """Refuse values so small that they count as flat. Scaling takes any other unit out."""
        check_si_units(signal, may_be_larger=True)

    def encode_signal(self, signal: Signal) -> Iterator[Chunk]:
        """Yield the scaled signal in pieces of whole segments."""
        for start, stop in blocks(
            signal.spans, math.ceil(_STORED_SAMPLES / self.segment_samples) * self.segment_samples
        ):
            yield start, stop, self._to_store(self.window(signal, start, stop))

    def examples(self, signal: Signal, config: MEGConfig) -> Iterator[Mapping[str, Any]]:
        """Yield segments of all channels."""
        return (self.window(signal, *window) for window in windows(signal.spans, self.segment_samples))

    def _to_store(self, inputs: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        # Half precision is far finer than the codec, for values within ±5.
        return inputs | {"input_values": inputs["input_values"].astype(np.float16)}

    def is_compatible_with(self, wanted: RecordingFeatureExtractor, trained: bool) -> bool:
        """Say whether data that this extractor prepared is what `wanted` would have prepared."""
        names = ("sampling_rate", "l_freq", "h_freq", "segment_seconds", "authors_preprocessing")
        same = all(getattr(self, name) == getattr(wanted, name, None) for name in names)
        return isinstance(self, type(wanted)) and (same or not trained)
