"""Rotary positions, and attention without a mask."""

import torch
from torch import Tensor, nn


def rotary_factors(start: int, stop: int, size: int, theta: float) -> Tensor:
    """Give the complex rotations `(time, size / 2)` of positions `[start, stop)`."""
    # In float32 the angles would lose their precision within minutes of a rollout.
    frequencies = theta ** -(torch.arange(0, size, 2, dtype=torch.float64) / size)
    angles = torch.outer(torch.arange(start, stop, dtype=torch.float64), frequencies)
    return torch.polar(torch.ones_like(angles), angles).to(torch.complex64)


def rotate(heads: Tensor, factors: Tensor) -> Tensor:
    """Rotate adjacent pairs of features of `(rows, heads, time, size)`."""
    pairs = torch.view_as_complex(heads.float().unflatten(-1, (-1, 2)))
    return torch.view_as_real(pairs * factors).flatten(-2).to(heads.dtype)


def attend(query: Tensor, key: Tensor, value: Tensor) -> Tensor:
    """Attend from every token to every token. All tensors are `(..., tokens, size)`."""
    if query.is_cpu and value.dtype != torch.float32:  # where the fused kernel is several times slower
        return (query @ key.mT * query.shape[-1] ** -0.5).softmax(-1) @ value
    return nn.functional.scaled_dot_product_attention(query, key, value)
