"""What a correlation cannot see of a response: its size, its latency and its induced part."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from meg_transformers.evaluation.checks.decoding import USEFULNESS, usefulness
from meg_transformers.evaluation.checks.evoked import lacking_events, pooled_conditions
from meg_transformers.evaluation.checks.scoring import (
    Check,
    effect_score,
    is_significant,
    leave_out,
    with_sum,
    withhold_if_undetected,
)
from meg_transformers.metrics import effects, spectra
from meg_transformers.metrics.classifiers import share_of_class
from meg_transformers.metrics.pair import Pair, Stretch
from meg_transformers.metrics.scaling import ratio
from meg_transformers.metrics.scores import Estimate, Score, jackknife, jackknife_each, left_out
from meg_transformers.recordings.events import natural_order
from meg_transformers.recordings.spans import spread_evenly
from meg_transformers.reports import response_figures as figures
from meg_transformers.reports.report import Panel, Report

SIZE = Check("evoked_size", "Size of the responses", "Generated over real amplitude, with noise taken out", "one", 1)
LATENCY = Check("evoked_latency", "Latency of the responses", "How much later the generated ones are, ms", "zero", 0)
INDUCED = Check("induced_power", "Induced power", "Relative squared error of its time-frequency map", ideal=0)
_FEWEST_TRIALS = 6
_MAX_TRIALS = 2000
_MAX_CONDITIONS = 20
_MAX_SHOWN = 4
_GROUPS = 10
_LATE, _LATEST = 0.04, 0.12  # seconds: the floor's delay, and the largest that is looked for
_CUTOFF = 8.0  # Hz, for latencies
_SEGMENT = 0.25  # seconds, for induced power


@dataclass(frozen=True)
class _Trials:
    values: np.ndarray  # (trials, components, time), whitened, from the baseline on
    labels: np.ndarray

    def take(self, kept: np.ndarray) -> "_Trials":
        return _Trials(self.values[kept], self.labels[kept])


def add_responses(report: Report, pair: Pair) -> None:
    """Add the size, latency and induced power of the responses, and what a decoder learns from them."""
    checks, before, after = (SIZE, LATENCY, INDUCED, USEFULNESS), pair.baseline_length(), pair.trial_length()
    if reason := lacking_events(pair, after):
        leave_out(report, checks, reason)
        return
    pooled = pooled_conditions(pair)
    whole = [side.with_trials(before, after, pooled) for side in pair.sides.values()]
    if min(counts := [len(side.onsets) for side in whole]) < _FEWEST_TRIALS:
        leave_out(report, checks, f"Needs {_FEWEST_TRIALS} whole trials a side; there are {counts[0]} and {counts[1]}.")
        return
    real, generated = (_whitened(pair, side, before, after) for side in whole)
    useful = usefulness(
        (real.values[..., before:], real.labels), (generated.values[..., before:], generated.labels), pair
    )
    conditions = _frequent(real, generated, _FEWEST_TRIALS)
    if not conditions:
        real, generated = (replace(side, labels=np.full(len(side.labels), "all")) for side in (real, generated))
    halves = [real.take(np.floor(2 * share_of_class(real.labels)) == half) for half in (0, 1)]
    sides, names = (real, generated, *halves), conditions or ["all"]
    means = [_group_means(side, names, before) for side in sides]
    report.scores += [*_size_and_latency(means, names, pair.sfreq), _induced(sides, names, pair), useful]

    shown: list[tuple[str, list[str] | None]] = [
        (name, [name]) for name in _frequent(whole[0], whole[1], 2)[:_MAX_SHOWN]
    ]
    for name, labels in shown or [("all events", pooled)]:
        caption = (
            f"Every channel's mean response to “{name}”, less its baseline. The maps are at the peaks of the "
            f"{pair.reference} response, on one colour scale, with the nose up."
        )
        report.panels.append(Panel("Evoked responses", caption, partial(figures.butterfly_figure, pair, name, labels)))
    if before + after >= 2 * _SEGMENT * pair.sfreq:
        caption = (
            "Power without the mean response, against its mean over the trial, at the channels where the "
            f"{pair.reference} power changes most. Morlet wavelets; the edges are less certain."
        )
        report.panels.append(Panel("Induced power", caption, partial(figures.time_frequency_figure, pair, pooled)))


def _whitened(pair: Pair, side: Stretch, before: int, after: int) -> _Trials:
    kept = spread_evenly(len(side.onsets), _MAX_TRIALS)
    values = np.array([pair.whitener @ side.data[:, onset - before : onset + after] for onset in side.onsets[kept]])
    return _Trials(values, side.labels[kept])


def _frequent(real: _Trials | Stretch, generated: _Trials | Stretch, fewest: int) -> list[str]:
    counts = {str(name): min((side.labels == name).sum() for side in (real, generated)) for name in set(real.labels)}
    frequent = sorted(natural_order(name for name in counts if counts[name] >= fewest), key=lambda name: -counts[name])
    return natural_order(frequent[:_MAX_CONDITIONS])


def _group_means(trials: _Trials, conditions: Sequence[str], before: int) -> np.ndarray:
    """Average consecutive groups of each condition's trials, as `(groups, conditions, components, time)`."""
    responses = [trials.values[trials.labels == name, :, before:] for name in conditions]
    if not (count := min(_GROUPS, *map(len, responses))):
        return np.zeros((0, len(conditions), *responses[0].shape[1:]))
    means = np.array([[group.mean(axis=0) for group in np.array_split(each, count)] for each in responses]).swapaxes(
        0, 1
    )
    return means - means.mean(axis=3, keepdims=True)


def _size_and_latency(means: Sequence[np.ndarray], conditions: Sequence[str], sfreq: float) -> list[Score]:
    real, generated, first, second = means

    def flat(groups: np.ndarray) -> np.ndarray:
        return groups.reshape(*groups.shape[:2], -1)

    def sizes(*sides: np.ndarray) -> np.ndarray:
        return effects.size_ratio(*(with_sum(effects.energy(flat(side))) for side in sides))[kept]

    def latencies(*sides: np.ndarray) -> np.ndarray:
        ours, theirs = (side.mean(axis=0) for side in sides)
        lags, products = effects.cross_correlations(ours, theirs, round(_LATEST * sfreq), _CUTOFF / sfreq)
        return 1000 / sfreq * lags[np.r_[products.sum(axis=0).argmax(), products.argmax(axis=1)]][kept]

    scores, delay = [], round(_LATE * sfreq)
    late = np.pad(real, [(0, 0)] * 3 + [(delay, 0)])[..., : real.shape[3]]
    in_real, in_generated = is_significant(flat(real)), is_significant(flat(generated))
    for check, statistic, seen, surrogate, floor_name, whose in (
        (SIZE, sizes, in_real, real / 2, "half the size", "The real data shows"),
        (LATENCY, latencies, in_real & in_generated, late, f"{1000 * delay / sfreq:.0f} ms late", "One side shows"),
    ):
        kept, reason = np.r_[True, seen[1:]], f"{whose} no response beyond its noise."
        ceiling = Estimate(statistic(first, second)[0] if min(len(first), len(second)) > 1 else np.nan)
        names = [f"“{name}”" for name, shows in zip(conditions, seen[1:], strict=True) if shows]
        estimates, floors = jackknife_each(statistic, real, generated), statistic(real, surrogate).tolist()
        score = check.row(estimates, [ceiling], floors, floor_name, names)
        scores.append(
            replace(score, reason=reason) if score.value is None else withhold_if_undetected(score, seen[0], reason)
        )
    size, latency = scores
    if in_generated[0] and not in_real[0]:
        size = _made_up(flat(real), flat(generated)) or size
    if latency.value is not None and abs(latency.value) >= 1000 * round(_LATEST * sfreq) / sfreq - 0.5:
        reason = f"No delay within ±{1000 * _LATEST:.0f} ms aligns them, so they are further off, early or late."
        latency = replace(latency, value=abs(latency.value), interval=None, reason=latency.reason or reason)
    return [size, latency]


def _made_up(real: np.ndarray, generated: np.ndarray) -> Score | None:
    """Return the size's row if the generated responses are far larger than any that the real data could be hiding."""
    hidden, made = (jackknife(lambda kept: effects.energy(kept).sum(), side) for side in (real, generated))
    largest = max(hidden.value, 0) + 3 * hidden.error
    if made.interval is None or not 0 < 2 * largest < made.interval[0]:
        return None
    value, reason = float(np.sqrt(made.value / largest)), "The real data shows no response, so this is a lower bound."
    return Score(SIZE.name, SIZE.title, SIZE.measure, value, SIZE.better, "differs", reason=reason)


def _induced(sides: Sequence[_Trials], conditions: Sequence[str], pair: Pair) -> Score:
    if sides[0].values.shape[2] < 2 * _SEGMENT * pair.sfreq:
        return left_out(INDUCED.name, INDUCED.title, f"Needs trials of {2 * _SEGMENT:g} s.")
    maps = []
    for side in sides:
        # The difference of two trials has no evoked part, and shares no noise with another pair's.
        members = [np.flatnonzero(side.labels == name) for name in conditions]
        pairs = np.concatenate([class_rows[: len(class_rows) // 2 * 2].reshape(-1, 2) for class_rows in members])
        if len(pairs) < 2:
            maps.append(np.zeros(0))
            continue
        differences = np.subtract(*side.values[pairs[pairs[:, 0].argsort()].T])
        flat = differences.reshape(-1, differences.shape[2])
        frequencies, coefficients = spectra.short_time_fourier(flat, pair.sfreq, pair.band, _SEGMENT)
        bands = spectra.band_powers(frequencies, np.square(np.abs(coefficients)))
        # (pairs, bands, components, time); amplitudes are less at an artefact's mercy than powers.
        amplitudes = np.stack([np.sqrt(power).reshape(*differences.shape[:2], -1) for power in bands.values()], axis=1)
        changes = ratio(amplitudes - amplitudes.mean(axis=3, keepdims=True), amplitudes.mean((0, 2, 3), keepdims=True))
        groups = np.array_split(changes.reshape(len(pairs), len(bands), -1), min(_GROUPS, len(pairs)))
        maps.append(np.array([group.mean(axis=0) for group in groups]))
    return effect_score(INDUCED, maps, list(bands), "induced power")
