import numpy as np
import pytest

from meg_transformers.metrics.scores import Estimate
from meg_transformers.metrics.verdicts import judge, judge_by_ideal, worst_part


def estimate(value, error):
    return Estimate(value, error, (value - 2 * error, value + 2 * error))


@pytest.mark.parametrize(
    ("value", "error", "verdict"),
    [
        (0.15, 0.0, "matches"),
        (0.25, 0.1, "matches"),
        (0.45, 0.15, "inconclusive"),
        (0.35, 0.01, "partly matches"),
        (0.9, 0.01, "differs"),
        (0.15, 0.5, "inconclusive"),
        (0.1, 0.2, "inconclusive"),  # half of the way to the floor would have gone unseen
        (5.0, 0.5, "differs"),
    ],
)
def test_verdicts(value, error, verdict):
    assert judge(value, estimate(0.1, error), 1.1, "lower") == verdict
    assert judge(-value, estimate(-0.1, error), -1.1, "higher") == verdict


def test_nothing_matches_without_an_error_or_at_twice_the_ceiling():
    assert judge(0.1, Estimate(0.1), 1.1, "lower") == "inconclusive"
    assert judge(0.08, estimate(0.04, 0.005), 1.0, "lower") == "partly matches"
    assert judge(0.08, estimate(0.04, 0.02), 1.0, "lower") == "inconclusive"


def test_a_ratio_can_miss_on_either_side():
    verdicts = [judge(ratio, estimate(1.0, 0.05), 0.3, "one") for ratio in (0.25, 1.1, 4)]
    assert verdicts == ["differs", "matches", "differs"]


def test_an_unbiased_score_is_judged_by_its_own_interval():
    cases = [(1.02, 0.05), (1.0, 0.3), (1.25, 0.03), (2.0, 0.1), (0.5, 0.05), (-0.1, 0.1)]
    verdicts = [judge_by_ideal(estimate(*case), 1, 0.5, "one") for case in cases]
    assert verdicts == ["matches", "inconclusive", "partly matches", "differs", "differs", "differs"]
    assert [judge_by_ideal(estimate(ms, 2), 0, 40, "zero") for ms in (-30, 1)] == ["differs", "matches"]


def test_one_bad_part_in_many_is_found_and_chance_is_not():
    rng, floors = np.random.default_rng(0), [0.3] * 301

    def parts():
        return [estimate(value, 0.02) for value in 0.1 + 0.02 * rng.normal(size=301)]

    assert sum(worst_part(parts(), parts(), floors, "lower") is not None for _ in range(50)) <= 1
    found = parts()
    found[18] = estimate(0.5, 0.3)
    assert worst_part(found, parts(), floors, "lower") == (17, "differs")
