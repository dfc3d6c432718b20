"""The base of all forecasters: checks of their input, their loss, and their growth in fine-tuning."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from huggingface_hub.dataclasses import strict
from torch import Tensor, nn
from transformers import GenerationConfig
from transformers import initialization as init
from transformers.utils import ModelOutput

from meg_transformers.errors import InputError
from meg_transformers.generation.mixin import RolloutGenerationMixin
from meg_transformers.models.base import MEGConfig, MEGPreTrainedModel
from meg_transformers.models.forecasting.conditioning import ConditionEmbedding, SubjectEmbedding
from meg_transformers.models.shapes import check_shape

IGNORED_LABEL = -100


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
        raise NotImplementedError

    @property
    def context_length(self) -> int:
        """Samples that precede the first scored one."""
        return self.window_length - self.scored_length

    def shortened(self, length: int) -> dict[str, object]:
        """Give the settings with which the window has at most `length` samples, where it is longer now."""
        return {}


@dataclass
class ForecasterOutput(ModelOutput):
    """A forecaster's output.

    Attributes:
        loss: With labels, the mean loss over good channels and scored samples: cross-entropy in nats a token.
        logits: `(batch, channels, time, vocabulary)`.
    """

    loss: Tensor | None = None
    logits: Tensor | None = None


class Forecaster(MEGPreTrainedModel, RolloutGenerationMixin):
    """A model of the next sample. A subclass implements `position_logits` and `start_rollout`.

    Attributes:
        label_shift: 1 if the logits at time t are for sample t + 1; 0 if they are for sample t.
        mixes_channels: Whether a channel's prediction depends on the others, so that all must be given.
        draws_channels_apart: Whether a step's channels are sampled independently, and so can be coupled.
        conditional: Whether the stimulus is an input.
        amplitude_tokens: Whether a token is one channel's mu-law amplitude.
        has_likelihood: False for a bare point forecast, which has no loss in nats.
        coupling: The Cholesky factor of the correlation that coupled sampling gives the channels.
    """

    task = "forecasting"
    main_input_name = "input_ids"
    label_shift: ClassVar[int] = 1
    mixes_channels: bool = False
    draws_channels_apart: ClassVar[bool] = True
    conditional: bool = True
    amplitude_tokens: ClassVar[bool] = True
    has_likelihood: ClassVar[bool] = True
    default_top_p: ClassVar[float] = 0.8

    def __init__(self, config: Any) -> None:
        super().__init__(config)
        self.generation_config = GenerationConfig(do_sample=True, top_k=0, top_p=self.default_top_p)
        self.register_buffer("coupling", torch.eye(config.num_channels) if self.draws_channels_apart else None)

    def _init_weights(self, module: nn.Module) -> None:
        super()._init_weights(module)
        if module is self and self.coupling is not None:
            init.copy_(self.coupling, torch.eye(len(self.coupling)))

    @property
    def max_input_length(self) -> float:
        """The most samples that one forward pass takes."""
        return float("inf")

    def position_logits(self, ids: Tensor, conditions: Tensor, subjects: Tensor, channels: Tensor, keep: int) -> Tensor:
        """Give the logits at the last `keep` positions, or at all if it is 0, for input that has been checked."""
        raise NotImplementedError

    def forward(
        self,
        input_ids: Tensor,
        condition_ids: Tensor | None = None,
        subject_ids: Tensor | None = None,
        channel_ids: Tensor | None = None,
        channel_mask: Tensor | None = None,
        labels: Tensor | None = None,
        loss_only: bool = False,
    ) -> ForecasterOutput:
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
        """
        ids, conditions, subjects = self.check_inputs(input_ids, condition_ids, subject_ids, channel_ids)
        channels = self._channels(ids, channel_ids)
        length, shift = ids.shape[-1], self.label_shift
        if labels is None:
            return ForecasterOutput(logits=self._logits(ids, conditions, subjects, channels, 0))
        if labels.shape != ids.shape or length <= shift:
            raise InputError(f"labels need the shape of input_ids, with 2 samples or more, got {tuple(labels.shape)}.")
        used = length - shift if loss_only or length > self.max_input_length else length
        scored = min(self.config.scored_length, length - shift)
        logits = self._logits(ids[..., :used], conditions[:, :used], subjects, channels, scored if loss_only else 0)
        predictions = logits[:, :, : logits.shape[2] - (used + shift - length)][:, :, -scored:]
        targets = self.target_tokens(labels.to(ids.device), channels)[..., -predictions.shape[2] :]
        if channel_mask is not None:
            targets = targets.masked_fill(~channel_mask.to(ids.device).bool()[..., None], IGNORED_LABEL)
        total = nn.functional.cross_entropy(predictions.flatten(0, 2).float(), targets.flatten(), reduction="sum")
        loss = total / (targets != IGNORED_LABEL).sum().clamp(min=1)
        return ForecasterOutput(loss=loss, logits=None if loss_only else logits)

    def forecast(self, ids: Tensor, conditions: Tensor, subjects: Tensor, channels: Tensor, steps: int) -> Tensor:
        """Give logits `(batch, channels, steps, vocabulary)` for the last `steps` samples, each from its past."""
        used = ids.shape[-1] - self.label_shift
        return self._logits(ids[..., :used], conditions[:, :used], subjects, channels, steps)

    def rank(self, logits: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """Give the best token `(...)` of logits `(..., vocabulary)`, and whether each target is among the best five."""
        return logits.max(-1).indices, (logits >= logits.gather(-1, targets[..., None])).sum(-1, dtype=torch.int32) <= 5

    def start_from_data(self, extractor: Any, stretches: Iterable[Any]) -> None:
        """Choose first weights in the light of the training stretches. Most models keep their random ones."""

    def fit_directly(self, extractor: Any, stretches: Iterable[Any]) -> bool:
        """Fit the model to training stretches in closed form, if it has one, and say whether it has."""
        return False

    def target_tokens(self, ids: Tensor, channels: Tensor) -> Tensor:
        """Give the tokens that the model's input stands for."""
        return ids.long()

    def _logits(self, ids: Tensor, conditions: Tensor, subjects: Tensor, channels: Tensor, keep: int) -> Tensor:
        if ids.shape[-1] > self.max_input_length:
            raise InputError(
                f"The model takes at most {self.max_input_length} samples at once, got {ids.shape[-1]}. "
                "Cut the input into windows; generate() takes prompts of any length."
            )
        return self.position_logits(ids, conditions, subjects, channels, keep)

    def check_inputs(
        self, input_ids: Any, condition_ids: Any, subject_ids: Any, channel_ids: Any = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Give ids, conditions and subjects as tensors on the model's device, with defaults filled in."""
        ids = torch.as_tensor([] if input_ids is None else input_ids, device=self.device)
        channels = self.config.num_channels if channel_ids is None or self.mixes_channels else channel_ids.shape[-1]
        fix = "Use the model's feature extractor; for one recording's ids, pass ids[None]."
        check_shape("input_ids", ids, "batch", channels, "time", fix=fix)
        subjects = torch.as_tensor(0 if subject_ids is None else subject_ids, device=self.device).reshape(-1)
        if len(subjects) not in (1, len(ids)):
            raise InputError(f"subject_ids needs shape ({len(ids)},), got {tuple(subjects.shape)}.")
        subjects = _in_range(subjects, "subject_ids", -1, self.config.num_subjects).expand(len(ids))
        return self.check_tokens(ids), self.check_conditions(condition_ids, len(ids), ids.shape[-1]), subjects

    def check_tokens(self, ids: Tensor) -> Tensor:
        """Refuse what is not a token."""
        return _in_range(ids, "input_ids", 0, self.config.vocab_size)

    def check_conditions(self, condition_ids: Any, batch: int, length: int) -> Tensor:
        """Give condition ids as a `(batch, length)` tensor on the model's device."""
        if condition_ids is None:
            return torch.zeros(batch, length, dtype=torch.long, device=self.device)
        conditions = torch.atleast_2d(torch.as_tensor(condition_ids, device=self.device))
        if conditions.shape not in ((batch, length), (1, length)):
            raise InputError(f"condition_ids needs shape ({batch}, {length}), got {tuple(conditions.shape)}.")
        return _in_range(conditions, "condition_ids", 0, self.config.num_conditions).expand(batch, length)

    def _channels(self, ids: Tensor, channel_ids: Tensor | None) -> Tensor:
        everything = torch.arange(self.config.num_channels, device=ids.device)
        if channel_ids is None:
            return everything[None]
        channels = _in_range(torch.atleast_2d(channel_ids.to(ids.device)), "channel_ids", 0, len(everything))
        if self.mixes_channels and (channels.shape[1] != len(everything) or (channels != everything).any()):
            raise InputError(f"{type(self).__name__} mixes channels, so it needs all of them, in their order.")
        return channels

    def grown(self, config: Any) -> Self:
        """Give a model with room for the conditions and subjects of `config`, which computes what this one does."""
        model = type(self)(config)
        weights = self.state_dict()
        earlier = dict(self.named_modules())
        for name, table in model.named_modules():
            if isinstance(table, ConditionEmbedding | SubjectEmbedding):
                old = earlier.get(name)
                rows = torch.zeros_like(table.weight) if old is None else old.typical().repeat(len(table.weight), 1)
                if old is not None:
                    rows[: len(old.weight)] = old.weight
                weights[f"{name}.weight"] = rows.detach()
        model.load_state_dict(model.state_dict() | weights)
        return model


def _in_range(values: Tensor, name: str, low: int, high: int) -> Tensor:
    if values.is_floating_point():
        raise InputError(f"{name} must be whole numbers, got {values.dtype}. Use the model's feature extractor.")
    values = values.long()
    smallest, largest = torch.aminmax(values)
    if smallest < low or largest >= high:
        raise InputError(f"{name} must lie in 0 to {high - 1}, got {smallest} to {largest}.")
    return values
