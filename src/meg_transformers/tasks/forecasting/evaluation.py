"""Evaluate a forecaster: its next-sample forecasts, then its rollouts."""

from dataclasses import replace
from functools import cache
from itertools import count, islice
from typing import Annotated

from pydantic import Field

from meg_transformers.data.evaluation_data import EvaluationData, PreparedSignal
from meg_transformers.data.held_out import HeldOut, trained_parts
from meg_transformers.errors import listing
from meg_transformers.evaluation.alignment import align
from meg_transformers.evaluation.checks.subjects import add_subjects
from meg_transformers.evaluation.compare import LEGEND, add_comparison, training_pieces
from meg_transformers.models.forecasting.feature_extraction import ForecasterFeatureExtractor
from meg_transformers.models.forecasting.modeling import Forecaster
from meg_transformers.recordings.compatibility import DEFAULT_SUBJECT, UNSEEN_SUBJECT
from meg_transformers.recordings.limits import MAX_SECONDS
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import total_length
from meg_transformers.reports.report import Report
from meg_transformers.settings import Positive, Share
from meg_transformers.tasks.forecasting.forecasts import add_forecasts
from meg_transformers.tasks.forecasting.prepared import with_samples
from meg_transformers.tasks.forecasting.prompts import add_prompt_specificity
from meg_transformers.tasks.forecasting.rollouts import Rollouts
from meg_transformers.training.task import ScoringSettings
from meg_transformers.wording import worded

_SHORTEST_SCHEDULE = 20  # seconds
_ENOUGH_SECONDS = 120  # of held-out data; a check that is left out even so lacks something else


class ForecastingScoring(ScoringSettings):
    """What `evaluate` takes for a forecaster.

    Attributes:
        duration: Seconds of rollout. By default as long as the held-out data, but from 30 to 120 s.
        training: What the model was trained on, if that is not part of the data, to search for copies.
        prompts: How many prompts test whether a rollout continues its own. Below six, that check is left out.
        subjects: How many subjects get a rollout. The first goes through every check; the others' spectra and evoked
            responses are scored.
        scored_seconds: About how much held-out data to score forecasts on, spread evenly.
        top_p: As for `generate`; by default the model's own. Likewise `temperature`, `guidance_scale` and `coupled`.
    """

    duration: Annotated[float, Field(ge=1, le=MAX_SECONDS)] | None = None
    training: object = None
    prompts: Annotated[int, Field(ge=0, le=100)] = 8
    subjects: Annotated[int, Field(ge=1, le=100)] = 4
    scored_seconds: Annotated[float, Field(ge=1)] = 60.0
    top_p: Share | None = None
    temperature: Positive | None = None
    guidance_scale: float | None = None
    coupled: bool | None = None


def training_data(unseen: EvaluationData, settings: ForecastingScoring) -> list[Signal]:
    """Return what the model was trained on, as far as it is at hand."""
    learned = [replace(part.signal, spans=part.trained) for part in unseen.parts if len(part.trained)]
    if settings.training is None:
        return learned
    reading = {name: unseen.options.get(name) for name in ("line_freq", "allow_maxshield")}
    given = unseen.load(settings.training, reading | {"events": "none", "new_subject": True})
    return learned + trained_parts(unseen.record, given)


def score(model: Forecaster, unseen: EvaluationData, settings: ForecastingScoring, learned: list[Signal]) -> Report:
    """Score forecasts on the held-out data, beside baselines that are fitted to what was `learned`."""
    legend = f"A forecast beats its baseline if their difference is beyond chance. For rollouts: {LEGEND}"
    report = Report(f"Evaluation of a {type(model).__name__}", notes=[unseen.note], legend=legend)
    scored, extractor = [replace(part.signal, spans=part.scored) for part in unseen.parts], unseen.extractor
    add_forecasts(report, model, extractor, scored, learned, round(settings.scored_seconds * extractor.sampling_rate))
    return report


def add_rollouts(
    report: Report, model: Forecaster, unseen: EvaluationData, settings: ForecastingScoring, learned: list[Signal]
) -> None:
    """Set rollouts beside the held-out data."""
    extractor, seed, notes = unseen.extractor, settings.seed, report.notes
    steps = None if settings.duration is None else round(settings.duration * extractor.sampling_rate)
    sampling = settings.model_dump(include={"top_p", "temperature", "guidance_scale", "coupled"}, exclude_none=True)
    report.details["sampling"] = sampling
    if unseen.status == "test":
        notes[0] += " Forecasts are scored on the test split; rollouts also meet the validation split."
    if any(isinstance(signal, PreparedSignal) for signal in (unseen.parts[0].signal, *learned)):
        notes.append("The prepared data holds the model's inputs, so its recordings lack what tokenising loses.")

    chosen = _one_per_subject(unseen.parts, extractor)
    # One seed for all would give the subjects the same noise, which their grand average would then keep.
    rollouts = {
        name: Rollouts(
            model, extractor, with_samples(replace(part.signal, spans=part.unseen), unseen), seed + index, sampling
        )
        for index, (name, part) in enumerate(islice(chosen.items(), settings.subjects))
    }
    main, part = next(iter(chosen.items()))
    seconds = total_length(part.unseen) / extractor.sampling_rate
    whole = cache(lambda: with_samples(part.signal, unseen))
    # A few seconds hold too few stimuli to repeat, so their rollout follows the whole recording's.
    leading = replace(rollouts[main], real=whole()) if seconds < _SHORTEST_SCHEDULE else rollouts[main]
    generated = {name: each.long(steps) for name, each in (rollouts | {main: leading}).items()}
    pairs = {name: align(each.real, generated[name], seed=seed) for name, each in rollouts.items()}
    if len(unseen.parts) > 1:
        notes.append(f"Rollouts meet a subject's longest held-out recording; unless named, subject {main}'s.")
    if len(pairs) < len(chosen):
        notes.append(f"{len(pairs)} of {len(chosen)} subjects get rollouts; see the setting `subjects`.")
    if unknown := [name for name in pairs if name not in extractor.subject_names]:
        notes.append(f"The model has not learnt subject {listing(unknown)}; its average subject stands in.")
    if not model.conditioner.num_stimuli:
        notes.append("This model takes no stimuli, so its rollouts have no events.")
    if not learned:
        notes.append(worded("Copies of the training data cannot be found unless you give it as --training."))

    pieces = (piece for signal in learned for piece in training_pieces(with_samples(signal, unseen), pairs[main]))
    with_training = cache(lambda: align(whole(), generated[main], seed=seed))
    short = len(part.trained) and seconds < _ENOUGH_SECONDS
    add_comparison(report, pairs[main], pieces if learned else None, with_training if short else None)
    add_prompt_specificity(report, pairs[main], rollouts[main], settings.prompts)
    if len(pairs) > 1:
        add_subjects(report, pairs)


def _one_per_subject(parts: list[HeldOut], extractor: ForecasterFeatureExtractor) -> dict[str, HeldOut]:
    """Return each subject's longest held-out recording, the longest first.

    Only names that the model holds are shown.
    """
    longest: dict[str, HeldOut] = {}
    for part in sorted(parts, key=lambda part: -total_length(part.unseen)):
        if len(part.unseen):
            subject = part.signal.subject
            if subject is None or extractor.subject_names == [DEFAULT_SUBJECT]:
                index = extractor.scored_subject_id(part.signal)
                subject = "" if index == UNSEEN_SUBJECT else extractor.subject_names[index]
            longest.setdefault(subject, part)
    new = count(1)
    return {name if name in extractor.subject_names else f"new {next(new)}": part for name, part in longest.items()}
