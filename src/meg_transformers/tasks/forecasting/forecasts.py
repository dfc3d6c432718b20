"""Teacher-forced forecasts of the next sample."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from meg_transformers.data.evaluation_data import PreparedSignal
from meg_transformers.data.pieces import numbered, scored_pieces
from meg_transformers.errors import warn
from meg_transformers.evaluation.checks.scoring import Check, leave_out
from meg_transformers.metrics.scores import Score, beside_baseline, left_out
from meg_transformers.models.forecasting.feature_extraction import ForecasterFeatureExtractor
from meg_transformers.models.forecasting.modeling import Forecaster
from meg_transformers.models.forecasting.scoring import Scores, TokenStretch
from meg_transformers.progress import track
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import blocks, total_length
from meg_transformers.reports.report import Report
from meg_transformers.tasks.forecasting.prepared import model_covariates, model_inputs
from meg_transformers.tasks.forecasting.rollouts import timeline_of

CHECKS = (
    Check("loss", "Next sample: loss", "Cross-entropy in {unit}"),
    Check("top1", "Next sample: top-1 accuracy", "Share of tokens", "higher"),
    Check("top5", "Next sample: top-5 accuracy", "Share of tokens", "higher"),
    Check("mse", "Next sample: squared error", "Of the likeliest token, in units of the channel's peak"),
)
STIMULUS_USE = Check("stimulus_use", "Uses its stimuli", "Loss with the true conditions, in {unit}")
BEYOND_CORE = Check("beyond_core", "Next sample: beyond the linear core", "")
IGNORED_STIMULI = (
    "The model shows no use of its stimuli: held-out data is about as likely with them shifted in time, so it may "
    "generate no evoked responses. Check the events with `inspect`."
)
_BASELINES = {
    "frequencies": "token frequencies",
    "repeat": "repeat the last",
    "ar": "AR with correlated noise",
    "core": "its linear core",
}
_SIMPLE = ("frequencies", "repeat", "ar")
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
    config = model.config
    amount = min(limit, sum(total_length(signal.spans) for signal in held_out))
    step = config.scored_length * max(1, amount // _PIECES // config.scored_length)
    spans = numbered(signal.spans for signal in held_out)
    if not len(pieces := scored_pieces(spans, config.context_length, config.shortest_context, step, limit)):
        reason = f"No held-out stretch is longer than the model's context of {config.shortest_context} samples."
        leave_out(report, CHECKS, reason)
        return

    def count_tokens() -> np.ndarray:
        if not training:
            report.notes.append("The baseline's token frequencies come from the scored data itself, which favours it.")
        return signal_counts(extractor, training or held_out)

    scorer, timeline = model.scorer(count_tokens), cache(lambda signal: timeline_of(model, extractor, signal))
    stretches = []
    for index, start, first, stop in pieces.tolist():
        signal = held_out[index]
        stretch = signal_stretch(extractor, signal, timeline(signal), start, stop, first - start)
        if isinstance(signal, PreparedSignal) and model.conditioner.num_stimuli:
            stretch = replace(stretch, condition_ids=signal.stored(start, stop)["condition_ids"].astype(np.int64))
        stretches.append(stretch)
    results = list(map(scorer, track(stretches, "Scoring forecasts")))
    model_scores, unit = results[0]["model"], model.distribution.unit
    report.details |= {"scored_tokens": round(sum(each["model"]["tokens"] for each in results)), "loss_unit": unit}
    for check in CHECKS:
        if check.name in model_scores:
            report.scores.append(_score(replace(check, measure=check.measure.format(unit=unit)), results))
        elif "top1" in model_scores:  # a density has no tokens, and so no rows about them
            lacks = "gives no distribution over tokens" if check.name == "loss" else "has tokens that are no amplitudes"
            leave_out(report, [check], f"This model {lacks}.")
    if "core" in results[0]:
        report.scores.append(_score(replace(BEYOND_CORE, measure=f"Loss in {unit}"), results, "loss", ["core"]))
    if (model.conditioner.num_stimuli or stretches[0].covariates is not None) and "loss" in model_scores:
        report.scores.append(_stimulus_use(scorer, stretches, [result["model"] for result in results], model))


def _stimulus_use(
    scorer: Callable[[TokenStretch], Scores],
    stretches: Sequence[TokenStretch],
    true: Sequence[dict[str, float]],
    model: Forecaster,
) -> Score:
    """Set the loss with the true conditions and covariates beside that with the same ones at other times."""
    check = replace(STIMULUS_USE, measure=STIMULUS_USE.measure.format(unit=model.distribution.unit))
    timeline = np.concatenate([stretch.condition_ids for stretch in stretches])
    covariates = [stretch.covariates for stretch in stretches if stretch.covariates is not None]
    onsets = np.count_nonzero(np.diff(timeline) * timeline[1:]) + sum(np.count_nonzero(np.diff(x)) for x in covariates)
    if not onsets:
        return left_out(check.name, check.title, "No stimulus begins in the scored data.")
    # In a regular design most shifts put a stimulus on another, so the one that agrees least is taken.
    shifts = (np.linspace(0.2, 0.8, 101) * len(timeline)).astype(int)
    shift = min(shifts, key=lambda shift: (np.roll(timeline, shift) == timeline).sum())
    edges = np.cumsum([len(stretch.condition_ids) for stretch in stretches])[:-1]
    conditions = np.split(np.roll(timeline, shift), edges)
    others = np.split(np.roll(np.hstack(covariates), shift, 1), edges, 1) if covariates else [None] * len(stretches)
    wrong = [
        scorer(replace(stretch, condition_ids=ids, covariates=values))["model"]["loss"]
        for stretch, ids, values in zip(track(stretches, "Shifting stimuli"), conditions, others, strict=True)
    ]
    losses, tokens = ([each[name] for each in true] for name in ("loss", "tokens"))
    score = beside_baseline(check.name, check.title, check.measure, "lower", losses, wrong, "shifted stimuli", tokens)
    if score.verdict == "beats baseline":
        return score
    if onsets < _FEWEST_ONSETS:
        return replace(score, verdict="inconclusive", reason=f"Fewer than {_FEWEST_ONSETS} stimuli are scored.")
    if np.average(np.subtract(wrong, losses), weights=tokens) > _NEGLIGIBLE_GAIN:
        return score
    warn(reason := f"{IGNORED_STIMULI} {model.advice_on_responses}")
    return replace(score, verdict="no better", reason=reason)


def _score(check: Check, results: list[Scores], key: str = "", among: Sequence[str] = _SIMPLE) -> Score:
    """Set the model's score, under `key` or the check's name, beside the best of some baselines."""

    def column(name: str) -> np.ndarray:
        return np.array([result[name][key or check.name] for result in results])

    tokens, sign = [result["model"]["tokens"] for result in results], 1 if check.better == "lower" else -1
    baselines = [name for name in among if (key or check.name) in results[0].get(name, ())]
    best = min(baselines, key=lambda name: sign * np.average(column(name), weights=tokens))
    both = column("model"), column(best)
    return beside_baseline(check.name, check.title, check.measure, check.better, *both, _BASELINES[best], tokens)


def signal_stretch(
    extractor: ForecasterFeatureExtractor,
    signal: Signal,
    timeline: np.ndarray,
    start: int,
    stop: int,
    context: int | None = None,
) -> TokenStretch:
    """Cut samples `[start, stop)` out of an aligned signal, whose condition ids are `timeline`."""
    subject = extractor.scored_subject_id(signal)
    ids = model_inputs(extractor, signal, subject, start, stop)
    covariates = model_covariates(extractor, signal, start, stop)
    return TokenStretch(
        ids, timeline[start:stop], subject, extractor.token_mask(signal.good_in(start, stop)), covariates, context
    )


def signal_counts(extractor: ForecasterFeatureExtractor, signals: Sequence[Signal]) -> np.ndarray:
    """Count the tokens of the signals' spans, `(channels, vocabulary)`."""
    return extractor.count_tokens(
        (model_inputs(extractor, signal, extractor.scored_subject_id(signal), *block), signal.good_in(*block))
        for signal in signals
        for block in blocks(signal.spans, 10_000)
    )
