"""Attention over whole sequences, and rotary positions."""

import math

import torch
from torch import Tensor, nn

_QUERY_BLOCK = 64


def causal_attention(query: Tensor, key: Tensor, value: Tensor, window: int | None = None) -> Tensor:
    """Attend from the last positions to themselves and to those before them, at most `window` in all.

    `query` is `(rows, heads, n, size)`, and so is the result. `key` and `value` are `(rows, fewer heads, time, size)`.
    """
    steps, length = query.shape[2], key.shape[2]
    window = length if window is None else min(window, length)
    # On a CPU the fused kernel is slow in bfloat16, and visits every key where there is a window.
    in_blocks = (query.is_cpu and query.dtype != torch.float32) or length > 2 * window
    if not in_blocks:
        plain = steps == length == window
        mask = None if plain else _mask(length - steps, length, 0, window, query)
        shared = key.shape[1] != query.shape[1]
        return nn.functional.scaled_dot_product_attention(query, key, value, mask, is_causal=plain, enable_gqa=shared)
    rows, heads, _, size = query.shape
    group = heads // key.shape[1]
    key, value = key.flatten(0, 1), value.flatten(0, 1)
    results, start = [], length - steps
    for block in (query / math.sqrt(size)).split(_QUERY_BLOCK, dim=2):
        stop, first = start + block.shape[2], max(0, start - window + 1)
        mask = _mask(start, stop, first, window, query).repeat(group, 1)
        scores = torch.baddbmm(mask, block.reshape(len(key), -1, size), key[:, first:stop].mT)
        results.append(torch.bmm(scores.softmax(-1), value[:, first:stop]).view(rows, heads, -1, size))
        start = stop
    return torch.cat(results, dim=2)


def _mask(start: int, stop: int, first: int, window: int, like: Tensor) -> Tensor:
    """Give the additive mask of queries `[start, stop)` on keys `[first, stop)`."""
    lags = torch.arange(start, stop, device=like.device)[:, None] - torch.arange(first, stop, device=like.device)
    return like.new_zeros(lags.shape).masked_fill_((lags < 0) | (lags >= window), -math.inf)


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
