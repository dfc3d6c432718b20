"""The base of the linear decoders. Each reads one kind of signal, and training finds out which kinds the data has."""

from collections.abc import Sequence
from typing import ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers import initialization as init

from meg_transformers.models.classifier.ridge import Solutions, ridge

_SOLVED_WEIGHT = 0.3


class Decoder(nn.Module):
    """Features that need no labels, and a read-out that is solved in closed form.

    Attributes:
        weight: The read-out, `(outputs, ...)`, in units of `gain`, so that one learning rate suits it and a network.
        alignment_shape: That of a subject's whitening, `(bands, components, components)`, if it can take one.
        alignment_shrinkage: The least shrinkage of that whitening, as for `whitener`.
        has_fixed_regressors: Whether `regressors` is the same whatever the labels, so that read-outs can be averaged.
    """

    gain: Tensor
    alignment_shape: tuple[int, ...] = ()
    alignment_shrinkage: ClassVar[float] = 0.005
    has_fixed_regressors: ClassVar[bool] = True

    def __init__(self, outputs: int, *shape: int) -> None:
        super().__init__()
        self.weight, self.bias = nn.Parameter(torch.zeros(outputs, *shape)), nn.Parameter(torch.zeros(outputs))
        self.register_buffer("gain", torch.ones(()))

    def reset(self) -> None:
        """Start from small random weights, and from filters that change nothing."""
        init.normal_(self.weight, std=0.1 * self.weight[0].numel() ** -0.5)
        init.zeros_(self.bias)
        for buffer in self.buffers():
            init.copy_(buffer, torch.eye(*buffer.shape[-2:]).expand_as(buffer) if buffer.ndim > 1 else torch.ones(()))

    def fit_whitener(self, values: Tensor) -> None:
        """Fit the filters to examples `(examples, rows, time)`, without their labels."""

    def project(self, values: Tensor) -> list[Tensor]:
        """Return what a subject's whitening acts on: `(examples, components, samples)` for each band."""
        return []

    def features(self, values: Tensor, whitening: Tensor | None = None) -> Tensor:
        """Describe examples `(examples, rows, time)` as `(examples, ...)`, or for frames `(examples, time, ...)`.

        `whitening` is that of their subject.
        """
        raise NotImplementedError

    def regressors(self, features: Tensor) -> Tensor:
        """Return what the read-out weighs, `(items, n)`."""
        return features.flatten(1)

    def solve(self, features: Tensor, targets: Tensor, weights: Tensor, penalties: Sequence[float]) -> Solutions:
        """Return a read-out for each penalty, from items' `features`, `targets` `(items, outputs)` and `weights`."""
        return ridge(self.regressors(features), targets, weights, penalties)

    def set_read_out(self, coefficients: Tensor, bias: Tensor) -> None:
        """Take a solution."""
        self.gain.copy_(coefficients.square().mean().sqrt().clamp(min=1e-20) / _SOLVED_WEIGHT)
        self.weight.copy_(coefficients.view_as(self.weight) / self.gain)
        self.bias.copy_(bias)

    def read_out(self, features: Tensor) -> Tensor:
        """Return the scores `(items, outputs)`."""
        return F.linear(self.regressors(features), self.gain * self.weight.flatten(1), self.bias)

    def forward(self, values: Tensor) -> Tensor:
        """Return the scores `(examples, outputs)`, or for frames `(examples, time, outputs)`."""
        return self.read_out(self.features(values))
