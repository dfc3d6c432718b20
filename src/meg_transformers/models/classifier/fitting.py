"""Solve the linear part and a pre-trained backbone's head, and let inner folds say how much each one counts."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import log_softmax
from torch import Tensor

from meg_transformers.metrics.scores import jackknife
from meg_transformers.models.classifier.backbones import pick_layer
from meg_transformers.models.classifier.decoders import DECODERS, Decoder
from meg_transformers.models.classifier.items import Items, LabelledExample, balanced_weights, batches
from meg_transformers.models.classifier.modeling_classifier import ClassifierModel
from meg_transformers.models.classifier.network import Head
from meg_transformers.models.classifier.ridge import components, second_moments
from meg_transformers.progress import track
from meg_transformers.recordings.spans import spread_evenly

_SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)
_EVIDENCE = 2.0  # nats by which a decoder must beat guessing, which chance does about one time in forty
_PRIOR_SPREAD = 3.0  # of the weight of a decoder whose scores have unit variance
_LEAST_WEIGHT = 0.01
_PROJECTED_EXAMPLES = 16


@dataclass(frozen=True)
class Targets:
    """Labels as the linear decoders take them: `values` `(items, outputs)` are one-hot, or standardised numbers."""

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
        """Return each item's weighted loss in nats for `scores` `(items, outputs)`."""
        values = self.values.numpy()
        each = (scores - values) ** 2 / 2 if values.shape[1] == 1 else -values * log_softmax(scores, axis=1)
        return self.weights * each.sum(axis=1)


@torch.no_grad()
def solve(decoder: Decoder, features: Tensor, targets: Targets) -> Decoder:
    """Fit a decoder's read-out."""
    decoder.solve(features, targets.values, torch.from_numpy(targets.weights))
    return decoder


@torch.no_grad()
def cross_fit(decoder: Decoder, items: Items, targets: Targets, unit: str, values: Tensor | None = None) -> np.ndarray:
    """Fit a decoder to all items, and give each the scores `(items, outputs)` of a fit without its fold.

    It reads the examples' `values`, by default their signals.
    """
    decoder.fit_whitener(items.sample() if values is None else values[spread_evenly(len(values), 500)])
    features, scores = items.collect(decoder.features, values), np.zeros(targets.values.shape)
    for fold in items.folds(unit):
        scores[fold] = solve(decoder, features[~fold], targets[~fold]).read_out(features[fold])
    solve(decoder, features, targets)
    return scores


def stacking_weights(scores: Sequence[np.ndarray], targets: Targets) -> np.ndarray:
    """Return the weights, none negative, whose sum of several decoders' `scores` has the least loss.

    References:
        Breiman (1996). Stacked regressions.
    """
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


def fit_linear_decoders(
    model: ClassifierModel, names: Sequence[str], items: Items, unit: str
) -> tuple[dict[str, Decoder], np.ndarray]:
    """Fit the named decoders, and keep those that inner folds confirm, each scaled by its weight.

    Returns:
        The decoders, and their summed scores `(items, outputs)` from the inner folds.
    """
    targets, decoders = Targets.of(items.labels, model), {name: DECODERS[name](model.config) for name in names}
    scores = {name: cross_fit(decoders[name], items, targets, unit) for name in track(names, "Fitting linear decoders")}
    guessing = targets.losses(np.zeros(targets.values.shape)).sum()
    gains = {
        name: guessing - targets.losses(stacking_weights([decoder_scores], targets)[0] * decoder_scores).sum()
        for name, decoder_scores in scores.items()
    }
    confirmed = [name for name in names if gains[name] > _EVIDENCE] or [max(names, key=gains.__getitem__)]
    mix = stacking_weights([scores[name] for name in confirmed], targets)
    weights = {name: weight for name, weight in zip(confirmed, mix.tolist(), strict=True) if weight > 0}
    weights = weights or {confirmed[0]: _LEAST_WEIGHT}
    for name, weight in weights.items():
        _rescale(decoders[name], weight)
    summed = np.sum([weight * scores[name] for name, weight in weights.items()], axis=0)
    return {name: decoders[name] for name in weights}, summed


@torch.no_grad()
def fit_head(model: ClassifierModel, items: Items, unit: str, choose_layer: bool) -> np.ndarray:
    """Give the model a head that is solved on its backbone as it is, and return the inner folds' scores of the items.

    With `choose_layer`, and unless the config names one, it reads the layer that does best in those folds.
    """
    config, targets = model.eval().config, Targets.of(items.labels, model)
    heads = _projected_heads(model, items.examples, choose_layer and config.backbone_layer is None)
    parts: dict[int | None, list[Tensor]] = {layer: [] for layer in heads}
    for inputs in batches(items.examples, model, "Reading hidden states"):
        states = model.states(inputs)
        for layer, head in heads.items():
            parts[layer].append(head.narrow(pick_layer(states, layer), inputs["signal_values"].shape[2]).float().cpu())
    scores = {}
    for layer, head in heads.items():
        fold_scores = cross_fit(head.decoder.cpu(), items, targets, unit, torch.cat(parts.pop(layer)))
        _rescale(head.decoder, weight := max(stacking_weights([fold_scores], targets)[0], _LEAST_WEIGHT))
        scores[layer] = weight * fold_scores
    config.backbone_layer = best = min(scores, key=lambda layer: targets.losses(scores[layer]).sum())
    model.head, config.state_size = heads[best].to(model.device), heads[best].projection.in_features
    return scores[best]


def _projected_heads(
    model: ClassifierModel, examples: Sequence[LabelledExample], several: bool
) -> dict[int | None, Head]:
    """Return new heads by layer, which keep the directions in which a row's states vary most."""
    moments: dict[int | None, list[tuple[Tensor, Tensor]]] = {}
    some = [examples[index] for index in spread_evenly(len(examples), _PROJECTED_EXAMPLES)]
    for inputs in batches(some, model, "Reading hidden states"):
        states = model.states(inputs)
        for layer in {0, len(states) // 2, len(states) - 1} if several else {model.config.backbone_layer}:
            rows = pick_layer(states, layer).float().cpu().transpose(0, 1).flatten(1, 2)  # (rows, samples, width)
            moments.setdefault(layer, []).append((second_moments(rows.mT), rows.mean(1)))
    heads = {}
    for layer, batch_moments in moments.items():
        second, means = (torch.stack(each).mean(0) for each in zip(*batch_moments, strict=True))
        config = copy.copy(model.config)
        config.state_size = len(second)
        heads[layer] = head = Head(config)
        variances, directions = components(second - means.T @ means / len(means), head.projection.out_features)
        head.projection.weight.copy_(weight := directions / (variances.mean().sqrt() + 1e-9))
        head.projection.bias.copy_(-weight @ means.mean(0))
        head.to(model.device)
    return heads


def ensemble_weight(linear: np.ndarray, network: np.ndarray, targets: Targets) -> float:
    """Return the network's share of the mix: the best one, if it beats the linear part by a standard error."""
    losses = [targets.losses((1 - share) * linear + share * network) for share in _SHARES]
    best = int(np.argmin([each.mean() for each in losses]))
    gain = jackknife(np.mean, losses[0] - losses[best])
    return _SHARES[best] if gain.interval is not None and gain.value > gain.error else 0.0
