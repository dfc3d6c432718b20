"""Evaluate a forecaster: its next-sample forecasts, then its rollouts."""

import tempfile
from collections.abc import Sequence
from dataclasses import replace
from itertools import count, islice
from pathlib import Path
from typing import Any

import numpy as np

from meg_transformers.errors import InputError, check_count, listing
from meg_transformers.evaluation.alignment import align
from meg_transformers.tasks.forecasting.forecasts import add_forecasts
from meg_transformers.tasks.forecasting.prompts import add_prompt_specificity
from meg_transformers.evaluation.checks.subjects import add_subjects
from meg_transformers.evaluation.compare import LEGEND, add_comparison, training_pieces
from meg_transformers.data.held_out import HeldOut, find_held_out, trained_parts
from meg_transformers.evaluation.inputs import PreparedSignal, load_signals
from meg_transformers.tasks.forecasting.prepared import with_decoded_samples
from meg_transformers.tasks.forecasting.rollouts import Rollouts
from meg_transformers.hub.resources import resolve_data
from meg_transformers.models.forecasting.feature_extraction import DEFAULT_SUBJECT
from meg_transformers.models.loading import load_for_use
from meg_transformers.recordings.limits import duration_to_samples
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import total_length
from meg_transformers.reports.report import Report


def evaluate(
    model: str,
    data: Sequence[Any],
    *,
    seed: int = 0,
    duration: float | None = None,
    training: Any = None,
    prompts: int = 8,
    subjects: int = 4,
    scored_seconds: float = 60.0,
    top_p: float | None = None,
    temperature: float | None = None,
    guidance_scale: float | None = None,
    coupled: bool | None = None,
    **options: Any,
) -> Report:
    """Score forecasts on all held-out data, and set rollouts beside it.

    Args:
        model: The model's folder.
        data: Recordings, or one prepared data set.
        seed: For rollouts, surrogates and state models.
        duration: Seconds of rollout. By default as long as the held-out data, but from 30 to 120 s.
        training: What the model was trained on, if that is not part of `data`, to search for copies.
        prompts: How many prompts test whether a rollout continues its own. Below six, that check is left out.
        subjects: How many subjects get a rollout. The first goes through every check; the others' spectra and evoked
            responses are scored.
        scored_seconds: About how much held-out data to score forecasts on, spread evenly.
        top_p: As for `generate`; by default the model's own. Likewise the next three.
        temperature: The sampling temperature.
        guidance_scale: How far to push the response to a stimulus.
        coupled: Whether to draw channels together.
        **options: How to read the recordings.
    """
    numbers = {"duration": 1 if duration is None else duration, "scored_seconds": scored_seconds}
    for name, value in numbers.items():
        if not isinstance(value, int | float) or not 1 <= value < np.inf:
            raise InputError(f"{name} is a number of seconds, at least 1; got {value!r}.")
    check_count("prompts", prompts, 0, 100)
    check_count("subjects", subjects, 1, 100)
    network, extractor = load_for_use(model)
    sfreq = extractor.sampling_rate
    steps = None if duration is None else duration_to_samples(duration, sfreq)
    sampling = {"top_p": top_p, "temperature": temperature, "guidance_scale": guidance_scale, "coupled": coupled}
    sampling = {name: value for name, value in sampling.items() if value is not None}
    legend = f"A forecast beats its baseline if their difference is beyond chance. For rollouts: {LEGEND}"
    report = Report(f"Evaluation of a {type(network).__name__}", legend=legend)

    with tempfile.TemporaryDirectory() as scratch:
        parts, status, note = find_held_out(Path(model), _load(extractor, data, options, Path(scratch, "data"), report))
        if status == "test":
            note += " Forecasts are scored on the test split; rollouts also meet the validation split."
        report.notes.insert(0, note)
        report.details |= {"held_out": status, "seed": seed, "sampling": sampling}
        learned = [replace(part.signal, spans=part.trained) for part in parts if len(part.trained)]
        if training is not None:
            reading = {name: options[name] for name in ("line_freq", "allow_maxshield") if name in options}
            given = _load(extractor, training, reading | {"events": "none"}, Path(scratch, "training"), report)
            learned += trained_parts(Path(model), given)

        chosen = _one_per_subject(parts, extractor)
        # One seed for all would give the subjects the same noise, which their grand average would then keep.
        rollouts = {
            name: Rollouts(network, extractor, real, seed + index, sampling)
            for index, (name, real) in enumerate(islice(chosen.items(), subjects))
        }
        pairs = {name: align(each.real, each.long(steps), seed=seed) for name, each in rollouts.items()}
        main = next(iter(pairs))
        if len(parts) > 1:
            report.notes.append(
                f"Rollouts meet a subject's longest held-out recording; unless named, subject {main}'s."
            )
        if len(pairs) < len(chosen):
            report.notes.append(f"{len(pairs)} of {len(chosen)} subjects get rollouts; see the setting `subjects`.")
        if unseen := [name for name in pairs if name not in extractor.subject_names]:
            report.notes.append(f"The model has not learnt subject {listing(unseen)}; its average subject stands in.")
        if not network.conditional:
            report.notes.append("This model takes no stimuli, so its rollouts have no events.")
        if not learned:
            report.notes.append("The training data was not given, so copies of it cannot be found; see --training.")

        scored = [replace(part.signal, spans=part.scored) for part in parts]
        add_forecasts(report, network, extractor, scored, learned, round(scored_seconds * sfreq))
        pieces = (piece for signal in learned for piece in training_pieces(signal, pairs[main]))
        add_comparison(report, pairs[main], pieces if learned else None)
        add_prompt_specificity(report, pairs[main], rollouts[main], prompts)
        if len(pairs) > 1:
            add_subjects(report, pairs)
    return report


def _one_per_subject(parts: list[HeldOut], extractor: Any) -> dict[str, Signal]:
    """Give each subject's longest held-out recording, the longest first. Only names that the model holds are shown."""
    longest: dict[str, Signal] = {}
    for part in sorted(parts, key=lambda part: -total_length(part.unseen)):
        if len(part.unseen):
            subject = part.signal.subject
            if subject is None or extractor.subject_names == [DEFAULT_SUBJECT]:
                subject = extractor.subject_names[extractor.subject_id(None)]
            longest.setdefault(subject, replace(part.signal, spans=part.unseen))
    new = count(1)
    return {name if name in extractor.subject_names else f"new {next(new)}": signal for name, signal in longest.items()}


def _load(extractor: Any, data: Any, options: dict[str, Any], scratch: Path, report: Report) -> list[Signal]:
    """Bring recordings to the model's rate and channels. Their samples stay on disk."""
    signals = load_signals(extractor, resolve_data(data), options, scratch)
    if not (stored := [signal for signal in signals if isinstance(signal, PreparedSignal)]):
        return [signal.align(extractor.fitted_sensors) for signal in signals]
    report.notes.append("The prepared data holds the model's inputs, so its recordings lack what tokenising loses.")
    scratch.mkdir()
    return [with_decoded_samples(signal, scratch / f"{signal.index}.f32") for signal in stored]
