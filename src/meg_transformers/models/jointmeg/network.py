"""The network, which sets the odds of switching between regimes and the size of the noise."""

import math

import torch
from torch import Tensor, nn

from meg_transformers.models.forecasting.conditioning import ConditionEmbedding, SubjectEmbedding
from meg_transformers.models.forecasting.transformer import Transformer
from meg_transformers.models.jointmeg.configuration_jointmeg import JointMEGConfig
from meg_transformers.models.jointmeg.stimuli import EVENTS

_BUMPS = 8  # over a response's length
_ROPE_THETA = 1000.0
_LARGEST_LOG_SCALE = math.log(4)
_LARGEST_LOG_ODDS = 8.0
_SIGNAL_GAIN = 0.25  # the samples are many, and would otherwise drown the few inputs that matter most


class SwitchingNetwork(nn.Module):
    """A causal transformer with one position for each step. Its head starts at zero, where it changes nothing."""

    def __init__(self, config: JointMEGConfig) -> None:
        super().__init__()
        width, self.regimes = config.hidden_size, config.num_regimes
        self.observation_embedding = nn.Linear(self.regimes + 2 + config.leading, width)
        self.timing_embedding = nn.Linear((EVENTS + config.num_covariates) * _BUMPS, width, bias=False)
        self.condition_embedding = (
            nn.Linear(config.condition_size, width, bias=False)
            if config.condition_size
            else ConditionEmbedding(config.num_conditions, width)
        )
        self.subject_embedding = SubjectEmbedding(config.num_subjects, width) if config.num_subjects > 1 else None
        self.transformer = Transformer(config, None, config.sliding_window, _ROPE_THETA)
        self.head = nn.Linear(width, 2 * self.regimes + 2)

    def observe(self, log_likelihoods: Tensor, distances: Tensor, white: Tensor, signal: Tensor) -> Tensor:
        """Describe samples by how well each regime explains them, the size of their errors, and their values."""
        leading = signal.shape[-1]
        rest = white[..., leading:].square().sum(-1, keepdim=True) / max(1, white.shape[-1] - leading)
        sizes = torch.cat([distances.amin(-1, keepdim=True) / leading, rest], -1).clamp(0.01, 100).log()
        return torch.cat([log_likelihoods.softmax(-1), sizes, _SIGNAL_GAIN * signal.asinh()], -1)

    def embed(self, observed: Tensor, timing: Tensor, stimuli: Tensor, subjects: Tensor) -> Tensor:
        """Give `(batch, time, width)` for the samples before, and for the stimuli: their ids or their vectors."""
        if stimuli.is_floating_point():
            stimuli = nn.functional.normalize(stimuli, dim=-1)
        hidden = self.observation_embedding(observed) + self.timing_embedding(timing) + self.condition_embedding(stimuli)
        return hidden if self.subject_embedding is None else hidden + self.subject_embedding(subjects)[:, None]

    def read_out(self, hidden: Tensor, log_transitions: Tensor) -> tuple[Tensor, Tensor]:
        """Give transition matrices `(batch, time, regimes, regimes)`, and the noise's two log-scales."""
        output = self.head(hidden).float()
        enter, stay = output[..., :-2].clamp(-_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS).split(self.regimes, -1)
        transitions = (log_transitions + enter[..., None, :] + stay.diag_embed()).softmax(-1)
        return transitions, _LARGEST_LOG_SCALE * (output[..., -2:] / 10).tanh()


def timing_bumps(length: int, device: torch.device) -> Tensor:
    """Give overlapping bumps `(length, bumps)`, by which lagged impulses say how long ago they were."""
    places = torch.linspace(0, _BUMPS - 1, length, device=device)[:, None] - torch.arange(_BUMPS, device=device)
    return (1 - places.abs()).clamp(min=0)
