"""Score MEG-XL's predictions of masked codes, beside guessing by their frequencies."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch

from meg_transformers.models.batches import Example, as_batch
from meg_transformers.models.megxl.modeling_megxl import MEGXLForPreTraining


def count_codes(codes: torch.Tensor, size: int) -> np.ndarray:
    """Count `(..., levels)` codes, as `(levels, size)`."""
    return np.array([np.bincount(level, minlength=size) for level in codes.flatten(0, -2).cpu().numpy().T])


@dataclass(frozen=True)
class MaskedScores:
    """Scores on masked codes. Each attribute is `(examples, levels)`, weighted so that means are exact."""

    loss: np.ndarray
    accuracy: np.ndarray
    frequency_loss: np.ndarray
    frequency_accuracy: np.ndarray


@torch.no_grad()
def score_masked(
    model: MEGXLForPreTraining, examples: Iterable[Example], code_counts: list[list[int]] | None
) -> MaskedScores:
    """Score examples that have a `token_mask` and no batch axis.

    The baseline guesses by `code_counts`, `(levels, codes)`, from the training data. Without them it uses the counts
    of the very codes that are scored, which is a harder baseline.
    """
    size = model.config.codec_config.codebook_size
    losses, accuracies, tallies = [], [], []
    for example in examples:
        batch = as_batch(example, model)
        output = model(**batch, return_dict=True)
        tallies.append(count_codes(output.codes[0, batch["channel_mask"][0]][:, batch["token_mask"][0]], size))
        losses.append(output.level_loss.tolist())
        accuracies.append(output.level_accuracy.tolist())
    counts = np.array(tallies)  # (examples, levels, codes)
    total, tokens = counts.sum(axis=0) if code_counts is None else np.array(code_counts), counts.sum(axis=2)
    surprise = -np.log(total.clip(min=1) / total.sum(axis=1, keepdims=True))
    commonest = np.take_along_axis(counts, total.argmax(axis=1)[None, :, None], axis=2)[..., 0]
    sums = (np.array(losses) * tokens, np.array(accuracies) * tokens, (counts * surprise).sum(axis=2), commonest)
    return MaskedScores(*(values / tokens.mean() for values in sums))
