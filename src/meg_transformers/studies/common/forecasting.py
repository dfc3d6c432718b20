"""What the forecaster studies share: their data, a trained model beside it, and scores of its rollouts."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from meg_transformers.data.held_out import HeldOut, find_held_out
from meg_transformers.errors import InputError
from meg_transformers.evaluation.alignment import align
from meg_transformers.evaluation.checks import connectivity, evoked, signal
from meg_transformers.hub.resources import resolve_model
from meg_transformers.metrics.spectra import power_spectra
from meg_transformers.models.forecasting.scoring import score_forecasts
from meg_transformers.recordings.cache import preprocess_all
from meg_transformers.recordings.events import Events
from meg_transformers.recordings.reader import Source
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import as_spans, total_length
from meg_transformers.reports.report import Report
from meg_transformers.storage.records import TrainingRecord
from meg_transformers.studies.common.frame import Study
from meg_transformers.tasks.forecasting.forecasts import signal_counts, signal_stretch
from meg_transformers.tasks.forecasting.pipeline import MEGGenerationPipeline
from meg_transformers.tasks.forecasting.rollouts import timeline_of

_REFERENCE_SECONDS = 300
_ROLLOUT_SCORES = ("spectrum", "covariance_pattern", "evoked_mean", "evoked_conditions")

PAPER_TOP_P = 0.8


def study_model(study: Study, sources: Sequence[Source]) -> "Candidate":
    """Return the user's model, or else train the study's `preset`."""
    preset = study.setting("preset", "gpt2meg-tiny")
    return Candidate(
        study, resolve_model(study.model) if study.model else study.train("model", preset, sources), sources
    )


def relabelled(sources: Sequence[Source], relabel: Callable[[list[str]], Sequence[str]]) -> list[Source]:
    """Return the same recordings with other labels on the same trials."""
    result = []
    for source in sources:
        recording = source.read()
        events = recording.events
        if not len(events):
            raise InputError(f"This study needs events, and {source.name} has none. Pass --events.")
        bad = recording.gaps / recording.raw.info["sfreq"]
        onsets, durations = np.r_[events.onsets, bad[:, 0]], np.r_[events.durations, bad[:, 1] - bad[:, 0]]
        labels = [*relabel(events.labels), *["BAD_segment"] * len(bad)]
        result.append(replace(source, events=Events.create(onsets, durations, labels), label_column=None))
    return result


class Candidate:
    """A trained forecaster under study, with the recordings that it is judged on. Both load when first needed."""

    def __init__(self, study: Study, folder: Path, sources: Sequence[Source]) -> None:
        self.study, self.folder, self.sources = study, folder, sources

    @cached_property
    def generator(self) -> MEGGenerationPipeline:
        """The model's pipeline."""
        return MEGGenerationPipeline.load(self.folder)

    @property
    def model(self) -> Any:
        """The model."""
        return self.generator.model

    @property
    def extractor(self) -> Any:
        """Its feature extractor."""
        return self.generator.feature_extractor

    @cached_property
    def signals(self) -> list[Signal]:
        """The recordings, as the model sees them."""
        preprocessed = preprocess_all(
            self.extractor.find(self.sources), self.extractor.preprocessing, self.study.folder / "signals"
        )
        return [self.extractor.align_for_scoring(each) for each in preprocessed]

    @cached_property
    def parts(self) -> list[HeldOut]:
        """Which of their spans the model has seen."""
        return find_held_out(TrainingRecord.read(self.folder), self.signals)[0]

    def generate(
        self, like: Signal, seconds: float, events: Events, shown: Sequence[str] | None = None, **sampling: Any
    ) -> Signal:
        """Generate the subject of `like` under `events`. The model may be `shown` other labels for them."""
        schedule = replace(events, labels=list(shown or events.labels)) if self.model.conditioner.num_stimuli else None
        subject = self.extractor.subject_names[max(0, self.extractor.scored_subject_id(like))]
        papers = {"top_p": self.study.setting("top_p", PAPER_TOP_P)} if self.model.distribution.has_logits else {}
        raw = self.generator(
            duration=seconds, events=schedule, subject=subject, **{"seed": self.study.seed} | papers | sampling
        )
        return like.with_samples(raw.get_data(self.extractor.channel_names).astype(np.float32), events)

    def judge_rollout(self, seconds: float, label: str | None = None, **sampling: Any) -> dict[str, Any]:
        """Score a rollout against the first recording, under its stimuli or with every one shown as `label`."""
        real = self.signals[0].first_seconds(_REFERENCE_SECONDS)
        events = real.events.between(0, seconds)
        pair = align(real, self.generate(real, seconds, events, [label] * len(events) if label else None, **sampling))
        report = Report("")
        for add in (signal.add_spectra, connectivity.add_connectivity, evoked.add_evoked):
            add(report, pair)
        sides = {"real": pair.real, "generated": pair.generated}
        spectra = {name: power_spectra(side.data[:], pair.sfreq, pair.band, 1.0) for name, side in sides.items()}
        return {
            "scores": {name: report.metrics[name]["value"] for name in _ROLLOUT_SCORES},
            "ceilings": {name: report.metrics[name].get("ceiling") for name in _ROLLOUT_SCORES},
            "floors": {name: report.metrics[name].get("floor") for name in _ROLLOUT_SCORES},
            "reference": pair.reference,
            "frequencies": spectra["real"][0],
            "spectra": {name: power.mean(axis=0) for name, (_, power) in spectra.items()},
        }

    def judge_forecasts(self, spans: Sequence[np.ndarray], first: int) -> dict[str, dict[str, float]]:
        """Score forecasts of each recording's `spans`, from sample `first` of each on."""
        model, extractor = self.model, self.extractor
        counts = signal_counts(extractor, [replace(part.signal, spans=part.trained) for part in self.parts])
        held_out = (
            signal_stretch(extractor, each, timeline_of(model, extractor, each), *span)
            for each, signal_spans in zip(self.signals, spans, strict=True)
            for span in signal_spans
        )
        return score_forecasts(model, held_out, counts, first)


def first_samples(spans: Sequence[np.ndarray], limit: int) -> list[np.ndarray]:
    """Shorten each recording's spans so that all together hold about `limit` samples."""
    share = min(1.0, limit / max(1, sum(map(total_length, spans))))
    return [
        as_spans((a, min(b, a + max(600, round(share * (b - a))))) for a, b in signal_spans) for signal_spans in spans
    ]


def reference_rows(column: str, result: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the rows that rollout scores stand between."""
    return [{column: "ceiling: real halves", **result["ceilings"]}, {column: "floor: surrogate", **result["floors"]}]
