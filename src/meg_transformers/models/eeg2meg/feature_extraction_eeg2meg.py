"""From recordings to the generator's standardised EEG and MEG, and back."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import mne
import numpy as np
from transformers import BatchFeature

from meg_transformers.errors import InputError
from meg_transformers.models.base import MEGConfig
from meg_transformers.models.feature_extraction import (
    Chunk,
    LowerEdge,
    Rate,
    RecordingFeatureExtractor,
    stack_examples,
    to_numpy,
)
from meg_transformers.recordings.building import make_raw
from meg_transformers.recordings.compatibility import check_unit
from meg_transformers.recordings.finding import read_recording
from meg_transformers.recordings.history import History
from meg_transformers.recordings.preprocess import preprocess
from meg_transformers.recordings.reader import Recording
from meg_transformers.recordings.sensors import Sensors
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import blocks, windows
from meg_transformers.settings import Positive

_STORED_SAMPLES = 400
_READ_SAMPLES = 6000


@dataclass(kw_only=True, eq=False, repr=False)
class EEG2MEGFeatureExtractor(RecordingFeatureExtractor):
    """Filters both signals alike, and standardises each channel. `fit` needs simultaneous EEG and MEG.

    Args:
        mean: Each channel's training mean in SI units, in the order of `channel_names`.
        std: Its standard deviation. For the other arguments see `RecordingFeatureExtractor`.
    """

    missing_channels: ClassVar[Literal["interpolate", "mask"]] = "interpolate"
    maps_any_system: ClassVar[bool] = True
    takes_any_rate: ClassVar[bool] = True

    sampling_rate: Rate = 200.0
    l_freq: LowerEdge = 0.5
    h_freq: Positive | None = 75.0
    channel_type: str = "meg+eeg"
    average_reference: bool = True
    mean: np.ndarray | None = None
    std: np.ndarray | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.channel_type != "meg+eeg":
            raise InputError(
                f"This model needs channel_type 'meg+eeg', got {self.channel_type!r}. It maps a cap to a helmet. To "
                "leave sensors out, name the others with the setting channels."
            )

    def __call__(self, data: Any, return_tensors: str | None = None, **options: Any) -> BatchFeature:
        """Return the input of `generate`: one example for a continuous recording, or one for each epoch.

        Args:
            data: A `Raw`, an `Epochs`, an array or a path. Only its EEG is read.
            return_tensors: `pt` for torch tensors; otherwise NumPy arrays.
            **options: How to read it: the arguments of `Source`.

        Returns:
            `input_values`, `(batch, electrodes, time)`.
        """
        signal = self.load_eeg(read_recording(data, **{"events": "none"} | options))
        return stack_examples([self.read(signal, *span) for span in signal.examples()], return_tensors)

    def decode(self, values: Any) -> mne.io.RawArray:
        """Turn one example of generated MEG, `(channels, time)`, into a `Raw` at the model's rate."""
        values = to_numpy(values)
        if values.ndim != 2 or len(values) != len(self.meg_sensors):
            raise InputError(f"decode takes one example, ({len(self.meg_sensors)}, time); got {values.shape}.")
        return make_raw(self.unscale(values), self.generated_info(self.meg_sensors, self.sampling_rate))

    @property
    def eeg_sensors(self) -> Sensors:
        """The electrodes that the model reads."""
        return self.fitted_sensors.pick(np.flatnonzero(~self.fitted_sensors.is_meg))

    @property
    def meg_sensors(self) -> Sensors:
        """The sensors that it generates."""
        return self.fitted_sensors.pick(np.flatnonzero(self.fitted_sensors.is_meg))

    def scales(self, kind: Literal["eeg", "meg"]) -> tuple[np.ndarray, np.ndarray]:
        """Return the means and deviations of the electrodes or of the MEG sensors, each `(channels, 1)`."""
        rows = self.fitted_sensors.is_meg == (kind == "meg")
        return np.asarray(self.mean)[rows, None], np.asarray(self.std)[rows, None]

    def unscale(self, values: np.ndarray, kind: Literal["eeg", "meg"] = "meg") -> np.ndarray:
        """Take standardised `(..., channels, time)` to SI units."""
        mean, std = self.scales(kind)
        return values * std + mean

    def load_eeg(self, recording: Recording) -> Signal:
        """Preprocess a recording's EEG alone, and bring it to the model's electrodes."""
        recording = replace(recording, line_freq=recording.line_freq or self.line_freq)
        return self.align_channels(preprocess(recording, replace(self.preprocessing, channel_type="eeg")))

    def read(self, signal: Signal, start: int, stop: int) -> dict[str, np.ndarray]:
        """Return an aligned signal's standardised EEG as `input_values`, and its MEG, if it has any, as `labels`."""
        values, is_meg = self._referenced(signal, start, stop), signal.sensors.is_meg
        mean, std = self.scales("eeg")
        arrays = {"input_values": (values[~is_meg] - mean) / std}
        if is_meg.any():
            mean, std = self.scales("meg")
            arrays["labels"] = (values[is_meg] - mean) / std
        return arrays

    def fit_signals(self, signals: Sequence[Signal]) -> None:
        """Learn the channels and their scales."""
        super().fit_signals(signals)
        if len(self.eeg_sensors) < 2 or not len(self.meg_sensors):
            raise InputError(
                f"Training needs EEG and MEG, but only {len(self.eeg_sensors)} electrodes and {len(self.meg_sensors)} "
                "MEG sensors are good. Check info['bads']."
            )
        used = [signal.history for signal in signals if len(signal.spans)]
        self.histories = [History.shared_by(used, "the training data")]
        self.mean = self.std = None
        count, total, squares = np.zeros((3, len(self.fitted_sensors)))
        for signal in map(self.align_channels, signals):
            for start, stop in blocks(signal.spans, _READ_SAMPLES):
                values = self._referenced(signal, start, stop).astype(np.float64)
                good = ~np.ma.getmaskarray(signal.read_marked(start, stop))
                count += good.sum(axis=1)
                total += (good * values).sum(axis=1)
                squares += (good * np.square(values)).sum(axis=1)
        std = np.sqrt(np.maximum(squares / count - (total / count) ** 2, 0))
        self.mean, self.std = (total / count).astype(np.float32), np.where(std > 0, std, 1).astype(np.float32)

    def input_sensors(self, signal: Signal) -> Sensors:
        """Return the model's channels, or its electrodes alone for a signal that has no MEG."""
        return self.fitted_sensors if signal.sensors.is_meg.any() else self.eeg_sensors

    def check_input(self, signal: Signal) -> None:
        """Refuse EEG or MEG in another unit than that of training."""
        if self.std is not None:
            check_unit(signal, self.std if signal.sensors.is_meg.any() else self.scales("eeg")[1][:, 0])

    def encode_signal(self, signal: Signal) -> Iterator[Chunk]:
        """Yield the standardised EEG and MEG in pieces."""
        for start, stop in blocks(signal.spans, _STORED_SAMPLES):
            yield start, stop, self.read(signal, start, stop)

    def examples(self, signal: Signal, config: MEGConfig) -> Iterator[Mapping[str, Any]]:
        """Yield windows of EEG with their MEG."""
        for window in windows(signal.spans, config.window_length):
            yield self.read(signal, *window) | {"channel_mask": signal.good_in(*window)[signal.sensors.is_meg]}

    def config_settings(self) -> dict[str, Any]:
        """Return the numbers of electrodes and sensors, and the rate."""
        sizes = {"num_electrodes": len(self.eeg_sensors), "num_channels": len(self.meg_sensors)}
        return sizes | {"sampling_rate": self.sampling_rate}

    def _referenced(self, signal: Signal, start: int, stop: int) -> np.ndarray:
        values = signal.read(start, stop)
        if self.average_reference:
            # Again, over the model's electrodes: a recording may have had more of them, or fewer.
            electrodes = ~signal.sensors.is_meg
            values[electrodes] -= values[electrodes].mean(axis=0)
        return values
