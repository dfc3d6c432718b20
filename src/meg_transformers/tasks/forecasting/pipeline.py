"""`pipeline("meg-generation")`: from a stimulus schedule, and perhaps a prompt, to a recording."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import mne
import numpy as np
import torch

from meg_transformers.errors import InputError, listing, warn
from meg_transformers.hub.resources import DEMO_MODEL
from meg_transformers.outputs import StrPath
from meg_transformers.progress import track
from meg_transformers.recordings.events import Events
from meg_transformers.recordings.inputs import input_files
from meg_transformers.recordings.limits import duration_to_samples
from meg_transformers.recordings.reader import OWN_EVENTS, read_events
from meg_transformers.recordings.write import TRIGGER_CHANNEL, fif_output, make_raw, trigger_line, write_pieces
from meg_transformers.tasks.pipeline import RecordingPipeline

_WARM_UP_STEPS = 128  # for a rollout to forget the noise that it starts from
_PIECE_STEPS = 100
_LONGEST_PROMPT = 4096
_USUAL_SECONDS = 10.0
_SECONDS_AFTER_EVENTS = 1.0  # for the last response
_UNLIKELY_SECONDS = 100.0  # for a stimulus, or between two


@dataclass(frozen=True, eq=False)
class _Request:
    prompt: np.ndarray | None  # z units, (channels, time)
    prompt_conditions: np.ndarray
    conditions: np.ndarray
    events: Events
    subject: int
    info: mne.Info  # the model's channels, then the triggers, if any, and CTF's reference sensors
    triggers: np.ndarray | None


class MEGGenerationPipeline(RecordingPipeline):
    """Generates MEG with any forecaster. With no model named, it uses a small demonstration model."""

    task_name = "meg-generation"
    model_tasks = ("forecasting",)
    default_model = DEMO_MODEL
    needs_input = False
    preprocess_options = ("duration", "prompt_events")
    forward_options = None

    def __init__(self, model: Any, **kwargs: Any) -> None:
        super().__init__(model, **kwargs)
        if Path(model.name_or_path) == DEMO_MODEL:
            warn(
                "This is the bundled demonstration model. It was trained on simulated Neuromag data and says nothing "
                "about any brain. Train your own with `meg-transformers train`."
            )

    def __call__(self, inputs: Any = None, **kwargs: Any) -> Any:
        """Generate a recording.

        Args:
            inputs: A recording to continue, or a list of them. The result leaves it out. Without one, the rollout
                starts from noise, and its first steps are dropped.
            **kwargs: `duration` in seconds: by default 10, or until a second after the last event if that is later.
                `events`: a recording whose schedule to repeat, a table, an events array, `mne.Annotations` or
                `(onset, duration, condition)` tuples, in seconds from the first generated sample; `label_column`.
                `subject`. `prompt_events` and the other arguments of `Source`, to read the prompt. All else goes to
                `generate`: `seed`, `top_p`, `temperature`, `guidance_scale`, `coupled`, `num_return_sequences`.

        Returns:
            An `mne.io.Raw` in SI units, with sensor positions and the events as annotations. If these are trigger
            codes, a stimulus channel follows the model's; so do CTF's reference sensors, which hold zeros. With
            `num_return_sequences` above 1, a list of them, which were computed in one batch.
        """
        return super().__call__(inputs, **kwargs)

    def to_file(
        self, output: StrPath | list[StrPath], inputs: Any = None, overwrite: bool = False, **kwargs: Any
    ) -> float:
        """Generate into a FIF file in constant memory, and give its length in seconds.

        If the rollout is interrupted, what has been generated is saved before the interruption goes on, whose notes
        say where: beside an earlier file, never in its place. Given a list of files, it generates as many rollouts in
        one batch. The other arguments are those of a call.
        """
        reading, generating, _ = self._sanitize_parameters(**kwargs)
        reading = self._preprocess_params | reading
        read = (inputs, reading.get("events"), reading.get("prompt_events"))
        paths = output if isinstance(output, list) else [output]
        outputs = [fif_output(path, overwrite, input_files(*read)) for path in paths]
        try:
            request = self.preprocess(inputs, **reading)
            pieces = self._pieces(request, **self._forward_params | generating | {"num_return_sequences": len(paths)})
            return write_pieces(pieces, outputs, request.info, request.events)
        except (OSError, KeyboardInterrupt) as error:
            error.__notes__ = [each.outcome for each in outputs]
            raise

    def preprocess(
        self,
        inputs: Any,
        duration: float | None = None,
        events: Any = None,
        label_column: str | None = None,
        subject: str | None = None,
        prompt_events: Any = None,
        **options: Any,
    ) -> _Request:
        """Read the prompt and the schedule."""
        extractor, sfreq = self.feature_extractor, self.feature_extractor.sampling_rate
        if isinstance(events, str) and events in OWN_EVENTS:
            if inputs is None and events != "none":
                raise InputError(f"Without a recording there are no {events}. Give a table or a recording as events.")
            events, prompt_events = None, events
        channel, mask = options.get("stim_channel"), options.get("trigger_mask")
        schedule = Events() if events is None else read_events(events, None, sfreq, label_column, channel, mask)
        schedule = schedule.take(~schedule.are_marks() | np.isin(schedule.labels, extractor.condition_names))
        if len(schedule) and not self.model.conditional:
            raise InputError(
                f"This {type(self.model).__name__} takes no conditions, so it cannot respond to events. "
                "Leave them out, or use a conditional model such as gpt2meg."
            )
        steps = duration_to_samples(self._duration_of(schedule) if duration is None else duration, sfreq)
        schedule = schedule.within(steps / sfreq, "the rollout")
        conditions = schedule.timeline(extractor.condition_names, steps, sfreq, extractor.stimulus_duration)
        starts, stops, _ = schedule.to_samples(sfreq, extractor.stimulus_duration)
        shown = replace(schedule, onsets=starts / sfreq, durations=(stops - starts) / sfreq, columns={})
        if inputs is None:
            subject_id = extractor.subject_id(subject, ambiguous="first")
            return self._request(None, np.zeros(0, np.int32), conditions, shown, subject_id)

        signal = extractor.load(inputs, events=prompt_events, subject=subject, **options)
        subject_id = extractor.subject_id(signal.subject, given=subject is not None)
        extractor.check_units(signal, subject_id)
        known = np.isin(signal.events.labels, extractor.condition_names)
        if not known.all() and self.model.conditional:
            unknown = listing(signal.events.take(~known).counts())
            warn(f"The model does not know the prompt's conditions {unknown}, and takes them as no stimulus.")
        start, stop = signal.spans[-1]
        if stop < signal.length:
            warn(f"{signal.name} ends with bad data, so the rollout follows on from {stop / sfreq:g} s.")
        start = max(start, stop - _LONGEST_PROMPT)
        timeline = extractor.timeline(
            replace(signal, events=signal.events.take(known).between(0, stop / sfreq), length=stop + steps)
        )
        # A stimulus that is on when the prompt ends stays on, until the schedule's first event.
        lingering = min(starts, default=steps)
        conditions[:lingering] = timeline[stop : stop + lingering]
        return self._request(
            extractor.scale(signal.read(start, stop), subject_id), timeline[start:stop], conditions, shown, subject_id
        )

    def _duration_of(self, schedule: Events) -> float:
        """Give the seconds to generate where none are asked for."""
        if not len(schedule):
            return _USUAL_SECONDS
        gaps = np.diff(np.unique(schedule.onsets), prepend=0)
        if max(np.median(gaps), np.median(schedule.durations)) >= _UNLIKELY_SECONDS:
            raise InputError(
                f"The events run from {schedule.onsets[0]:g} to {schedule.onsets[-1]:g}, which looks like milliseconds "
                "or samples. Convert them to seconds; or if they are seconds, pass the duration."
            )
        lengths = np.where(schedule.durations > 0, schedule.durations, self.feature_extractor.stimulus_duration)
        return max(_USUAL_SECONDS, float((schedule.onsets + lengths).max()) + _SECONDS_AFTER_EVENTS)

    def _request(
        self, prompt: np.ndarray | None, before: np.ndarray, conditions: np.ndarray, events: Events, subject: int
    ) -> _Request:
        extractor, sfreq = self.feature_extractor, self.feature_extractor.sampling_rate
        # A model that was saved without its history keeps giving just the channels that it always gave.
        triggers = trigger_line(events, len(conditions), sfreq) if extractor.history_of(subject) else None
        sensors = extractor.fitted_sensors if triggers is None else extractor.fitted_sensors.union(TRIGGER_CHANNEL)
        info = extractor.generated_info(sensors, sfreq, subject, references=True)
        return _Request(prompt, before, conditions, events, subject, info, triggers)

    def _pieces(self, request: _Request, seed: int | None = None, **settings: Any) -> Iterator[np.ndarray]:
        """Check the settings now, and give an iterator over `(rollouts, channels, time)` in SI units."""
        extractor, prompt, before, skip = self.feature_extractor, request.prompt, request.prompt_conditions, 0
        if prompt is None:
            generator = None if seed is None else torch.Generator().manual_seed(seed + 1)
            prompt, skip = self.model.blank_prompt(generator).numpy(), _WARM_UP_STEPS
            before = np.zeros(prompt.shape[1] + skip, np.int32)
        ids, done = extractor.model_input(prompt), 0
        rollout = self.model.rollout(
            ids[None],
            condition_ids=np.concatenate([before, request.conditions]),
            subject_ids=request.subject,
            max_new_tokens=skip + len(request.conditions),
            seed=seed,
            history=_LONGEST_PROMPT if {"logits_processor", "stopping_criteria"} & set(settings) else 256,
            **settings,
        )

        def decode(steps: list[torch.Tensor]) -> np.ndarray:
            nonlocal done
            batch, count = torch.stack(steps, dim=-1).cpu().numpy(), len(extractor.channel_names)
            piece = np.zeros((len(batch), request.info["nchan"], len(steps)))
            piece[:, :count] = [extractor.unscale(extractor.detokenize(ids), request.subject) for ids in batch]
            if request.triggers is not None:
                piece[:, count] = request.triggers[done : done + len(steps)]
            done += len(steps)
            return piece

        def run() -> Iterator[np.ndarray]:
            steps: list[torch.Tensor] = []
            try:
                for index, step in enumerate(track(rollout, "Generating", rollout.steps)):
                    steps += [step] if index >= skip else []
                    if len(steps) == _PIECE_STEPS:
                        piece, steps = decode(steps), []
                        yield piece
            except KeyboardInterrupt:
                if steps:
                    yield decode(steps)
                raise
            if steps:
                yield decode(steps)

        return run()

    def _forward(self, request: _Request, **settings: Any) -> tuple[np.ndarray, _Request]:
        return np.concatenate(list(self._pieces(request, **settings)), axis=-1), request

    def postprocess(self, model_outputs: tuple[np.ndarray, _Request]) -> mne.io.RawArray | list[mne.io.RawArray]:
        """Wrap the rollouts as recordings."""
        rollouts, request = model_outputs
        raws = [make_raw(values, request.info, request.events) for values in rollouts]
        return raws if len(raws) > 1 else raws[0]
