"""Turn a statistic into a row with its interval, ceiling, floor and verdict."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from meg_transformers.metrics import effects, surrogates
from meg_transformers.metrics.pair import Pair, Stretch
from meg_transformers.metrics.scores import Better, Estimate, Score, jackknife_each, left_out
from meg_transformers.metrics.verdicts import judge, judge_by_ideal, worst_part
from meg_transformers.reports.report import Report

Statistic = Callable[[np.ndarray, np.ndarray], float | np.ndarray]
_SURROGATE_NAMES: dict[surrogates.Surrogate, str] = {
    surrogates.white_noise: "white noise",
    surrogates.shifted_channels: "shifted channels",
    surrogates.random_phases: "random phases",
}


class ComparedParts(NamedTuple):
    """What a statistic needs of five stretches, each as observations along the first axis."""

    real: Any
    generated: Any
    first: Any
    second: Any
    surrogate: Any
    floor_name: str

    def map(self, function: Callable[[Any], Any]) -> "ComparedParts":
        """Apply a function to each of the five."""
        real, generated, first, second, surrogate = map(function, self[:5])
        return ComparedParts(real, generated, first, second, surrogate, self.floor_name)


def compared_stretches(pair: Pair, make_surrogate: surrogates.Surrogate) -> ComparedParts:
    """Return both recordings, the two real stretches of the ceiling, and the surrogate of the floor."""
    surrogate = pair.surrogate(make_surrogate)
    return ComparedParts(pair.real, pair.generated, *pair.halves, surrogate, _SURROGATE_NAMES[make_surrogate])


def per_block(parts: ComparedParts, describe: Callable[[np.ndarray], Any], shortest: int) -> ComparedParts:
    """Describe each stretch block by block."""
    return parts.map(lambda stretch: np.array([describe(block) for block in stretch.blocks(shortest)]))


def of_means(*distances: Statistic) -> Statistic:
    """Make distances take the observations of two sides, which are averaged first, and join their values."""

    def statistic(*sides: np.ndarray) -> np.ndarray:
        real, generated = (side.mean(axis=0) for side in sides)
        return np.hstack([distance(real, generated) for distance in distances])

    return statistic


def with_mean(values: np.ndarray) -> np.ndarray:
    """Return a score that is the mean of its parts, and then those parts."""
    return np.r_[values.mean(), values]


def with_sum(values: np.ndarray) -> np.ndarray:
    """Return the sum of some parts, and then those parts."""
    return np.r_[values.sum(), values]


def random_onsets(stretch: Stretch, before: int, after: int, seed: int) -> Stretch:
    """Move the events to random times that leave room for a trial."""
    onsets = np.random.default_rng(seed).integers(before, len(stretch) - after + 1, len(stretch.onsets))
    return Stretch(stretch.data, np.sort(onsets), stretch.labels, stretch.seams)


@dataclass(frozen=True)
class Check:
    """A named question about generated data, with the fields of `Score`. Only an unbiased score has an `ideal`."""

    name: str
    title: str
    measure: str
    better: Better = "lower"
    ideal: float | None = None

    def score(
        self,
        statistic: Statistic,
        parts: ComparedParts,
        groups: int = 10,
        names: Sequence[str] = (),
        part_error: float | None = None,
    ) -> Score:
        """Score generated against real data, the real stretches against each other, and the surrogate.

        With `names`, the statistic gives the whole score and then a value for each name. `part_error` is the
        standard error of each of those, if all parts behave alike and so can share the whole score's ceiling.
        """

        def values(real: np.ndarray, generated: np.ndarray) -> np.ndarray:
            return np.atleast_1d(statistic(real, generated))

        estimates = jackknife_each(values, parts.real, parts.generated, groups=groups)
        ceilings = jackknife_each(values, parts.first, parts.second, groups=groups)
        if part_error is not None:
            estimates[1:] = [Estimate(each.value, part_error) for each in estimates[1:]]
            ceilings[1:] = [Estimate(ceilings[0].value)] * len(names)
        return self.row(estimates, ceilings, values(parts.first, parts.surrogate).tolist(), parts.floor_name, names)

    def row(
        self,
        found: Sequence[Estimate],
        ceilings: Sequence[Estimate],
        floors: Sequence[float],
        floor_name: str,
        names: Sequence[str] = (),
    ) -> Score:
        """Judge a score and its worst part. The three sequences hold the whole, then a value for each of `names`."""
        whole, ceiling, floor = found[0], ceilings[0].value, floors[0]
        if not np.isfinite([whole.value, floor, ceiling if self.ideal is None else 0]).all():
            return left_out(self.name, self.title, "The data holds too little of what this measures.")
        if self.ideal is None:
            verdict = judge(whole.value, ceilings[0], floor, self.better)
        else:
            verdict = judge_by_ideal(whole, self.ideal, floor, self.better)
            ceilings = [Estimate(self.ideal)] * len(found)
        value, interval = whole.value, whole.interval
        # Distances and ratios are never negative, and correlations never above 1.
        lowest = 0 if self.better in ("lower", "one") else -np.inf
        if interval is not None:
            highest = max(1, value) if self.better == "higher" else np.inf
            interval = max(interval[0], lowest), min(max(interval[1], lowest), highest)
        score = Score(
            self.name, self.title, self.measure, max(value, lowest), self.better, verdict, interval,
            max(ceiling, lowest) if np.isfinite(ceiling) else None, floor, floor_name,
        )  # fmt: skip
        worst = None if verdict == "differs" else worst_part(found, ceilings, floors, self.better)
        return score if worst is None else replace(score, verdict=worst[1], worst_part=names[worst[0]])


def is_significant(estimates: np.ndarray) -> np.ndarray:
    """Say whether an effect `(estimates, parts, values)` stands out of the noise: as a whole, then in each part."""
    energies = jackknife_each(lambda kept: with_sum(effects.energy(kept)), estimates)
    return np.array([each.interval is not None and each.interval[0] > 0 for each in energies])


def withhold_if_undetected(score: Score, seen: bool, reason: str) -> Score:
    """Withhold the verdict on an effect that the data does not show."""
    return (
        score if seen or score.value is None else replace(score, verdict="inconclusive", reason=reason, worst_part="")
    )


def effect_score(check: Check, sides: Sequence[np.ndarray], names: Sequence[str], effect: str) -> Score:
    """Score the share of an effect's energy that is missed or made up.

    Args:
        check: The question.
        sides: The real and the generated data and the two real stretches, each `(estimates, parts, values)`.
        names: The parts' names.
        effect: What it is called.
    """
    real, generated, first, second = sides
    seen = is_significant(real) | is_significant(generated)
    scale = np.maximum(*(with_sum(effects.energy(side)) for side in (real, generated)))
    reason = f"Neither recording shows {effect} beyond its noise."
    if scale[0] <= 0:
        return left_out(check.name, check.title, reason)
    kept = np.r_[True, seen[1:]]

    def share(*pair: np.ndarray) -> np.ndarray:
        return with_sum(effects.error_energy(*pair))[kept] / scale[kept]

    ceiling = Estimate(share(first, second)[0] if min(len(first), len(second)) > 1 else np.nan)
    shares, spreads = jackknife_each(share, real, generated), effects.chance_spread(real, generated)[kept] / scale[kept]
    # A large error is also an uncertain one, so the verdict asks how far equal effects stray. That has a long tail.
    tested = [
        Estimate(each.value, spread, each.interval and (each.value - 3.5 * spread, each.value + 2 * spread))
        for each, spread in zip(shares, spreads, strict=True)
    ]
    # By its construction, data without the effect scores 1.
    score = check.row(tested, [ceiling], [1.0] * len(shares), f"no {effect}", np.array(names)[seen[1:]].tolist())
    interval = shares[0].interval and (max(0, shares[0].interval[0]), max(0, shares[0].interval[1]))
    return withhold_if_undetected(replace(score, interval=interval), seen[0], reason)


def leave_out(report: Report, checks: Iterable[Check], reason: str) -> None:
    """List checks that cannot be made, with the reason."""
    report.scores += [left_out(check.name, check.title, reason) for check in checks]


def long_enough(report: Report, pair: Pair, seconds: float, checks: Iterable[Check]) -> bool:
    """Say whether there is enough data for these checks, and list them as left out if not."""
    if pair.seconds < seconds:
        real, generated = len(pair.real) / pair.sfreq, len(pair.generated) / pair.sfreq
        needs = f"Needs {2 * seconds:g} s of real and {seconds:g} s of generated data"
        leave_out(report, checks, f"{needs}; there are {real:.4g} s and {generated:.4g} s.")
    return pair.seconds >= seconds
