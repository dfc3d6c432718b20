"""The repeat baseline."""

from typing import Any

import torch
from torch import Tensor, nn
from transformers import initialization as init

from meg_transformers.errors import InputError
from meg_transformers.generation.state import RolloutOptions, RolloutState, TokenState
from meg_transformers.models.forecasting.modeling import Forecaster
from meg_transformers.models.repeat.configuration_repeat import RepeatConfig

_SHARPNESS = 30.0  # leaves a neighbouring token less probability than the sampler can resolve


class RepeatModel(Forecaster):
    """Predicts the previous token, so a rollout is a flat line. Its logits fall with the distance from that token."""

    config: RepeatConfig
    config_class = RepeatConfig
    conditional = has_likelihood = draws_channels_apart = False
    default_top_p = 1.0

    def __init__(self, config: RepeatConfig) -> None:
        super().__init__(config)
        self.sharpness = nn.Parameter(torch.tensor(_SHARPNESS))
        self.post_init()

    def _init_weights(self, module: nn.Module) -> None:
        init.constant_(self.sharpness, _SHARPNESS)

    def position_logits(self, ids: Tensor, conditions: Tensor, subjects: Tensor, channels: Tensor, keep: int) -> Tensor:
        """Give the logits at the last `keep` positions, or at all if it is 0."""
        return (
            -self.sharpness * (ids[..., -keep:, None] - torch.arange(self.config.vocab_size, device=ids.device)).abs()
        )

    def fit_directly(self, extractor: Any, stretches: Any) -> bool:
        """There is nothing to fit."""
        return True

    def start_rollout(self, prompt: Tensor, subject_ids: Tensor, options: RolloutOptions) -> RolloutState:
        """Give a state that remembers one step."""
        return _LastStep(self)


class _LastStep(TokenState):
    memory = 0

    def __init__(self, model: Any) -> None:
        self.model = model

    def feed(self, samples: Tensor, conditions: Tensor) -> None:
        if conditions.any():
            raise InputError("The repeat baseline takes no conditions. Leave them out, or use a conditional model.")
        self.last = samples[..., -1:]

    def logits(self, drawn: Tensor) -> Tensor:
        return self.model.position_logits(self.last, None, None, None, 1)[:, :, 0]
