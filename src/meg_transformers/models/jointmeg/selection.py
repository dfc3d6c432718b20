"""Keep only those parts of a trained JointMEG that help."""

import logging
import math
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor, nn

from meg_transformers.models.forecasting.scoring import Stretches, TokenStretch
from meg_transformers.models.jointmeg.modeling_jointmeg import JointMEGModel, score_stretch
from meg_transformers.progress import track

logger = logging.getLogger(__name__)

# What is kept: whether the regimes are, and how much of the network's switching and of its scaling of the noise.
_CHOICES = {
    "all": (True, 1.0, 1.0),
    "all, with half of the network's scaling of the noise": (True, 1.0, 0.5),
    "all but the network's scaling of the noise": (True, 1.0, 0.0),
    "the core and the regimes": (True, 0.0, 0.0),
    "the core and the network's scaling of the noise": (False, 0.0, 1.0),
    "the core and half of the network's scaling of the noise": (False, 0.0, 0.5),
    "the core alone": (False, 0.0, 0.0),
}
# In nats a step. What stimuli do to the switching shows plainly in rollouts, but is lost in the noise of a loss.
_FAVOUR = 0.01
_SCORED_SAMPLES = 6000
_ROLLOUTS, _ROLLOUT_STEPS, _WARM_UP = 24, 1000, 150
_TOLERANCE, _MOST_CORRECTED = math.log(1.06), math.log(1.2)  # of the amplitude


@torch.no_grad()
def select_submodel(model: JointMEGModel, training: Stretches, validation: Stretches, seed: int) -> str:
    """Take the choice of parts with the lowest validation loss, among those whose rollouts keep the real amplitude.

    A loss is measured on real samples, and so cannot show that a model's own draws run hot or cold.
    """
    network, regimes = model.network, model.regimes
    tensors = [
        *network.switching_head.parameters(),
        *network.scaling_head.parameters(),
        regimes.weights,
        regimes.whiteners,
    ]
    whole, held_out = [each.clone() for each in tensors], list(validation.spread(_SCORED_SAMPLES))

    def choose(name: str) -> None:
        with_regimes, switching, scaling = _CHOICES[name]
        factors = [switching, switching, scaling, scaling, with_regimes, with_regimes]
        for tensor, value, factor in zip(tensors, whole, factors, strict=True):
            tensor.copy_(value if isinstance(tensor, nn.Parameter) and not tensor.requires_grad else factor * value)
        if not with_regimes:
            regimes.whiteners.diagonal(dim1=1, dim2=2).fill_(1)

    def loss() -> float:
        scores = [score_stretch(model, stretch)["model"] for stretch in held_out]
        return float(np.average([each["loss"] for each in scores], weights=[each["tokens"] for each in scores]))

    *_, core = _CHOICES
    losses, real = {}, list(training.spread(_ROLLOUTS * _ROLLOUT_STEPS * 2))
    for name in track(_CHOICES, "Choosing parts"):
        choose(name)
        losses[name] = loss()
    favoured = {name: each - _FAVOUR / model.config.components * _CHOICES[name][1] for name, each in losses.items()}
    for name in sorted((name for name in _CHOICES if losses[name] < losses[core]), key=favoured.__getitem__):
        choose(name)
        error, ratios = _amplitudes(model, real, seed)
        if whole[-2].any() and _CHOICES[name][0] and abs(error) < _MOST_CORRECTED:
            # Regimes are fitted to forecast, and tend to leave rhythms a little weak. Their noise makes up for it.
            regimes.whiteners *= ratios.clamp(math.exp(-_MOST_CORRECTED), math.exp(_MOST_CORRECTED))
            error = _amplitudes(model, real, seed)[0] if abs(error) > _TOLERANCE / 2 else error
        logger.debug(f"With {name}, the loss is {losses[name]:.4f}, and the amplitude is off by {error:+.1%}.")
        if abs(error) <= _TOLERANCE and loss() < losses[core]:
            return name
    choose(core)
    return core


def rollouts_like(model: JointMEGModel, real: list[TokenStretch], seed: int) -> list[TokenStretch]:
    """Generate under the stimuli of real stretches, repeated as needed."""
    starts = [real[index] for index in np.linspace(0, len(real) - 1, _ROLLOUTS).round().astype(int)]
    # Short data has no precise amplitude that a long rollout could be held to.
    kept = int(np.clip(sum(each.input_ids.shape[1] for each in real) // _ROLLOUTS, _WARM_UP, _ROLLOUT_STEPS))

    def repeated(values: np.ndarray) -> np.ndarray:
        return values.take(np.arange(1 + _WARM_UP + kept), axis=-1, mode="wrap")

    conditions = np.stack([repeated(each.condition_ids) for each in starts]).astype(np.int64)
    covariates = [repeated(each.covariates) for each in starts if each.covariates is not None]
    made = (
        model.generate(
            torch.zeros(len(starts), model.config.num_channels, 1),
            condition_ids=conditions,
            covariates=np.stack(covariates) if covariates else None,
            subject_ids=[each.subject_id for each in starts],
            max_new_tokens=_WARM_UP + kept,
            seed=seed,
        )
        .cpu()
        .numpy()[..., -kept:]
    )
    given = [covariates[index][..., -kept:] if covariates else None for index in range(len(starts))]
    return [
        TokenStretch(z, ids[-kept:], each.subject_id, each.good, values)
        for each, z, ids, values in zip(starts, made, conditions, given, strict=True)
    ]


def _amplitudes(model: JointMEGModel, real: list[TokenStretch], seed: int) -> tuple[float, Tensor]:
    """Set rollouts beside real stretches, under their stimuli.

    Returns:
        The channels' mean log ratio of amplitudes, and the ratio in each of the components that the regimes act on.
    """

    def power(stretches: Iterable[TokenStretch]) -> Tensor:
        total, count = model.spread.new_zeros(()), 0
        for each in stretches:
            z, subjects = (torch.as_tensor(x, device=model.device)[None] for x in (each.input_ids, each.subject_id))
            channels = model.space.weighted(z, subjects)[0]
            both = torch.cat([channels @ model.space.basis[:, : model.regimes.leading], channels], 1)
            total, count = total + both.square().sum(0), count + len(both)
        return total / count

    ratios = (power(rollouts_like(model, real, seed)) / power(real)).sqrt()
    return float(ratios[model.regimes.leading :].log().mean()), ratios[: model.regimes.leading]
