"""JointMEG's rollout, a step at a time, on any device."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from meg_transformers.generation.state import RolloutOptions, RolloutState
from meg_transformers.kernels import any_hooked, layout
from meg_transformers.models.forecasting.stepping import start_stepping
from meg_transformers.models.jointmeg.array_rollout import ArrayRollout
from meg_transformers.models.jointmeg.envelopes import Modulation
from meg_transformers.models.jointmeg.network import RECENT_SIZES
from meg_transformers.models.jointmeg.regimes import advance, evidence
from meg_transformers.models.jointmeg.space import of_subjects
from meg_transformers.randomness import some_seed

if TYPE_CHECKING:
    from meg_transformers.models.jointmeg.modeling_jointmeg import JointMEGModel

_BLOCK = 64  # positions whose stimuli are worked out at once


class JointState(RolloutState):
    """The latest components, the regimes' probabilities, and the network's cache.

    Its predictions are of the core's whitened errors, which `emit` turns into samples.
    """

    evoked: Tensor
    shifts: Tensor
    prior: Tensor
    precision: Tensor

    def __init__(self, model: "JointMEGModel", subjects: Tensor, options: RolloutOptions) -> None:
        compiled, envelopes, self.modulation = options.disable_compile is False, model.envelopes, None
        if options.do_sample and envelopes is not None and envelopes.factors[subjects].any():
            self.modulation = Modulation(envelopes, subjects, some_seed(options.seed) + 2)
        config, zeros, batch = model.config, model.spread.new_zeros, len(subjects)
        self.model, self.core, self.regimes, self.network = model, model.core, model.regimes, model.network
        self.space, self.subjects, self.stride, self.time = model.space, subjects, config.stride, 0
        self.memory = config.window_length + config.num_hidden_layers * config.sliding_window * config.stride
        self.history = zeros(batch, config.ar_order, config.components)
        self.sizes = zeros(batch, 1, 2, RECENT_SIZES)
        # A step costs what its calls do, so all that stays the same is laid out once.
        self.volumes = self.regimes.log_likelihoods(zeros(()))
        self.colouring = of_subjects(self.core.cholesky, subjects).squeeze(0).mT.contiguous()
        self.patterns = (self.space.basis.T / self.space.weights).contiguous()
        self.offset = of_subjects(self.space.offset, subjects)
        self.latest: list[tuple[Tensor, ...]] = []
        trunk = self.network.transformer
        self.cache, self.step = start_stepping(trunk, batch, config.sliding_window, compiled=compiled)
        self.block_unit = config.stride
        self.plain = (
            subjects.is_cpu
            and not compiled
            and len(subjects.unique()) == 1
            and (config.key_value_heads, config.hidden_act) == (config.num_attention_heads, "gelu")
            and layout(self.network) == model.original_layout
            and not any_hooked(part for part in model.modules() if part is not model)
        )

    def plan(self, conditions: Tensor) -> None:
        self.conditions = conditions

    def feed(self, samples: Tensor, conditions: Tensor) -> None:
        if self.time:
            return  # `emit` has taken in its own step
        skipped = max(0, samples.shape[-1] - self.memory)
        self.conditions = self.conditions[:, skipped:]
        self._forecast()
        for components in self.space.project(samples[..., skipped:], self.subjects).split(1, 1):
            ongoing = components - self.evoked
            self._take(ongoing, self.core.whiten(ongoing - self.mean, self.subjects))

    def predict(self, drawn: Tensor) -> Tensor:
        return torch.cat([self.shifts.flatten(2), self.prior, self.log_scales], -1)

    def emit(self, drawn: Tensor) -> Tensor:
        white = drawn.narrow(1, 0, self.history.shape[-1]).unsqueeze(1)
        ongoing = self.mean + white @ self.colouring
        components = ongoing + self.evoked
        if self.modulation is not None:
            components[..., : self.modulation.count] += self.modulation(ongoing)
        sample = torch.addmm(self.offset, components.squeeze(1), self.patterns)
        self._take(ongoing, white)
        return sample

    def _take(self, ongoing: Tensor, white: Tensor) -> None:
        distances = self.regimes.distances(white, self.shifts)
        self.evidence = evidence(self.volumes.addcmul(distances, self.precision, value=-0.5))
        self.latest.append((distances, self.shifts, white, ongoing, self.evoked))
        self.history = torch.cat([self.history[:, 1:], ongoing], 1)
        self.time += 1
        if self.time < self.conditions.shape[1]:
            self._forecast()

    def _forecast(self) -> None:
        if not (place := self.time % (_BLOCK * self.stride)):
            self.responses, self.stimuli = (x.split(1, 1) for x in self.stimuli_from(self.time, _BLOCK * self.stride))
        if not self.time % self.stride:
            self._run_network(self.stimuli[place // self.stride])
        self.evoked, self.mean = self.responses[place], self.core.forward(self.history, self.subjects)
        self.shifts = self.regimes.forward(self.history, self.mean)
        self.prior = advance(self.prior, self.evidence, self.moves) if self.time else self.moves.mean(1, True)

    def stimuli_from(self, time: int, steps: int) -> tuple[Tensor, Tensor]:
        """Return the responses `(batch, steps, components)`, and the network's input `(batch, positions, width)`."""
        model, stride = self.model, self.stride
        lead = min(time, (model.config.response_length // stride + 1) * stride)
        conditions = self.conditions[:, time - lead : time + steps]
        conditions = nn.functional.pad(conditions, (0, 0, 0, lead + steps - conditions.shape[1]))
        embedded = self.network.embed_stimuli(conditions, model.condition_vectors, self.subjects)
        return model.evoked(conditions, self.subjects, lead), embedded[:, lead // stride :]

    def in_blocks(self) -> Callable[[Tensor], Tensor] | None:
        """Hand over to NumPy at the start of a stride, on a CPU, if the model is as it was built."""
        return ArrayRollout(self) if self.plain and not self.time % self.stride else None

    def _run_network(self, stimulus: Tensor) -> None:
        network = self.network
        if self.time:
            observed = self.model.observe(*(torch.cat(each, 1) for each in zip(*self.latest, strict=True)))
            self.latest, self.sizes = [], torch.cat([self.sizes[..., 1:], observed[..., :2, None]], -1)
            embeddings = stimulus + network.observation_embedding(observed)
            hidden = self.step(embeddings, cache=self.cache, position=self.time // self.stride)
        else:
            nothing = stimulus.new_zeros(1, 1, network.observation_embedding.in_features)
            hidden = network.transformer(stimulus + network.observation_embedding(nothing), 1, self.cache)
        self.moves = network.transitions(hidden, self.regimes.log_transitions)[:, 0]
        self.log_scales = network.log_scales(self.sizes)
        self.precision = (-2 * self.log_scales[..., :1]).exp()
