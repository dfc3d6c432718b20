"""The head that all backbones share, and the backbone that serves where none is pre-trained."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers.modeling_layers import GradientCheckpointingLayer

from meg_transformers.errors import InputError
from meg_transformers.models.classifier.configuration_classifier import ClassifierConfig
from meg_transformers.models.classifier.decoders import Decoder
from meg_transformers.models.classifier.waveforms import SlidingWaveform, Waveform

_POOLED_ROWS = 16
_ROW_FEATURES = 192


class _Layer(GradientCheckpointingLayer):
    def __init__(self, config: ClassifierConfig, dilation: int) -> None:
        super().__init__()
        width = config.hidden_size
        self.filter = nn.Conv1d(width, width, config.kernel_size, padding="same", dilation=dilation, groups=width)
        self.expand, self.mix = nn.Linear(width, 2 * width), nn.Linear(2 * width, width)
        self.dropout = nn.Dropout(config.hidden_dropout)

    def forward(self, hidden: Tensor) -> Tensor:
        return hidden + self.mix(self.dropout(F.gelu(self.expand(self.filter(hidden.mT).mT))))


class ConvBackbone(nn.Module):
    """Spatial filters on the whitened channels, then dilated convolutions. It has one row of hidden states."""

    whitener: Tensor

    def __init__(self, config: ClassifierConfig) -> None:
        super().__init__()
        self.register_buffer("whitener", torch.eye(config.num_channels))
        self.dropout = nn.Dropout(config.hidden_dropout)
        self.spatial = nn.Linear(config.num_channels, config.hidden_size)
        self.layers = nn.ModuleList(_Layer(config, 2**index) for index in range(config.num_hidden_layers))

    def forward(self, signal_values: Tensor) -> list[Tensor]:
        """Turn `(batch, channels, time)` into each layer's states `(batch, 1, time, hidden_size)`."""
        states = [self.spatial(self.dropout(self.whitener @ signal_values).mT)]
        for layer in self.layers:
            states.append(layer(states[-1]))
        return [hidden[:, None] for hidden in states]


class Head(nn.Module):
    """Narrow each hidden state to a few features, and read those out over rows and time with one linear filter."""

    def __init__(self, config: ClassifierConfig) -> None:
        super().__init__()
        self.level, self.state_length, self.rows = config.label_level, config.state_length, config.num_rows
        width, rows = config.state_size or config.hidden_size, config.num_rows or _POOLED_ROWS
        self.bins = 1 if self.level == "recording" else config.num_time_bins
        usual = max(8, _ROW_FEATURES // (rows if self.level == "frame" else self.bins))
        size = min(width, config.head_size or usual)
        self.attention = nn.Linear(width, rows, bias=False) if config.num_rows is None else None
        self.projection = nn.Linear(width, size)
        self.decoder: Decoder
        if self.level == "frame":
            self.decoder = SlidingWaveform(config.num_labels, rows * size, config)
        else:
            solved = config.backbone_config is not None and config.num_rows is not None
            self.decoder = Waveform(config.num_labels, rows, size * self.bins, whitens=solved)

    def narrow(self, states: Tensor, length: int, row_mask: Tensor | None = None) -> Tensor:
        """Turn `(batch, rows, time, width)` into what the decoder reads.

        That is `(batch, rows, features * bins)`, or for frames `(batch, rows * features, length)`.
        """
        if self.rows not in (None, states.shape[1]):
            raise InputError(
                f"The head reads {self.rows} rows, got {states.shape[1]}. Use the model's feature extractor."
            )
        features = self.projection(states)
        if self.attention is not None:
            scores = self.attention(states.mean(2))
            if row_mask is not None and row_mask.shape == scores.shape[:2]:
                scores = scores.masked_fill(~row_mask.bool()[..., None], -torch.inf)
            features = torch.einsum("brp,brtf->bptf", scores.softmax(1), features)
        count = features.shape[2]
        if self.level == "frame":
            index = (torch.arange(length, device=states.device) / self.state_length).long().clamp(max=count - 1)
            return features[:, :, index].mT.flatten(1, 2)
        # Each state counts in the bins that it overlaps. Unlike adaptive pooling, every device has this.
        edges = torch.arange(self.bins + 1, device=states.device) * count / self.bins
        shares = (edges[:, None] - torch.arange(count, device=states.device)).clamp(0, 1).diff(dim=0)
        return (features.mT @ (shares.T * self.bins / count).to(features.dtype)).flatten(2)

    def forward(self, states: Tensor, length: int, row_mask: Tensor | None = None) -> Tensor:
        """Return the scores `(batch, outputs)`, or for frames `(batch, length, outputs)`."""
        return self.decoder(self.narrow(states, length, row_mask))
