import numpy as np
import pytest
from scipy import stats

from meg_transformers.metrics.scores import Estimate, against_baseline, jackknife


def test_jackknife_of_means_is_the_textbook_error():
    first, second = np.random.default_rng(0).normal(size=(2, 10))
    assert jackknife(np.mean, first).interval == pytest.approx(tuple(stats.ttest_1samp(first, 0).confidence_interval()))
    difference = jackknife(lambda a, b: a.mean() - b.mean(), first, second)
    assert difference.error == pytest.approx(np.hypot(stats.sem(first), stats.sem(second)))
    assert jackknife(np.mean, first[:2]).interval is None


def test_a_baseline_is_beaten_only_by_the_whole_interval():
    verdicts = [against_baseline(Estimate(0.5, 0.05, (0.4, 0.6)), chance, "higher") for chance in (0.3, 0.45, 0.55)]
    assert verdicts == ["beats baseline", "inconclusive", "no better"]
    assert [against_baseline(Estimate(0.5), chance, "higher") for chance in (0.3, 0.55)] == [
        "inconclusive",
        "no better",
    ]
