"""The one rollout loop."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor
from transformers import LogitsProcessorList, StoppingCriteriaList

from meg_transformers.generation.processors import ConditionLogitsProcessor
from meg_transformers.generation.sampling import Noise
from meg_transformers.generation.state import RolloutState, StepSampler
from meg_transformers.kernels import Checks, batch_size

_STEPS_AHEAD = 128  # that an accelerator takes before the host waits for it, and checks them
_FEWEST_FOR_BLOCKS = 64  # steps, which repay setting them up
_BLOCK_ROWS, _SHORTEST_BLOCK = 1024, 256  # steps × rollouts, and steps


@dataclass
class Rollout:
    """A batch of rollouts. Iterating over it yields each new step, `(batch, channels)`.

    Attributes:
        state: The model's state, with nothing fed yet.
        sampler: The model's output distribution.
        prompt: `(batch, channels, time)`.
        steps: How many steps to take, unless a stopping criterion ends the rollout for all channels before.
        conditioning: Holds the conditions `(batch, prompt + steps)`.
        no_stimulus: What they would be without any stimulus.
        noise: The source of chance. With `None` the likeliest value is taken.
        processors: Get ids and scores with the channels folded into the batch.
        criteria: Get the same ids.
        history: How many earlier steps processors and criteria see at least. `None` keeps all.
        logits: If it is a list, it receives each step's logits `(batch, channels, vocabulary)`.
        scores: Likewise, after the processors.
    """

    state: RolloutState
    sampler: StepSampler
    prompt: Tensor
    steps: int
    conditioning: ConditionLogitsProcessor
    no_stimulus: Tensor
    noise: Noise | None
    processors: LogitsProcessorList
    criteria: StoppingCriteriaList
    history: int | None = None
    logits: list[Tensor] | None = None
    scores: list[Tensor] | None = None
    _unconditioned: RolloutState | None = field(default=None, init=False)
    _last_stimulus: int = field(default=0, init=False)

    def __post_init__(self) -> None:
        batch, channels, self._filled = self.prompt.shape
        room = self.steps if self.history is None else 2 * self.history
        self._buffer = self.prompt.new_empty(batch, channels, self._filled + room)
        self._buffer[..., : self._filled] = self.prompt
        if self.conditioning.guidance_scale != 1:
            differs = (self.conditioning.conditions != self.no_stimulus).transpose(0, 1)
            self._stimulated = differs.flatten(1).any(1).cpu()
        self.state.plan(self.conditioning.conditions)

    @property
    def sequences(self) -> Tensor:
        """The steps that are kept, `(batch, channels, time)`: with all history, the prompt and what followed it."""
        return self._buffer[..., : self._filled]

    def __iter__(self) -> Iterator[Tensor]:
        return (step for block in self.blocks() for step in block.unbind(-1))

    def blocks(self) -> Iterator[Tensor]:
        """Yield the new steps as they are ready, one or many at a time: `(batch, channels, steps)`."""
        new, checks = self.prompt, Checks()
        times = range(self.prompt.shape[-1], self.prompt.shape[-1] + self.steps)
        # A criterion is read on the host, and may end the rollout at any step.
        ahead = 1 if self.criteria else batch_size(self.prompt.device, on_cpu=1, elsewhere=_STEPS_AHEAD)
        watched = self.criteria or self.processors or self.logits is not None or self.scores is not None
        for first in range(0, len(times), ahead):
            steps = []
            with torch.inference_mode(), checks.deferred():
                for time in times[first : first + ahead]:
                    self._feed(new, time)
                    step, scores = self._draw()
                    self._append(new := step[..., None])
                    steps.append(step)
                stop = bool(self.criteria) and bool(self.criteria(self.sequences.flatten(0, 1), scores).all())
            checks.settle()
            yield torch.stack(steps, -1)
            if stop:
                return
            if not watched and self.noise is not None and (left := len(times) - first - ahead) >= _FEWEST_FOR_BLOCKS:
                with torch.inference_mode():
                    run = self.state.in_blocks()
                if run is not None:
                    yield from self._in_blocks(run, self.noise, left)
                    return

    def _in_blocks(self, run: Callable[[Tensor], Tensor], noise: Noise, steps: int) -> Iterator[Tensor]:
        unit = self.state.block_unit
        size = unit * math.ceil(max(_SHORTEST_BLOCK, _BLOCK_ROWS / len(self.prompt)) / unit)
        for left in range(steps, 0, -size):
            with torch.inference_mode():
                self._append(block := run(noise.take(min(size, unit * math.ceil(left / unit))))[..., :left])
            yield block

    def _feed(self, samples: Tensor, time: int) -> None:
        times = slice(time - samples.shape[-1], time + 1)
        conditions = self.conditioning.conditions[:, times]
        if self.conditioning.guidance_scale != 1:
            # With no stimulus in the context both branches are the same, so the second exists only around one.
            if self._stimulated[times].any():
                self._last_stimulus = time
                self._unconditioned = self._unconditioned or self.state.fork()
            elif time - self._last_stimulus > self.state.memory:
                self._unconditioned = None
        self.state.feed(samples, conditions)
        if self._unconditioned is not None:
            self._unconditioned.feed(samples, self.no_stimulus[:, times])

    def _draw(self) -> tuple[Tensor, Tensor | None]:
        normals = None if self.noise is None else self.noise()
        drawn = self.prompt[:, :0, 0]
        all_logits, all_scores = [], []
        while drawn.shape[1] < self.prompt.shape[1]:
            logits = self.state.predict(drawn).float()
            if self._unconditioned is not None:
                logits = self.conditioning.guide(logits, self._unconditioned.predict(drawn).float())
            channels = slice(drawn.shape[1], drawn.shape[1] + logits.shape[1])
            all_logits.append(logits if self.logits is None else logits.clone())  # processors may work in place
            scores = logits
            if self.processors:
                scores = self.processors(self.sequences[:, channels].flatten(0, 1), logits.flatten(0, 1)).view_as(
                    logits
                )
            all_scores.append(scores)
            new = self.sampler.sample(scores, None if normals is None else normals[:, channels.start :])
            drawn = torch.cat([drawn, new], dim=1)
        for kept, parts in ((self.logits, all_logits), (self.scores, all_scores)):
            if kept is not None:
                kept.append(torch.cat(parts, dim=1))
        return self.state.emit(drawn), torch.cat(all_scores, dim=1).flatten(0, 1) if self.criteria else None

    def _append(self, steps: Tensor) -> None:
        if self.history is not None and self._filled + steps.shape[-1] > self._buffer.shape[-1]:
            steps = torch.cat([self.sequences[..., -self.history :], steps], -1)[..., -self.history :]
            self._filled = 0
        self._buffer[..., self._filled : self._filled + steps.shape[-1]] = steps
        self._filled += steps.shape[-1]
