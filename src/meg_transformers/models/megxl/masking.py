"""The blocks of time that pre-training hides."""

import torch
from torch import Tensor

from meg_transformers.errors import InputError
from meg_transformers.models.megxl.configuration_megxl import MEGXLConfig


def block_mask(config: MEGXLConfig, num_tokens: int, generator: torch.Generator | None = None) -> Tensor:
    """Draw one example's mask, `(num_tokens,)`, true where all channels are hidden.

    The input is divided into slots of at least one block, and `mask_fraction` of the slots hold a masked block. Both
    lengths round down to whole tokens, so at 150 s the mask covers 38.4 % and never the last 25 tokens.
    """
    block = config.mask_block_samples // config.hop_length
    slots = num_tokens * config.hop_length // config.mask_block_samples
    if slots == 0:
        raise InputError(
            f"An input of {num_tokens * config.hop_length} samples is shorter than one masked block "
            f"({config.mask_block_samples}). Use a longer context, or lower mask_block_samples."
        )
    width = num_tokens // slots
    chosen = torch.randperm(slots, generator=generator)[: max(1, round(config.mask_fraction * slots))]
    starts = chosen * width + torch.randint(width - block + 1, chosen.shape, generator=generator)
    mask = torch.zeros(num_tokens, dtype=torch.bool)
    mask[starts[:, None] + torch.arange(block)] = True
    return mask
