"""Logits processors for rollouts."""

import math

import torch
from numpy.typing import ArrayLike
from torch import Tensor
from transformers import LogitsProcessor, TopPLogitsWarper

from meg_transformers import kernels
from meg_transformers.errors import InputError


class ConditionLogitsProcessor(LogitsProcessor):
    """Sets the stimulus of each step of `generate`, and can exaggerate its effect.

    Conditions enter a model at its embeddings, so the rollout loop reads them from this processor. With guidance the
    loop also runs the model without any stimulus, while one lies within its context, and samples from
    `without + guidance_scale * (with - without)`.

    Args:
        conditions: Condition ids `(batch, time)` or `(time,)` for the prompt and the new steps. 0 is no stimulus.
        guidance_scale: 1 is plain conditioning, at one forward pass a step. 0 ignores the stimulus.

    References:
        Ho and Salimans (2022). Classifier-Free Diffusion Guidance.
    """

    def __init__(self, conditions: ArrayLike, guidance_scale: float = 1.0) -> None:
        if not math.isfinite(guidance_scale):
            raise InputError(f"guidance_scale must be a finite number, got {guidance_scale}.")
        self.conditions = torch.atleast_2d(torch.as_tensor(conditions))
        self.guidance_scale = guidance_scale

    def guide(self, with_stimulus: Tensor, without: Tensor) -> Tensor:
        """Combine the logits of the two branches."""
        return without + self.guidance_scale * (with_stimulus - without)

    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        raise InputError("ConditionLogitsProcessor works only in the generate() of a meg-transformers forecaster.")


class NucleusLogitsWarper(TopPLogitsWarper):
    """Top-p: a token stays while the tokens that are likelier than it hold at most `top_p` of the probability.

    Unlike the stock warper it sorts values without their indices, which is many times quicker.
    """

    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        probabilities = scores.softmax(-1)
        ascending = kernels.ascending(probabilities)
        dropped = (ascending.cumsum(-1) < 1 - self.top_p).sum(-1, keepdim=True).clamp(max=scores.shape[-1] - 1)
        return scores.masked_fill(probabilities < ascending.gather(-1, dropped), -math.inf)
