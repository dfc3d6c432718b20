"""Evaluate a forecaster: its next-sample forecasts, then its rollouts."""

import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from meg_transformers.data.store import PreparedData, is_prepared
from meg_transformers.errors import InputError
from meg_transformers.evaluation.alignment import align
from meg_transformers.evaluation.checks.forecasts import add_forecasts
from meg_transformers.evaluation.checks.prompts import add_prompt_specificity
from meg_transformers.evaluation.compare import LEGEND, add_comparison, training_pieces
from meg_transformers.evaluation.held_out import find_held_out, trained_parts
from meg_transformers.evaluation.rollouts import Rollouts
from meg_transformers.models.forecasting.feature_extraction import DEFAULT_SUBJECT, UNSEEN_SUBJECT
from meg_transformers.models.hardware import default_device
from meg_transformers.models.loading import load_model
from meg_transformers.recordings.cache import preprocess_all
from meg_transformers.recordings.events import Events
from meg_transformers.recordings.limits import duration_to_samples
from meg_transformers.recordings.signal import Signal, write_block
from meg_transformers.recordings.spans import as_spans, blocks, total_length
from meg_transformers.reports.report import Report


def evaluate(
    model: str,
    data: Sequence[Any],
    *,
    seed: int = 0,
    duration: float | None = None,
    training: Any = None,
    prompts: int = 8,
    scored_seconds: float = 60.0,
    top_p: float | None = None,
    temperature: float | None = None,
    guidance_scale: float | None = None,
    coupled: bool | None = None,
    **options: Any,
) -> Report:
    """Score forecasts on all held-out data, and set rollouts beside the recording that has the most of it.

    Args:
        model: The model's folder.
        data: Recordings, or one prepared data set.
        seed: For rollouts, surrogates and state models.
        duration: Seconds of rollout. By default as long as the held-out data, but from 30 to 120 s.
        training: What the model was trained on, if that is not part of `data`, to search for copies.
        prompts: How many prompts test whether a rollout continues its own. Below six, that check is left out.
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
    if not isinstance(prompts, int) or not 0 <= prompts <= 100:
        raise InputError(f"prompts is a whole number from 0 to 100, got {prompts!r}.")
    network, extractor = load_model(model)
    network.to(default_device())
    sfreq = extractor.sampling_rate
    steps = None if duration is None else duration_to_samples(duration, sfreq)
    sampling = {"top_p": top_p, "temperature": temperature, "guidance_scale": guidance_scale, "coupled": coupled}
    sampling = {name: value for name, value in sampling.items() if value is not None}
    legend = f"A forecast beats its baseline if their difference is beyond chance. For rollouts: {LEGEND}"
    report = Report(f"Evaluation of a {type(network).__name__}", legend=legend)

    with tempfile.TemporaryDirectory() as scratch:
        parts, status, note = find_held_out(Path(model), _load(extractor, data, options, Path(scratch, "data"), report))
        report.notes.insert(0, note)
        report.details |= {"held_out": status, "seed": seed, "sampling": sampling}
        learned = [replace(part.signal, spans=part.trained) for part in parts if len(part.trained)]
        if training is not None:
            reading = {name: options[name] for name in ("line_freq", "allow_maxshield") if name in options}
            given = _load(extractor, training, reading | {"events": "none"}, Path(scratch, "training"), report)
            learned += trained_parts(Path(model), given)

        longest = max(parts, key=lambda part: total_length(part.unseen))
        real = replace(longest.signal, spans=longest.unseen)
        rollouts = Rollouts(network, extractor, real, seed, sampling)
        if len(parts) > 1:
            whose = f" (subject {real.subject})" if real.subject in extractor.subject_names else ""
            report.notes.append(f"Rollouts are set beside the one recording with the most held-out data{whose}.")
        if rollouts.subject == UNSEEN_SUBJECT:
            report.notes.append("The model has not learnt this subject, and stands in its average one.")
        elif real.subject not in (None, *extractor.subject_names) and extractor.subject_names != [DEFAULT_SUBJECT]:
            report.notes.append("The model has learnt one subject, and this is another.")
        generated = rollouts.long(steps or int(np.clip(total_length(real.spans), 30 * sfreq, 120 * sfreq)))
        scored = [replace(part.signal, spans=part.scored) for part in parts]
        add_forecasts(report, network, extractor, scored, learned, round(scored_seconds * sfreq))

        pair = align(real, generated, seed=seed)
        if not learned:
            report.notes.append("The training data was not given, so copies of it cannot be found; see --training.")
        pieces = (piece for signal in learned for piece in training_pieces(signal, pair))
        add_comparison(report, pair, pieces if learned else None)
        add_prompt_specificity(report, pair, rollouts, prompts)
    return report


def _load(extractor: Any, data: Any, options: dict[str, Any], scratch: Path, report: Report) -> list[Signal]:
    """Bring recordings to the model's rate and channels. Their samples stay on disk."""
    items = list(data) if isinstance(data, list | tuple) else [data]
    if not any(map(is_prepared, items)):
        signals = preprocess_all(extractor.find(items, **options), extractor.preprocessing, scratch)
        return [signal.align(extractor.fitted_sensors) for signal in signals]
    prepared = PreparedData(next(filter(is_prepared, items)))
    if len(items) > 1 or not prepared.extractor.serves(extractor, trained=True):
        raise InputError(
            "A prepared data set must stand alone, and be made for this model. Give the recordings instead."
        )
    report.notes.append("The prepared data holds the model's inputs, so its recordings lack what tokenising loses.")
    scratch.mkdir()
    return list(_decode(prepared, scratch))


def _decode(prepared: PreparedData, scratch: Path) -> Iterator[Signal]:
    extractor = prepared.extractor
    sensors = extractor.fitted_sensors
    for index, entry in enumerate(prepared.recordings):
        path, length = scratch / f"{index}.f32", entry["length"]
        with path.open("wb") as file:
            file.truncate(4 * len(sensors) * length)
        subject, timeline = extractor.training_subject_id(entry["subject"]), np.zeros(length, int)
        for split, spans in entry["spans"].items():
            for start, stop in blocks(as_spans(spans), 10_000):
                arrays = prepared.read(split, index, start, stop)
                write_block(path, length, start, extractor.unscale(extractor.detokenize(arrays["input_ids"]), subject))
                timeline[start:stop] = arrays["condition_ids"]
        yield Signal(
            name="the prepared data",
            subject=entry["subject"],
            sensors=sensors,
            good=~np.isin(np.arange(len(sensors)), entry["bad_channels"]),
            sfreq=extractor.sampling_rate,
            band=extractor.band,
            length=length,
            spans=as_spans(sorted(span for spans in entry["spans"].values() for span in spans)),
            events=Events.from_timeline(timeline, extractor.condition_names, extractor.sampling_rate),
            digest=entry["digest"],
            storage=path,
            synthetic=prepared.manifest["summary"]["synthetic"],
        )
