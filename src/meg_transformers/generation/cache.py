"""Preallocated key/value caches for one new position at a time, of many short sequences with narrow heads."""

import math

import torch
from torch import Tensor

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

    def attend(self, layer: int, query: Tensor, key: Tensor, value: Tensor, position: int) -> Tensor:
        """Store one position, and attend from it. All are `(rows, heads, 1, head size)`, and so is the result."""
        slot = position % self.capacity
        self._write(layer, slice(None), slice(slot, slot + 1), key, value)
        grouped = query.reshape(key.shape[0] * key.shape[1], -1, query.shape[-1])
        return self._read(layer, grouped, min(position + 1, self.capacity)).reshape(query.shape).to(query.dtype)

    def _write(self, layer: int, rows: slice, slots: slice, key: Tensor, value: Tensor) -> None:
        self.keys[layer, rows, :, :, slots] = key.mT
        self.values[layer, rows, :, :, slots] = value.mT

    def _read(self, layer: int, queries: Tensor, used: int) -> Tensor:
        keys, values = (store[layer].flatten(0, 1)[..., :used] for store in (self.keys, self.values))
        weights = torch.bmm(queries.to(keys.dtype) / math.sqrt(queries.shape[-1]), keys).softmax(-1)
        # For a lone query, a matrix times a vector is twice as quick as the other way round.
        return torch.bmm(values, weights.mT) if queries.shape[1] == 1 else torch.bmm(weights, values.mT)


class ReducedKeyCache(KeyValueCache):
    """Keys in bfloat16 for heads that each have their own, on a CPU, where reading the cache is most of a step.

    A query's scores are a weighted sum of a few rows of keys. `embedding_bag` computes that at the speed of memory,
    which no bfloat16 matrix product this thin does.
    """

    def __init__(self, shape: tuple[int, int, int, int, int], like: Tensor) -> None:
        self.capacity = shape[-1]
        self.keys = like.new_zeros(shape)
        self.values = like.new_zeros(*shape[:-1], self.capacity + _PADDING, dtype=torch.float32)
        self.bags = torch.arange(math.prod(shape[1:4]), device=like.device).view(-1, shape[3])

    def _read(self, layer: int, queries: Tensor, used: int) -> Tensor:
        scaled = queries[:, 0] / math.sqrt(queries.shape[-1])
        keys = self.keys[layer].view(-1, self.capacity)
        scores = torch.nn.functional.embedding_bag(self.bags, keys, mode="sum", per_sample_weights=scaled)
        weights = scores[:, None, :used].softmax(-1, dtype=torch.float32)
        return torch.bmm(self.values[layer].flatten(0, 1)[..., :used], weights.mT)


class SharedHeadRing(KeyValueCache):
    """A ring in bfloat16 for query heads that share their keys, in the layout that suits a CPU's bfloat16 units.

    The values carry an extra feature, 1 in every used slot. The product that mixes the values then also gives the
    softmax's denominator, and gives empty slots no weight, so the scores are touched just once, by `exp2`.
    """

    def __init__(self, shape: tuple[int, int, int, int, int], like: Tensor) -> None:
        *leading, size, self.capacity = shape
        self.keys = like.new_zeros(*leading, self.capacity, size)
        self.values = like.new_zeros(*leading, size + 1, self.capacity)

    def _write(self, layer: int, rows: slice, slots: slice, key: Tensor, value: Tensor) -> None:
        self.keys[layer, rows, :, slots] = key
        self.values[layer, rows, :, :, slots] = torch.nn.functional.pad(value, (0, 1), value=1.0).mT

    def _read(self, layer: int, queries: Tensor, used: int) -> Tensor:
        keys, values = self.keys[layer].flatten(0, 1), self.values[layer].flatten(0, 1)
        scaled = queries.mT * (math.log2(math.e) / math.sqrt(queries.shape[-1]))
        mixed = torch.bmm(values, torch.bmm(keys, scaled).exp2_())
        smallest, largest = torch.aminmax(mixed[:, -1])
        if not (smallest > 1e-30 and largest < 1e30):  # scores this far from zero need the usual shift by the maximum
            scores = torch.bmm(keys, scaled).masked_fill_(values[:, -1:].mT == 0, -math.inf)
            mixed = torch.bmm(values, (scores - scores.amax(1, keepdim=True)).exp2_())
        return (mixed[:, :-1] / mixed[:, -1:]).mT
