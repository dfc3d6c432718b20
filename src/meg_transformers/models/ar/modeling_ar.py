"""One autoregressive model for each channel."""

import torch
from torch import Tensor, nn
from transformers import initialization as init

from meg_transformers.errors import InputError
from meg_transformers.generation.state import RolloutOptions, RolloutState
from meg_transformers.kernels import require
from meg_transformers.models.ar.configuration_ar import ARConfig
from meg_transformers.models.base import States
from meg_transformers.models.forecasting.distributions import Gaussian
from meg_transformers.models.forecasting.modeling import Forecaster, WindowState

_DIVERGED = 1e3  # in z units, where real data stays within tens


class ARModel(Forecaster):
    """`z[c, t] = bias[c] + Σ_k weight[c, k] · z[c, t - order + k] + noise`, fitted by least squares.

    `input_ids` may be tokens, or floats in z units; `generate` gives back the same kind. A rollout feeds back its
    unquantised values either way. The logits are the Gaussian's mass in each mu-law bin, so that the loss compares with
    the other forecasters'. For T samples they cover the last `T - order + 1` positions.

    References:
        Csaky, van Es, Parker Jones and Woolrich (2024). Foundational GPT Model for MEG.
    """

    config: ARConfig
    distribution: Gaussian
    distribution_class = Gaussian
    conditional = False
    serves_as_backbone = False
    dtypes = (torch.float32, torch.float64)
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

    def values(self, ids: Tensor, channels: Tensor) -> Tensor:
        """Return z units for either kind of input."""
        middles = self.distribution.middles(ids)
        return ids if ids.is_floating_point() else middles[ids] * self.peak[channels][..., None]

    def predict(self, z: Tensor, channels: Tensor | slice, std: Tensor) -> Tensor:
        """Return the Gaussian of the next sample after each of the last `time - order + 1` positions."""
        if z.shape[-1] < self.config.order:
            raise InputError(f"This AR model needs at least {self.config.order} samples, its order, got {z.shape[-1]}.")
        mean = z.unfold(-1, self.config.order, 1) @ self.weight[channels][..., None]
        bias, std, peak = (each[channels][..., None, None] for each in (self.bias, std, self.peak))
        return torch.cat(torch.broadcast_tensors(mean + bias, std, peak), -1)

    def backbone(
        self, ids: Tensor, conditions: Tensor, subjects: Tensor, channels: Tensor, keep: int, states: States = None
    ) -> Tensor:
        return self.predict(self.values(ids, channels), channels, self.residual_std)[:, :, -keep:]

    def solved_parameters(self) -> list[str]:
        return ["weight", "bias"]

    def start_rollout(self, prompt: Tensor, subject_ids: Tensor, options: RolloutOptions) -> RolloutState:
        return _History(self, prompt, subject_ids)


class _History(WindowState):
    """Feeds back its draws in z units, whatever form the rollout gives them."""

    def __init__(self, model: ARModel, prompt: Tensor, subjects: Tensor) -> None:
        super().__init__(model, subjects, model.config.order)
        self.latest, self.quantised = model.values(prompt, self.channels), not prompt.is_floating_point()
        self.std = model.residual_std if model.config.noise == "residual" else torch.ones_like(model.residual_std)

    def feed(self, samples: Tensor, conditions: Tensor) -> None:
        super().feed(self.latest, conditions)

    def predict(self, drawn: Tensor) -> Tensor:
        self.gaussian = self.model.predict(self.ids, slice(None), self.std)
        return self.gaussian[:, :, 0]

    def emit(self, drawn: Tensor) -> Tensor:
        require(
            drawn.abs().max() < _DIVERGED,
            lambda: (
                f"The AR rollout has diverged: channel {int(drawn.abs().amax(0).argmax())} grows without bound. "
                "Train on more data, or with a lower order or a larger ridge (--set order=16, --set ridge=0.001)."
            ),
        )
        self.latest = drawn[..., None]
        return self.model.distribution.tokens(self.gaussian, self.latest)[..., 0] if self.quantised else drawn
