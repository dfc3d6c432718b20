"""Teacher-forced forecasts of the next sample."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from meg_transformers.data.pieces import numbered, pieces_after_context
from meg_transformers.data.unseen import PreparedSignal
from meg_transformers.errors import warn
from meg_transformers.evaluation.checks.scoring import Check, leave_out
from meg_transformers.metrics.scores import Score, beside_baseline, left_out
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
STIMULUS_USE = Check("stimulus_use", "Uses its stimuli", "Loss with the true conditions, in nats a token")
IGNORED_STIMULI = (
    "The model shows no use of its stimuli: held-out data is about as likely with them shifted in time, so it may "
    "generate no evoked responses. Check the events with `inspect`, and train for longer. GPT2MEG learns them far "
    "faster with --set response_loss_weight=16, or with the tiny presets' --set response_length=48."
)
_BASELINES = {"frequencies": "token frequencies", "repeat": "repeat the last"}
_PIECES = 10
_FEWEST_ONSETS = 8
_NEGLIGIBLE_GAIN = 3e-4  # nats; a model that has learnt its responses gains some thousandths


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
    stretches = []
    for index, start, stop in pieces:
        signal = held_out[index]
        stretch = signal_stretch(extractor, signal, timeline(signal), start, stop)
        if isinstance(signal, PreparedSignal) and model.conditioner.num_stimuli:
            stretch = replace(stretch, condition_ids=signal.stored(start, stop)["condition_ids"].astype(np.int64))
        stretches.append(stretch)
    results = [score_forecasts(model, [stretch], counts) for stretch in track(stretches, "Scoring forecasts")]
    report.details["scored_tokens"] = int(sum(result["model"]["tokens"] for result in results))
    for check in CHECKS:
        if check.name in results[0]["model"]:
            report.scores.append(_score(check, results))
        else:
            lacks = "gives no distribution over tokens" if check.name == "loss" else "has tokens that are no amplitudes"
            leave_out(report, [check], f"This model {lacks}.")
    if model.conditioner.num_stimuli and "loss" in results[0]["model"]:
        report.scores.append(_stimulus_use(model, stretches, [result["model"] for result in results], counts))


def _stimulus_use(
    model: Forecaster, stretches: Sequence[TokenStretch], true: Sequence[dict[str, float]], counts: np.ndarray
) -> Score:
    """Set the loss with the true conditions beside that with the same conditions at other times."""
    check, timeline = STIMULUS_USE, np.concatenate([stretch.condition_ids for stretch in stretches])
    onsets = np.count_nonzero(np.diff(timeline) * timeline[1:])
    if not onsets:
        return left_out(check.name, check.title, "No stimulus begins in the scored data.")
    # In a regular design most shifts put a stimulus on another, so the one that agrees least is taken.
    shifts = np.linspace(0.2, 0.8, 101) * len(timeline)
    shifted = min((np.roll(timeline, int(shift)) for shift in shifts), key=lambda each: (each == timeline).sum())
    edges = np.cumsum([len(stretch.condition_ids) for stretch in stretches])[:-1]
    wrong = [
        score_forecasts(model, [replace(stretch, condition_ids=conditions)], counts)["model"]["loss"]
        for stretch, conditions in zip(track(stretches, "Shifting stimuli"), np.split(shifted, edges), strict=True)
    ]
    losses, tokens = ([each[name] for each in true] for name in ("loss", "tokens"))
    score = beside_baseline(check.name, check.title, check.measure, "lower", losses, wrong, "shifted stimuli", tokens)
    if score.verdict == "beats baseline":
        return score
    if onsets < _FEWEST_ONSETS:
        return replace(score, verdict="inconclusive", reason=f"Fewer than {_FEWEST_ONSETS} stimuli are scored.")
    if np.average(np.subtract(wrong, losses), weights=tokens) > _NEGLIGIBLE_GAIN:
        return score
    warn(IGNORED_STIMULI)
    return replace(score, verdict="no better", reason=IGNORED_STIMULI)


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
