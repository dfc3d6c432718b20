"""The base of all forecasters, which joins a backbone, a conditioner and an output distribution."""

import math
from collections.abc import Callable, Mapping, Sequence, Sized
from contextlib import suppress
from typing import ClassVar, Self

import numpy as np
import torch
from huggingface_hub.dataclasses import strict
from torch import Tensor, nn
from transformers import GenerationConfig
from transformers import initialization as init
from transformers.modeling_outputs import CausalLMOutput
from transformers.utils import can_return_tuple

from meg_transformers.errors import InputError
from meg_transformers.generation.mixin import Ids, RolloutGenerationMixin
from meg_transformers.generation.state import RolloutOptions, RolloutState
from meg_transformers.kernels import require
from meg_transformers.models.base import MEGConfig, MEGPreTrainedModel, States, as_tuple
from meg_transformers.models.batches import Example, evaluating, mirrored, moved
from meg_transformers.models.forecasting.conditioning import (
    NO_VECTORS,
    ConditionEmbedding,
    Conditioner,
    SubjectEmbedding,
)
from meg_transformers.models.forecasting.distributions import AmplitudeTokens, OutputDistribution
from meg_transformers.models.forecasting.scoring import (
    Scores,
    TokenStretch,
    fit_coupling,
    score_forecasts,
    spread_stretches,
)
from meg_transformers.models.shapes import check_range, check_shape
from meg_transformers.randomness import some_seed

_BATCHED_CHANNELS = 384


@strict
class ForecasterConfig(MEGConfig):
    """The sizes that follow from the data.

    Args:
        num_channels: Rows of tokens at each time step.
        num_conditions: Conditions, counting 0 for no stimulus.
        num_subjects: Subjects. A model of one has no subject embedding.
        vocab_size: Tokens.
    """

    num_channels: int = 306
    num_conditions: int = 119
    num_subjects: int = 1
    vocab_size: int = 256

    def validate_sizes(self) -> None:
        """Refuse empty tables."""
        self.require_positive("num_channels", "num_conditions", "num_subjects", "vocab_size")

    @property
    def window_length(self) -> int:
        """Samples in a training window."""
        raise NotImplementedError

    @property
    def scored_length(self) -> int:
        """How many samples at a window's end are scored."""
        return self.loss_window

    @property
    def context_length(self) -> int:
        """Samples that precede the first scored one."""
        return self.window_length - self.scored_length

    @property
    def shortest_context(self) -> int:
        """Samples that precede the first scored one where nothing came before them, as in an epoch."""
        return self.context_length

    @property
    def shortest_window(self) -> int:
        """Samples in the shortest stretch that the model trains on."""
        return self.window_length

    def shortened(self, length: int) -> dict[str, object]:
        """Return the settings with which the window has at most `length` samples, where it is longer now."""
        return {}


class Forecaster(MEGPreTrainedModel, RolloutGenerationMixin):
    """A model of the next sample. A subclass implements `backbone` and `read_out`.

    Attributes:
        distribution: Scores and draws samples from the head's predictions. It is a `distribution_class`.
        conditional: Whether the backbone reads what the `conditioner` gives.
        label_shift: 1 if the backbone's state at time t is for sample t + 1; 0 if it is for sample t.
        max_input_length: The most samples that the backbone takes at once.
        advice_on_responses: What to tell a user whose model has not learnt its stimuli.
        coupling: The Cholesky factor of the correlation that coupled sampling gives the channels.
    """

    task = "forecasting"
    main_input_name = "input_ids"
    distribution: OutputDistribution
    distribution_class: ClassVar[type[OutputDistribution]] = AmplitudeTokens
    conditional: bool = True
    label_shift: ClassVar[int] = 1
    mixes_channels: bool = False
    max_input_length: float = math.inf
    default_top_p: ClassVar[float] = 1.0
    advice_on_responses: ClassVar[str] = "Then train for longer."

    def __init__(self, config: ForecasterConfig) -> None:
        super().__init__(config)
        self.generation_config = GenerationConfig(do_sample=True, top_k=0, top_p=self.default_top_p)
        self.distribution = self.distribution_class(config.vocab_size)
        self.register_buffer("coupling", torch.eye(config.num_channels) if self.distribution.needs_coupling else None)
        if self.coupling is not None:
            self.generation_config.untrained = True  # until it learns, it may generate without a coupling

    def _init_weights(self, module: nn.Module) -> None:
        super()._init_weights(module)
        if module is self and self.coupling is not None:
            init.copy_(self.coupling, torch.eye(len(self.coupling)))

    @property
    def conditioner(self) -> Conditioner:
        """What turns stimuli into the backbone's `conditions`."""
        return Conditioner(self.config.num_conditions, self.conditional, self.device)

    def backbone(
        self, ids: Tensor, conditions: Tensor, subjects: Tensor, channels: Tensor, keep: int, states: States = None
    ) -> Tensor:
        """Return hidden states `(batch, channels, time, width)` at the last `keep` positions, or at all if it is 0.

        If `states` is a list, it receives the states of all layers at those positions. A forecaster without hidden
        states may implement `position_logits` in its place, which takes the other arguments and gives the logits.
        """
        return self.position_logits(ids, conditions, subjects, channels, keep)

    def read_out(self, hidden: Tensor) -> Tensor:
        """Turn hidden states into the distribution's predictions, `(batch, channels, time, n)`."""
        return hidden

    def start_rollout(self, prompt: Tensor, subject_ids: Tensor, options: RolloutOptions) -> RolloutState:
        """Return an empty state for rollouts that will continue `prompt`. This one keeps no cache."""
        return WindowState(self, subject_ids, self.config.context_length)

    @property
    def rollouts_at_once(self) -> int:
        """How many independent rollouts it pays to batch. A step of few channels costs little more than its calls."""
        return max(1, _BATCHED_CHANNELS // self.config.num_channels)

    def blank_prompt(self, channels: int, generator: torch.Generator | None) -> Tensor:
        """Return z `(channels, time)` from which a rollout starts that has no prompt."""
        # A stored piece of training data would be a better start, but would publish someone's recording.
        return 0.5 * torch.randn(channels, self.config.context_length, generator=generator)

    def with_condition_vectors(self, vectors: Tensor) -> Self:
        """Return a model that shares these weights, and whose conditions are the rows of `vectors`."""
        raise InputError(NO_VECTORS)

    def scorer(self, count_tokens: Callable[[], np.ndarray]) -> Callable[[TokenStretch], Scores]:
        """Return what scores the model and its baselines on a stretch. `count_tokens` counts the training data's."""
        counts = count_tokens()
        return lambda stretch: score_forecasts(self, [stretch], counts)

    def channels_per_pass(self, wanted: int | None) -> int | None:
        """Return how many channels to pass at once: those `wanted`, or `None` if it must be all, in their order."""
        return None if self.mixes_channels else wanted

    @can_return_tuple
    def forward(
        self,
        input_ids: Tensor,
        condition_ids: Tensor | None = None,
        subject_ids: Tensor | None = None,
        channel_ids: Tensor | None = None,
        channel_mask: Tensor | None = None,
        labels: Tensor | None = None,
        loss_only: bool = False,
        output_hidden_states: bool | None = None,
        covariates: Tensor | None = None,
    ) -> CausalLMOutput:
        """Predict each next sample.

        Args:
            input_ids: Tokens `(batch, channels, time)`.
            condition_ids: `(batch, time)`: the stimulus at each input sample. By default none.
            subject_ids: `(batch,)`. By default the first subject.
            channel_ids: `(channels,)` or `(batch, channels)`, if the input holds only some of the model's channels.
            channel_mask: `(batch, channels)`: false for channels to leave out of the loss.
            labels: Usually `input_ids` itself; the model shifts them. -100 is ignored. With labels, the input may be
                one sample longer than the model's positions, and that sample is a target only.
            loss_only: Skip the logits that the loss does not need.
            output_hidden_states: Whether to give `hidden_states`. By default the config says.
            covariates: For JointMEG: `(batch, covariates, time)`, from its feature extractor. By default zeros.

        Returns:
            `logits` `(batch, channels, time, vocabulary)`, and with labels the `loss`: the mean cross-entropy in nats
            a token, over good channels and scored samples. `hidden_states` are each `(batch, channels, time, width)`,
            at the logits' positions: first the embeddings, and last what the head reads. AR and repeat have none.
        """
        ids, conditions, subjects, channels = self.check_inputs(
            input_ids, condition_ids, subject_ids, channel_ids, covariates
        )
        length, shift = ids.shape[-1], self.label_shift
        if self.training and torch.is_grad_enabled():
            vars(self.generation_config).pop("untrained", None)
        if labels is not None and (labels.shape != ids.shape or length <= shift):
            raise InputError(f"labels need the shape of input_ids, with 2 samples or more, got {tuple(labels.shape)}.")
        states = self.collect_states(output_hidden_states)
        loss_only = loss_only and labels is not None
        used = length - shift if labels is not None and (loss_only or length > self.max_input_length) else length
        scored = self.scored_samples(length)
        keep = scored if loss_only and states is None else 0
        every = self._predict(ids[..., :used], conditions[:, :used], subjects, channels, keep, states)
        loss = None
        if labels is not None:
            last = every[:, :, : every.shape[2] - (used + shift - length)][:, :, -scored:]
            good = None if channel_mask is None else channel_mask.to(ids.device, torch.bool)
            loss = self.distribution.loss(last, moved(labels, ids.device)[..., -last.shape[2] :], good)
        logits = None if loss_only else self.distribution.logits(every)
        return CausalLMOutput(loss=loss, logits=logits, hidden_states=as_tuple(states))

    def scored_samples(self, length: int) -> int:
        """Return how many samples at the end of an input of this length enter the loss."""
        return min(self.config.scored_length, length - self.label_shift)

    def forecast(self, ids: Tensor, conditions: Tensor, subjects: Tensor, channels: Tensor, steps: int) -> Tensor:
        """Return predictions `(batch, channels, steps, n)` for the last `steps` samples, each from its past."""
        used = ids.shape[-1] - self.label_shift
        return self._predict(ids[..., :used], conditions[:, :used], subjects, channels, steps)

    @property
    def serves_as_backbone(self) -> bool:
        return type(self).backbone is not Forecaster.backbone

    @torch.no_grad()
    def state_widths(self) -> list[int]:
        silence = torch.zeros(1, self.config.num_channels, 2, device=self.device)
        try:
            states = self.window_states({"input_ids": silence.long()})
        except InputError:  # a model of a density takes floats
            states = self.window_states({"input_ids": silence})
        return [layer.shape[-1] for layer in states]

    def window_states(self, inputs: Mapping[str, Tensor]) -> list[Tensor]:
        """Walk through each window, after its mirror image. No stimulus is given, which would give a label away."""
        lead, step, length = self.config.context_length - 1, self.config.scored_length, inputs["input_ids"].shape[-1]
        ids, passes = mirrored(inputs["input_ids"], lead, 0), []
        for start in range(0, length, step):
            keep = min(step, length - start)
            states: list[Tensor] = []
            whose = inputs.get("subject_ids"), inputs.get("channel_ids")
            given = self.check_inputs(ids[..., start : start + lead + keep], None, *whose)
            self.backbone(*given, keep, states)
            passes.append([layer[:, :, -keep:] for layer in states])
        return [torch.cat(layer, dim=2) for layer in zip(*passes, strict=True)]

    def fit_coupling(self, dataset: Sequence[Example], seed: int = 0, max_samples: int = 3000) -> None:
        """Fit the correlations with which `generate` draws the channels.

        `train` and `Trainer` call it. After a loop of your own, call it before you generate or save.
        It does nothing for a model that needs no coupling, such as FlatGPT2.

        Args:
            dataset: Training examples, such as those of `extractor.as_dataset`: `input_ids` `(channels, time)`, and
                optionally `condition_ids` `(time,)`, `subject_ids`, `channel_mask` `(channels,)` and `labels`.
            seed: Makes the fit repeatable.
            max_samples: Examples are taken at even intervals, until about this many time steps are scored.
        """
        if self.coupling is not None:
            with evaluating(self):
                fit_coupling(self, spread_stretches(dataset, self.config.context_length, max_samples), some_seed(seed))

    def finish_own_training(self, dataset: Sequence[Example]) -> None:
        """Fit the coupling, where the examples hold all channels."""
        example = dataset[0] if self.coupling is not None and isinstance(dataset, Sized) and len(dataset) else None
        if isinstance(example, Mapping) and "channel_ids" not in example:
            with suppress(InputError):  # such as for examples of another form. `generate` then says what to do.
                self.fit_coupling(dataset)

    def fitted_buffers(self) -> dict[str, Tensor]:
        return {} if self.coupling is None else {"coupling": self.coupling}

    def _predict(
        self, ids: Tensor, conditions: Tensor, subjects: Tensor, channels: Tensor, keep: int, states: States = None
    ) -> Tensor:
        if ids.shape[-1] > self.max_input_length:
            raise InputError(
                f"The model takes at most {self.max_input_length} samples at once, got {ids.shape[-1]}. "
                "Cut the input into windows; generate() takes prompts of any length."
            )
        return self.read_out(self.backbone(ids, conditions, subjects, channels, keep, states))

    def check_inputs(
        self,
        input_ids: Ids,
        condition_ids: Ids,
        subject_ids: Ids,
        channel_ids: Tensor | None = None,
        covariates: Ids = None,
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return ids, conditions, subjects and channels on the model's device, with defaults filled in."""
        self.check_precision()
        ids = moved([] if input_ids is None else input_ids, self.device)
        channels = everything = torch.arange(self.config.num_channels, device=ids.device)[None]
        if channel_ids is not None:
            channels = check_range("channel_ids", torch.atleast_2d(channel_ids.to(ids.device)), 0, everything.shape[1])
        fix = "Use the model's feature extractor; for one recording's ids, pass ids[None]."
        count = (everything if self.mixes_channels else channels).shape[1]
        check_shape("input_ids", ids, "batch", count, "time", fix=fix)
        if self.mixes_channels and channel_ids is not None:
            in_order = (channels == everything).all() if channels.shape[1] == count else torch.tensor(False)
            require(in_order, f"{type(self).__name__} mixes channels, so it needs all of them, in their order.")
        subjects = everything[0, :1] if subject_ids is None else torch.as_tensor(subject_ids, device=self.device)
        subjects = subjects.reshape(-1)
        if len(subjects) not in (1, len(ids)):
            raise InputError(f"subject_ids needs shape ({len(ids)},), got {tuple(subjects.shape)}.")
        subjects = check_range("subject_ids", subjects, -1, self.config.num_subjects).expand(len(ids))
        conditions = self.conditioner(condition_ids, len(ids), ids.shape[-1], covariates)
        return self.distribution.check(ids), conditions, subjects, channels

    def resize_embeddings(self, config: ForecasterConfig) -> Self:
        """Return a model with room for the conditions and subjects of `config`, which computes what this one does."""
        model, weights = type(self)(config), self.state_dict()
        for name, table in model.named_modules():
            if isinstance(table, ConditionEmbedding | SubjectEmbedding):
                old = weights.get(f"{name}.weight", table.weight[:0])
                new = self.get_submodule(name).typical() if len(old) else torch.zeros_like(table.weight[0])
                weights[f"{name}.weight"] = torch.cat([old, new.expand(len(table.weight) - len(old), -1)])
        # Any other table that has grown is the subclass's to fill.
        fresh = model.state_dict()
        model.load_state_dict(fresh | {name: each for name, each in weights.items() if each.shape == fresh[name].shape})
        model.provenance = self.provenance.checked(self).marked(model)
        return model


class WindowState(RolloutState):
    """Keeps the latest `memory` samples and conditions, and runs the backbone on them at every step."""

    def __init__(self, model: Forecaster, subjects: Tensor, memory: int) -> None:
        self.model, self.subjects, self.memory = model, subjects, memory
        self.takes_stimuli = bool(model.conditioner.num_stimuli)
        self.channels = torch.arange(model.config.num_channels, device=subjects.device)[None]
        self.ids = self.conditions = torch.empty(0, dtype=torch.long, device=subjects.device)

    def remember(self, samples: Tensor, conditions: Tensor, length: int) -> None:
        """Append what `feed` was given, and keep the last `length` steps."""
        self.ids = torch.cat([self.ids, samples], -1)[..., -length:]
        self.conditions = torch.cat([self.conditions, conditions[:, :-1]], 1)[:, -length:]

    def feed(self, samples: Tensor, conditions: Tensor) -> None:
        if not self.takes_stimuli:
            name = type(self.model).__name__
            require(~conditions.any(), f"{name} takes no conditions. Leave them out, or use a gpt2meg.")
        self.remember(samples, conditions, self.memory)

    def predict(self, drawn: Tensor) -> Tensor:
        hidden = self.model.backbone(self.ids, self.conditions, self.subjects, self.channels, 1)
        return self.model.read_out(hidden)[:, :, 0]
