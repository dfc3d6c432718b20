"""What the classifier needs of a pre-trained network: its input for a window, and its hidden states for a batch."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache

import mne
import numpy as np
import torch
from scipy.signal import resample_poly
from torch import Tensor

from meg_transformers.errors import InputError
from meg_transformers.models.base import MEGPreTrainedModel
from meg_transformers.models.feature_extraction import RecordingFeatureExtractor
from meg_transformers.models.forecasting.modeling import Forecaster
from meg_transformers.models.labram import LaBraMModel
from meg_transformers.models.megxl import MEGXLModel
from meg_transformers.recordings.filtering import LONGEST_MATRIX, rate_ratio
from meg_transformers.recordings.signal import Signal


def backbone_of(model: MEGPreTrainedModel) -> MEGPreTrainedModel:
    """Give the part of a model that has hidden states, and refuse a model without any."""
    if isinstance(part := model.base_model, Forecaster | MEGXLModel | LaBraMModel) and part.lora_targets():
        return part
    raise InputError(
        f"A {type(model).__name__} has no hidden states to classify. Use MEG-XL, LaBraM or a forecaster's network."
    )


def backbone_inputs(extractor: RecordingFeatureExtractor, signal: Signal, values: np.ndarray) -> dict[str, np.ndarray]:
    """Give a backbone's inputs, without a batch axis, for `values` `(channels, time)` of a signal in SI units.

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
    """Give each layer's states `(batch, rows, time, width)`. The rows need not be the channels."""
    if (needed := backbone.main_input_name) not in inputs:
        raise InputError(f"A {type(backbone).__name__} needs {needed}. Take it from the model's feature extractor.")
    return backbone.window_states(inputs)


def pick_layer(states: list[Tensor], layer: int | None) -> Tensor:
    """Give one layer's states, by default the last."""
    if layer is not None and not -len(states) <= layer < len(states):
        raise InputError(f"backbone_layer must be from 0 to {len(states) - 1}, or count back from -1; got {layer}.")
    return states[-1 if layer is None else layer]


@torch.no_grad()
def state_width(backbone: MEGPreTrainedModel, layer: int | None) -> int:
    """Give the width of the hidden states of a layer."""
    if not isinstance(backbone, Forecaster):
        return int(backbone.config.hidden_size)
    silence = torch.zeros(1, backbone.config.num_channels, 2, device=backbone.device)
    try:
        states = backbone.window_states({"input_ids": silence.long()})
    except InputError:  # a model of a density takes floats
        states = backbone.window_states({"input_ids": silence})
    return pick_layer(states, layer).shape[-1]
