"""Fit the linear decoders of words: ridge regression, the baseline, and its low-rank form, a model's linear path."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from meg_transformers.metrics.words import CANDIDATE_COUNTS, balanced_log_rank
from meg_transformers.models.megxl.feature_extraction_megxl import WordFeatureExtractor
from meg_transformers.models.megxl.groups import Group, word_ids
from meg_transformers.models.megxl.linear_decoder import (
    LinearDecoder,
    LinearLayout,
    describe_sensors,
    in_frame_of,
    match_sensors,
)
from meg_transformers.progress import track
from meg_transformers.recordings.spans import spread_evenly

_RATE, _SECONDS = 25.0, 0.56  # what is read after an onset
_PENALTIES = (0.1, 1.0, 10.0, 100.0)  # multiples of a feature's variance
_TEMPORAL_RANKS, _SPATIAL_RANKS = (2, 4, 8), (16, 32, 64)
_TEMPORAL_SHRINKAGE = 0.1
_MOST_SENSORS = 1024
_WHITENING_GROUPS, _GROUPS_AT_ONCE = 256, 32
_FOLDS = 5


@dataclass(frozen=True)
class _Moments:
    """The centred moments of the training words.

    Attributes:
        covariance: `(features, features)`.
        cross: `(features, words)`, the covariance with one-hot words.
        shares: `(words,)`, each word's share of the examples.
    """

    covariance: Tensor
    cross: Tensor
    shares: Tensor

    def ridge(self, basis: Tensor | None = None) -> Iterator[Tensor]:
        """Yield `(features, words)` weights for each penalty, within the span of `basis` if there is one."""
        covariance = self.covariance if basis is None else basis.T @ self.covariance @ basis
        cross = self.cross if basis is None else basis.T @ self.cross
        unit = covariance.diagonal().mean().clamp(min=1e-12) * torch.eye(len(covariance))
        for penalty in _PENALTIES:
            weights = torch.cholesky_solve(cross, torch.linalg.cholesky(covariance + penalty * unit))
            yield weights if basis is None else basis @ weights

    def bases(self, lags: int) -> Iterator[Tensor]:
        """Yield products of the few time courses and spatial patterns along which the words' means differ most."""
        means = (self.cross / self.shares.clamp(min=1e-12).sqrt()).unflatten(0, (-1, lags))
        values, vectors = torch.linalg.eigh(torch.einsum("kakb->ab", self.covariance.view(len(means), lags, -1, lags)))
        whitening = vectors / (values + _TEMPORAL_SHRINKAGE * values.mean()).clamp(min=1e-12).sqrt()
        courses = whitening @ _leading(torch.einsum("klw,lt->tkw", means, whitening))
        for temporal, spatial in product(_TEMPORAL_RANKS, _SPATIAL_RANKS):
            patterns = _leading(torch.einsum("klw,lt->ktw", means, courses[:, :temporal]))
            yield torch.kron(patterns[:, :spatial].contiguous(), courses[:, :temporal].contiguous())


@torch.no_grad()
def fit_word_decoders(
    training: Sequence[Group],
    validation: Sequence[Group],
    words: Sequence[str],
    extractor: WordFeatureExtractor,
    low_rank: bool = False,
) -> list[LinearDecoder]:
    """Fit ridge regression on one-hot `words`, and with `low_rank` a second decoder that may keep to a subspace.

    The validation words choose the penalty and the ranks, and each word's scores are standardised over them, so
    that rare words rank as high as frequent ones.
    """
    decoder = _whitening_decoder(
        [training[i] for i in spread_evenly(len(training), _WHITENING_GROUPS)], words, extractor
    )
    moments = _moments(decoder, training)
    features, labels = (torch.cat(parts) for parts in zip(*_features(decoder, validation), strict=True))

    def standardised(weights: Tensor) -> tuple[float, Tensor, Tensor]:
        weights = weights.float()
        scores = features @ weights
        spread = scores.std(0, correction=0)
        gain = torch.where(spread > 0, 1 / spread, 0)
        bias = -gain * scores.mean(0)
        rank = balanced_log_rank((gain * scores + bias).numpy(), labels.numpy(), CANDIDATE_COUNTS[0])
        return rank, (gain * weights).T, bias

    chosen = [min(map(standardised, moments.ridge()), key=lambda fit: fit[0])]
    if low_rank:
        others = [standardised(each) for basis in moments.bases(decoder.layout.lags) for each in moments.ridge(basis)]
        chosen.append(min([chosen[0], *others], key=lambda fit: fit[0]))
    decoders = [copy.deepcopy(decoder) for _ in chosen]
    for each, (_, weight, bias) in zip(decoders, chosen, strict=True):
        each.weight.copy_(weight), each.bias.copy_(bias)
    return decoders


@torch.no_grad()
def cross_validated(
    scored: Sequence[Group], others: Sequence[Group], words: Sequence[str], extractor: WordFeatureExtractor
) -> np.ndarray | None:
    """Score `words` for the `scored` groups by ridge regression, as `(examples, words)`, if there are enough groups.

    It learns from the `others`; where those are fewer, also from the scored groups outside each of five folds.
    """
    if len(scored) + len(others) < _FOLDS:
        return None
    fold_scores = []
    for fold in np.array_split(np.arange(len(scored)), 1 if len(others) >= len(scored) else min(_FOLDS, len(scored))):
        rest = [*others, *scored[: fold[0]], *scored[fold[-1] + 1 :]]
        training = [group for index, group in enumerate(rest) if index % _FOLDS]
        (decoder,) = fit_word_decoders(training, rest[::_FOLDS], words, extractor)
        fold_scores.append(scores_of(decoder, scored[fold[0] : fold[-1] + 1], words))
    return np.concatenate(fold_scores)


def scores_of(decoder: LinearDecoder, groups: Sequence[Group], words: Sequence[str]) -> np.ndarray:
    """Score `words` for the groups' own words, as `(examples, words)`."""
    decoder = copy.deepcopy(decoder).cpu()
    return torch.cat([decoder(group.batch(), words)[0, group.own] for group in groups]).numpy()


def _whitening_decoder(groups: Sequence[Group], words: Sequence[str], extractor: WordFeatureExtractor) -> LinearDecoder:
    """Make a decoder that has the groups' sensors, their usual sizes and their principal components, but no weights."""
    sensors = torch.zeros(0, 7)
    for group in groups:
        described, good = describe_sensors(group.batch())
        new = described[good]
        if len(sensors):
            new = in_frame_of(sensors[None], described, good)[good]
            new = new[~match_sensors(new, sensors)[1]]
        sensors = torch.cat([sensors, new])[:_MOST_SENSORS]
    rate, samples = extractor.sampling_rate, extractor.segment_samples
    onset, stride = min(round(extractor.word_lead_seconds * rate), samples - 1), max(1, round(rate / _RATE))
    stride = min(stride, samples - onset)
    lags = max(1, min(round(_SECONDS * rate), samples - onset) // stride)
    decoder = LinearDecoder(LinearLayout(list(words), len(sensors), onset, stride, lags), samples)
    decoder.sensors.copy_(sensors)

    if extractor.window_scales:
        sizes = []
        for inputs in map(Group.batch, groups):
            channels, present = decoder.locate(inputs)
            sizes.append(torch.where(present[0, :, None], inputs["window_scales"][0, channels[0]], torch.nan))
        usual = torch.cat(sizes, dim=1).nanmedian(dim=1).values
        decoder.scales.copy_(torch.where(usual > 0, usual, 1))

    scatter, count = torch.zeros(len(sensors), len(sensors), dtype=torch.float64), 0
    for group in groups:
        signal = decoder.lagged(group.batch())[0][0].flatten(1)
        scatter, count = scatter + signal @ signal.T, count + signal.shape[1]
    values, vectors = torch.linalg.eigh(scatter / count)
    decoder.patterns.copy_((vectors * values.clamp(min=0).sqrt())[:, -decoder.patterns.shape[1] :])
    return decoder


def _features(decoder: LinearDecoder, groups: Sequence[Group]) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield `(examples, features)` and the examples' labels, a few groups at a time."""
    for first in track(range(0, len(groups), _GROUPS_AT_ONCE), "Fitting the linear decoder"):
        part = groups[first : first + _GROUPS_AT_ONCE]
        features = torch.cat([decoder.components(group.batch())[0][0, group.own] for group in part])
        yield features, torch.from_numpy(word_ids(part, decoder.layout.words))


def _moments(decoder: LinearDecoder, groups: Sequence[Group]) -> _Moments:
    """Sum over the groups in one pass, so that memory does not grow with their number."""
    words, size = decoder.weight.shape
    gram, sums = torch.zeros(size, size, dtype=torch.float64), torch.zeros(size, words + 1, dtype=torch.float64)
    counts = torch.zeros(words + 1, dtype=torch.float64)
    for features, labels in _features(decoder, groups):
        one_hot = F.one_hot(labels % (words + 1), words + 1).float()  # the last column is for all other words
        gram += features.T @ features
        sums += features.T @ one_hot
        counts += one_hot.sum(0)
    total = counts.sum()
    mean, shares = sums.sum(1) / total, counts / total
    return _Moments(gram / total - mean.outer(mean), (sums / total - mean.outer(shares))[:, :-1], shares[:-1])


def _leading(values: Tensor) -> Tensor:
    """Return the directions along the first axis, as columns, with the most power first."""
    return torch.linalg.eigh(values.flatten(1) @ values.flatten(1).T).eigenvectors.flip(1)
