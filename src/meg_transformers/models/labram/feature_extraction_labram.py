"""From a recording to LaBraM's input."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
from torch import Tensor
from transformers import BatchFeature

from meg_transformers.errors import InputError
from meg_transformers.models.base import MEGConfig, MEGPreTrainedModel
from meg_transformers.models.batches import as_batch
from meg_transformers.models.feature_extraction import LowerEdge, Rate, RecordingFeatureExtractor
from meg_transformers.models.labram.electrodes import electrode_ids
from meg_transformers.recordings.compatibility import check_si_units, interpolator
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import blocks
from meg_transformers.settings import Positive

SAMPLING_RATE = 200.0
UNIT = 1e-4  # volts


@dataclass(kw_only=True, eq=False, repr=False)
class LaBraMFeatureExtractor(RecordingFeatureExtractor):
    """Filter, resample and cut the EEG of any cap. Nothing needs fitting.

    Args:
        window_seconds: The longest example, from 1 to 16 s. For the other arguments see `RecordingFeatureExtractor`.
    """

    model_input_names: ClassVar[list[str]] = ["input_values", "electrode_ids"]

    sampling_rate: Rate = SAMPLING_RATE
    l_freq: LowerEdge = 0.1
    h_freq: Positive | None = 75.0
    channel_type: str = "eeg"
    window_seconds: int = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        if {"misc", "seeg", "ecog"} & set(self.channel_type.split("+")):
            raise InputError(f"LaBraM needs a cap's electrodes, so channel_type is 'eeg'; got {self.channel_type!r}.")
        if self.window_seconds not in range(1, 17):
            raise InputError(f"window_seconds is a whole number from 1 to 16, got {self.window_seconds}.")

    def __call__(self, data: Any, return_tensors: str | None = None, **options: Any) -> BatchFeature:
        """Cut one recording into consecutive windows of whole seconds. What is left of a stretch or epoch is dropped.

        Bad electrodes and stretches are left out. Where no stretch fills `window_seconds`, the windows are shorter.

        Args:
            data: A `Raw`, an `Epochs`, an array or a path.
            return_tensors: `pt` for torch tensors; otherwise NumPy arrays.
            **options: How to read it: the arguments of `Source`.

        Returns:
            `input_values` `(windows, electrodes, time)` in units of 100 µV, and `electrode_ids`
            `(windows, electrodes)`.
        """
        signal = self.load(data, **{"events": "none"} | options)
        second = round(self.sampling_rate)
        size = min(self.window_seconds, np.diff(signal.spans).max() // second) * second
        if not size:
            raise InputError(f"LaBraM reads whole seconds, but {signal.name} has none. Use a longer stretch or epoch.")
        ids = electrode_ids(signal.sensors.pick(np.flatnonzero(signal.good)))
        windows = [signal.read(a, b)[signal.good] / UNIT for a, b in blocks(signal.spans, size) if b - a == size]
        inputs = {"input_values": np.stack(windows), "electrode_ids": np.tile(ids, (len(windows), 1))}
        return BatchFeature(inputs, tensor_type=return_tensors)

    def conform(self, signal: Signal, missing: Literal["interpolate", "mask"]) -> Signal:
        """Bring a signal to one set of electrodes. One that is bad for a part of the time is interpolated there."""
        return super().conform(signal, missing).filled_by(interpolator(signal.sensors))

    def check_input(self, signal: Signal) -> None:
        """LaBraM reads volts as they are."""
        check_si_units(signal)

    def state_samples(self, config: MEGConfig) -> tuple[int, int, int]:
        """Return a state for each second, and a pass and a row for each window."""
        return config.patch_size, self.window_seconds * config.patch_size, self.window_seconds * config.patch_size

    def inputs(self, signal: Signal, values: np.ndarray) -> dict[str, np.ndarray]:
        """Return the values in LaBraM's unit, and their electrodes."""
        return {"input_values": values / UNIT, "electrode_ids": electrode_ids(signal.sensors)}

    def hidden_states(self, model: MEGPreTrainedModel, signal: Signal, start: int, stop: int) -> tuple[Tensor, ...]:
        """Return states that no bad electrode has entered."""
        signal = signal.during(start, stop)
        ids = electrode_ids(signal.sensors.pick(np.flatnonzero(signal.good)))
        example = {"input_values": signal.read(start, stop)[signal.good] / UNIT, "electrode_ids": ids}
        return tuple(layer[:, np.cumsum(signal.good) - 1] for layer in model.window_states(as_batch(example, model)))
