"""How well predictions rank the true words."""

from collections import Counter
from collections.abc import Callable, Iterable

import numpy as np

TOP = 10
CANDIDATE_COUNTS = (50, 250)


def by_frequency(words: Iterable[str]) -> list[str]:
    """List the distinct words, the most frequent first, and ties in order of first appearance."""
    return [word for word, _ in Counter(words).most_common()]


def true_ranks(scores: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return the rank of each example's true word, from 1. Ties and NaN count against it.

    Args:
        scores: `(examples, candidates)`; higher is likelier.
        labels: `(examples,)` indices of candidates.
    """
    return (~(scores < np.take_along_axis(scores, labels[:, None], axis=1))).sum(axis=1)


def balanced_top_accuracy(scores: np.ndarray, labels: np.ndarray, candidates: int, top: int = TOP) -> float:
    """Average, over the words that occur, how often the true word is among the `top` best of the first `candidates`.

    Examples of other words are ignored. Always guessing frequent words gains nothing by this measure: chance is
    `top / candidates`.
    """
    return _balanced(scores, labels, candidates, lambda ranks: ranks <= top)


def balanced_log_rank(scores: np.ndarray, labels: np.ndarray, candidates: int) -> float:
    """Average the logarithm of the true word's rank, as `balanced_top_accuracy` averages hits. Lower is better.

    It uses the whole ranking, so a few hundred words can tell settings apart whose accuracies tie.
    """
    return _balanced(scores, labels, candidates, np.log)


def _balanced(
    scores: np.ndarray, labels: np.ndarray, candidates: int, of_ranks: Callable[[np.ndarray], np.ndarray]
) -> float:
    among = (labels >= 0) & (labels < candidates)
    if not among.any():
        return float("nan")
    values = of_ranks(true_ranks(scores[among, :candidates], labels[among]))
    counts = np.bincount(labels[among])
    return float(np.mean(np.bincount(labels[among], values)[counts > 0] / counts[counts > 0]))


def candidate_counts(vocabulary_size: int) -> list[int]:
    """Return the paper's numbers of candidates, as far as the vocabulary reaches."""
    return sorted({min(count, vocabulary_size) for count in CANDIDATE_COUNTS})


def top_for(candidates: int) -> int:
    """Top 10, unless there are so few candidates that it could hardly fail; then top 1."""
    return TOP if candidates >= 2 * TOP else 1
