"""Cross-validate under all permutations of the labels at once.

Whitening needs no labels, and in whitened features a shrinkage discriminant needs only the classes' means. So the
permutations of a fold cost one matrix product. The same holds for ridge regression.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
import torch.nn.functional as F
from sklearn.utils.extmath import randomized_svd
from torch import Tensor

from meg_transformers.decoding.examples import Examples, example_rows
from meg_transformers.decoding.folds import Fold
from meg_transformers.models.classifier.fitting import item_features
from meg_transformers.models.classifier.linear_part import DECODERS
from meg_transformers.models.classifier.ridge import second_moments, whitener

PERMUTED_FRAMES = 2000
_MOST_DIMENSIONS = 1000
_PENALTY = 3.0  # as for `ridge`
_POOLED_SHRINKAGE, _SHRINKAGE_AT_A_TIME = 0.1, 3.0  # of the mean variance
_MOST_IMBALANCE = 1.3  # between classes that count as equally frequent
_MOST_TIMES = 120
_MOST_VALUES = 20_000_000  # of the design of the permutations that are solved at once


@dataclass(frozen=True, eq=False)
class Tally:
    """Sums over test items, from which a score follows. Those of folds and subjects add up.

    Attributes:
        hits: The right predictions of each class, or the explained sum of squares, `(..., outputs)`.
        totals: The items of each class, or the sum of squares. It broadcasts to `hits`.
    """

    hits: np.ndarray
    totals: np.ndarray

    @classmethod
    def of(cls, scores: Tensor, labels: Tensor, centre: Tensor) -> Self:
        """Count `scores` `(..., outputs, items)` against `labels` `(..., items)`. Numbers vary about `centre`."""
        if labels.is_floating_point():
            totals = (labels - centre).square().sum(-1, keepdim=True)
            return cls((totals - (scores[..., 0, :] - labels).square().sum(-1, keepdim=True)).numpy(), totals.numpy())
        right = (scores.max(-2).indices == labels).float()
        hits, totals = (
            x.new_zeros(*x.shape[:-1], scores.shape[-2]).scatter_add_(-1, labels.expand_as(x), x)
            for x in (right, torch.ones(labels.shape))
        )
        return cls(hits.numpy(), totals.numpy())

    def __add__(self, other: Self) -> Self:
        return type(self)(self.hits + other.hits, self.totals + other.totals)

    @property
    def score(self) -> np.ndarray:
        """The balanced accuracy or R², `(...)`."""
        present = self.totals > 0
        return (self.hits.astype(float) / np.where(present, self.totals, np.inf)).sum(-1) / present.sum(-1).clip(min=1)


def corrected_p_values(scores: np.ndarray) -> np.ndarray:
    """Return the p value of each of several tests, corrected by their maximum.

    `scores` is `(tests, 1 + permutations)`, with the true labels' first.

    References:
        Nichols and Holmes (2002). Nonparametric permutation tests for functional neuroimaging: a primer with examples.
    """
    return (scores.max(axis=0) >= scores[:, :1] - 1e-9).mean(axis=1)


class _Discriminant:
    """Shrinkage LDA with equal priors, or ridge regression, for many labellings `(labellings, items)` of one fold."""

    def __init__(self, labels: Tensor, outputs: int, balanced: bool) -> None:
        self.balanced, self.mean = balanced, labels.mean(1, keepdim=True) if labels.is_floating_point() else None
        if self.mean is None:
            members = F.one_hot(labels, outputs).mT.float().contiguous()
            self.counts = members.sum(2)
            self.design = members / self.counts.clamp(min=1)[..., None]
        else:
            self.design = ((labels - self.mean) / labels.shape[1])[:, None]

    def offsets(self, fitted: Tensor) -> Tensor:
        """Return `(labellings, outputs, 1)` for whitened and centred features `(items, n)`."""
        if self.mean is not None:
            return self.mean[..., None]
        lengths = torch.zeros(())  # where classes are equally frequent, this is ridge on their indicators
        if not self.balanced:
            # A mean's length without each item's product with itself, which would count against a rare class.
            lengths = (self.design @ fitted).square().sum(2) * self.counts - self.design @ fitted.square().sum(1)
        return torch.where(self.counts > 0, -lengths / 2 / (self.counts - 1).clamp(min=1), -torch.inf)[..., None]

    def tally(self, labels: Tensor, fitted: Tensor, tested: Tensor, rows: np.ndarray) -> Tally:
        """Score the `tested` features, whose `rows` among all items' `labels` these are."""
        scores = torch.linalg.multi_dot([self.design.flatten(0, 1), fitted, tested.T]).view(
            len(labels), -1, len(tested)
        )
        return Tally.of(scores + self.offsets(fitted), labels[:, rows], labels.float().mean(1, keepdim=True))


def _are_balanced(labels: np.ndarray) -> bool:
    counts = np.unique(labels, return_counts=True)[1]
    return bool(counts.max() <= _MOST_IMBALANCE * counts.min())


def _whitening(fitted: Tensor, shrinkage: float) -> tuple[Tensor, Tensor]:
    """Return the mean and the whitener `(n, n)` of features `(items, n)`, with `shrinkage` of their mean variance."""
    centred = fitted - (mean := fitted.mean(0))
    covariance = centred.T @ centred / len(fitted)
    covariance.diagonal().add_(shrinkage * covariance.diagonal().mean() + 1e-12)
    return mean, torch.linalg.solve_triangular(torch.linalg.cholesky(covariance).T, torch.eye(len(mean)), upper=True)


def _in_parts(labels: np.ndarray, outputs: int) -> Iterator[Tensor]:
    yield from torch.tensor(labels).split(max(1, _MOST_VALUES // (labels.shape[1] * outputs)))


def _joined(tallies: Sequence[Tally], axis: int) -> Tally:
    return Tally(np.concatenate([x.hits for x in tallies], axis), np.concatenate([x.totals for x in tallies], axis))


@torch.no_grad()
def permuted_decoder(name: str, aligned: bool, examples: Examples, folds: Sequence[Fold], labels: np.ndarray) -> Tally:
    """Cross-validate the features of one linear decoder under each row of `labels`. The tally has those rows."""
    items, outputs = examples.items(most_frames=PERMUTED_FRAMES), examples.config.num_labels
    (decoder := DECODERS[name](examples.config)).fit_whitener(items.sample())
    features = _reduced(item_features(decoder, items, aligned, np.ones(len(items), bool)).flatten(1))
    rows, balanced, tallies = example_rows(items), _are_balanced(labels[0]), []
    for train, test in ((fold.train[rows], fold.test[rows]) for fold in folds):
        mean, white = _whitening(features[train], _PENALTY * features.shape[1] / train.sum())
        pair = (features[train] - mean) @ white, (features[test] - mean) @ white
        parts = [
            _Discriminant(x[:, train], outputs, balanced).tally(x, *pair, test) for x in _in_parts(labels, outputs)
        ]
        tallies.append(_joined(parts, 0))
    return sum(tallies[1:], tallies[0])


def _reduced(features: Tensor) -> Tensor:
    """Return the features' principal components: all of them, unless there are over a thousand."""
    centred = features - features.mean(0)
    if centred.shape[1] <= min(len(centred), _MOST_DIMENSIONS):
        return centred
    if len(centred) <= _MOST_DIMENSIONS:
        variances, directions = torch.linalg.eigh((centred @ centred.T).double())
        return (directions * variances.clamp(min=0).sqrt()).float()
    left, sizes, _ = randomized_svd(centred.numpy(), _MOST_DIMENSIONS, n_iter=2, random_state=0)
    return torch.from_numpy(left * sizes)


def time_bins(length: int) -> int:
    """Return how many samples of a trial are averaged for each time that is decoded."""
    return -(-length // _MOST_TIMES)


@torch.no_grad()
def over_time(examples: Examples, fold: Fold, labels: np.ndarray) -> tuple[Tally, Tally]:
    """Decode each time of a fold's trials.

    Returns:
        The tally `(times, labellings)`; and for the true labels, that of `(training times, test times)`.

    References:
        King and Dehaene (2014). Characterizing the dynamics of mental representations: the temporal generalization
        method. Guggenmos, Sterzer and Cichy (2018). Multivariate pattern analysis for MEG.
    """
    size, outputs = time_bins(examples.values.shape[2]), examples.config.num_labels
    fitted, tested = (F.avg_pool1d(torch.tensor(examples.values[x]), size) for x in (fold.train, fold.test))
    spatial = whitener(second_moments(fitted - fitted.mean(0)), _POOLED_SHRINKAGE)
    fitted, tested = ((spatial @ x).permute(2, 0, 1).contiguous() for x in (fitted, tested))
    truth, balanced = torch.tensor(labels[:1]), _are_balanced(labels[0])
    pairs, rows, model = [], [], _Discriminant(truth[:, fold.train], outputs, balanced)
    for own, held_out in zip(fitted, tested, strict=True):
        mean, white = _whitening(own, _SHRINKAGE_AT_A_TIME)
        pairs.append(pair := ((own - mean) @ white, (held_out - mean) @ white))
        weights = model.design[0] @ pair[0] @ white.T
        scores = (tested @ weights.T - weights @ mean).mT + model.offsets(pair[0])
        rows.append(Tally.of(scores[None], truth[None, :, fold.test], truth.float().mean()))
    parts = []
    for part in _in_parts(labels, outputs):
        model = _Discriminant(part[:, fold.train], outputs, balanced)
        tallies = [model.tally(part, *pair, fold.test) for pair in pairs]
        parts.append(Tally(np.stack([each.hits for each in tallies]), tallies[0].totals[None]))
    return _joined(parts, 1), _joined(rows, 0)
