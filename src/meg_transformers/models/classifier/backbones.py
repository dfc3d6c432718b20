"""What the classifier needs of a pre-trained network: its input for a window, and its hidden states for a batch."""

from collections.abc import Mapping
from functools import lru_cache

import mne
import numpy as np
import torch
from scipy.signal import resample_poly
from torch import Tensor

from meg_transformers.errors import InputError
from meg_transformers.models.base import MEGPreTrainedModel
from meg_transformers.models.feature_extraction import RecordingFeatureExtractor
from meg_transformers.models.forecasting.feature_extraction import ForecasterFeatureExtractor
from meg_transformers.models.forecasting.modeling import Forecaster
from meg_transformers.models.labram import LaBraMFeatureExtractor, LaBraMModel
from meg_transformers.models.labram.electrodes import electrode_ids
from meg_transformers.models.labram.feature_extraction_labram import UNIT
from meg_transformers.models.megxl import MEGXLModel
from meg_transformers.recordings.filtering import rate_ratio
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
    values = values @ _conversion(values.shape[1], signal.sfreq, extractor.sampling_rate, edge)
    if isinstance(extractor, ForecasterFeatureExtractor):
        subject = extractor.scored_subject_id(signal.subject)
        ids = extractor.model_input(extractor.scale(values, subject))
        return {"input_ids": ids if ids.dtype.kind == "f" else ids.astype(np.int32), "subject_ids": np.array([subject])}
    if isinstance(extractor, LaBraMFeatureExtractor):
        return {"input_values": values / UNIT, "electrode_ids": electrode_ids(signal.sensors)}
    return extractor.inputs(signal, values)


@lru_cache(maxsize=4)
def _conversion(length: int, sfreq: float, new_sfreq: float, h_freq: float | None) -> np.ndarray:
    """Give the matrix `(length, new length)` that low-passes and resamples a window."""
    matrix = mne.filter.filter_data(np.eye(length), sfreq, None, h_freq, verbose="error")
    up, down = rate_ratio(new_sfreq, sfreq).as_integer_ratio()
    return resample_poly(matrix, up, down, axis=1, padtype="edge").astype(np.float32)


def backbone_states(backbone: MEGPreTrainedModel, inputs: Mapping[str, Tensor]) -> list[Tensor]:
    """Give each layer's states `(batch, rows, time, width)`. The rows need not be the channels."""
    if (needed := backbone.main_input_name) not in inputs:
        raise InputError(f"A {type(backbone).__name__} needs {needed}. Take it from the model's feature extractor.")
    if isinstance(backbone, Forecaster):
        return _forecaster_states(backbone, inputs["input_ids"], inputs.get("subject_ids"))
    if isinstance(backbone, LaBraMModel):
        values = inputs["input_values"]
        inputs = {**inputs, "input_values": _mirrored(values, 0, -values.shape[-1] % backbone.config.patch_size)}
    return list(backbone(**inputs, output_hidden_states=True, return_dict=True).hidden_states)


def _forecaster_states(model: Forecaster, input_ids: Tensor, subject_ids: Tensor | None) -> list[Tensor]:
    """Walk through a window of any length. The model is told of no stimulus, which would give the label away."""
    lead, step, length = model.config.context_length - 1, model.config.scored_length, input_ids.shape[-1]
    ids, passes = _mirrored(input_ids, lead, 0), []
    for start in range(0, length, step):
        keep = min(step, length - start)
        states: list[Tensor] = []
        model.backbone(*model.check_inputs(ids[..., start : start + lead + keep], None, subject_ids), keep, states)
        passes.append([layer[:, :, -keep:] for layer in states])
    return [torch.cat(layer, dim=2) for layer in zip(*passes, strict=True)]


def pick_layer(states: list[Tensor], layer: int | None) -> Tensor:
    """Give one layer's states, by default the last."""
    if layer is not None and not -len(states) <= layer < len(states):
        raise InputError(f"backbone_layer must be from 0 to {len(states) - 1}, or count back from -1; got {layer}.")
    return states[-1 if layer is None else layer]


def _mirrored(values: Tensor, before: int, after: int) -> Tensor:
    index = np.pad(np.arange(values.shape[-1]), (before, after), "reflect")
    return values[..., torch.as_tensor(index, device=values.device)]


@torch.no_grad()
def state_width(backbone: MEGPreTrainedModel, layer: int | None) -> int:
    """Give the width of the hidden states of a layer."""
    if not isinstance(backbone, Forecaster):
        return int(backbone.config.hidden_size)
    silence = torch.zeros(1, backbone.config.num_channels, 2, device=backbone.device)
    try:
        states = _forecaster_states(backbone, silence.long(), None)
    except InputError:  # a model of a density takes floats
        states = _forecaster_states(backbone, silence, None)
    return pick_layer(states, layer).shape[-1]
