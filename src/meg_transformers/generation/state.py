"""What the rollout loop asks of a model."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, Self

from torch import Tensor, nn

from meg_transformers.errors import InputError


@dataclass(frozen=True)
class RolloutOptions:
    """How a model may compute a rollout. A model ignores what does not concern it.

    Attributes:
        use_cache: Reuse earlier steps' work. Without it, every step is a full forward pass.
        generate_shift: Steps between re-encodings, for models with absolute positions. `None` takes the config's.
        precision: `float32`, `bfloat16`, or `auto`: bfloat16 wherever it is quicker.
        disable_compile: True never uses `torch.compile`, and False wherever it can. `None` uses it where it pays.
        steps: The rollout's length, from which a model can tell whether compiling pays.
        do_sample: Whether it draws at all. If so, `seed` is for what a state draws beside the steps.
    """

    use_cache: bool = True
    generate_shift: int | None = None
    precision: str = "auto"
    disable_compile: bool | None = None
    steps: int = 0
    do_sample: bool = True
    seed: int | None = None

    def shift(self, configured: int | None, context: int) -> int:
        """Return the steps between re-encodings: the caller's, or else the config's, or else half the context."""
        shift = next(value for value in (self.generate_shift, configured, context // 2) if value is not None)
        if not 1 <= shift < context:
            raise InputError(f"generate_shift must be 1 to {context - 1}, got {shift}.")
        return shift


class RolloutState(ABC):
    """A model's memory of one batch of rollouts.

    Attributes:
        memory: After this many steps, a sample's condition no longer affects the predictions.
        block_unit: The steps of which `in_blocks` takes whole multiples.
    """

    memory: int
    block_unit = 1

    def plan(self, conditions: Tensor) -> None:  # noqa: B027
        """Take the conditions of the prompt and of all steps, before any is fed. Most states have no use for them."""

    @abstractmethod
    def feed(self, samples: Tensor, conditions: Tensor) -> None:
        """Take in samples `(batch, channels, n)`. `conditions` `(batch, n + 1)` also covers the step to come."""

    @abstractmethod
    def predict(self, drawn: Tensor) -> Tensor:
        """Return predictions `(batch, k, n)` for the next k channels of this step, after those `drawn` so far.

        Most models predict all channels at once, and so are only asked with none drawn. A joint density has one row.
        """

    def emit(self, drawn: Tensor) -> Tensor:
        """Return a finished step `(batch, channels)` in the form of the prompt."""
        return drawn

    def in_blocks(self) -> Callable[[Tensor], Tensor] | None:
        """Return what takes all further steps many at a time, if the state can hand over to that now.

        It turns normals `(steps, batch, n)`, which it may overwrite, into the samples `(batch, channels, steps)` that
        the loop would have drawn from them.
        """
        return None

    def fork(self) -> Self:
        """Return an independent copy that shares the model."""
        shared = {id(value): value for value in vars(self).values() if isinstance(value, nn.Module)}
        return copy.deepcopy(self, shared)


class TokenState(RolloutState):
    """The state of a model that predicts a distribution over tokens."""

    @abstractmethod
    def logits(self, drawn: Tensor) -> Tensor:
        """Return what `predict` gives: logits `(batch, k, vocabulary)`."""

    def predict(self, drawn: Tensor) -> Tensor:
        return self.logits(drawn)


class StepSampler(Protocol):
    """What a rollout asks of an output distribution."""

    extra_normals: int

    def sample(self, predictions: Tensor, normals: Tensor | None) -> Tensor: ...
    def check_steering(self) -> None: ...
