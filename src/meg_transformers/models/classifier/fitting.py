"""Solve the linear part and a pre-trained backbone's head, and let inner folds say how much each one counts."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import log_softmax
from torch import Tensor

from meg_transformers.metrics.dependence import find_dependence
from meg_transformers.metrics.scores import jackknife
from meg_transformers.models.classifier.backbones import pick_layer
from meg_transformers.models.classifier.decoders import Decoder
from meg_transformers.models.classifier.items import Items, LabelledExample, balanced_weights, batches
from meg_transformers.models.classifier.linear_part import DECODERS, SubjectFit
from meg_transformers.models.classifier.modeling_classifier import ClassifierModel
from meg_transformers.models.classifier.network import Head
from meg_transformers.models.classifier.ridge import Solutions, components, second_moments, symmetric_whitener
from meg_transformers.progress import track
from meg_transformers.recordings.spans import spread_evenly

_SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)
_EVIDENCE = 2.0  # nats by which a decoder must beat guessing, which chance does about one time in forty
_PRIOR_SPREAD = 3.0  # of the weight of a decoder whose scores have unit variance
_LEAST_WEIGHT = 0.01
_PROJECTED_EXAMPLES = 16
_PENALTIES = (0.3, 3.0, 30.0)
_TRIALS_AT_ONCE = 1000
_FEWEST_SUBJECTS = 3  # for inner folds of whole subjects


@dataclass(frozen=True)
class Targets:
    """Labels as the linear decoders take them: `values` `(items, outputs)` are one-hot, or standardised numbers."""

    labels: np.ndarray
    values: Tensor
    sample_weights: np.ndarray

    @classmethod
    def of(cls, items: Items, model: ClassifierModel) -> "Targets":
        """Encode the items' class ids or numbers for a model."""
        labels, weights = items.labels, items.of_examples("weight")[items.sources].astype(np.float32)
        if not model.config.predicts_numbers:
            return cls(labels, torch.eye(model.config.num_labels)[labels], weights)
        mean, spread = model.label_scale.tolist()
        return cls(labels, torch.from_numpy((labels[:, None] - mean) / spread).float(), weights)

    def __getitem__(self, rows: np.ndarray) -> "Targets":
        return Targets(self.labels[rows], self.values[rows], self.sample_weights[rows])

    @cached_property
    def weights(self) -> np.ndarray:
        """The items' own weights, times those with which all classes count alike. Their mean is 1."""
        weights = balanced_weights(self.labels) * self.sample_weights
        return weights / weights.mean()

    def losses(self, scores: np.ndarray) -> np.ndarray:
        """Return each item's weighted loss in nats for `scores` `(items, outputs)`."""
        values = self.values.numpy()
        each = (scores - values) ** 2 / 2 if values.shape[1] == 1 else -values * log_softmax(scores, axis=1)
        return self.weights * each.sum(axis=1)


@torch.no_grad()
def solve(decoder: Decoder, features: Tensor, targets: Targets, penalties: Sequence[float] = _PENALTIES) -> Solutions:
    """Return a decoder's read-out for each penalty."""
    return decoder.solve(features, targets.values, torch.from_numpy(targets.weights), penalties)


@torch.no_grad()
def cross_fit(
    decoder: Decoder, items: Items, targets: Targets, unit: str, describe: Callable[[np.ndarray], Tensor]
) -> np.ndarray:
    """Fit a decoder's read-out to all items, and give each the scores `(items, outputs)` of a fit without its fold.

    The folds choose the penalty. `describe` returns the features of the items of a mask. Many trials are solved in
    parts whose read-outs are averaged, so that time grows only with their number, and memory not at all.

    References:
        Zhang, Duchi and Wainwright (2015). Divide and conquer kernel ridge regression.
    """
    divides = items.level == "trial" and decoder.has_fixed_regressors
    parts = items.folds(unit, -(-len(items) // _TRIALS_AT_ONCE) if divides else 1)
    scores, solutions = np.zeros((len(_PENALTIES), *targets.values.shape)), []
    for part in parts:
        features, own, rows = describe(part), targets[part], np.flatnonzero(part)
        for fold in items[part].folds(unit):
            solved = solve(decoder, features[~fold], own[~fold])
            scores[:, rows[fold]] = solved.scores(decoder.regressors(features[fold]))
        solutions.append(solve(decoder, features, own))
    # Ridge fits the few trials of a rare class too well, so that new ones of it would score too low.
    offsets = np.average(scores, 1, targets.weights) * (not items.are_numbers)
    scores -= offsets[:, None]
    best = int(np.argmax([_evidence(each, targets) for each in scores]))
    coefficients, biases = (torch.stack(each).mean(0)[best] for each in zip(*solutions, strict=True))
    decoder.set_read_out(coefficients, biases - torch.from_numpy(offsets[best]).float())
    return scores[best]


def _evidence(scores: np.ndarray, targets: Targets) -> float:
    """Return the nats by which scores, at their best scale, beat guessing."""
    scaled = stacking_weights([scores], targets)[0] * scores
    return float(targets.losses(0 * scores).sum() - targets.losses(scaled).sum())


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


@torch.no_grad()
def subject_whitening(decoder: Decoder, values: Tensor) -> Tensor:
    """Return the matrices that whiten one subject's examples `(examples, channels, time)` in each band of a decoder.

    References:
        He and Wu (2020). Transfer learning for brain-computer interfaces: a Euclidean space data alignment approach.
    """
    whitening = []
    for band in decoder.project(values):
        # Each trial counts alike, so that one artefact does not decide it.
        sizes = band.square().mean((1, 2), keepdim=True).sqrt().clamp(min=1e-6)
        moments = second_moments(band / sizes * sizes.log().mean().exp())
        shrinkage = decoder.alignment_shrinkage + len(moments) / band[:, 0].numel()
        whitening.append(symmetric_whitener(moments, shrinkage) * (1 + shrinkage) ** 0.5)
    return torch.stack(whitening)


def aligned_fit(decoders: Mapping[str, Decoder], values: Tensor, tuned: bool = False) -> SubjectFit:
    """Return the parts that align a subject, from their examples `(examples, channels, time)`."""
    fit = SubjectFit(decoders, True, tuned)
    for name, decoder in decoders.items():
        if (whitening := fit.whitening(name)) is not None:
            whitening.copy_(subject_whitening(decoder, values))
    return fit


def item_features(decoder: Decoder, items: Items, aligned: bool, chosen: np.ndarray) -> Tensor:
    """Return the features of the `chosen` items. With `aligned`, each subject is whitened by their own."""
    if not aligned:
        return items[chosen].collect(decoder.features)
    subjects, parts = items.groups("subject"), []
    for name in np.unique(subjects[chosen]):
        whitening = subject_whitening(decoder, items[subjects == name].sample())
        parts.append(items[chosen & (subjects == name)].collect(partial(decoder.features, whitening=whitening)))
    return torch.cat(parts)[np.argsort(np.argsort(subjects[chosen], kind="stable"))]


def belong_to_subjects(items: Items) -> bool:
    """Say whether the subject predicts the label, so that alignment would remove what the label is about."""
    subjects = items.groups("subject")
    return find_dependence(items.labels, subjects, subjects).unit == "subject"


def _stacked(fits: Mapping[str, tuple[Decoder, np.ndarray]], targets: Targets) -> tuple[dict[str, Decoder], np.ndarray]:
    """Return the decoders that their inner folds' scores confirm, each scaled by its weight, and the summed scores."""
    gains = {name: _evidence(scores, targets) for name, (_, scores) in fits.items()}
    confirmed = [name for name in fits if gains[name] > _EVIDENCE] or [max(fits, key=gains.__getitem__)]
    mix = stacking_weights([fits[name][1] for name in confirmed], targets)
    weights = {name: weight for name, weight in zip(confirmed, mix.tolist(), strict=True) if weight > 0}
    weights = weights or {confirmed[0]: _LEAST_WEIGHT}
    decoders = {name: copy.deepcopy(fits[name][0]) for name in weights}
    for name, weight in weights.items():
        _rescale(decoders[name], weight)
    return decoders, np.sum([weight * fits[name][1] for name, weight in weights.items()], axis=0)


@torch.no_grad()
def fit_linear_part(model: ClassifierModel, names: Sequence[str], items: Items, unit: str, align: bool) -> np.ndarray:
    """Give a model those of the named decoders that inner folds confirm, and return the folds' scores of the items.

    With `align`, it also gets decoders for aligned subjects, if folds of whole subjects prefer them.
    """
    targets, subjects, sample = Targets.of(items, model), items.groups("subject"), items.sample()
    several = items.level != "frame" and len(set(subjects) - {""}) >= _FEWEST_SUBJECTS
    unit, align = "subject" if several else unit, align and several and not belong_to_subjects(items)
    plain, aligned = {}, {}
    for name in track(names, "Fitting linear decoders"):
        (decoder := DECODERS[name](model.config)).fit_whitener(sample)
        scores = cross_fit(decoder, items, targets, unit, partial(item_features, decoder, items, False))
        plain[name] = aligned[name] = decoder, scores
        if align and decoder.alignment_shape:
            twin = copy.deepcopy(decoder)
            aligned[name] = twin, cross_fit(twin, items, targets, unit, partial(item_features, twin, items, True))
    decoders, scores = _stacked(plain, targets)
    twins, twin_scores = _stacked(aligned, targets) if align else ({}, scores)
    if targets.losses(scores).sum() - targets.losses(twin_scores).sum() <= _EVIDENCE:
        model.set_decoders(decoders, {})
        return scores
    fits = {
        name: aligned_fit(twins, items[subjects == name].sample()) for name in sorted(set(subjects.tolist()) - {""})
    }
    model.set_decoders(decoders, twins)
    for name, fit in fits.items():
        model.set_subject_fit(name, fit, adapted=False)
    return twin_scores


@torch.no_grad()
def fit_head(model: ClassifierModel, items: Items, unit: str, choose_layer: bool) -> np.ndarray:
    """Give the model a head that is solved on its backbone as it is, and return the inner folds' scores of the items.

    With `choose_layer`, and unless the config names one, it reads the layer that does best in those folds.
    """
    config, targets = model.eval().config, Targets.of(items, model)
    heads = _projected_heads(model, items.examples, choose_layer and config.backbone_layer is None)
    parts: dict[int | None, list[Tensor]] = {layer: [] for layer in heads}
    for inputs in batches(items.examples, model, "Reading hidden states"):
        states = model.states(inputs)
        for layer, head in heads.items():
            parts[layer].append(head.narrow(pick_layer(states, layer), inputs["signal_values"].shape[2]).float().cpu())
    scores = {}
    for layer, head in heads.items():
        decoder, values = head.decoder.cpu(), torch.cat(parts.pop(layer))
        decoder.fit_whitener(values[spread_evenly(len(values), 500)])
        fold_scores = cross_fit(decoder, items, targets, unit, items.collect(decoder.features, values).__getitem__)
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
