"""The linear decoders of signals whose phase is locked to an event."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from meg_transformers.models.classifier.configuration_classifier import ClassifierConfig
from meg_transformers.models.classifier.cosines import cosine_range, cosines, from_cosines, to_cosines
from meg_transformers.models.classifier.decoders import Decoder
from meg_transformers.models.classifier.ridge import (
    Solutions,
    matched_filter,
    second_moments,
    symmetric_whitener,
    whitener,
)

_FRAME_COMPONENTS = 100
_FRAME_EDGE = 12.0  # Hz


class Waveform(Decoder):
    """A filter over rows and time: it reads responses whose phase is locked to the event."""

    spatial: Tensor | None
    temporal: Tensor | None
    alignment_shrinkage = 1.0

    def __init__(
        self, outputs: int, rows: int, kept: int, shrinkage: float = 1.0, whitens: bool = True, over_time: bool = True
    ) -> None:
        """Make a decoder of a window's `kept` slowest cosines. `shrinkage` is as for `whitener`."""
        super().__init__(outputs, rows, kept)
        self.shrinkage, self.alignment_shape = shrinkage, (1, rows, rows)
        self.register_buffer("spatial", torch.eye(rows) if whitens else None)
        self.register_buffer("temporal", torch.eye(kept) if whitens and over_time else None)

    def _slow(self, values: Tensor) -> Tensor:
        return from_cosines(to_cosines(values, 0, self.weight.shape[2]))

    def fit_whitener(self, values: Tensor) -> None:
        """Whiten across rows, and then across time."""
        assert self.spatial is not None
        slow = self._slow(values - values.mean(0))
        self.spatial.copy_(whitener(second_moments(slow), self.shrinkage))
        if self.temporal is not None:
            self.temporal.copy_(symmetric_whitener(second_moments((self.spatial @ slow).mT), 1.0))

    def project(self, values: Tensor) -> list[Tensor]:
        return [self._slow(values) if self.spatial is None else self.spatial @ self._slow(values)]

    def features(self, values: Tensor, whitening: Tensor | None = None) -> Tensor:
        (slow,) = self.project(values)
        slow = slow if whitening is None else whitening[0] @ slow
        return slow if self.temporal is None else slow @ self.temporal

    def solve(self, features: Tensor, targets: Tensor, weights: Tensor, penalties: Sequence[float]) -> Solutions:
        return matched_filter(features, targets, weights, penalties)


class SlidingWaveform(Decoder):
    """A filter over the leading components and over lags, which slides along the frames."""

    spatial: Tensor

    def __init__(self, outputs: int, rows: int, config: ClassifierConfig) -> None:
        length, count = 2 * config.context_length + 1, min(rows, _FRAME_COMPONENTS)
        super().__init__(outputs, count, cosine_range((0, _FRAME_EDGE), length, config.sfreq)[1])
        self.length = length
        self.register_buffer("spatial", torch.eye(count, rows))

    def fit_whitener(self, values: Tensor) -> None:
        """Whiten the leading components."""
        self.spatial.copy_(whitener(second_moments(values - values.mean((0, 2), keepdim=True)), 0.1, len(self.spatial)))

    def features(self, values: Tensor, whitening: Tensor | None = None) -> Tensor:
        windows = F.pad(self.spatial @ values, (self.length // 2,) * 2).unfold(2, self.length, 1)
        return windows.transpose(1, 2) @ cosines(self.length, 0, self.weight.shape[2], values)

    def forward(self, values: Tensor) -> Tensor:
        kernel = self.gain * self.weight @ cosines(self.length, 0, self.weight.shape[2], self.weight).T
        return F.conv1d(self.spatial @ values, kernel, self.bias, padding=self.length // 2).mT
