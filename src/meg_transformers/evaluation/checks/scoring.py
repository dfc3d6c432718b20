"""Turn a statistic into a row with its interval, ceiling, floor and verdict."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from meg_transformers.metrics import surrogates
from meg_transformers.metrics.pair import Pair, Stretch
from meg_transformers.metrics.scores import Better, Score, jackknife, judge, left_out
from meg_transformers.reports.report import Report

_SURROGATE_NAMES = {
    surrogates.white_noise: "white noise",
    surrogates.shifted_channels: "shifted channels",
    surrogates.random_phases: "random phases",
}


class Parts(NamedTuple):
    """What a statistic needs of five stretches, each as observations along the first axis."""

    real: Any
    generated: Any
    first: Any
    second: Any
    surrogate: Any
    floor_name: str

    def map(self, function: Callable[[Any], Any]) -> "Parts":
        """Apply a function to each of the five."""
        real, generated, first, second, surrogate = map(function, self[:5])
        return Parts(real, generated, first, second, surrogate, self.floor_name)


def stretches(pair: Pair, make_surrogate: Any) -> Parts:
    """Return both recordings, the two real stretches of the ceiling, and the surrogate of the floor."""
    surrogate = pair.surrogate(make_surrogate)
    return Parts(pair.real, pair.generated, *pair.halves, surrogate, _SURROGATE_NAMES[make_surrogate])


def per_block(parts: Parts, describe: Callable[[np.ndarray], Any], shortest: int) -> Parts:
    """Describe each stretch block by block."""
    return parts.map(lambda stretch: np.array([describe(block) for block in stretch.blocks(shortest)]))


def of_means(distance: Callable[[Any, Any], float]) -> Callable[[np.ndarray, np.ndarray], float]:
    """Make a distance take the observations of two sides, which it averages first."""
    return lambda real, generated: distance(real.mean(axis=0), generated.mean(axis=0))


def random_onsets(stretch: Stretch, before: int, after: int, seed: int) -> Stretch:
    """Move the events to random times that leave room for a trial."""
    onsets = np.random.default_rng(seed).integers(before, len(stretch) - after + 1, len(stretch.onsets))
    return Stretch(stretch.data, np.sort(onsets), stretch.labels, stretch.seams)


@dataclass(frozen=True)
class Check:
    """A named question about generated data. The fields are those of `Score`."""

    name: str
    title: str
    measure: str
    better: Better = "lower"

    def score(self, statistic: Callable[[Any, Any], float], parts: Parts, groups: int = 10) -> Score:
        """Score generated against real data, the real stretches against each other, and the surrogate."""
        found = jackknife(statistic, parts.real, parts.generated, groups=groups)
        ceiling = jackknife(statistic, parts.first, parts.second, groups=groups)
        floor = float(statistic(parts.first, parts.surrogate))
        if not np.isfinite([found.value, ceiling.value, floor]).all():
            return left_out(self.name, self.title, "The data holds too little of what this measures.")
        interval = found.interval
        if interval is not None:
            # Distances and ratios are never negative, and correlations never above 1.
            low, high = interval
            interval = (low, min(high, max(1, found.value))) if self.better == "higher" else (max(low, 0), high)
        verdict = judge(found.value, ceiling, floor, self.better)
        return Score(
            self.name, self.title, self.measure, found.value, self.better, verdict, interval, ceiling.value, floor,
            parts.floor_name,
        )  # fmt: skip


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
