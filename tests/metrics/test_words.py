import numpy as np
import pytest
from sklearn.metrics import top_k_accuracy_score
from sklearn.utils.class_weight import compute_sample_weight

from meg_transformers.metrics.words import balanced_log_rank, balanced_top_accuracy, by_frequency


def test_balanced_accuracy_matches_scikit_learn():
    random = np.random.default_rng(0)
    scores, labels = random.normal(size=(900, 60)), random.geometric(0.05, 900) - 1
    kept = labels < 50
    weights = compute_sample_weight("balanced", labels[kept])
    expected = top_k_accuracy_score(labels[kept], scores[kept, :50], k=10, labels=range(50), sample_weight=weights)
    assert balanced_top_accuracy(scores, labels, 50) == pytest.approx(expected)


def test_guessing_frequent_words_or_nothing_earns_no_more_than_chance():
    labels = np.repeat(np.arange(50), np.arange(50, 0, -1))
    assert balanced_top_accuracy(np.tile(-np.arange(50.0), (len(labels), 1)), labels, 50) == pytest.approx(0.2)
    for blank in (0.0, np.nan):
        assert balanced_top_accuracy(np.full((len(labels), 50), blank), labels, 50) == 0


def test_the_log_rank_weighs_each_word_alike():
    scores, labels = np.tile([3.0, 2, 1, 0], (5, 1)), np.array([0, 0, 0, 2, 3])
    assert balanced_log_rank(scores, labels, 3) == pytest.approx(np.log(3) / 2)


def test_ties_in_frequency_keep_their_order():
    assert by_frequency("cabbac" + "b") == ["b", "c", "a"]
