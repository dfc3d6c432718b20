"""Evoked responses, pooled and by condition."""

from collections.abc import Callable
from functools import partial

import numpy as np

from meg_transformers.errors import listing
from meg_transformers.evaluation.checks.scoring import (
    Check,
    ComparedParts,
    leave_out,
    of_means,
    random_onsets,
    with_mean,
    withhold_if_undetected,
)
from meg_transformers.metrics import evoked
from meg_transformers.metrics.pair import Pair, Stretch
from meg_transformers.metrics.scaling import correlate
from meg_transformers.recordings.events import natural_order
from meg_transformers.reports import evoked_figures as figures
from meg_transformers.reports.report import Panel, Report

MEAN = Check("evoked_mean", "Shape of the mean response", "r of trial means over time, averaged over sensors", "higher")
VARIANCE = Check("evoked_variance", "Variability after a stimulus", "r of trial variances over time", "higher")
CONDITIONS = Check(
    "evoked_conditions", "Shape of each condition's response", "r at the 20 most responsive channels", "higher"
)
SPECIFICITY = Check(
    "evoked_specificity",
    "Differences between conditions",
    "r with the same condition minus r with the others",
    "higher",
)
MIN_TRIALS = 8
_MIN_CONDITION_TRIALS = 3
_MAX_CONDITIONS = 20


def lacking_events(pair: Pair, after: int) -> str:
    """Return the reason why no trial of `after` samples can be cut, if there is one."""
    for name, side in pair.sides.items():
        if not len(side.onsets):
            return f"The {name} recording has no events."
    return "Less than 0.1 s of data follows the events." if after < 0.1 * pair.sfreq else ""


def trial_stretches(pair: Pair, before: int, after: int, conditions: list[str] | None) -> ComparedParts | str:
    """Return the five stretches with only their whole trials, or the reason why there are too few."""
    if reason := lacking_events(pair, after):
        return reason
    sides = (pair.real, pair.generated, *pair.trial_halves)
    real, generated, first, second = (side.with_trials(before, after, conditions) for side in sides)
    counts = [len(side.onsets) for side in (generated, first, second)]
    if min(counts) < MIN_TRIALS:
        return (
            f"Needs {MIN_TRIALS} whole trials in the generated data and in each of two real stretches; "
            f"there are {counts[0]}, {counts[1]} and {counts[2]}."
        )
    return ComparedParts(
        real, generated, first, second, random_onsets(second, before, after, pair.seed), "random onsets"
    )


def pooled_conditions(pair: Pair) -> list[str] | None:
    """Return the conditions to pool: those on both sides, or all (`None`) if the sides name them differently."""
    return pair.shared_conditions(fewest=1) or None


def add_evoked(report: Report, pair: Pair) -> None:
    """Add the mean and the variance over trials, then each condition's own response."""
    length, pooled = pair.trial_length(), pooled_conditions(pair)
    parts = trial_stretches(pair, 0, length, pooled)
    if isinstance(parts, str):
        leave_out(report, (MEAN, VARIANCE, CONDITIONS, SPECIFICITY), parts)
        return
    if pooled and (unshared := natural_order({*pair.real.labels, *pair.generated.labels} - set(pooled))):
        report.notes.append(f"Conditions that only one recording has are left out: {listing(unshared, 5)}.")
    positions = pair.sensors.positions if pair.sensors.located.all() else None
    correlation = partial(evoked.course_correlation, positions=positions)
    sums = parts.map(lambda side: np.array([_moments(group, length) for group in _groups(side)]))
    for check, course in ((MEAN, _mean), (VARIANCE, _variance)):

        def statistic(*sides: np.ndarray, course: Callable[[np.ndarray], np.ndarray] = course) -> np.ndarray:
            real, generated = map(course, sides)
            return np.r_[correlation(real, generated), correlate(real, generated)]

        report.scores.append(check.score(of_means(statistic), sums, names=pair.sensors.names))
    if pair.piece_length() < 2 * length:
        reason = "Filtering and baselines shape the variance at an epoch's ends, whatever the data."
        report.scores[-1] = withhold_if_undetected(report.scores[-1], False, reason)
    caption = "Mean over the trials of all conditions, with 95 % intervals. The first channel responds most."
    report.panels.append(Panel("Evoked responses", caption, partial(figures.pooled_figure, pair, pooled)))
    _add_conditions(report, pair, parts, length)


def _add_conditions(report: Report, pair: Pair, parts: ComparedParts, length: int) -> None:
    fewest = {name: min((side.labels == name).sum() for side in parts[:4]) for name in pair.shared_conditions(1)}
    # Rare conditions are taken only where the others leave nothing to compare.
    groups = 4 if sum(count >= 4 for count in fewest.values()) > 1 else _MIN_CONDITION_TRIALS
    frequent = [name for name, count in fewest.items() if count >= groups]
    conditions = natural_order(frequent[:_MAX_CONDITIONS])
    if len(conditions) < 2:
        names = [listing(natural_order(side.labels), 4) for side in pair.sides.values()]
        reason = (
            f"Needs two conditions with {_MIN_CONDITION_TRIALS} trials each in the generated data and in both real "
            f"stretches. The real conditions are {names[0]}; the generated ones are {names[1]}."
        )
        leave_out(report, (CONDITIONS, SPECIFICITY), reason)
        return
    if len(frequent) > len(conditions):
        report.notes.append(f"The {len(conditions)} most frequent of {len(frequent)} conditions are scored one by one.")

    def group_sums(side: Stretch) -> np.ndarray:
        each = [_groups(side.with_trials(0, 0, [name]), groups) for name in conditions]
        sums = [[len(group.onsets) * group.response(length) for group in subject_groups] for subject_groups in each]
        return np.array(sums, np.float32).swapaxes(0, 1)

    sums = parts.map(group_sums)
    table, names = evoked.condition_correlations, [f"“{name}”" for name in conditions]
    report.scores += [
        CONDITIONS.score(of_means(lambda *sides: with_mean(table(*sides).diagonal())), sums, names=names),
        SPECIFICITY.score(of_means(lambda *s: with_mean(evoked.condition_margins(table(*s)))), sums, names=names),
    ]
    correlations = table(sums.real.mean(axis=0), sums.generated.mean(axis=0))
    report.details["condition_correlations"] = {"conditions": conditions, "real_by_generated": correlations}
    caption = "Left: conditions at their most responsive channel. Right: a good generator is strongest on the diagonal."
    draw = partial(figures.conditions_figure, pair, conditions, correlations)
    report.panels.append(Panel("Evoked responses", caption, draw))


def _groups(side: Stretch, count: int = MIN_TRIALS) -> list[Stretch]:
    """Divide the trials into consecutive groups, so that resampling handles a few sums instead of every trial."""
    groups = np.array_split(np.arange(len(side.onsets)), count)
    return [side.with_events(group) for group in groups]


def _mean(moments: np.ndarray) -> np.ndarray:
    return moments[1] / moments[0]


def _variance(moments: np.ndarray) -> np.ndarray:
    return moments[2] / moments[0] - _mean(moments) ** 2


def _moments(group: Stretch, length: int) -> np.ndarray:
    """Sum the trials to the powers 0, 1 and 2, as `(3, channels, time)`."""
    means = [group.response(length, power) for power in (1, 2)]
    return len(group.onsets) * np.stack([np.ones_like(means[0]), *means])
