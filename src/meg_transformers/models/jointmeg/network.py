"""The network, which sets the odds of switching between regimes and the size of the noise."""

import math

import torch
from torch import Tensor, nn
from transformers import initialization as init

from meg_transformers.models.forecasting.conditioning import ConditionEmbedding, SubjectEmbedding
from meg_transformers.models.forecasting.transformer import Transformer
from meg_transformers.models.jointmeg.configuration_jointmeg import JointMEGConfig
from meg_transformers.models.jointmeg.stimuli import EVENTS, impulses, lagged

RECENT_SIZES = 16  # positions
SIZE_LIMITS = (0.01, 100.0)
_BUMPS = 8  # over a response's length
_ROPE_THETA = 1000.0
LARGEST_LOG_SCALE = math.log(4)
LARGEST_LOG_ODDS = 8.0
_FOLLOWING = 0.8  # new data is never quite as predictable as the training data, which cannot teach that
SIGNAL_GAIN = 0.1  # the samples are many, and would otherwise drown the few inputs that matter most


class SwitchingNetwork(nn.Module):
    """A causal transformer with a position for every `stride` samples. At first it leaves the switching as it is.

    The noise's size has a linear head of its own, on the sizes of the latest errors. On the transformer, its gradient
    would be fifty times that of the switching, which would then go unlearnt.
    """

    def __init__(self, config: JointMEGConfig) -> None:
        super().__init__()
        width, self.regimes, self.stride = config.hidden_size, config.num_regimes, config.stride
        self.response_length = config.response_length
        self.observation_embedding = nn.Linear(2 + 2 * self.regimes + self.stride * config.leading, width)
        self.timing_embedding = nn.Linear((EVENTS + config.num_covariates) * _BUMPS, width, bias=False)
        self.condition_embedding = (
            nn.Linear(config.condition_size, width, bias=False)
            if config.condition_size
            else ConditionEmbedding(config.num_conditions, width)
        )
        self.subject_embedding = SubjectEmbedding(config.num_subjects, width) if config.num_subjects > 1 else None
        self.transformer = Transformer(config, None, config.sliding_window, _ROPE_THETA)
        self.switching_head = nn.Linear(width, 2 * self.regimes)
        self.scaling_head = nn.Linear(2 * RECENT_SIZES, 2)

    def start_heads(self, other_components: int) -> None:
        """Let the noise of the other components follow their latest errors, if they are enough to measure it."""
        weight = torch.zeros_like(self.scaling_head.weight)
        weight[1, -2:] = _FOLLOWING / (4 * LARGEST_LOG_SCALE) * other_components / (other_components + 16)
        init.copy_(self.scaling_head.weight, weight)
        init.zeros_(self.switching_head.weight)

    def observe(self, evidence: Tensor, distances: Tensor, shifts: Tensor, white: Tensor, signal: Tensor) -> Tensor:
        """Describe each whole stride of samples, `(batch, positions, n)`. The first two are the errors' log sizes.

        All are `(batch, time, ...)`: the regimes' evidence, distances and shifts, the core's whitened errors, and the
        standardised leading components. A regime's shift is large where its rhythm is.
        """
        leading, whole = signal.shape[-1], slice(signal.shape[1] // self.stride * self.stride)
        rest = white[..., leading:].square().sum(-1, keepdim=True) / max(1, white.shape[-1] - leading)
        powers = torch.cat([distances.amin(-1, keepdim=True) / leading, rest, shifts.square().mean(-1)], -1)
        strides = [each[:, whole].unflatten(1, (-1, self.stride)) for each in (powers, evidence, signal)]
        sizes = strides[0].mean(2).clamp(*SIZE_LIMITS).log()
        return torch.cat([sizes, strides[1].mean(2), SIGNAL_GAIN * strides[2].asinh().flatten(2)], -1)

    def embed_stimuli(self, conditions: Tensor, vectors: Tensor | None, subjects: Tensor) -> Tensor:
        """Return `(batch, positions, width)` for the stimulus at each position, and for how long ago it changed."""
        length, device = self.response_length, conditions.device
        places = torch.linspace(0, _BUMPS - 1, length, device=device)[:, None] - torch.arange(_BUMPS, device=device)
        timing = lagged(impulses(conditions), length)[:, :: self.stride] @ (1 - places.abs()).clamp(min=0)
        # An event fills one lag of a bump, and a covariate all of them.
        timing[:, :, EVENTS:] = (timing[:, :, EVENTS:] * _BUMPS / length).asinh()
        ids = conditions[:, :: self.stride, 0].long()
        stimuli = ids if vectors is None else nn.functional.normalize(vectors[ids], dim=-1)
        hidden = self.timing_embedding(timing.flatten(2)) + self.condition_embedding(stimuli)
        return hidden if self.subject_embedding is None else hidden + self.subject_embedding(subjects)[:, None]

    def transitions(self, hidden: Tensor, log_transitions: Tensor) -> Tensor:
        """Return the probabilities of moving between regimes, `(batch, positions, regimes, regimes)`."""
        odds = self.switching_head(hidden).float().clamp(-LARGEST_LOG_ODDS, LARGEST_LOG_ODDS)
        enter, stay = odds.split(self.regimes, -1)
        return (log_transitions + enter[..., None, :] + stay.diag_embed()).softmax(-1)

    def log_scales(self, sizes: Tensor) -> Tensor:
        """Return those of the leading components' noise and the others', from `(batch, positions, 2, RECENT_SIZES)`."""
        return LARGEST_LOG_SCALE * (self.scaling_head(sizes.flatten(2)).float()).tanh()
