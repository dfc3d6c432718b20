"""The repeat baseline."""

import torch
from torch import Tensor, nn
from transformers import initialization as init

from meg_transformers.models.base import States
from meg_transformers.models.forecasting.distributions import PointForecast
from meg_transformers.models.forecasting.modeling import Forecaster
from meg_transformers.models.repeat.configuration_repeat import RepeatConfig

_SHARPNESS = 30.0  # leaves a neighbouring token less probability than the sampler can resolve


class RepeatModel(Forecaster):
    """Predicts the previous token, so a rollout is a flat line. Its logits fall with the distance from that token."""

    config: RepeatConfig
    distribution_class = PointForecast
    conditional = False
    serves_as_backbone = False
    default_top_p = 1.0

    def __init__(self, config: RepeatConfig) -> None:
        super().__init__(config)
        self.sharpness = nn.Parameter(torch.tensor(_SHARPNESS))
        self.post_init()

    def _init_weights(self, module: nn.Module) -> None:
        init.constant_(self.sharpness, _SHARPNESS)

    def backbone(
        self, ids: Tensor, conditions: Tensor, subjects: Tensor, channels: Tensor, keep: int, states: States = None
    ) -> Tensor:
        return ids[..., -keep:, None]

    def read_out(self, hidden: Tensor) -> Tensor:
        return -self.sharpness * (hidden - torch.arange(self.config.vocab_size, device=hidden.device)).abs()
