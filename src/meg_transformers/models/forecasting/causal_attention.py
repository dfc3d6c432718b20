"""Causal attention over whole sequences, by whichever route is quickest for the heads and the device."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

_BLOCK = 64  # queries
_NARROW = 16  # features a head; for wider ones the fused kernel is as quick
_TILE_SCORES = 1_000_000  # few enough to stay in the CPU's cache


def causal_attention(query: Tensor, key: Tensor, value: Tensor, window: int | None = None) -> Tensor:
    """Attend from the last positions to themselves and to those before them, at most `window` in all.

    `query` is `(rows, heads, n, size)`, and so is the result. `key` and `value` are `(rows, fewer heads, time, size)`.
    """
    steps, length = query.shape[2], key.shape[2]
    window = length if window is None else min(window, length)
    reduced = query.element_size() < 4
    if query.is_cpu and not reduced and query.shape[-1] <= _NARROW and steps > _BLOCK:
        return _narrow(query, key, value, window)
    # On a CPU the fused kernel is slow in bfloat16, and everywhere it visits every key where there is a window.
    if (query.is_cpu and reduced) or length > 2 * window:
        return _in_blocks(query, key, value, window)
    plain = steps == length == window
    mask = None if plain else _mask(length - steps, length, 0, window, query)
    shared = key.shape[1] != query.shape[1]
    return nn.functional.scaled_dot_product_attention(query, key, value, mask, is_causal=plain, enable_gqa=shared)


def _mask(start: int, stop: int, first: int, window: int, like: Tensor) -> Tensor:
    """Give the additive mask of queries `[start, stop)` on keys `[first, stop)`."""
    lags = torch.arange(start, stop, device=like.device)[:, None] - torch.arange(first, stop, device=like.device)
    return like.new_zeros(lags.shape).masked_fill_((lags < 0) | (lags >= window), -math.inf)


def _blocks(steps: int, length: int, window: int, block: int, like: Tensor) -> Iterator[tuple[slice, slice, Tensor]]:
    """Yield a block of the queries, the keys that it sees, and the mask between them."""
    earlier = length - steps
    for start in range(earlier, length, block):
        stop, first = min(start + block, length), max(0, start - window + 1)
        yield slice(start - earlier, stop - earlier), slice(first, stop), _mask(start, stop, first, window, like)


def _in_blocks(query: Tensor, key: Tensor, value: Tensor, window: int) -> Tensor:
    rows, heads, steps, size = query.shape
    group = heads // key.shape[1]
    key, value = key.flatten(0, 1), value.flatten(0, 1)
    parts, results = (query / math.sqrt(size)).split(_BLOCK, dim=2), []
    for part, (_, seen, mask) in zip(parts, _blocks(steps, key.shape[1], window, _BLOCK, query), strict=True):
        scores = torch.baddbmm(mask.repeat(group, 1), part.reshape(len(key), -1, size), key[:, seen].mT)
        results.append(torch.bmm(scores.softmax(-1), value[:, seen]).view(rows, heads, -1, size))
    return torch.cat(results, dim=2)


def _narrow(query: Tensor, key: Tensor, value: Tensor, window: int) -> Tensor:
    rows, heads, steps, size = query.shape
    shared = key.shape[1]
    # Heads that share their keys take turns along time: (rows × key heads, size, steps × group).
    grouped = query.unflatten(1, (shared, -1)).permute(0, 1, 4, 3, 2).reshape(rows * shared, size, -1)
    key, value = (part.mT.contiguous().flatten(0, 1) for part in (key, value))
    mixed = _NarrowAttention.apply(grouped * (math.log2(math.e) / math.sqrt(size)), key, value, steps, window)
    return mixed.view(rows, shared, size, steps, -1).permute(0, 1, 4, 3, 2).reshape(rows, heads, steps, size)


class _NarrowAttention(torch.autograd.Function):
    """Attention in base 2 on `(n, size, time)`, in tiles whose weights the backward pass computes again.

    BLAS runs at a quarter of its speed when a product's result is only a head wide, as in the fused kernel and in the
    gradients that autograd would derive. Here every result has time as its long axis.
    """

    @staticmethod
    def tiles(query: Tensor, key: Tensor, steps: int, window: int) -> Iterator[tuple[Any, Any, Tensor]]:
        group = query.shape[-1] // steps
        for own, seen, mask in _blocks(steps, key.shape[-1], window, _BLOCK // min(2 * group, 8), query):
            mask = mask.repeat_interleave(group, 0)
            count = max(2, _TILE_SCORES // mask.numel())
            for first in range(0, len(query), count):
                rows = slice(first, first + count), slice(None)
                yield (*rows, slice(own.start * group, own.stop * group)), (*rows, seen), mask

    @staticmethod
    def forward(ctx: Any, query: Tensor, key: Tensor, value: Tensor, steps: int, window: int) -> Tensor:
        mixed = torch.empty_like(query)
        shift, total = (torch.empty_like(query[:, :1]) for _ in range(2))
        for own, seen, mask in _NarrowAttention.tiles(query, key, steps, window):
            scores = torch.baddbmm(mask, query[own].mT, key[seen])
            largest = scores.amax(-1, keepdim=True)
            weights = scores.sub_(largest).exp2_()
            shift[own], total[own] = largest.mT, weights.sum(-1)[:, None]
            mixed[own] = torch.bmm(value[seen], weights.mT)
        ctx.save_for_backward(query, key, value, mixed.div_(total), shift.add_(total.log2_()))
        ctx.sizes = steps, window
        return mixed

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor, None, None]:
        query, key, value, mixed, shift = ctx.saved_tensors
        gradient = gradient.contiguous()
        mean = (gradient * mixed).sum(1, keepdim=True)
        by_query, by_key, by_value = torch.empty_like(query), torch.zeros_like(key), torch.zeros_like(value)
        for own, seen, mask in _NarrowAttention.tiles(query, key, *ctx.sizes):
            weights = (mask - shift[own].mT).baddbmm_(query[own].mT, key[seen]).exp2_()
            by_value[seen].add_(torch.bmm(gradient[own], weights))
            by_scores = torch.bmm(gradient[own].mT, value[seen]).sub_(mean[own].mT).mul_(weights)
            by_query[own] = torch.bmm(key[seen], by_scores.mT)
            by_key[seen].add_(torch.bmm(query[own], by_scores))
        return by_query.mul_(math.log(2)), by_key.mul_(math.log(2)), by_value, None, None
