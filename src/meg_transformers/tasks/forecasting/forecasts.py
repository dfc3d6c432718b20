"""Teacher-forced forecasts of the next sample."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from meg_transformers.data.pieces import numbered, pieces_after_context
from meg_transformers.data.unseen import PreparedSignal
from meg_transformers.evaluation.checks.scoring import Check, leave_out
from meg_transformers.metrics.scores import Score, beside_baseline
from meg_transformers.models.forecasting.feature_extraction import ForecasterFeatureExtractor
from meg_transformers.models.forecasting.modeling import Forecaster
from meg_transformers.models.forecasting.scoring import TokenStretch, score_forecasts
from meg_transformers.progress import track
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import blocks, total_length
from meg_transformers.reports.report import Report
from meg_transformers.tasks.forecasting.prepared import model_inputs
from meg_transformers.tasks.forecasting.rollouts import timeline_of

CHECKS = (
    Check("loss", "Next sample: loss", "Cross-entropy in nats a token"),
    Check("top1", "Next sample: top-1 accuracy", "Share of tokens", "higher"),
    Check("top5", "Next sample: top-5 accuracy", "Share of tokens", "higher"),
    Check("mse", "Next sample: squared error", "Of the likeliest token, in units of the channel's peak"),
)
_BASELINES = {"frequencies": "token frequencies", "repeat": "repeat the last"}
_PIECES = 10


def add_forecasts(
    report: Report,
    model: Forecaster,
    extractor: ForecasterFeatureExtractor,
    held_out: Sequence[Signal],
    training: Sequence[Signal],
    limit: int,
) -> None:
    """Score about `limit` samples of the held-out signals' spans, beside the better of two baselines."""
    context, scored = model.config.context_length, model.config.scored_length
    amount = min(limit, sum(total_length(signal.spans) for signal in held_out))
    step = scored * max(1, amount // _PIECES // scored)
    pieces = pieces_after_context(numbered(signal.spans for signal in held_out), context, step, limit).tolist()
    if not pieces:
        leave_out(report, CHECKS, f"No held-out stretch is longer than the model's context of {context} samples.")
        return
    if not training:
        report.notes.append("The baseline's token frequencies come from the scored data itself, which favours it.")
    counts = signal_counts(extractor, training or held_out)
    timeline = cache(lambda signal: timeline_of(model, extractor, signal))
    results = []
    for index, start, stop in track(pieces, "Scoring forecasts"):
        signal = held_out[index]
        stretch = signal_stretch(extractor, signal, timeline(signal), start, stop)
        if isinstance(signal, PreparedSignal) and model.conditional:
            stretch = replace(stretch, condition_ids=signal.stored(start, stop)["condition_ids"].astype(np.int64))
        results.append(score_forecasts(model, [stretch], counts))
    report.details["scored_tokens"] = int(sum(result["model"]["tokens"] for result in results))
    for check in CHECKS:
        if check.name in results[0]["model"]:
            report.scores.append(_score(check, results))
        else:
            lacks = "gives no distribution over tokens" if check.name == "loss" else "has tokens that are no amplitudes"
            leave_out(report, [check], f"This model {lacks}.")


def _score(check: Check, results: list[dict[str, dict[str, float]]]) -> Score:
    def column(name: str) -> np.ndarray:
        return np.array([result[name][check.name] for result in results])

    tokens, sign = [result["model"]["tokens"] for result in results], 1 if check.better == "lower" else -1
    baselines = [name for name in _BASELINES if check.name in results[0].get(name, ())]
    best = min(baselines, key=lambda name: sign * np.average(column(name), weights=tokens))
    both = column("model"), column(best)
    return beside_baseline(check.name, check.title, check.measure, check.better, *both, _BASELINES[best], tokens)


def signal_stretch(
    extractor: ForecasterFeatureExtractor, signal: Signal, timeline: np.ndarray, start: int, stop: int
) -> TokenStretch:
    """Cut samples `[start, stop)` out of an aligned signal, whose condition ids are `timeline`."""
    subject = extractor.scored_subject_id(signal.subject)
    ids = model_inputs(extractor, signal, subject, start, stop)
    return TokenStretch(ids, timeline[start:stop], subject, extractor.token_mask(signal.good))


def signal_counts(extractor: ForecasterFeatureExtractor, signals: Sequence[Signal]) -> np.ndarray:
    """Count the tokens of the signals' spans, `(channels, vocabulary)`."""
    return extractor.count_tokens(
        (model_inputs(extractor, signal, extractor.scored_subject_id(signal.subject), *block), signal.good)
        for signal in signals
        for block in blocks(signal.spans, 10_000)
    )
