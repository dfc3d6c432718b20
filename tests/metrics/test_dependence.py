import numpy as np
import pytest

from meg_transformers.metrics.dependence import find_dependence

SUBJECTS, RECORDINGS = np.arange(720) // 90, np.arange(720) // 30


def units(draw, draws=40):
    return [find_dependence(draw(np.random.default_rng(seed)), SUBJECTS, RECORDINGS).unit for seed in range(draws)]


@pytest.mark.parametrize("kind", [int, float])
@pytest.mark.parametrize(("size", "unit"), [(1, "time"), (5, "block"), (30, "recording"), (90, "subject")])
def test_the_unit_is_that_for_which_the_labels_were_drawn(size, unit, kind):
    found = units(lambda random: np.repeat(random.permutation(np.arange(720 // size) % 2), size).astype(kind))
    assert found.count(unit) >= 36


def test_a_few_labels_that_differ_do_not_hide_the_subject():
    assert set(units(lambda random: (SUBJECTS + (random.random(720) < 0.1)) % 2)) == {"subject"}


def test_a_number_that_drifts_has_few_blocks():
    found = find_dependence(np.linspace(0, 1, 200), np.zeros(200), np.zeros(200))
    assert found.unit == "block" and len(set(found.groups)) < 4
