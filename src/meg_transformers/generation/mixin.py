"""`generate`, with the conventions of `transformers`, for `(batch, channels, time)` ids."""

import copy
import logging
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn
from transformers import (
    GenerationConfig,
    GenerationMixin,
    LogitsProcessorList,
    MaxTimeCriteria,
    StoppingCriteriaList,
    TopPLogitsWarper,
)
from transformers.generation import GenerateDecoderOnlyOutput

from meg_transformers.errors import InputError, listing
from meg_transformers.generation.inputs import refuse_recordings
from meg_transformers.generation.loop import Rollout
from meg_transformers.generation.processors import ConditionLogitsProcessor, NucleusLogitsWarper
from meg_transformers.generation.sampling import Noise
from meg_transformers.generation.state import RolloutOptions, RolloutState, StepSampler
from meg_transformers.settings import plain
from meg_transformers.transformers_private import stock_processors

logger = logging.getLogger(__name__)
Ids = ArrayLike | None


class RolloutGenerationMixin(GenerationMixin):
    """Replaces the stock loop, which handles neither channels nor rollouts beyond the position table."""

    output_modalities = ("meg", "eeg")  # type: ignore[assignment]
    compiles: ClassVar[bool] = False  # whether its rollouts have a step that `torch.compile` can take
    coupling: Tensor | None
    distribution: StepSampler
    check_inputs: Callable[..., tuple[Tensor, Tensor, Tensor, Tensor]]
    start_rollout: Callable[..., RolloutState]

    @property
    def conditioner(self) -> Callable[..., Tensor]:
        raise NotImplementedError

    def generate(
        self,
        input_ids: Ids = None,
        generation_config: GenerationConfig | None = None,
        logits_processor: Sequence[Any] | None = None,
        stopping_criteria: Sequence[Any] | None = None,
        streamer: Any = None,
        **kwargs: Any,
    ) -> Any:
        """Continue a prompt, for any number of steps.

        Args:
            input_ids: The prompt, `(batch, channels, time)`.
            generation_config: Its settings replace those saved with the model.
            logits_processor: Ordinary processors, which see `(batch * channels, time)` ids and
                `(batch * channels, vocabulary)` scores, and at most one `ConditionLogitsProcessor`.
            stopping_criteria: They see the same. The rollout ends when they hold for all channels.
            streamer: Gets the prompt, then each step `(batch, channels)`.
            **kwargs: The arguments of `rollout`, and any setting of `GenerationConfig`, such as `max_new_tokens`.

        Returns:
            The prompt and its continuation, `(batch, channels, time + max_new_tokens)`. With
            `return_dict_in_generate=True`, these are the `sequences` beside `logits` and `scores`.
        """
        refuse_recordings(input_ids := kwargs.pop("inputs", input_ids))
        rollout = self.rollout(input_ids, generation_config, logits_processor, stopping_criteria, **kwargs)
        if streamer is not None:
            streamer.put(rollout.prompt.cpu())
        try:
            for step in rollout:
                if streamer is not None:
                    streamer.put(step.cpu())
        finally:
            if streamer is not None:
                streamer.end()
        if not kwargs.get("return_dict_in_generate", getattr(generation_config, "return_dict_in_generate", False)):
            return rollout.sequences
        logits, scores = (None if kept is None else tuple(kept) for kept in (rollout.logits, rollout.scores))
        return GenerateDecoderOnlyOutput(sequences=rollout.sequences, logits=logits, scores=scores)

    def rollout(
        self,
        input_ids: Ids,
        generation_config: GenerationConfig | None = None,
        logits_processor: Sequence[Any] | None = None,
        stopping_criteria: Sequence[Any] | None = None,
        *,
        condition_ids: Ids = None,
        subject_ids: Ids = None,
        seed: int | None = None,
        coupled: bool = True,
        generate_shift: int | None = None,
        precision: str = "auto",
        history: int | None = None,
        channel_mask: Ids = None,
        covariates: Ids = None,
        **kwargs: Any,
    ) -> Rollout:
        """Set up what `generate` runs. Iterating over the result yields the new steps, `(batch, channels)`, lazily.

        Args:
            input_ids: The prompt, `(batch, channels, time)`.
            generation_config: As for `generate`.
            logits_processor: As for `generate`.
            stopping_criteria: As for `generate`.
            condition_ids: `(batch, time + max_new_tokens)`. If they cover just the prompt, no stimulus follows it.
            subject_ids: `(batch,)`.
            seed: Makes the draws repeatable without touching the global generator.
            coupled: Draw the channels with the correlations of the training data. `False` is the papers' sampler.
            generate_shift: Steps between re-encodings, for models with absolute positions.
            precision: `float32`, `bfloat16`, or `auto`: bfloat16 wherever it is quicker, which is in large models.
            history: Keep only this many steps for processors and criteria, so that memory stays constant.
            channel_mask: Accepted so that an extractor's output can be passed whole. All channels are generated.
            covariates: For JointMEG: `(batch, covariates, time)`, as long as the conditions. By default zeros.
            **kwargs: Settings of `GenerationConfig`. `disable_compile` is True for never and False for always;
                left out, GPT2MEG uses `torch.compile` in rollouts on a CPU that are long enough to repay it.
        """
        config = self._merged_config(generation_config, kwargs)
        if precision not in ("auto", "float32", "bfloat16"):
            raise InputError(f"precision must be 'auto', 'float32' or 'bfloat16', got {precision!r}.")
        prompt, _, subjects, _ = self.check_inputs(input_ids, None, subject_ids)
        length = prompt.shape[-1]
        steps = config.max_new_tokens if config.max_new_tokens is not None else (config.max_length or 0) - length
        if steps < 0 or (config.max_new_tokens is None and config.max_length is None):
            raise InputError("Say how many steps to generate: pass max_new_tokens, or a max_length beyond the prompt.")

        given = [item for item in logits_processor or () if isinstance(item, ConditionLogitsProcessor)]
        if len(given) + (condition_ids is not None) > 1:
            raise InputError("Give the conditions once: as condition_ids, or as one ConditionLogitsProcessor.")
        scale = 1.0 if config.guidance_scale is None else config.guidance_scale
        if given:
            condition_ids = given[0].conditions
            scale = scale if given[0].guidance_scale == 1 else given[0].guidance_scale
        conditions = self._all_conditions(condition_ids, covariates, len(prompt), length, steps)
        if (copies := config.num_return_sequences or 1) > 1:
            prompt, conditions, subjects = (x.repeat_interleave(copies, 0) for x in (prompt, conditions, subjects))

        processors = self._processors(config, prompt, [item for item in logits_processor or () if item not in given])
        timed = [] if config.max_time is None else [MaxTimeCriteria(config.max_time)]
        cached = config.use_cache is not False
        options = RolloutOptions(
            cached, generate_shift, precision, config.disable_compile, steps, config.do_sample, seed
        )
        if config.disable_compile is False and not (self.compiles and cached):
            logger.warning("This rollout runs uncompiled: only a transformer's steps with a cache can be compiled.")
        if processors or scale != 1:
            self.distribution.check_steering()
        if coupled and config.do_sample:
            self._check_coupling()
        # Dropout is switched off in a copy, since the steps are taken lazily and the model may train meanwhile.
        drops = any(isinstance(part, nn.Dropout) and part.training and part.p for part in self.modules())
        model = copy.deepcopy(self).eval() if drops else self
        shape = len(prompt), prompt.shape[1] + self.distribution.extra_normals
        noise = Noise(shape, self.coupling if coupled else None, seed, prompt.device)
        return Rollout(
            state=model.start_rollout(prompt, subjects, options),
            sampler=self.distribution,
            prompt=prompt,
            steps=steps,
            conditioning=ConditionLogitsProcessor(conditions, scale),
            no_stimulus=self.conditioner(None, *conditions.shape[:2]),
            noise=noise if config.do_sample else None,
            processors=processors,
            criteria=StoppingCriteriaList([*timed, *(stopping_criteria or ())]),
            history=history,
            logits=[] if config.output_logits else None,
            scores=[] if config.output_scores else None,
        )

    def _check_coupling(self) -> None:
        # What an untrained model generates is noise in any case.
        if self.coupling is None or len(self.coupling) == 1 or getattr(self.generation_config, "untrained", False):
            return
        if not self.coupling.tril(-1).any():
            raise InputError(
                "This model's coupling was never fitted, so the channels that it generates would be uncorrelated. Call "
                "model.fit_coupling(dataset). To draw them independently on purpose, pass coupled=False."
            )

    def _merged_config(self, given: GenerationConfig | None, overrides: dict[str, Any]) -> GenerationConfig:
        """Layer the settings without the stock defaults: greedy search or top-k 50 would wreck the signal."""
        config = copy.deepcopy(self.generation_config)
        if unknown := [name for name in overrides if not hasattr(config, name)]:
            raise InputError(f"generate() has no setting called {listing(unknown)}. Check the spelling.")
        for name, value in [*(vars(given) if given else {}).items(), *overrides.items()]:
            if value is not None:
                setattr(config, name, plain(value))
        config.do_sample = config.do_sample is not False
        if (config.num_beams or 1) > 1:
            raise InputError("Beam search does not apply to rollouts. Leave num_beams out.")
        if config.top_p is not None and not 0 < config.top_p <= 1:
            raise InputError(f"top_p must be above 0 and at most 1, got {config.top_p}.")
        if config.temperature is not None:
            config.temperature = float(config.temperature)
            if not config.temperature > 0:
                raise InputError(f"temperature must be above 0, got {config.temperature}.")
        return config

    def _all_conditions(self, stimuli: Ids, covariates: Ids, batch: int, length: int, steps: int) -> Tensor:
        timed = covariates if stimuli is None else stimuli
        given = length + steps if timed is None else torch.atleast_2d(torch.as_tensor(timed)).shape[-1]
        if given != length and given < length + steps:
            raise InputError(
                f"The conditions must cover the prompt and the new steps, {length} + {steps} samples, "
                f"but they have {given}."
            )
        conditions = self.conditioner(stimuli, batch, given, covariates)
        return torch.cat([conditions, self.conditioner(None, batch, steps)], 1) if given == length else conditions

    def _processors(self, config: GenerationConfig, prompt: Tensor, custom: list[Any]) -> LogitsProcessorList:
        config = copy.copy(config)
        config.guidance_scale = None  # the loop guides by condition, where the stock processor would by prompt
        built = stock_processors(self, config, prompt, LogitsProcessorList(custom))
        return LogitsProcessorList(
            NucleusLogitsWarper(item.top_p) if isinstance(item, TopPLogitsWarper) and item not in custom else item
            for item in built
        )
