"""A score, the ceiling and floor that give it meaning, and the verdict that follows."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, Literal

import numpy as np
from scipy import stats

Better = Literal["lower", "higher", "one"]
Verdict = Literal["matches", "partly matches", "differs", "beats baseline", "no better", "inconclusive", "left out"]


@dataclass(frozen=True)
class Score:
    """One row of a report.

    Attributes:
        name: The key in `metrics.json`.
        title: What is checked, in plain words.
        measure: What the number is, with its unit.
        value: The score. `None` if it was left out.
        better: Whether `"lower"` or `"higher"` values are better, or those near `"one"`.
        verdict: The conclusion, or `None` for a number that is given without one.
        interval: The value's 95 % interval.
        ceiling: The best that can be expected, such as real data against real data.
        floor: The score of a surrogate or baseline.
        floor_name: What that surrogate or baseline is.
        reason: Why the score was left out.
    """

    name: str
    title: str
    measure: str = ""
    value: float | None = None
    better: Better = "higher"
    verdict: Verdict | None = None
    interval: tuple[float, float] | None = None
    ceiling: float | None = None
    floor: float | None = None
    floor_name: str = ""
    reason: str = ""

    def to_dict(self) -> dict[str, Any]:
        """Return the fields other than the name."""
        return {key: value for key, value in asdict(self).items() if key != "name"}


@dataclass(frozen=True)
class Estimate:
    """A value, with its standard error and 95 % interval where the data could be resampled."""

    value: float
    error: float = 0.0
    interval: tuple[float, float] | None = None


def left_out(name: str, title: str, reason: str) -> Score:
    """Return the row of a score that the data does not allow."""
    return Score(name, title, verdict="left out", reason=reason)


def jackknife(statistic: Callable[..., float], *samples: np.ndarray, groups: int = 10) -> Estimate:
    """Evaluate a statistic, and find its error by leaving out each part of each sample in turn.

    A bootstrap would add noise to both sides of a distance, and so inflate it.

    Args:
        statistic: Takes the samples and returns a number.
        *samples: Independent samples, each with its observations, in time order, along the first axis.
        groups: Into how many parts each sample is divided. Neighbouring parts should be nearly independent.
    """
    value = float(statistic(*samples))
    groups = min(groups, *map(len, samples))
    if groups < 3:
        return Estimate(value)
    variance = 0.0
    for index, sample in enumerate(samples):
        values = [
            statistic(*samples[:index], np.delete(sample, group, axis=0), *samples[index + 1 :])
            for group in np.array_split(np.arange(len(sample)), groups)
        ]
        variance += (groups - 1) * float(np.var(values))
    if not np.isfinite(variance):
        return Estimate(value)
    reach = float(stats.t.ppf(0.975, groups - 1)) * variance**0.5
    return Estimate(value, variance**0.5, (value - reach, value + reach))


def judge(value: float, ceiling: Estimate, floor: float, better: Better) -> Verdict:
    """Say whether generated data is as like the real data as the real data is like itself.

    A value matches if it falls short of the ceiling by no more than chance explains, or by no more than a tenth of the
    way to the floor. It partly matches up to half of the way. A value is inconclusive where chance could carry
    the floor to the ceiling, or would have to explain more than a quarter of the way.
    """
    worse = {"lower": lambda x: x, "higher": lambda x: -x, "one": lambda x: abs(np.log(max(x, 1e-12)))}[better]
    shortfall, gap = worse(value) - worse(ceiling.value), worse(floor) - worse(ceiling.value)
    # Two standard errors of a difference between two values that are each as uncertain as the ceiling.
    chance = 2 * np.sqrt(2) * ceiling.error / (max(ceiling.value, 1e-12) if better == "one" else 1)
    if shortfall <= max(chance, 0.1 * gap):
        return "matches" if gap > chance and shortfall < gap / 4 else "inconclusive"
    return "partly matches" if shortfall < gap / 2 else "differs"


def against_baseline(value: Estimate, baseline: float, better: Better) -> Verdict:
    """Say whether a model's whole interval lies on the good side of a baseline. Without one, it cannot be told."""
    low, high = value.interval or (-np.inf, np.inf)
    wins, leads = (
        (high < baseline, value.value < baseline) if better == "lower" else (low > baseline, value.value > baseline)
    )
    return "beats baseline" if wins else "inconclusive" if leads else "no better"


def beside_baseline(
    name: str, title: str, measure: str, better: Better, ours: Any, theirs: Any, baseline: str, weights: Any = 1.0
) -> Score:
    """Make the row of a model's and a baseline's scores on the same stretches, one value a stretch.

    Hard stretches are hard for both, so the verdict rests on their differences.
    """
    ours, theirs, weights = np.broadcast_arrays(np.asarray(ours, float), theirs, weights)

    def mean(values: np.ndarray) -> Estimate:
        return jackknife(lambda rows: np.average(rows[:, 0], weights=rows[:, 1]), np.column_stack([values, weights]))

    found, verdict = mean(ours), against_baseline(mean(ours - theirs), 0, better)
    return Score(name, title, measure, found.value, better, verdict, found.interval, None, mean(theirs).value, baseline)
