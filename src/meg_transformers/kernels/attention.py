"""The routes by which attention over whole sequences is computed."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

BLOCK = 64  # queries
_TILE_SCORES = 1_000_000  # few enough to stay in the CPU's cache


def rotate(heads: Tensor, turns: Tensor) -> Tensor:
    """Rotate adjacent pairs of features of `(..., time, size)` by the cosines and sines `(time, size / 2, 2)`."""
    pairs = heads.float().unflatten(-1, (-1, 2))
    if torch.compiler.is_compiling():  # the compiler cannot fuse complex numbers
        (x, y), (cos, sin) = pairs.unbind(-1), turns.unbind(-1)
        turned = torch.stack([x * cos - y * sin, x * sin + y * cos], -1)
    else:
        turned = torch.view_as_real(torch.view_as_complex(pairs) * torch.view_as_complex(turns))
    return turned.flatten(-2).to(heads.dtype)


def attend_with_dropout(query: Tensor, key: Tensor, value: Tensor, allowed: Tensor | None, dropout: float) -> Tensor:
    """Attention where the fused kernel has no dropout: MPS's refuses it, and the CPU's falls back to a slow path.

    A CPU keeps mixed precision and spends 16 random bits on a weight. PyTorch seeds them, so a recomputation agrees.
    """
    scores = query / math.sqrt(query.shape[-1]) @ key.mT
    if allowed is not None:
        scores = scores + scores.new_zeros(allowed.shape).masked_fill(~allowed, -math.inf)
    if not scores.is_cpu:
        return torch.nn.functional.dropout(scores.softmax(-1), dropout) @ value
    words = np.random.SFC64(int(torch.randint(2**62, ()))).random_raw(scores.numel() // 4 + 1)
    keep = words.view(np.uint16)[: scores.numel()] >= round(dropout * 2**16)
    weights = scores.softmax(-1)
    return weights * torch.from_numpy(keep.view(np.uint8)).view(scores.shape).to(weights.dtype) @ value / (1 - dropout)


def causal_mask(start: int, stop: int, first: int, window: int, like: Tensor) -> Tensor:
    """Return the additive mask of queries `[start, stop)` on keys `[first, stop)`."""
    lags = torch.arange(start, stop, device=like.device)[:, None] - torch.arange(first, stop, device=like.device)
    return like.new_zeros(lags.shape).masked_fill_((lags < 0) | (lags >= window), -math.inf)


def _blocks(steps: int, length: int, window: int, block: int, like: Tensor) -> Iterator[tuple[slice, slice, Tensor]]:
    """Yield a block of the queries, the keys that it sees, and the mask between them."""
    earlier = length - steps
    for start in range(earlier, length, block):
        stop, first = min(start + block, length), max(0, start - window + 1)
        yield slice(start - earlier, stop - earlier), slice(first, stop), causal_mask(start, stop, first, window, like)


def in_blocks(query: Tensor, key: Tensor, value: Tensor, window: int) -> Tensor:
    """Causal attention that visits only the keys which each block of queries sees."""
    rows, heads, steps, size = query.shape
    group = heads // key.shape[1]
    key, value = key.flatten(0, 1), value.flatten(0, 1)
    parts, results = (query / math.sqrt(size)).split(BLOCK, dim=2), []
    for part, (_, seen, mask) in zip(parts, _blocks(steps, key.shape[1], window, BLOCK, query), strict=True):
        scores = torch.baddbmm(mask.repeat(group, 1), part.reshape(len(key), -1, size), key[:, seen].mT)
        results.append(torch.bmm(scores.softmax(-1), value[:, seen]).view(rows, heads, -1, size))
    return torch.cat(results, dim=2)


def narrow(query: Tensor, key: Tensor, value: Tensor, window: int) -> Tensor:
    """Causal attention for narrow heads on a CPU."""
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
        for queries, seen, mask in _blocks(steps, key.shape[-1], window, BLOCK // min(2 * group, 8), query):
            mask = mask.repeat_interleave(group, 0)
            count = max(2, _TILE_SCORES // mask.numel())
            for first in range(0, len(query), count):
                rows = slice(first, first + count), slice(None)
                yield (*rows, slice(queries.start * group, queries.stop * group)), (*rows, seen), mask

    @staticmethod
    def forward(ctx: Any, query: Tensor, key: Tensor, value: Tensor, steps: int, window: int) -> Tensor:
        mixed = torch.empty_like(query)
        shift, total = (torch.empty_like(query[:, :1]) for _ in range(2))
        for queries, seen, mask in _NarrowAttention.tiles(query, key, steps, window):
            scores = torch.baddbmm(mask, query[queries].mT, key[seen])
            largest = scores.amax(-1, keepdim=True)
            weights = scores.sub_(largest).exp2_()
            shift[queries], total[queries] = largest.mT, weights.sum(-1)[:, None]
            mixed[queries] = torch.bmm(value[seen], weights.mT)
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
        for queries, seen, mask in _NarrowAttention.tiles(query, key, *ctx.sizes):
            weights = (mask - shift[queries].mT).baddbmm_(query[queries].mT, key[seen]).exp2_()
            by_value[seen].add_(torch.bmm(gradient[queries], weights))
            by_scores = torch.bmm(gradient[queries].mT, value[seen]).sub_(mean[queries].mT).mul_(weights)
            by_query[queries] = torch.bmm(key[seen], by_scores.mT)
            by_key[seen].add_(torch.bmm(query[queries], by_scores))
        return by_query.mul_(math.log(2)), by_key.mul_(math.log(2)), by_value, None, None
