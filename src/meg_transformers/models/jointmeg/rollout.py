"""JointMEG's memory of a rollout: what its forward pass computes, one step at a time."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from meg_transformers.generation.state import RolloutState
from meg_transformers.kernels import new_cache, new_stepper
from meg_transformers.models.jointmeg.density import Forecast
from meg_transformers.models.jointmeg.network import timing_bumps
from meg_transformers.models.jointmeg.regimes import advance, evidence
from meg_transformers.models.jointmeg.stimuli import EVENTS, impulses

if TYPE_CHECKING:
    from meg_transformers.models.jointmeg.modeling_jointmeg import JointMEGModel


class JointState(RolloutState):
    """The latest components and impulses, the responses that are still to come, and the network's cache."""

    def __init__(self, model: "JointMEGModel", subjects: Tensor) -> None:
        config, zeros, batch = model.config, model.spread.new_zeros, len(subjects)
        self.model, self.subjects, self.position = model, subjects, 0
        self.memory = config.window_length + config.num_hidden_layers * config.sliding_window
        self.history = zeros(batch, config.ar_order, config.components)
        self.lagged = zeros(batch, 1, EVENTS + config.num_covariates, config.response_length)
        self.coming, self.condition = zeros(batch, 0, config.components), zeros(batch, 1)
        self.observed = zeros(batch, 1, config.num_regimes + 2 + config.leading)
        self.bumps = timing_bumps(config.response_length, subjects.device)
        self.cache = new_cache(model.network.transformer, batch, config.sliding_window)
        self.step = new_stepper(model.network.transformer, batch)

    def feed(self, samples: Tensor, conditions: Tensor) -> None:
        count = min(samples.shape[-1], self.memory)
        if not self.position:
            self._forecast(conditions[:, -count - 1, None])
        for index in range(-count, 0):
            self._observe(samples[..., index, None])
            self._forecast(conditions[:, index, None])

    def _observe(self, sample: Tensor) -> None:
        model, forecast = self.model, self.forecast
        ongoing = model.core.project(sample, self.subjects) - self.evoked
        distances, self.observed = model.observe(ongoing, self.evoked, self.mean, forecast.shifts, self.subjects)
        self.evidence = evidence(model.regimes.log_likelihoods(distances, forecast.log_scales[..., :1]))
        self.history = torch.cat([self.history[:, 1:], ongoing], 1)

    def _forecast(self, conditions: Tensor) -> None:
        model, subjects = self.model, self.subjects
        self._respond(conditions)
        self.mean = model.core(self.history, subjects)
        embeddings = model.embed(self.observed, self.lagged @ self.bumps, conditions, subjects)
        if self.position:
            hidden = self.step(embeddings, cache=self.cache, position=self.position)
        else:
            hidden = model.network.transformer(embeddings, 1, self.cache)
        transitions, log_scales = model.network.read_out(hidden, model.regimes.log_transitions)
        if self.position:
            prior = advance(self.forecast.prior, self.evidence, transitions[:, 0])
        else:
            prior = transitions.mean(2)
        shifts = model.regimes(self.history, self.mean)
        self.forecast: Forecast = Forecast(self.mean + self.evoked, shifts, prior, log_scales, subjects)
        self.position += 1

    def _respond(self, conditions: Tensor) -> None:
        core, events = self.model.core, impulses(conditions, self.condition)
        self.lagged, self.condition = torch.cat([self.lagged[..., 1:], events[..., None]], -1), conditions[..., 0]
        self.evoked = core.shared_response(self.lagged, self.subjects)
        if events[..., 0].any():
            added = core.own_responses(self.condition, events[..., 0], self.subjects, self.model.condition_vectors)
            added[:, : self.coming.shape[1]] += self.coming
            self.coming = added
        if self.coming.shape[1]:
            self.evoked, self.coming = self.evoked + self.coming[:, :1], self.coming[:, 1:]

    def predict(self, drawn: Tensor) -> Tensor:
        return self.forecast.pack()[:, :, 0]
