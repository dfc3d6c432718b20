"""Make the rollouts that an evaluation needs, from prompts of one real recording."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from meg_transformers.data.evaluation_data import PreparedSignal
from meg_transformers.models.forecasting.feature_extraction import ForecasterFeatureExtractor
from meg_transformers.models.forecasting.modeling import Forecaster
from meg_transformers.progress import track
from meg_transformers.recordings.events import Events
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import total_length
from meg_transformers.tasks.forecasting.prepared import model_covariates, model_inputs


@dataclass(eq=False)
class Rollouts:
    """A forecaster, and the recording whose `spans` give it prompts and a stimulus schedule."""

    model: Forecaster
    extractor: ForecasterFeatureExtractor
    real: Signal
    seed: int
    sampling: dict[str, Any]

    @cached_property
    def subject(self) -> int:
        """The model's id for the recording's subject."""
        return self.extractor.scored_subject_id(self.real)

    @cached_property
    def timeline(self) -> np.ndarray:
        """Each sample's condition id."""
        return timeline_of(self.model, self.extractor, self.real)

    def long(self, steps: int | None) -> Signal:
        """Generate from the first prompt there is, under the stimuli that follow it, repeated as needed.

        Without `steps`, it lasts as long as the recording's spans, but from 30 to 120 s.
        """
        real, context = self.real, self.model.config.context_length
        steps = steps or int(np.clip(total_length(real.spans), 30 * real.sfreq, 120 * real.sfreq))
        index = np.argmax(np.diff(real.spans)[:, 0] >= context)
        start, stop = real.spans[index]
        stop = min(stop, start + context)
        order = (np.arange(steps) + stop - start + total_length(real.spans[:index])) % total_length(real.spans)
        schedule = np.concatenate([self.timeline[first:last] for first, last in real.spans])[order]
        covariates = self._covariates(real.spans.tolist())
        values = self.follow([(start, stop)], schedule, np.hstack(covariates)[:, order] if covariates else None)[0]
        if not isinstance(real, PreparedSignal):  # which holds the model's input, and so no artefacts
            random = np.random.default_rng(self.seed)
            for artefact in self.extractor.artefacts_of(self.subject):
                values += artefact.draw(steps, random).values(0, steps)
        # A stimulus that is on at a cut has no true onset there.
        events = Events.from_timeline(schedule, self.extractor.condition_names, real.sfreq)
        return real.with_samples(values, events.take(events.onsets > 0))

    def _covariates(self, spans: list[tuple[int, int]]) -> list[np.ndarray]:
        if not self.model.conditioner.num_covariates:
            return []
        return [each for span in spans if (each := model_covariates(self.extractor, self.real, *span)) is not None]

    def follow(
        self, prompts: list[tuple[int, int]], schedule: np.ndarray, covariates: np.ndarray | None = None
    ) -> np.ndarray:
        """Continue equally long spans under one schedule, as `(prompts, channels, time)` in SI units.

        The `covariates` `(covariates, time)` that go with the schedule are zeros by default.
        """
        extractor, before = self.extractor, self._covariates(prompts)
        after = np.zeros((self.model.conditioner.num_covariates, len(schedule))) if covariates is None else covariates
        ids = np.stack([model_inputs(extractor, self.real, self.subject, *prompt) for prompt in prompts])
        rollout = self.model.rollout(
            ids,
            condition_ids=np.stack([np.r_[self.timeline[slice(*prompt)], schedule] for prompt in prompts]),
            covariates=np.stack([np.hstack([each, after]) for each in before]) if before else None,
            subject_ids=self.subject,
            max_new_tokens=len(schedule),
            seed=self.seed,
            history=256,
            **self.sampling,
        )
        blocks = track(rollout.blocks(), "Generating", len(schedule), lambda block: block.shape[-1])
        steps = np.concatenate([block.cpu().numpy() for block in blocks], axis=-1)
        return np.stack(
            [extractor.unscale(extractor.detokenize(each), self.subject) for each in steps], dtype=np.float32
        )


def timeline_of(model: Forecaster, extractor: ForecasterFeatureExtractor, signal: Signal) -> np.ndarray:
    """Return each sample's condition id; for a model that takes no conditions, zeros."""
    return (
        extractor.timeline(signal).astype(np.int64)
        if model.conditioner.num_stimuli
        else np.zeros(signal.length, np.int64)
    )
