"""Solve the linear part and a pre-trained backbone's head, and let inner folds say how much each one counts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import log_softmax
from torch import Tensor

from meg_transformers.metrics.scores import jackknife
from meg_transformers.models.classifier import ClassifierModel
from meg_transformers.models.classifier.decoders import DECODERS, Decoder
from meg_transformers.models.classifier.ridge import components
from meg_transformers.progress import track
from meg_transformers.recordings.spans import spread_evenly
from meg_transformers.tasks.classification.examples import Example, Items, balanced_weights, batches, run_on

_SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)
_EVIDENCE = 2.0  # nats by which a decoder must beat guessing, which chance does about one time in forty
_PRIOR_SPREAD = 3.0  # of the weight of a decoder whose scores have unit variance
_LEAST_WEIGHT = 0.01
_PROJECTED_EXAMPLES = 16


@dataclass(frozen=True)
class Targets:
    """Labels as a closed form takes them: `values` `(items, outputs)` are one-hot, or standardised numbers."""

    labels: np.ndarray
    values: Tensor

    @classmethod
    def of(cls, labels: np.ndarray, model: ClassifierModel) -> "Targets":
        """Encode class ids or numbers for a model."""
        if not model.config.predicts_numbers:
            return cls(labels, torch.eye(model.config.num_labels)[labels])
        mean, spread = model.label_scale.tolist()
        return cls(labels, torch.from_numpy((labels[:, None] - mean) / spread).float())

    def __getitem__(self, rows: np.ndarray) -> "Targets":
        return Targets(self.labels[rows], self.values[rows])

    @property
    def weights(self) -> np.ndarray:
        """The weights with which all classes count alike."""
        return balanced_weights(self.labels)

    def losses(self, scores: np.ndarray) -> np.ndarray:
        """Give each item's weighted loss in nats for `scores` `(items, outputs)`."""
        values = self.values.numpy()
        each = (scores - values) ** 2 / 2 if values.shape[1] == 1 else -values * log_softmax(scores, axis=1)
        return self.weights * each.sum(axis=1)


@torch.no_grad()
def solve(decoder: Decoder, features: Tensor, targets: Targets) -> Decoder:
    """Fit a decoder's read-out."""
    decoder.solve(features, targets.values, torch.from_numpy(targets.weights))
    return decoder


@torch.no_grad()
def cross_fit(decoder: Decoder, values: Tensor, items: Items, targets: Targets, unit: str) -> np.ndarray:
    """Fit a decoder to all items, and give each the scores `(items, outputs)` of a fit without its fold."""
    decoder.adapt(values[spread_evenly(len(values), 500)])
    features, scores = items.collect(values, decoder.features), np.zeros(targets.values.shape)
    for fold in items.folds(unit):
        scores[fold] = solve(decoder, features[~fold], targets[~fold]).read_out(features[fold])
    solve(decoder, features, targets)
    return scores


def calibrate(scores: Sequence[np.ndarray], targets: Targets) -> np.ndarray:
    """Give the weights, none negative, whose sum of several decoders' `scores` has the least loss."""
    stacked, numbers = np.stack(scores, axis=2), targets.values.shape[1] == 1
    spreads = (stacked if numbers else stacked - stacked.mean(axis=1, keepdims=True)).std(axis=(0, 1)) + 1e-9
    stacked, truth, weights = stacked / spreads, targets.values.numpy(), targets.weights[:, None]

    def loss(mix: np.ndarray) -> tuple[float, np.ndarray]:
        summed = stacked @ mix
        errors = (summed if numbers else np.exp(log_softmax(summed, axis=1))) - truth
        gradient = np.tensordot(weights * errors, stacked, 2) + mix / _PRIOR_SPREAD**2
        return targets.losses(summed).sum() + mix @ mix / (2 * _PRIOR_SPREAD**2), gradient

    return minimize(loss, np.zeros(len(scores)), jac=True, bounds=[(0, None)] * len(scores)).x / spreads


@torch.no_grad()
def _rescale(decoder: Decoder, weight: float) -> None:
    decoder.gain.mul_(weight)
    decoder.bias.mul_(weight)


def fit_linear(
    model: ClassifierModel, names: Sequence[str], items: Items, unit: str
) -> tuple[dict[str, Decoder], np.ndarray]:
    """Fit the named decoders, and keep those that inner folds confirm, each scaled by its weight.

    Returns:
        The decoders, and their summed scores `(items, outputs)` from the inner folds.
    """
    targets, decoders = Targets.of(items.labels, model), {name: DECODERS[name](model.config) for name in names}
    scores = {
        name: cross_fit(decoders[name], items.signals, items, targets, unit)
        for name in track(names, "Fitting linear decoders")
    }
    guessing = targets.losses(np.zeros(targets.values.shape)).sum()
    gains = {name: guessing - targets.losses(calibrate([own], targets)[0] * own).sum() for name, own in scores.items()}
    # Without evidence for any, the first is the likeliest to serve.
    confirmed = [name for name in names if gains[name] > _EVIDENCE] or [max(names, key=gains.__getitem__)]
    found = calibrate([scores[name] for name in confirmed], targets)
    weights = {name: weight for name, weight in zip(confirmed, found.tolist(), strict=True) if weight > 0}
    weights = weights or {confirmed[0]: _LEAST_WEIGHT}
    for name, weight in weights.items():
        _rescale(decoders[name], weight)
    return {name: decoders[name] for name in weights}, sum(weight * scores[name] for name, weight in weights.items())


@torch.no_grad()
def fit_head(model: ClassifierModel, items: Items, unit: str) -> np.ndarray:
    """Solve the head on the backbone as it is, and give the scores `(items, outputs)` from the inner folds."""
    head, layer, targets = model.eval().head, model.config.backbone_layer, Targets.of(items.labels, model)
    _fit_projection(model, [items.examples[index] for index in spread_evenly(len(items.examples), _PROJECTED_EXAMPLES)])
    values = run_on(
        items.examples, model, lambda inputs: head.narrow(model.states(inputs)[layer], inputs["signal_values"].shape[2])
    )
    scores = cross_fit(head.decoder.cpu(), values, items, targets, unit)
    _rescale(head.decoder.to(model.device), weight := max(calibrate([scores], targets)[0], _LEAST_WEIGHT))
    return weight * scores


def _fit_projection(model: ClassifierModel, examples: Sequence[Example]) -> None:
    """Let the head keep the directions in which a row's states vary most."""
    moments, sums, count = torch.zeros(()), torch.zeros(()), 0
    for inputs in batches(examples, model, "Reading hidden states"):
        states = model.states(inputs)[model.config.backbone_layer].float().cpu().transpose(0, 1).flatten(1, 2)
        moments, sums, count = moments + (states.mT @ states).sum(0), sums + states.sum(1), count + states.shape[1]
    variances, directions = components(
        (moments - sums.T @ sums / count) / (count * len(sums)), model.head.projection.out_features
    )
    weight = directions / (variances.mean().sqrt() + 1e-9)
    model.head.projection.weight.copy_(weight)
    model.head.projection.bias.copy_(-weight @ sums.mean(0) / count)


def confirmed_share(linear: np.ndarray, network: np.ndarray, targets: Targets) -> float:
    """Give the network's share of the mix: the best one, if it beats the linear part by a standard error."""
    losses = [targets.losses((1 - share) * linear + share * network) for share in _SHARES]
    best = int(np.argmin([each.mean() for each in losses]))
    gain = jackknife(np.mean, losses[0] - losses[best])
    return _SHARES[best] if gain.interval is not None and gain.value > gain.error else 0.0
