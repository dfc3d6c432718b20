"""What the classifier needs of a pre-trained network: its input for a window, and its hidden states for a batch."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import TypeVar

import mne
import numpy as np
from scipy.signal import resample_poly
from torch import Tensor

from meg_transformers.errors import InputError
from meg_transformers.models.base import MEGPreTrainedModel
from meg_transformers.models.feature_extraction import RecordingFeatureExtractor
from meg_transformers.recordings.filtering import LONGEST_MATRIX, rate_ratio
from meg_transformers.recordings.signal import Signal

Layer = TypeVar("Layer")


def backbone_of(model: MEGPreTrainedModel) -> MEGPreTrainedModel:
    """Return the part of a model that has hidden states, and refuse a model without any."""
    if (part := model.base_model).serves_as_backbone:
        return part
    raise InputError(
        f"A {type(model).__name__} has no hidden states to classify. Use MEG-XL, LaBraM or a forecaster's network."
    )


def backbone_inputs(extractor: RecordingFeatureExtractor, signal: Signal, values: np.ndarray) -> dict[str, np.ndarray]:
    """Return a backbone's inputs, without a batch axis, for `values` `(channels, time)` of a signal in SI units.

    The signal may have a higher rate and a wider band than the backbone's extractor, to which it is brought.
    """
    edge = extractor.band[1] if extractor.band[1] < min(signal.band[1], extractor.sampling_rate / 2) else None
    how = signal.sfreq, extractor.sampling_rate, edge
    length = values.shape[1]
    values = values @ _conversion(length, *how) if length <= LONGEST_MATRIX else _converted(values, *how)
    return extractor.inputs(replace(signal, new_subject=True), values)


def _converted(values: np.ndarray, sfreq: float, new_sfreq: float, h_freq: float | None) -> np.ndarray:
    """Low-pass and resample the last axis."""
    values = mne.filter.filter_data(values.astype(float), sfreq, None, h_freq, verbose="error")
    up, down = rate_ratio(new_sfreq, sfreq).as_integer_ratio()
    return resample_poly(values, up, down, axis=1, padtype="edge").astype(np.float32)


@lru_cache(maxsize=4)
def _conversion(length: int, sfreq: float, new_sfreq: float, h_freq: float | None) -> np.ndarray:
    return _converted(np.eye(length), sfreq, new_sfreq, h_freq)


def backbone_states(backbone: MEGPreTrainedModel, inputs: Mapping[str, Tensor]) -> list[Tensor]:
    """Return each layer's states `(batch, rows, time, width)`. The rows need not be the channels."""
    if (needed := backbone.main_input_name) not in inputs:
        raise InputError(f"A {type(backbone).__name__} needs {needed}. Take it from the model's feature extractor.")
    return backbone.window_states(inputs)


def pick_layer(states: Sequence[Layer], layer: int | None) -> Layer:
    """Return one layer's states, by default the last."""
    if layer is not None and not -len(states) <= layer < len(states):
        raise InputError(f"backbone_layer must be from 0 to {len(states) - 1}, or count back from -1; got {layer}.")
    return states[-1 if layer is None else layer]
