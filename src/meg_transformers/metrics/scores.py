"""A score with its error, and the ceiling, floor or baseline that give it meaning."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy import stats

Better = Literal["lower", "higher", "one", "zero"]
Verdict = Literal["matches", "partly matches", "differs", "beats baseline", "no better", "inconclusive", "left out"]


@dataclass(frozen=True)
class Score:
    """One row of a report.

    Attributes:
        name: The key in `metrics.json`.
        title: What is checked, in plain words.
        measure: What the number is, with its unit.
        value: The score. `None` if it was left out.
        better: Whether `"lower"` or `"higher"` values are better, or those near `"one"` or `"zero"`.
        verdict: The conclusion, or `None` for a number that is given without one.
        interval: The value's 95 % interval.
        ceiling: The best that can be expected, such as real data against real data.
        floor: The score of a surrogate or baseline.
        floor_name: What that surrogate or baseline is.
        reason: Why the score was left out, or why it is inconclusive.
        worst_part: The channel, band, condition or feature that made the verdict worse than the value alone.
        on_training_data: Whether the real data includes what the model was trained on.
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
    worst_part: str = ""
    on_training_data: bool = False

    @property
    def finding(self) -> str:
        """The verdict, with the part that decided it if the value alone did not."""
        return f"{self.verdict or ''}{f' ({self.worst_part})' * bool(self.worst_part)}"

    def without_verdict(self, reason: str) -> "Score":
        """Return the row of data that may have been trained on. That a rollout holds copies is true regardless."""
        if self.verdict in (None, "left out") or (self.name, self.verdict) == ("replay", "differs"):
            return self
        return replace(self, verdict="inconclusive", reason=reason, worst_part="")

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
    return jackknife_each(lambda *kept: np.array([statistic(*kept)]), *samples, groups=groups)[0]


def jackknife_each(statistic: Callable[..., np.ndarray], *samples: np.ndarray, groups: int = 10) -> list[Estimate]:
    """Do as `jackknife` for a statistic that returns several numbers."""
    values = statistic(*samples).astype(float)
    groups = min(groups, *map(len, samples))
    if groups < 3:
        return [Estimate(value) for value in values.tolist()]
    variances = np.zeros(len(values))
    for index, sample in enumerate(samples):
        others = [
            statistic(*samples[:index], np.delete(sample, group, axis=0), *samples[index + 1 :])
            for group in np.array_split(np.arange(len(sample)), groups)
        ]
        variances += (groups - 1) * np.var(others, axis=0)
    reach = float(stats.t.ppf(0.975, groups - 1))
    return [
        Estimate(value, error, (value - reach * error, value + reach * error))
        if np.isfinite(error)
        else Estimate(value)
        for value, error in zip(values.tolist(), np.sqrt(variances).tolist(), strict=True)
    ]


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

    average, verdict = mean(ours), against_baseline(mean(ours - theirs), 0, better)
    return Score(
        name, title, measure, average.value, better, verdict, average.interval, None, mean(theirs).value, baseline
    )
