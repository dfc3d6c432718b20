"""Evoked responses, pooled and by condition."""

from functools import partial

import numpy as np

from meg_transformers.errors import listing
from meg_transformers.evaluation.checks.scoring import Check, Parts, leave_out, of_means, random_onsets
from meg_transformers.metrics import evoked
from meg_transformers.metrics.pair import Pair, Stretch
from meg_transformers.recordings.events import natural_order
from meg_transformers.reports import evoked_figures as figures
from meg_transformers.reports.report import Panel, Report

MEAN = Check("evoked_mean", "Evoked response", "r of trial means over time, averaged over sensors", "higher")
VARIANCE = Check("evoked_variance", "Variability after a stimulus", "r of trial variances over time", "higher")
CONDITIONS = Check("evoked_conditions", "Response to each condition", "r at the 20 most responsive channels", "higher")
SPECIFICITY = Check(
    "evoked_specificity",
    "Differences between conditions",
    "r with the same condition minus r with the others",
    "higher",
)
MIN_TRIALS = 8
_MIN_CONDITION_TRIALS = 4
_MAX_CONDITIONS = 20


def trial_stretches(pair: Pair, before: int, after: int, conditions: list[str] | None) -> Parts | str:
    """Return the five stretches with only their whole trials, or the reason why there are too few."""
    for name, side in pair.sides.items():
        if not len(side.onsets):
            return f"The {name} recording has no events."
    if after < 0.1 * pair.sfreq:
        return "Less than 0.1 s of data follows the events."
    sides = (pair.real, pair.generated, *pair.halves)
    real, generated, first, second = (side.with_trials(before, after, conditions) for side in sides)
    counts = [len(side.onsets) for side in (generated, first, second)]
    if min(counts) < MIN_TRIALS:
        return (
            f"Needs {MIN_TRIALS} whole trials in the generated data and in each of two real stretches; "
            f"there are {counts[0]}, {counts[1]} and {counts[2]}."
        )
    return Parts(real, generated, first, second, random_onsets(second, before, after, pair.seed), "random onsets")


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
    report.scores += [
        MEAN.score(of_means(lambda *sides: correlation(*(s[1] / s[0] for s in sides))), sums),
        VARIANCE.score(of_means(lambda *sides: correlation(*(s[2] / s[0] - (s[1] / s[0]) ** 2 for s in sides))), sums),
    ]
    caption = "Mean over the trials of all conditions, with 95 % intervals. The first channel responds most."
    report.panels.append(Panel("Evoked responses", caption, partial(figures.pooled_figure, pair, pooled)))
    _add_conditions(report, pair, parts, length)


def _add_conditions(report: Report, pair: Pair, parts: Parts, length: int) -> None:
    frequent = [
        name
        for name in pair.shared_conditions(_MIN_CONDITION_TRIALS)
        if all((half.labels == name).sum() >= _MIN_CONDITION_TRIALS for half in (parts.first, parts.second))
    ]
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
        groups = [_groups(side.with_trials(0, 0, [name]), _MIN_CONDITION_TRIALS) for name in conditions]
        return np.array([[_moments(group, length)[1] for group in own] for own in groups], np.float32).swapaxes(0, 1)

    sums = parts.map(group_sums)
    report.scores += [
        CONDITIONS.score(of_means(lambda *sides: evoked.condition_correlations(*sides).diagonal().mean()), sums),
        SPECIFICITY.score(of_means(lambda *s: evoked.condition_specificity(evoked.condition_correlations(*s))), sums),
    ]
    correlations = evoked.condition_correlations(sums.real.mean(axis=0), sums.generated.mean(axis=0))
    report.details["condition_correlations"] = {"conditions": conditions, "real_by_generated": correlations}
    caption = "Left: conditions at their most responsive channel. Right: a good generator is strongest on the diagonal."
    draw = partial(figures.conditions_figure, pair, conditions, correlations)
    report.panels.append(Panel("Evoked responses", caption, draw))


def _groups(side: Stretch, count: int = MIN_TRIALS) -> list[Stretch]:
    """Divide the trials into consecutive groups, so that resampling handles a few sums instead of every trial."""
    groups = np.array_split(np.arange(len(side.onsets)), count)
    return [Stretch(side.data, side.onsets[group], side.labels[group], side.seams) for group in groups]


def _moments(group: Stretch, length: int) -> np.ndarray:
    """Sum the trials to the powers 0, 1 and 2, as `(3, channels, time)`."""
    means = [group.response(length, power) for power in (1, 2)]
    return len(group.onsets) * np.stack([np.ones_like(means[0]), *means])
