"""One autoregressive model for each channel."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from scipy import fft
from torch import Tensor, nn
from transformers import initialization as init

from meg_transformers.errors import InputError
from meg_transformers.generation.state import GaussianState, RolloutOptions, RolloutState, last_steps
from meg_transformers.models.ar.configuration_ar import ARConfig
from meg_transformers.models.forecasting.modeling import Forecaster
from meg_transformers.models.forecasting.mulaw import mulaw_decode
from meg_transformers.models.forecasting.scoring import TokenStretch, within_two

_DIVERGED = 1e3  # in z units, where real data stays within tens


class ARModel(Forecaster):
    """`z[c, t] = bias[c] + Σ_k weight[c, k] · z[c, t - order + k] + noise`, fitted by least squares.

    `input_ids` may be tokens, or floats in z units; `generate` gives back the same kind. A rollout feeds back its
    unquantised values either way. The logits are the Gaussian's mass in each mu-law bin, so that the loss compares with
    the other forecasters'. For T samples they cover the last `T - order + 1` positions.
    """

    config: ARConfig
    config_class = ARConfig
    conditional = False
    default_top_p = 1.0
    residual_std: Tensor
    peak: Tensor

    def __init__(self, config: ARConfig) -> None:
        super().__init__(config)
        self.weight = nn.Parameter(torch.zeros(config.num_channels, config.order))
        self.bias = nn.Parameter(torch.zeros(config.num_channels))
        self.register_buffer("residual_std", torch.ones(config.num_channels))
        self.register_buffer("peak", torch.ones(config.num_channels))  # the z of the last token
        self.post_init()

    def _init_weights(self, module: nn.Module) -> None:
        super()._init_weights(module)
        for tensor, value in ((self.weight, 0), (self.bias, 0), (self.residual_std, 1), (self.peak, 1)):
            init.constant_(tensor, value)

    def _table(self, offset: float) -> Tensor:
        """Give the bins' middles (offset 0) or inner edges (offset 0.5), in units of the peak."""
        size = self.config.vocab_size
        return torch.from_numpy(mulaw_decode(np.arange(offset, size - offset), size)).float().to(self.device)

    def values(self, ids: Tensor, channels: Tensor) -> Tensor:
        """Give z units for either kind of input."""
        return ids if ids.is_floating_point() else self._table(0)[ids] * self.peak[channels][..., None]

    def target_tokens(self, ids: Tensor, channels: Tensor) -> Tensor:
        """Give tokens for either kind of input."""
        if not ids.is_floating_point():
            return ids.long()
        return torch.bucketize(ids / self.peak[channels][..., None], self._table(0.5), right=True)

    def check_tokens(self, ids: Tensor) -> Tensor:
        """Accept finite floats as well as tokens."""
        if ids.is_floating_point() and not ids.isfinite().all():
            raise InputError("The input holds NaN or infinity. Use the model's feature extractor, which repairs them.")
        return ids.float() if ids.is_floating_point() else super().check_tokens(ids)

    def predict(self, z: Tensor, channels: Tensor) -> Tensor:
        """Give the mean of the next sample after each of the last `time - order + 1` positions, in z units."""
        if z.shape[-1] < self.config.order:
            raise InputError(f"This AR model needs at least {self.config.order} samples, its order, got {z.shape[-1]}.")
        past = z.unfold(-1, self.config.order, 1)
        return (past @ self.weight[channels][..., None])[..., 0] + self.bias[channels][..., None]

    def position_logits(self, ids: Tensor, conditions: Tensor, subjects: Tensor, channels: Tensor, keep: int) -> Tensor:
        """Give log-probabilities at the last `keep` positions, or at all if it is 0."""
        mean = self.predict(self.values(ids, channels), channels)[..., -keep:, None]
        peak, std = (values[channels][..., None, None] for values in (self.peak, self.residual_std))
        below = torch.special.ndtr(((self._table(0.5) * peak - mean) / std).double())
        mass = torch.diff(below, prepend=torch.zeros_like(below[..., :1]), append=torch.ones_like(below[..., :1]))
        return mass.clamp(min=1e-12).log().float()

    def rank(self, logits: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """Give the bin of the prediction, which is the median, and whether each target is within two of it."""
        best = (logits.exp().cumsum(-1) < 0.5).sum(-1)
        return best, within_two(best, targets, logits.shape[-1])

    @torch.no_grad()
    def fit_directly(self, extractor: Any, stretches: Iterable[TokenStretch]) -> bool:
        """Solve each channel's ridge regression in float64. Channels that the data lacks keep their weights."""
        order = self.config.order
        moments = np.zeros((self.config.num_channels, order + 2, order + 2))
        for stretch in stretches:
            _add_moments(moments, stretch.input_ids.astype(np.float64) * stretch.good[:, None], stretch.good)
        inputs = [*range(order), order + 1]  # the past, and the constant
        self.peak.copy_(torch.from_numpy(extractor.peak))
        for channel in np.flatnonzero(moments[:, -1, -1]).tolist():
            gram, cross = moments[channel][np.ix_(inputs, inputs)], moments[channel, inputs, order]
            if (rows := gram[-1, -1]) <= 2 * order:
                raise InputError(
                    f"An order of {order} needs more than {rows:.0f} training samples. Lower it: --set order=16."
                )
            solution = np.linalg.solve(gram + self.config.ridge * gram.diagonal().mean() * np.eye(order + 1), cross)
            error = moments[channel, order, order] - 2 * solution @ cross + solution @ gram @ solution
            self.weight[channel], self.bias[channel] = torch.from_numpy(solution[:-1]), solution[-1]
            self.residual_std[channel] = np.sqrt(max(error / (rows - order - 1), 1e-12))
        return True

    def start_rollout(self, prompt: Tensor, subject_ids: Tensor, options: RolloutOptions) -> RolloutState:
        """Give an empty history."""
        return _History(self)


def _add_moments(moments: np.ndarray, z: np.ndarray, good: np.ndarray) -> None:
    """Add `Σ_t v vᵀ` for each channel, where `v = (z[t], …, z[t + order], 1)`.

    Neighbouring entries of a diagonal differ by one product at each end, so one correlation gives all of them.
    """
    size = moments.shape[1] - 1
    rows = z.shape[1] - size + 1
    length = fft.next_fast_len(z.shape[1], real=True)
    products = fft.irfft(fft.rfft(z, length) * fft.rfft(z[:, :rows], length).conj(), length)[:, :size]
    for lag in range(size):
        moments[:, lag, lag:size] += products
        moments[:, lag + 1 : size, lag] += products[:, 1:]
        if lag < size - 1:
            products = (
                products[:, :-1] - z[:, lag, None] * z[:, lag : size - 1] + z[:, rows + lag, None] * z[:, rows + lag :]
            )
    running = np.cumsum(np.pad(z, ((0, 0), (1, 0))), axis=1)
    sums = running[:, rows:] - running[:, :size]
    moments[:, :size, size] += sums
    moments[:, size, :size] += sums
    moments[:, size, size] += rows * good


class _History(GaussianState):
    def __init__(self, model: Any) -> None:
        self.model, self.memory = model, 0
        self.channels = torch.arange(model.config.num_channels, device=model.device)[None]
        self.z: Tensor | None = None

    def feed(self, samples: Tensor, conditions: Tensor) -> None:
        if conditions.any():
            raise InputError(
                "An AR model takes no conditions. Leave them out, or use a conditional model such as gpt2meg."
            )
        if self.z is None:  # after the prompt, `draw` has already kept the unquantised value
            self.z, self.quantised = self.model.values(samples, self.channels), not samples.is_floating_point()

    def draw(self, normals: Tensor) -> Tensor:
        model, order = self.model, self.model.config.order
        assert self.z is not None
        noise = normals * (model.residual_std if model.config.noise == "residual" else 1)
        sample = model.predict(self.z[..., -order:], self.channels) + noise[..., None]
        if not sample.abs().max() < _DIVERGED:
            raise InputError(
                f"The AR rollout has diverged: channel {int(sample.abs().amax((0, 2)).argmax())} grows without bound. "
                "Train on more data, or with a lower order or a larger ridge (--set order=16, --set ridge=0.001)."
            )
        self.z = last_steps(self.z, sample, order)
        return (model.target_tokens(sample, self.channels) if self.quantised else sample)[..., 0]
