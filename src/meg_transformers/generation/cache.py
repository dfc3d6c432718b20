"""Preallocated key/value caches for one new position at a time, of many short sequences with narrow heads."""

import functools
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
    """Keys in bfloat16 for heads that each have their own, on a CPU, where reading the cache is most of a step."""

    def __init__(self, shape: tuple[int, int, int, int, int], like: Tensor) -> None:
        self.capacity = shape[-1]
        self.keys = like.new_zeros(shape)
        self.values = like.new_zeros(*shape[:-1], self.capacity + _PADDING, dtype=torch.float32)

    def _read(self, layer: int, queries: Tensor, used: int) -> Tensor:
        scores = _scores(queries / math.sqrt(queries.shape[-1]), self.keys[layer])
        weights = scores[..., :used].softmax(-1, dtype=torch.float32)
        return torch.bmm(self.values[layer].flatten(0, 1)[..., :used], weights.mT)


class SharedHeadRing(KeyValueCache):
    """A ring in bfloat16 for query heads that share their keys, on a CPU.

    The values carry an extra feature, 1 in every used slot. The product that mixes the values then also gives the
    softmax's denominator, and gives empty slots no weight, so the scores are touched just once, by `exp2`.
    """

    def __init__(self, shape: tuple[int, int, int, int, int], like: Tensor) -> None:
        *leading, size, self.capacity = shape
        self.keys = like.new_zeros(shape)
        self._weighed = like.new_zeros(*leading, size + 1, self.capacity)
        self.values = self._weighed[..., :-1, :]
        self._marked = [0] * shape[0]  # by layer, how many slots have their 1

    def _read(self, layer: int, queries: Tensor, used: int) -> Tensor:
        keys, values = self.keys[layer], self._weighed[layer].flatten(0, 1)
        if used > self._marked[layer]:
            values[:, -1, self._marked[layer] : used] = 1
            self._marked[layer] = used
        scaled = queries * (math.log2(math.e) / math.sqrt(queries.shape[-1]))
        mixed = torch.bmm(values, _scores(scaled, keys).exp2_().mT)
        smallest, largest = torch.aminmax(mixed[:, -1])
        if not 1e-30 < smallest.item() <= largest.item() < 1e30:  # such scores need the usual shift by their maximum
            scores = _scores(scaled, keys)[..., :used]
            mixed = torch.bmm(values[..., :used], (scores - scores.amax(-1, keepdim=True)).exp2_().mT)
        return (mixed[:, :-1] / mixed[:, -1:]).mT


def _scores(queries: Tensor, keys: Tensor) -> Tensor:
    """Multiply queries `(n, group, size)` by keys that flatten to `(n, size, slots)`, giving `(n, group, slots)`.

    A query's scores are a weighted sum of a few rows of keys. `embedding_bag` computes that at the speed of memory,
    which no bfloat16 matrix product this thin does.
    """
    rows, offsets = _bags(*queries.shape)
    table = keys.view(-1, keys.shape[-1])
    scores = torch.nn.functional.embedding_bag(rows, table, offsets, mode="sum", per_sample_weights=queries.flatten())
    return scores.view(*queries.shape[:2], -1)


@functools.lru_cache(maxsize=8)
def _bags(count: int, group: int, size: int) -> tuple[Tensor, Tensor]:
    rows = torch.arange(count * size, dtype=torch.int32).view(count, 1, size).expand(-1, group, -1).flatten()
    return rows, torch.arange(0, len(rows), size, dtype=torch.int32)
