"""Teacher-forced forecasts of the next sample."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from meg_transformers.evaluation.checks.scoring import Check, leave_out
from meg_transformers.evaluation.prepared import model_inputs
from meg_transformers.evaluation.rollouts import subject_of, timeline_of
from meg_transformers.metrics.scaling import spread_evenly
from meg_transformers.metrics.scores import Score, against_baseline, jackknife
from meg_transformers.models.forecasting.scoring import Stretch, score_forecasts, token_counts
from meg_transformers.progress import track
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import blocks, total_length
from meg_transformers.reports.report import Report

CHECKS = (
    Check("loss", "Next sample: loss", "Cross-entropy in nats a token"),
    Check("top1", "Next sample: top-1 accuracy", "Share of tokens", "higher"),
    Check("top5", "Next sample: top-5 accuracy", "Share of tokens", "higher"),
    Check("mse", "Next sample: squared error", "Of the likeliest token, in units of the channel's peak"),
)
_BASELINES = {"frequencies": "token frequencies", "repeat": "repeat the last"}
_PIECES = 10


def add_forecasts(
    report: Report, model: Any, extractor: Any, held_out: Sequence[Signal], training: Sequence[Signal], limit: int
) -> None:
    """Score about `limit` samples of the held-out signals' spans, beside the better of two baselines."""
    context, scored = model.config.context_length, model.config.scored_length
    amount = min(limit, sum(total_length(signal.spans) for signal in held_out))
    step = scored * max(1, amount // _PIECES // scored)
    pieces = [
        (signal, first - context, min(first + step, stop))
        for signal in held_out
        for start, stop in signal.spans
        for first in range(start + context, stop, step)
    ]
    if not pieces:
        leave_out(report, CHECKS, f"No held-out stretch is longer than the model's context of {context} samples.")
        return
    if not training:
        report.notes.append("The baseline's token frequencies come from the scored data itself, which favours it.")
    counts = signal_counts(model, extractor, training or held_out)
    timeline = cache(lambda signal: timeline_of(model, extractor, signal))
    length = np.mean([stop - start - context for _, start, stop in pieces])
    results = []
    for index in track(spread_evenly(len(pieces), math.ceil(limit / length)), "Scoring forecasts"):
        signal, start, stop = pieces[index]
        stretch = signal_stretch(extractor, signal, timeline(signal), start, stop)
        results.append(score_forecasts(model, [stretch], counts))
    report.details["scored_tokens"] = int(sum(result["model"]["tokens"] for result in results))
    for check in CHECKS:
        if check.name in results[0]["model"]:
            report.scores.append(_score(check, results))
        else:
            lacks = "gives no distribution over tokens" if check.name == "loss" else "has tokens that are no amplitudes"
            leave_out(report, [check], f"This model {lacks}.")


def _score(check: Check, results: list[dict[str, dict[str, float]]]) -> Score:
    def rows(name: str) -> np.ndarray:
        return np.array([(result[name][check.name], result[name]["tokens"]) for result in results])

    def mean(table: np.ndarray) -> float:
        return float(np.average(table[:, 0], weights=table[:, 1]))

    baselines = [name for name in _BASELINES if check.name in results[0].get(name, ())]
    best = min(baselines, key=lambda name: mean(rows(name)) * (1 if check.better == "lower" else -1))
    found = jackknife(mean, rows("model"))
    # Hard stretches are hard for both, so the verdict rests on the paired difference.
    lead = jackknife(mean, rows("model") - rows(best) * [1, 0])
    return Score(
        check.name,
        check.title,
        check.measure,
        found.value,
        check.better,
        against_baseline(lead, 0, check.better),
        found.interval,
        floor=mean(rows(best)),
        floor_name=_BASELINES[best],
    )


def signal_stretch(extractor: Any, signal: Signal, timeline: np.ndarray, start: int, stop: int) -> Stretch:
    """Cut samples `[start, stop)` out of an aligned signal, whose condition ids are `timeline`."""
    subject = subject_of(extractor, signal)
    ids = model_inputs(extractor, signal, subject, start, stop)
    return Stretch(ids, timeline[start:stop], subject, extractor.token_mask(signal.good))


def signal_counts(model: Any, extractor: Any, signals: Sequence[Signal]) -> np.ndarray:
    """Count the tokens of the signals' spans, `(channels, vocabulary)`."""
    tokens = (
        (extractor.tokenize(ids) if ids.dtype.kind == "f" else ids, extractor.token_mask(signal.good))
        for signal in signals
        for block in blocks(signal.spans, 10_000)
        for ids in [model_inputs(extractor, signal, subject_of(extractor, signal), *block)]
    )
    return token_counts(tokens, model.config.num_channels, model.config.vocab_size)
