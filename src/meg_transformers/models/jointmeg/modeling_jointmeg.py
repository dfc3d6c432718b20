"""JointMEG: an exact density over all channels of each step."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn
from transformers import initialization as init

from meg_transformers.generation.state import RolloutOptions, RolloutState
from meg_transformers.kernels import event_responses, layout, replace_buffer
from meg_transformers.models.base import States
from meg_transformers.models.forecasting.conditioning import Conditioner
from meg_transformers.models.forecasting.modeling import Forecaster
from meg_transformers.models.forecasting.scoring import Scores, TokenStretch, forecasts
from meg_transformers.models.jointmeg.configuration_jointmeg import JointMEGConfig
from meg_transformers.models.jointmeg.core import Autoregression, LinearCore
from meg_transformers.models.jointmeg.density import Forecast, JointDensity
from meg_transformers.models.jointmeg.envelopes import Envelopes
from meg_transformers.models.jointmeg.network import RECENT_SIZES, SwitchingNetwork
from meg_transformers.models.jointmeg.regimes import Regimes, advance, evidence
from meg_transformers.models.jointmeg.rollout import JointState
from meg_transformers.models.jointmeg.space import Space
from meg_transformers.models.jointmeg.stimuli import CovariateConditioner, impulses, lagged

_EMPTY = 0.1  # the noise in a component that a subject lacks, in units of the weakest one


class JointMEGModel(Forecaster):
    """A linear core, regimes that correct it, and a network that switches between them.

    `input_ids` and `labels` are floats in z units, and so is what `generate` gives. Position t forecasts sample t from
    those before it. The `loss` is the negative log-density in nats a sample and channel, from sample `ar_order` on.
    `logits` hold the expected sample, `(batch, channels, time, 1)`, and `hidden_states` are `(batch, 1, time, width)`.

    Only the network has parameters. The rest is fitted in closed form, by `train` and by `from_preset`.

    Attributes:
        baseline: AR on each channel with correlated noise, fitted on the same data, beside which the model is scored.
        envelopes: The slow gains of rollouts, if the config has sources.
        spread: The standard deviation of each component.
        condition_vectors: `(conditions, size)`, if the conditions are described by vectors.
    """

    config: JointMEGConfig
    distribution: JointDensity
    distribution_class = JointDensity
    label_shift = 0
    compiles = True
    dtypes = (torch.float32,)
    mixes_channels = True
    advice_on_responses = "If they are right, give more trials, or for late responses a larger response_length."
    supports_gradient_checkpointing = True
    _no_split_modules = ("Block",)
    spread: Tensor
    condition_vectors: Tensor | None

    def __init__(self, config: JointMEGConfig) -> None:
        super().__init__(config)
        self.space = self.distribution.space = Space(config)
        self.core = self.distribution.core = LinearCore(config)
        self.regimes = self.distribution.regimes = Regimes(config)
        self.network = SwitchingNetwork(config)
        self.baseline = Autoregression(config, config.num_channels)
        self.envelopes = Envelopes(config) if config.num_sources else None
        self.register_buffer("spread", torch.ones(config.components))
        size = config.condition_size
        self.original_layout = layout(self.network)
        self.register_buffer("condition_vectors", torch.zeros(config.num_conditions, size) if size else None)
        self.post_init()

    def _init_weights(self, module: nn.Module) -> None:
        super()._init_weights(module)
        if module is self:
            self.network.transformer.scale_residual_branches()
            self.network.start_heads(self.config.components - self.config.leading)
            # The time since an onset must stand out from the start, or training would end before it is used.
            init.normal_(self.network.timing_embedding.weight, std=2 * self.config.initializer_range)

    @property
    def conditioner(self) -> Conditioner:
        count = self.config.num_conditions if self.condition_vectors is None else len(self.condition_vectors)
        return CovariateConditioner(count, self.config.num_covariates, self.device)

    def scored_samples(self, length: int) -> int:
        return max(1, length - self.config.ar_order)

    def evoked(self, conditions: Tensor, subjects: Tensor, start: int = 0) -> Tensor:
        """Return the components' response to the stimuli from sample `start` on, `(batch, time, components)`."""
        events = impulses(conditions)
        by_condition = event_responses(
            conditions[..., 0].long(), events[..., 0], subjects, self.core.responses, self.condition_vectors
        )
        shared = self.core.shared_response(lagged(events, self.config.response_length)[:, start:], subjects)
        return shared.add_(by_condition[:, start : conditions.shape[1]])

    def history(self, values: Tensor) -> Tensor:
        """Return the samples before each of `(batch, time, n)`, as the core takes them. Zeros precede the first."""
        return nn.functional.pad(values, (0, 0, self.config.ar_order, 0))[:, :-1]

    def observe(self, distances: Tensor, shifts: Tensor, white: Tensor, ongoing: Tensor, evoked: Tensor) -> Tensor:
        """Return what the network is told of each stride of samples."""
        leading, seen = self.regimes.leading, evidence(self.regimes.log_likelihoods(distances))
        signal = (ongoing[..., :leading] + evoked[..., :leading]) / self.spread[:leading]
        return self.network.observe(seen, distances, shifts, white, signal)

    def backbone(
        self, ids: Tensor, conditions: Tensor, subjects: Tensor, channels: Tensor, keep: int, states: States = None
    ) -> Tensor:
        network, stride, length = self.network, self.config.stride, ids.shape[-1]
        exact = partial(torch.autocast, ids.device.type, enabled=False)
        with exact(), torch.no_grad():
            evoked = self.evoked(conditions, subjects)
            history = self.history(ongoing := self.space.project(ids, subjects) - evoked)
            mean = self.core(history, subjects)
            shifts, white = self.regimes(history, mean), self.core.whiten(ongoing - mean, subjects)
            distances = self.regimes.distances(white, shifts)
            observed = self.observe(distances, shifts, white, ongoing, evoked)
        stimuli = network.embed_stimuli(conditions, self.condition_vectors, subjects)
        before = nn.functional.pad(observed, (0, 0, 1, 0))[:, : stimuli.shape[1]]
        hidden = network.transformer(stimuli + network.observation_embedding(before), states=states)
        if states is not None:
            states[:] = [
                each.repeat_interleave(stride, 1)[:, None, :length][:, :, -keep:] for each in (*states, hidden)
            ]
        moves = network.transitions(hidden, self.regimes.log_transitions).unbind(1)
        log_scales = network.log_scales(lagged(before[..., :2], RECENT_SIZES)).repeat_interleave(stride, 1)[:, :length]
        with exact():
            seen = evidence(self.regimes.log_likelihoods(distances, log_scales[..., :1])).split(1, 1)
            priors = [moves[0].mean(1, keepdim=True)]
            for time in range(1, length):
                priors.append(advance(priors[-1], seen[time - 1], moves[time // stride]))
            return Forecast(shifts, torch.cat(priors, 1), log_scales, mean + evoked, subjects).pack()[:, :, -keep:]

    def start_rollout(self, prompt: Tensor, subject_ids: Tensor, options: RolloutOptions) -> RolloutState:
        return JointState(self, subject_ids, options)

    @property
    def rollouts_at_once(self) -> int:
        return 25

    def blank_prompt(self, channels: int, generator: torch.Generator | None) -> Tensor:
        """Start from rest. White noise would set the core of band-limited data ringing."""
        return torch.zeros(channels, 1)

    def with_condition_vectors(self, vectors: Tensor) -> Self:
        other = copy.copy(self)
        replace_buffer(other, "condition_vectors", vectors.to(self.spread))
        return other

    def scorer(self, count_tokens: Callable[[], np.ndarray]) -> Callable[[TokenStretch], Scores]:
        return partial(score_stretch, self)

    def subject_tables(self) -> list[Tensor]:
        """Return the tables that have a row for each core."""
        parts = filter(None, (self.core, self.baseline, self.envelopes))
        return [self.space.offset, *(table for part in parts for table in part.buffers())]

    def resize_embeddings(self, config: JointMEGConfig) -> Self:
        """Return a model with room for `config`. A new subject starts from the core of all the earlier ones.

        New components follow the earlier ones. The regimes stay on those, and the earlier cores leave them nearly
        empty.
        """
        if config.components > (rank := self.config.components):
            sizes = ("regime_components", "var_components", "num_sources")
            kept = {name: min(getattr(config, name), rank) for name in sizes}
            config = config.from_dict(config.to_dict() | kept)
        model, known = super().resize_embeddings(config), self.config.num_subjects
        for part in (model.core, model.baseline):
            part.cholesky *= _EMPTY * self.spread.min().item()
        rows = [*range(known), *[-1] * (config.num_cores - known)]
        for new, old in zip(model.subject_tables(), self.subject_tables(), strict=True):
            new[:, *map(slice, old.shape[1:])] = old[rows]
        if self.condition_vectors is not None:
            model.get_buffer("condition_vectors")[: len(self.condition_vectors)] = self.condition_vectors
        return model.to(self.device)


@torch.inference_mode()
def score_stretch(model: JointMEGModel, stretch: TokenStretch) -> Scores:
    """Return the `loss` of the `model`, of its `core` and of `ar`, and how many values they scored, as `tokens`."""
    good = torch.from_numpy(stretch.good).to(model.device)[None]
    losses = [model.distribution.losses(each, samples[:, 1:], good) for each, samples in forecasts(model, stretch)]
    ours, core = (torch.cat([each[index] for each in losses], 1) for index in (0, 1))
    z, subjects = (
        torch.from_numpy(stretch.input_ids).to(model.device)[None],
        torch.tensor([stretch.subject_id]).to(good.device),
    )
    channels, baseline = model.space.weighted(z, subjects), model.baseline
    errors = (channels - baseline(model.history(channels), subjects))[:, -ours.shape[1] :] @ model.space.basis
    white, _, least = baseline.marginalise(baseline.whiten(errors, subjects), subjects, model.space, good)
    count = float(losses[0][2]) * ours.shape[1]
    nats = {"model": ours, "core": core, "ar": white.square().sum(-1) / 2 + least}
    return {name: {"loss": float(each.sum()) / count, "tokens": count} for name, each in nats.items()}
