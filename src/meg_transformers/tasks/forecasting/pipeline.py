"""`pipeline("meg-generation")`: from a stimulus schedule, and perhaps a prompt, to a recording."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne
import numpy as np
import torch

from meg_transformers.cleaning.detection import annotate
from meg_transformers.cleaning.marks import Recorded
from meg_transformers.cleaning.prior import Prior
from meg_transformers.cleaning.repair import Repair
from meg_transformers.errors import InputError, listing
from meg_transformers.hub.resources import DEMO_MODEL
from meg_transformers.models.batches import evaluating
from meg_transformers.models.forecasting.feature_extraction import ForecasterFeatureExtractor
from meg_transformers.models.forecasting.modeling import Forecaster
from meg_transformers.randomness import keeping_random_state, some_seed
from meg_transformers.recordings.building import make_raw
from meg_transformers.recordings.events import Events
from meg_transformers.recordings.finding import only_one
from meg_transformers.recordings.inputs import input_files
from meg_transformers.recordings.reader import OWN_EVENTS, Source, read_events
from meg_transformers.recordings.stimuli import Covariates, Vectors
from meg_transformers.recordings.write import fif_output, names_epochs, save_fif, write_pieces
from meg_transformers.settings import Positive, checked
from meg_transformers.storage import StrPath
from meg_transformers.tasks.forecasting.drawing import Drawing
from meg_transformers.tasks.forecasting.requests import Request
from meg_transformers.tasks.forecasting.surprise import surprise
from meg_transformers.tasks.forecasting.trials import Schedule, TrialPlan
from meg_transformers.tasks.pipeline import RecordingPipeline

logger = logging.getLogger(__name__)


class MEGGenerationPipeline(RecordingPipeline):
    """Generates MEG with any forecaster. With no model named, it uses a small demonstration model.

    Example:
        ```python
        generator = pipeline("meg-generation", model="model")
        generated = generator(duration=2, seed=0)  # an mne.io.Raw
        ```
    """

    task_name = "meg-generation"
    model_tasks = ("forecasting",)
    default_model = DEMO_MODEL
    needs_input = False
    preprocess_options = ("duration", "prompt_events", "covariates", "condition_vectors")
    forward_options = None

    def __init__(self, model: Any, **kwargs: Any) -> None:
        super().__init__(model, **kwargs)
        if Path(model.name_or_path) == DEMO_MODEL:
            logger.info(
                "This is the bundled demonstration model. It was trained on simulated Neuromag data and says nothing "
                "about any brain. Train your own with `meg-transformers train`."
            )

    def __call__(self, inputs: Any = None, **kwargs: Any) -> Any:
        """Generate a recording.

        Args:
            inputs: A recording to continue, or a list of them. The result leaves it out. Without one, the rollout
                starts from noise or from rest, and its first steps are dropped.
            **kwargs: `duration` in seconds: by default 10, or until a second after the last event if that is later.
                `events`: a recording whose schedule to repeat, a table, an events array with its `sfreq`,
                `mne.Annotations` or `(onset, duration, condition)` tuples, in seconds from the first generated sample;
                `label_column`. `subject`, or `new_subject`. `prompt_events` and the other arguments of `Source`, to
                read the prompt. For JointMEG, `covariates`: values by name or a table, at the model's rate, or a
                recording that has them, which then set the default duration; and `condition_vectors`, of conditions
                that it has not seen; and `artefacts=False`, to leave out its blinks and heartbeats. All else goes
                to `generate`: `seed`, `top_p`, `temperature`, `guidance_scale`, `coupled`, `num_return_sequences`.

        Returns:
            An `mne.io.Raw` in SI units, with sensor positions and the events as annotations. Covariates follow the
            model's channels; so does a stimulus channel, if the events are trigger codes; and so do CTF's reference
            sensors, which hold zeros. With `num_return_sequences` above 1, a list of them, from one batch.
        """
        return super().__call__(inputs, **kwargs)

    def to_file(
        self, output: StrPath | list[StrPath], inputs: Any = None, overwrite: bool = False, **kwargs: Any
    ) -> float:
        """Generate into a FIF file in constant memory, and give its length in seconds.

        If the rollout is interrupted, what has been generated is saved before the interruption goes on, whose notes
        say where: beside an earlier file, never in its place. Given a list of files, it generates as many rollouts in
        one batch. The other arguments are those of a call; or for a file called `NAME-epo.fif`, those of `epochs`.
        """
        if not isinstance(output, list) and names_epochs(output):
            destination = fif_output(output, overwrite, input_files(*kwargs.values()))
            epochs = self.epochs(**kwargs | ({} if inputs is None else {"inputs": inputs}))
            with destination.writing() as path:
                save_fif(epochs, path)
            return len(epochs) * len(epochs.times) / epochs.info["sfreq"]
        reading, generating, _ = self._sanitize_parameters(**kwargs)
        reading = self._preprocess_params | reading
        read = (inputs, *map(reading.get, ("events", "prompt_events", "covariates", "condition_vectors")))
        paths = output if isinstance(output, list) else [output]
        outputs = [fif_output(path, overwrite, input_files(*read)) for path in paths]
        try:
            request = self.preprocess(inputs, **reading)
            settings = self._forward_params | generating | {"num_return_sequences": len(paths)}
            drawing = Drawing(request, self.feature_extractor, **settings)
            return write_pieces(drawing.pieces(), outputs, request.info, list(map(drawing.events, range(len(paths)))))
        except (OSError, KeyboardInterrupt) as error:
            error.__notes__ = [each.outcome for each in outputs]
            raise

    def epochs(
        self,
        trials: Mapping[str, int] | None = None,
        *,
        tmin: float | None = None,
        tmax: float | None = None,
        like: mne.BaseEpochs | StrPath | None = None,
        stimulus_duration: float | None = None,
        seed: int | None = None,
        **kwargs: Any,
    ) -> mne.EpochsArray:
        """Generate labelled trials, in random order. No trial overlaps another's response.

        Args:
            trials: How many of each condition. By default as many as `like` has.
            tmin: An epoch's start in seconds from its onset; by default -0.2.
            tmax: Its end; by default 0.8.
            like: Epochs or their file. The result has their times, rate, channels, baseline and codes, so that
                `mne.concatenate_epochs` joins the two. Their stimulus, EOG and bad channels hold zeros, unless the
                model generates them, and the metadata is empty.
            stimulus_duration: Seconds that a stimulus lasts. By default as long as in the training data.
            seed: Makes the order and the samples repeatable.
            **kwargs: As for a call: `subject`, `condition_vectors`, `artefacts`, and the settings of `generate`.
        """
        extractor: ForecasterFeatureExtractor = self.feature_extractor
        if unfit := kwargs.keys() & {"duration", "events", "inputs", "covariates", "num_return_sequences"}:
            raise InputError(f"Trials are laid out by their number, so {listing(sorted(unfit))} does not apply.")
        given = Source(like).open() if isinstance(like, str | Path) else like
        plan = TrialPlan.of(trials, tmin, tmax, given, extractor.sampling_rate)
        plan.check_channels(extractor.fitted_sensors, extractor.preprocessing.covariates or ())
        usual = extractor.condition_durations or {}
        typical = float(np.median([*usual.values()] or [extractor.stimulus_duration]))
        chosen = checked("stimulus_duration", stimulus_duration, Positive | None)
        durations = {name: chosen or usual.get(name, typical) for name in plan.counts}

        seed = some_seed(seed)

        reading, generating, _ = self._sanitize_parameters(**kwargs)

        def drawing(events: Schedule, lanes: int, steps: int) -> Drawing:
            schedule = {"duration": lanes * steps / extractor.sampling_rate, "events": events}
            request = replace(self.preprocess(None, **self._preprocess_params | reading | schedule), lanes=lanes)
            return Drawing(request, extractor, **self._forward_params | generating | {"seed": seed})

        with keeping_random_state(), evaluating(self.model):
            return plan.generate(drawing, extractor.sampling_rate, durations, seed, self.model.rollouts_at_once)

    def score(self, data: object, **options: Any) -> mne.io.RawArray:
        """Return each sample's surprise, given the samples and the stimuli before it, for a recording of any length.

        Args:
            data: A `Raw` or a path. `Epochs` are laid end to end.
            **options: How to read it: the arguments of `Source`.

        Returns:
            A `Raw` at the model's rate, with a `misc` channel for each of the model's. It holds nats: the negative
            log-density of the sample in units of the channel's interquartile range, which may be below zero. Bad
            channels, and stretches annotated as bad, hold zeros and stay marked.
        """
        extractor: ForecasterFeatureExtractor = self.feature_extractor
        signal = extractor.load(data, **options)
        subject = extractor.subject_of(signal, given="subject" in options)
        with evaluating(self.model):
            return surprise(self.model, extractor, signal, subject)

    def annotate(self, data: object, **options: Any) -> Recorded:
        """Return a copy of a recording with its faults marked. It takes a JointMEG.

        Bad channels go into `info["bads"]`. Pops, bursts and dropouts become `BAD_` annotations of their channels.
        Blinks and heartbeats are annotated too, but not as bad.

        Args:
            data: A `Raw`, an `Epochs` or a path.
            **options: How to read it: the arguments of `Source`.
        """
        source = only_one(self.feature_extractor.find(data, **options))
        return annotate(source, Prior.of(self.feature_extractor, source))

    def repair(self, data: object, **options: Any) -> Recorded:
        """Return a copy of a recording in which what is marked bad is filled in. It takes a JointMEG.

        The copy has the recording's own rate, channels and `info`, and every unmarked sample as it was. What was
        filled in is annotated as `repaired/...`, and what cannot be stays marked as bad.

        Args:
            data: A `Raw`, an `Epochs` or a path, with `info["bads"]` and `BAD_` annotations.
            **options: How to read it: the arguments of `Source`.
        """
        source = only_one(self.feature_extractor.find(data, **options))
        return Repair(source, Prior.of(self.feature_extractor, source)).applied()

    def preprocess(
        self,
        inputs: Any,
        duration: float | None = None,
        events: Any = None,
        label_column: str | None = None,
        subject: str | None = None,
        prompt_events: Any = None,
        covariates: Covariates | None = None,
        condition_vectors: Vectors | None = None,
        **options: Any,
    ) -> Request:
        """Read the prompt and the stimuli."""
        model: Forecaster = self.model
        extractor: ForecasterFeatureExtractor = self.feature_extractor
        if condition_vectors is not None:
            extractor, vectors = extractor.with_condition_vectors(condition_vectors)
            model = model.with_condition_vectors(torch.from_numpy(vectors))
        if isinstance(events, str) and events in OWN_EVENTS:
            if inputs is None and events != "none":
                raise InputError(f"Without a recording there are no {events}. Give a table or a recording as events.")
            events, prompt_events = None, events
        reading = options.get("sfreq"), label_column, options.get("stim_channel"), options.get("trigger_mask")
        schedule = Events() if events is None else read_events(events, None, *reading)
        if inputs is None:
            subject_id = extractor.subject_id(subject, options.get("new_subject", False))
            return Request.of(model, extractor, subject_id, schedule, covariates, duration)
        signal = extractor.load(inputs, events=prompt_events, subject=subject, **options)
        subject_id = extractor.subject_of(signal, given=subject is not None)
        return Request.of(model, extractor, subject_id, schedule, covariates, duration).after(signal, extractor)

    def _forward(self, request: Request, **settings: Any) -> tuple[np.ndarray, Drawing]:
        drawing = Drawing(request, self.feature_extractor, **settings)
        return drawing.whole(), drawing

    def postprocess(self, model_outputs: tuple[np.ndarray, Drawing]) -> mne.io.RawArray | list[mne.io.RawArray]:
        """Wrap the rollouts as recordings."""
        rollouts, drawing = model_outputs
        raws = [make_raw(values, drawing.request.info, drawing.events(row)) for row, values in enumerate(rollouts)]
        return raws if len(raws) > 1 else raws[0]
