"""What a rollout is asked for: its prompt, its stimuli and its channels."""

from dataclasses import dataclass, replace

import mne
import numpy as np
import torch

from meg_transformers.errors import InputError, warn
from meg_transformers.models.forecasting.feature_extraction import ForecasterFeatureExtractor
from meg_transformers.models.forecasting.modeling import Forecaster
from meg_transformers.recordings.building import TRIGGER_CHANNEL, trigger_line
from meg_transformers.recordings.events import Events
from meg_transformers.recordings.limits import duration_to_samples
from meg_transformers.recordings.sensors import Sensors
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.stimuli import Covariates
from meg_transformers.tasks.forecasting.rollouts import timeline_of
from meg_transformers.tasks.forecasting.surprise import with_known_conditions

LONGEST_PROMPT = 4096
_WARM_UP_STEPS = 128  # for a rollout to forget what it starts from
_USUAL_SECONDS = 10.0
_SECONDS_AFTER_EVENTS = 1.0  # for the last response
_UNLIKELY_SECONDS = 100.0  # for a stimulus, or between two


@dataclass(frozen=True, eq=False)
class Request:
    """A rollout that is ready to run.

    Attributes:
        model: The forecaster.
        subject: Its id of the subject.
        conditions: The id at each step that is kept.
        covariates: The model's input at those steps, `(covariates, steps)`, if any were given.
        events: The events, as they fall on the samples.
        info: The model's channels, then the rows of `auxiliary_channels`, then CTF's reference sensors.
        auxiliary_channels: The covariates and the triggers, where there are any, `(rows, steps)`.
        prompt: z `(channels, time)`, if there is one.
        prompt_conditions: Its condition ids.
        prompt_covariates: Its covariates, if the model takes any.
        lanes: The equal parts into which the steps are cut, to be generated side by side. Each starts afresh.
    """

    model: Forecaster
    subject: int
    conditions: np.ndarray
    covariates: np.ndarray | None
    events: Events
    info: mne.Info
    auxiliary_channels: np.ndarray
    prompt: np.ndarray | None = None
    prompt_conditions: np.ndarray | None = None
    prompt_covariates: np.ndarray | None = None
    lanes: int = 1

    @classmethod
    def of(
        cls,
        model: Forecaster,
        extractor: ForecasterFeatureExtractor,
        subject: int,
        schedule: Events,
        covariates: Covariates | None,
        duration: float | None,
    ) -> "Request":
        """Lay the stimuli out over `duration` seconds, or over as many as they need."""
        sfreq, sensors = extractor.sampling_rate, extractor.fitted_sensors
        schedule = schedule.take(~schedule.are_marks() | np.isin(schedule.labels, extractor.condition_names))
        schedule = schedule.joined(1 / sfreq)
        if len(schedule) and not model.conditional:
            raise InputError(
                f"This {type(model).__name__} takes no conditions, so it cannot respond to events. "
                "Leave them out, or use a conditional model such as jointmeg or gpt2meg."
            )
        schedule = extractor.with_durations(schedule)
        names, values, scaled = extractor.scale_covariates(covariates) or ([], None, None)
        if duration is None:
            duration = _duration_of(schedule) if values is None else values.shape[1] / sfreq
        steps = duration_to_samples(duration, sfreq)
        auxiliary_channels = np.zeros((0, steps), np.float32)
        if values is not None and scaled is not None:
            if values.shape[1] < steps:
                raise InputError(
                    f"The covariates have {values.shape[1]} samples, but {duration:g} s at the model's rate of "
                    f"{sfreq:g} Hz need {steps}. Give more of them, or a shorter duration."
                )
            sensors, auxiliary_channels, scaled = (
                sensors.union(Sensors.misc(names)),
                values[:, :steps],
                scaled[:, :steps],
            )
        schedule = schedule.within(steps / sfreq, "the rollout")
        conditions = extractor.condition_ids(schedule, steps)
        starts, stops, _ = schedule.to_samples(sfreq, 0)
        shown = replace(schedule, onsets=starts / sfreq, durations=(stops - starts) / sfreq, columns={})
        # A model that was saved without its history keeps giving just the channels that it always gave.
        if extractor.history_of(subject) and (triggers := trigger_line(shown, steps, sfreq)) is not None:
            sensors, auxiliary_channels = sensors.union(TRIGGER_CHANNEL), np.vstack([auxiliary_channels, triggers])
        info = extractor.generated_info(sensors, sfreq, subject, references=True)
        return cls(model, subject, conditions, scaled, shown, info, auxiliary_channels)

    def after(self, signal: Signal, extractor: ForecasterFeatureExtractor) -> "Request":
        """Take the end of a recording as the prompt."""
        events, (start, stop), sfreq = (
            with_known_conditions(signal, self.model, extractor).events,
            signal.spans[-1],
            signal.sfreq,
        )
        if stop < signal.length:
            warn(f"{signal.name} ends with bad data, so the rollout follows on from {stop / sfreq:g} s.")
        start, steps = max(start, stop - LONGEST_PROMPT), len(self.conditions)
        extended = replace(signal, events=events.between(0, stop / sfreq), length=stop + steps)
        timeline = timeline_of(self.model, extractor, extended)
        # A stimulus that is on when the prompt ends stays on, until the schedule's first event.
        lingering = min(self.events.to_samples(sfreq, 0)[0], default=steps)
        return replace(
            self,
            conditions=np.r_[timeline[stop : stop + lingering], self.conditions[lingering:]],
            prompt=extractor.read_z(signal, self.subject, start, stop),
            prompt_conditions=timeline[start:stop],
            prompt_covariates=extractor.read_covariates(signal, start, stop),
        )

    def start(self, channels: int, seed: int) -> tuple[np.ndarray, int, dict[str, np.ndarray]]:
        """Return each lane's prompt, how many first steps to drop, and its stimuli for the prompt and all steps."""
        skip, steps = 0, len(self.conditions) // self.lanes
        if self.prompt is None:
            generator, skip = torch.Generator().manual_seed(seed + 1), _WARM_UP_STEPS
            prompts = np.stack([self.model.blank_prompt(channels, generator).numpy() for _ in range(self.lanes)])
        else:
            prompts = self.prompt[None]
        lead, count = prompts.shape[-1] + skip, self.model.conditioner.num_covariates

        def joined(before: np.ndarray | None, after: np.ndarray | None, *rows: int) -> np.ndarray:
            first = np.zeros((self.lanes, *rows, lead), np.int32) if before is None else before[None]
            rest = np.zeros((*rows, self.lanes * steps), np.int32) if after is None else after
            return np.concatenate([first, np.stack(np.split(rest, self.lanes, -1))], -1)

        stimuli = {"condition_ids": joined(self.prompt_conditions, self.conditions)}
        if count:
            stimuli["covariates"] = joined(self.prompt_covariates, self.covariates, count)
        return prompts, skip, stimuli


def _duration_of(schedule: Events) -> float:
    """Return the seconds to generate where none are asked for."""
    if not len(schedule):
        return _USUAL_SECONDS
    gaps = np.diff(np.unique(schedule.onsets), prepend=0)
    if max(np.median(gaps), np.median(schedule.durations)) >= _UNLIKELY_SECONDS:
        raise InputError(
            f"The events run from {schedule.onsets[0]:g} to {schedule.onsets[-1]:g}, which looks like milliseconds "
            "or samples. Convert them to seconds; or if they are seconds, pass the duration."
        )
    return max(_USUAL_SECONDS, float((schedule.onsets + schedule.durations).max()) + _SECONDS_AFTER_EVENTS)
