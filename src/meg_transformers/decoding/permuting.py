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
        truth = F.one_hot(labels, scores.shape[-2]).float()
        right = (scores.max(-2).indices == labels).float()
        return cls((right[..., None, :] @ truth)[..., 0, :].numpy(), truth.sum(-2).numpy())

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

    def __init__(self, labels: Tensor, outputs: int) -> None:
        self.mean = labels.mean(1, keepdim=True) if labels.is_floating_point() else None
        if self.mean is None:
            members = F.one_hot(labels, outputs).mT.float()
            self.counts = members.sum(2)
            self.design = members / self.counts.clamp(min=1)[..., None]
        else:
            self.design = ((labels - self.mean) / labels.shape[1])[:, None]

    def scores(self, fitted: Tensor, tested: Tensor) -> Tensor:
        """Return `(labellings, outputs, tested items)` from whitened and centred features `(items, n)`."""
        means = self.design @ fitted
        if self.mean is not None:
            return means @ tested.T + self.mean[..., None]
        # A mean's length without each item's product with itself, which would count against a rare class.
        lengths = means.square().sum(2) * self.counts - self.design @ fitted.square().sum(1)
        lengths = torch.where(self.counts > 0, lengths / (self.counts - 1).clamp(min=1), torch.inf)
        return means @ tested.T - lengths[..., None] / 2


def _whitened(fitted: Tensor, tested: Tensor, shrinkage: float) -> tuple[Tensor, Tensor]:
    """Centre and whiten features `(items, n)` by the fitted ones, with `shrinkage` of their mean variance."""
    fitted, tested = fitted - fitted.mean(0), tested - fitted.mean(0)
    covariance = (fitted.T @ fitted).double() / len(fitted)
    covariance.diagonal().add_(shrinkage * covariance.diagonal().mean() + 1e-12)
    root = torch.linalg.cholesky(covariance).float().T
    first, second = (torch.linalg.solve_triangular(root, x, upper=True, left=False) for x in (fitted, tested))
    return first, second


def _in_parts(labels: np.ndarray, outputs: int) -> Iterator[Tensor]:
    yield from torch.tensor(labels).split(max(1, _MOST_VALUES // (labels.shape[1] * outputs)))


def _joined(tallies: Sequence[Tally], axis: int) -> Tally:
    return Tally(np.concatenate([x.hits for x in tallies], axis), np.concatenate([x.totals for x in tallies], axis))


def _tally(labels: Tensor, model: _Discriminant, features: tuple[Tensor, Tensor], tested: np.ndarray) -> Tally:
    return Tally.of(model.scores(*features), labels[:, tested], labels.float().mean(1, keepdim=True))


@torch.no_grad()
def permuted_decoder(name: str, aligned: bool, examples: Examples, folds: Sequence[Fold], labels: np.ndarray) -> Tally:
    """Cross-validate the features of one linear decoder under each row of `labels`. The tally has those rows."""
    items, outputs = examples.items(most_frames=PERMUTED_FRAMES), examples.config.num_labels
    (decoder := DECODERS[name](examples.config)).fit_whitener(items.sample())
    features = _reduced(item_features(decoder, items, aligned, np.ones(len(items), bool)).flatten(1))
    rows, tallies = example_rows(items), []
    for train, test in ((fold.train[rows], fold.test[rows]) for fold in folds):
        white = _whitened(features[train], features[test], _PENALTY * features.shape[1] / train.sum())
        parts = [_tally(x, _Discriminant(x[:, train], outputs), white, test) for x in _in_parts(labels, outputs)]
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
    truth = torch.tensor(labels[:1])
    white, rows, true_model = [], [], _Discriminant(truth[:, fold.train], outputs)
    for time, own in enumerate(fitted):
        own, at_all_times = _whitened(own, tested.flatten(0, 1), _SHRINKAGE_AT_A_TIME)
        white.append((own, at_all_times.view_as(tested)[time].clone()))
        scores = true_model.scores(own, at_all_times).view(outputs, len(tested), -1).transpose(0, 1)
        rows.append(Tally.of(scores[None], truth[None, :, fold.test], truth.float().mean()))
    parts = []
    for part in _in_parts(labels, outputs):
        model = _Discriminant(part[:, fold.train], outputs)
        tallies = [_tally(part, model, pair, fold.test) for pair in white]
        parts.append(Tally(np.stack([each.hits for each in tallies]), tallies[0].totals[None]))
    return _joined(parts, 1), _joined(rows, 0)
