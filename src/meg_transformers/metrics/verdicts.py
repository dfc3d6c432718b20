"""Is generated data as like the real data as the real data is like itself?

A score's shortfall is measured from its ceiling, or from its ideal if it has an exact one, as a share of the way to
its floor. What chance could explain is never held against it, nor in its favour.
"""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from meg_transformers.metrics.scores import Better, Estimate, Verdict

FAILED = ("partly matches", "differs")
_TOLERATED, _DIFFERENT = 0.1, 0.5  # shares of the way to the floor
_PART_FALSE_ALARMS = 0.002  # for all of a check's parts together


def judge(value: float, ceiling: Estimate, floor: float, better: Better) -> Verdict:
    """Judge a score by its ceiling, and by the ceiling's error."""
    shortfall, gap = (_badness(each, better) - _badness(ceiling.value, better) for each in (value, floor))
    # Two standard errors of a difference between two values that are each as uncertain as the ceiling.
    chance = 2 * np.sqrt(2) * _error(ceiling, better)
    # A far floor must not excuse a distance of twice the ceiling's.
    far = better == "lower" and value > max(1.75 * ceiling.value, 3 * ceiling.error)
    # Where the ceiling cannot be told from the floor, a mere fluke would always reach that floor.
    if shortfall > (chance if gap > chance else 2 * chance) and (far or shortfall > _TOLERATED * gap):
        return _failure(shortfall, chance, gap)
    seen = ceiling.interval is not None and max(shortfall, 0) + chance < _DIFFERENT * gap
    return "matches" if seen and not far else "inconclusive"


def judge_by_ideal(found: Estimate, ideal: float, floor: float, better: Better) -> Verdict:
    """Judge a score that noise does not bias, such as a ratio of sizes, by its own interval."""
    if found.interval is None:
        return "inconclusive"
    points = (np.clip(ideal, *found.interval), found.value, *found.interval, floor)
    least, shortfall, low, high, gap = (_badness(point, better) - _badness(ideal, better) for point in points)
    if least > 0 and shortfall > _TOLERATED * gap:
        return _failure(shortfall, shortfall - least, gap)
    return "matches" if max(low, high) < _DIFFERENT * gap else "inconclusive"


def worst_part(
    found: Sequence[Estimate], ceilings: Sequence[Estimate], floors: Sequence[float], better: Better
) -> tuple[int, Verdict] | None:
    """Find the part of a score that fails by most, allowing for chance among so many.

    Args:
        found: The whole score, then each part's.
        ceilings: Likewise. An exact ideal has no error.
        floors: Likewise.
        better: As for `Score`.

    Returns:
        The part's index among the parts and its verdict, or `None` if all pass.
    """
    if len(found) < 2 or found[0].interval is None:
        return None
    values, best = (np.array([_badness(each.value, better) for each in side]) for side in (found, ceilings))
    gaps = np.array([_badness(floor, better) for floor in floors]) - best
    own, theirs = (np.array([_error(each, better) for each in side[1:]]) for side in (found, ceilings))
    # A fault must not hide in the error that it causes itself.
    errors = np.hypot(np.minimum(own, theirs), theirs) if theirs.any() else own
    # One part's error rests on ten blocks at most, and can be small by luck.
    errors = np.maximum(errors, np.median(errors))
    chance = stats.norm.isf(_PART_FALSE_ALARMS / len(errors)) * errors
    shortfalls, gaps = (values - best)[1:], np.maximum(gaps[1:], gaps[0])
    failing = np.flatnonzero((shortfalls - chance > _TOLERATED * gaps) & (gaps > 0) & (errors > 0))
    if not len(failing):
        return None
    index = int(failing[np.argmax((shortfalls / gaps)[failing])])
    return index, _failure(shortfalls[index], chance[index], gaps[index])


def _failure(shortfall: float, chance: float, gap: float) -> Verdict:
    # Where chance alone reaches half of the way, only a shortfall well beyond it says that the data differs.
    return "differs" if shortfall >= _DIFFERENT * gap and shortfall - chance > gap / 4 else "partly matches"


def _badness(value: float, better: Better) -> float:
    if better == "one":
        return abs(np.log(max(value, 1e-12)))
    return {"lower": value, "higher": -value, "zero": abs(value)}[better]


def _error(estimate: Estimate, better: Better) -> float:
    """Return the standard error on the scale of `_badness`. A ratio near zero is surely far from one."""
    return estimate.error / max(estimate.value, 0.25) if better == "one" else estimate.error
