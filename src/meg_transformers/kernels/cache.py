"""Preallocated key/value caches for one new position at a time, of many short sequences with narrow heads."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from meg_transformers.kernels.torch_private import mark_static_address

_PADDING = 16  # rows a power of two apart would all compete for the same few lines of the CPU's cache


class KeyValueCache:
    """Keys and values of `capacity` positions.

    Position p lives in slot `p % capacity`, so a model with relative positions can use the cache as a ring.

    Args:
        shape: `(layers, rows, key/value heads, head size, capacity)`.
        like: Gives the device, and on an accelerator the dtype.
    """

    def __init__(self, shape: tuple[int, int, int, int, int], like: Tensor) -> None:
        # Time comes last, so that a query meets long contiguous rows rather than many short ones.
        # A CPU's bfloat16 kernels are slower than float32 on matrices this thin.
        dtype = torch.promote_types(like.dtype, torch.float32) if like.is_cpu else like.dtype
        padded = (*shape[:-1], shape[-1] + _PADDING)
        self.keys, self.values = like.new_zeros(padded, dtype=dtype), like.new_zeros(padded, dtype=dtype)
        self.capacity = shape[-1]

    def fill(self, layer: int, rows: slice, key: Tensor, value: Tensor) -> None:
        """Store `key` and `value` `(rows, heads, time, head size)` of the positions from 0."""
        length = key.shape[2]
        if length > self.capacity:
            key, value = (new[:, :, -self.capacity :].roll(length, dims=2) for new in (key, value))
        self._write(layer, rows, slice(min(length, self.capacity)), key, value)

    def attend(self, layer: int, heads: Tensor, position: int) -> Tensor:
        """Store one position and attend from it, giving `(rows, query heads × head size)`.

        `heads` is `(rows, heads, head size)`: the queries, then the keys, then the values.
        """
        slot, shared = position % self.capacity, self.keys.shape[2]
        query, key, value = heads[:, :, None].tensor_split([-2 * shared, -shared], dim=1)
        self._write(layer, slice(None), slice(slot, slot + 1), key, value)
        grouped = query.reshape(key.shape[0] * key.shape[1], -1, query.shape[-1])
        return self._read(layer, grouped, min(position + 1, self.capacity)).reshape(len(heads), -1).to(heads.dtype)

    def _write(self, layer: int, rows: slice, slots: slice, key: Tensor, value: Tensor) -> None:
        self.keys[layer][rows, :, :, slots] = key.mT
        self.values[layer][rows, :, :, slots] = value.mT

    def _read(self, layer: int, queries: Tensor, used: int) -> Tensor:
        keys, values = (store[layer].flatten(0, 1)[..., :used] for store in (self.keys, self.values))
        weights = torch.bmm(queries.to(keys.dtype) / math.sqrt(queries.shape[-1]), keys).softmax(-1)
        # For a lone query, a matrix times a vector is twice as quick as the other way round.
        return torch.bmm(values, weights.mT) if queries.shape[1] == 1 else torch.bmm(weights, values.mT)


class ReducedCache(KeyValueCache):
    """A cache in bfloat16 for heads that each have their own keys, on a CPU, where reading it is most of a step."""

    def __init__(self, shape: tuple[int, int, int, int, int], like: Tensor) -> None:
        *leading, size, self.capacity = shape
        self.keys = like.new_zeros(shape, dtype=torch.bfloat16)
        self.values = self.keys.new_zeros(*leading, self.capacity, size).mT  # a row for each slot, to sum rows

    def _read(self, layer: int, queries: Tensor, used: int) -> Tensor:
        values = self.values[layer].mT.flatten(0, 2)
        rows, offsets = _slot_bags(len(queries), self.capacity, used)

        def mix(weights: Tensor) -> tuple[Tensor, Tensor]:
            return _sum_rows(values, rows, offsets, weights)[:, None], weights.sum(-1, keepdim=True)

        return _softmax_mix(queries, self.keys[layer], used, mix)


class SharedHeadRing(KeyValueCache):
    """A ring for query heads that share their keys, on a CPU, where the exponentials cost as much as the products.

    The values carry an extra feature of 1, so that the product that mixes them also gives the softmax's denominator.
    """

    def __init__(self, shape: tuple[int, int, int, int, int], like: Tensor) -> None:
        *leading, size, self.capacity = shape
        self.keys = like.new_zeros(shape)
        self._weighed = like.new_ones(*leading, size + 1, self.capacity)
        self.values = self._weighed[..., :-1, :]

    def _read(self, layer: int, queries: Tensor, used: int) -> Tensor:
        def mix(weights: Tensor) -> tuple[Tensor, Tensor]:
            # Whole rows have one shape for all steps, for which bfloat16's kernels are then built once.
            full = weights if used == self.capacity else nn.functional.pad(weights, (0, self.capacity - used))
            mixed = torch.bmm(self._weighed[layer].flatten(0, 1), full.mT).mT
            return mixed[..., :-1], mixed[..., -1:]

        return _softmax_mix(queries, self.keys[layer], used, mix)


def base_two(queries: Tensor) -> Tensor:
    """Scale queries so that 2 to the power of their scores gives the softmax's weights."""
    return queries * (math.log2(math.e) / math.sqrt(queries.shape[-1]))


def within_range(totals: Tensor) -> Tensor:
    """Say whether sums of weights show that the scores did without the usual shift by their maximum."""
    smallest, largest = torch.aminmax(totals)
    return (smallest > 1e-24) & (largest < 1e24)


def _softmax_mix(queries: Tensor, keys: Tensor, used: int, mix: Callable[[Tensor], tuple[Tensor, Tensor]]) -> Tensor:
    """Attend in one pass over the scores. `mix` turns weights into the weighted sum of values and their own sum."""
    scaled = base_two(queries).to(keys.dtype)
    mixed, total = mix(_scores(scaled, keys)[..., :used].exp2())
    if not within_range(total):
        scores = _scores(scaled, keys)[..., :used]
        mixed, total = mix((scores - scores.amax(-1, keepdim=True)).exp2_())
    return mixed.to(queries.dtype) / total


def _scores(queries: Tensor, keys: Tensor) -> Tensor:
    """Multiply queries `(n, group, size)` by keys that flatten to `(n, size, slots)`, giving `(n, group, slots)`."""
    return _sum_rows(keys.flatten(0, -2), *_feature_bags(*queries.shape), queries).unflatten(0, queries.shape[:2])


def _sum_rows(table: Tensor, rows: Tensor, offsets: Tensor, weights: Tensor) -> Tensor:
    """Return weighted sums of rows. This runs near the speed of memory, which no bfloat16 product so thin does."""
    return nn.functional.embedding_bag(rows, table, offsets, mode="sum", per_sample_weights=weights.flatten())


@functools.lru_cache(maxsize=8)
def _feature_bags(count: int, group: int, size: int) -> tuple[Tensor, Tensor]:
    rows = torch.arange(count * size, dtype=torch.int32).view(count, 1, size).expand(-1, group, -1).flatten()
    return rows, torch.arange(0, len(rows), size, dtype=torch.int32)


@functools.lru_cache(maxsize=1)  # a step's layers share them
def _slot_bags(count: int, capacity: int, used: int) -> tuple[Tensor, Tensor]:
    heads = torch.arange(count, dtype=torch.int32)
    return (capacity * heads[:, None] + torch.arange(used, dtype=torch.int32)).flatten(), used * heads


class StaticCache(KeyValueCache):
    """A cache whose shapes and addresses are the same at every position, which it holds as a tensor.

    A CUDA graph replays the same kernels on the same memory, so every step reads every slot.
    """

    def __init__(self, shape: tuple[int, int, int, int, int], like: Tensor) -> None:
        layers, self.capacity = shape[0], shape[-1]
        with torch.inference_mode():  # as in a rollout, or a fork of it would be compiled apart
            # A tensor for each layer, since the compiler would copy a shared one to write into a part of it.
            self.keys, self.values = ([like.new_zeros(shape[1:]) for _ in range(layers)] for _ in range(2))  # type: ignore[assignment]
            self.position = like.new_zeros(1, dtype=torch.long)
        for tensor in (*self.keys, *self.values, self.position):
            mark_static_address(tensor)

    def attend_at_position(self, layer: int, query: Tensor, key: Tensor, value: Tensor) -> Tensor:
        """Store one position and attend from it. All tensors are `(rows, heads, 1, head size)`."""
        slot = self.position % self.capacity
        keys, values = self.keys[layer].index_copy_(3, slot, key.mT), self.values[layer].index_copy_(3, slot, value.mT)
        unused = torch.arange(self.capacity, device=slot.device) > self.position
        # As sums the products fuse into one kernel. A matrix product would be handed to BLAS, a head at a time.
        grouped = query.unflatten(1, (keys.shape[1], -1)).mT.float() / math.sqrt(query.shape[-1])
        weights = (grouped * keys[:, :, None]).sum(3, keepdim=True).masked_fill(unused, -math.inf).softmax(-1)
        return (weights * values[:, :, None]).sum(-1).reshape(query.shape).to(query.dtype)
