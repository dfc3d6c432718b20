"""Adapt a trained classifier to single subjects, in closed form."""

import copy
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import softmax
from torch import Tensor

from meg_transformers.errors import InputError
from meg_transformers.models.classifier.decoders import Decoder
from meg_transformers.models.classifier.fitting import Targets, aligned_fit
from meg_transformers.models.classifier.items import Items, LabelledExample
from meg_transformers.models.classifier.linear_part import SubjectFit
from meg_transformers.models.classifier.modeling_classifier import ClassifierModel
from meg_transformers.recordings.labelling import has_label

_FEWEST = {"trial": 4, "recording": 2}
_FEWEST_FOR_WEIGHTS = 8  # labelled trials. An update from fewer could give them back.
# How far a subject's scores may depart from the group's, in nats or standard deviations of a number.
_TRIAL_SPREAD, _BIAS_SPREAD = 2.0, 0.5


@torch.no_grad()
def adapt(model: ClassifierModel, examples: Sequence[LabelledExample]) -> None:
    """Fit each subject's own parts to their trials, with or without labels, in place of any earlier ones.

    All trials align a subject, if the model aligns. Those with a label also tune the read-outs.
    """
    if model.config.label_level == "frame" or not model.decoders:
        raise InputError("Only the linear decoders of trials or recordings can be adapted. Train this model further.")
    items = Items.of(examples, model.config.label_level)
    if items.level == "recording" and has_label(items.labels).any():
        raise InputError("A classifier of whole recordings is adapted without labels. To use them, train it further.")
    subjects = items.groups("subject")
    fits = {name: _subject_fit(model, items[subjects == name], name) for name in dict.fromkeys(subjects.tolist())}
    for name, fit in fits.items():
        model.set_subject_fit(name, fit, adapted=True)


def _subject_fit(model: ClassifierModel, items: Items, name: str) -> SubjectFit:
    whose, labelled = f"of {name!r}" if name else "given", has_label(items.labels)
    if len(items) < (fewest := _FEWEST[items.level]):
        raise InputError(f"Adapting takes {fewest} good {items.level}s, but there are {len(items)} {whose}. Add some.")
    if (count := len(np.unique(items.labels[labelled]))) == 1:
        raise InputError(
            f"All labelled trials {whose} have one label, which the model would take for the subject's own traits. "
            "Add trials with another label."
        )
    # A mean over some of the classes is not the mean that training whitened by.
    complete = not labelled.all() or count >= model.config.num_labels
    aligned = bool(model.aligned_decoders) and complete
    decoders = {key: copy.deepcopy(each).cpu().float() for key, each in model.decoders_for(aligned).items()}
    tuned = bool(count)
    fit = aligned_fit(decoders, items.sample(), tuned) if aligned else SubjectFit(decoders, False, tuned)
    if tuned:
        _tune(fit, decoders, items[labelled].collect(), Targets.of(items[labelled], model))
    return fit


def _tune(fit: SubjectFit, decoders: Mapping[str, Decoder], values: Tensor, targets: Targets) -> None:
    """Set the likeliest update of the read-outs, under a Gaussian prior whose mean is the group's model."""
    scores, priors = fit(decoders, values).double().numpy(), {}
    kernel = np.full((len(values),) * 2, _BIAS_SPREAD**2)
    for name, decoder in decoders.items() if len(values) >= _FEWEST_FOR_WEIGHTS else ():
        regressors = decoder.regressors(decoder.features(values, fit.whitening(name)))
        centred = regressors - regressors.mean(0)
        # A subject departs most at the times and frequencies that the group's read-out weighs most.
        variances = decoder.weight.square().mean((0, 1) if decoder.weight.ndim > 2 else None)
        variances = variances.expand_as(decoder.weight[0]).flatten()
        variances = variances * _TRIAL_SPREAD**2 / len(decoders) / (centred.square().mean(0) @ variances + 1e-20)
        priors[name] = centred * variances, regressors.mean(0)
        kernel += (priors[name][0] @ centred.T).numpy()
    duals = torch.from_numpy(_posterior_mode(kernel, scores, targets)).float()
    fit.bias.copy_(_BIAS_SPREAD**2 * duals.sum(0))
    for name, (weighted, centre) in priors.items():
        fit.bias.sub_(fit.get_buffer(f"{name}_update").copy_(duals.T @ weighted) @ centre)


def _posterior_mode(kernel: np.ndarray, scores: np.ndarray, targets: Targets) -> np.ndarray:
    """Return the `duals` `(trials, outputs)` for which `scores + kernel @ duals` is likeliest."""
    truth, numbers = targets.values.numpy(), scores.shape[1] == 1
    scores = scores if numbers else np.where(truth.any(0), scores, -1e3)  # trials say nothing of absent classes

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        change = kernel @ (duals := flat.reshape(scores.shape))
        errors = (scores + change if numbers else softmax(scores + change, axis=1)) - truth
        gradient = kernel @ (targets.weights[:, None] * errors) + change
        return targets.losses(scores + change).sum() + (duals * change).sum() / 2, gradient.ravel()

    return minimize(loss, np.zeros(scores.size), jac=True, method="L-BFGS-B").x.reshape(scores.shape)
