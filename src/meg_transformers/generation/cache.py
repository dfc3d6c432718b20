"""A preallocated key/value cache for one new position at a time."""

import math

import torch
from torch import Tensor


class KeyValueCache:
    """Keys and values of `capacity` positions, for many short sequences with narrow heads.

    Position p lives in slot `p % capacity`, so a model with relative positions can use it as a ring.

    Args:
        layers: The number of layers.
        rows: The number of sequences.
        key_value_heads: The number of key/value heads.
        head_size: The width of a head.
        capacity: The number of positions.
        like: Gives the device, and on an accelerator the dtype.
    """

    def __init__(self, layers: int, rows: int, key_value_heads: int, head_size: int, capacity: int, like: Tensor):
        # Time comes last, so that a query meets long contiguous rows rather than many short ones.
        # A CPU's bfloat16 kernels are slower than float32 on matrices this thin.
        dtype = torch.promote_types(like.dtype, torch.float32) if like.is_cpu else like.dtype
        self.store = like.new_zeros(layers, 2, rows, key_value_heads, head_size, capacity, dtype=dtype)
        self.capacity = capacity

    def fill(self, layer: int, rows: slice, key: Tensor, value: Tensor, start: int = 0) -> None:
        """Store `key` and `value` `(rows, heads, time, head_size)` for the positions from `start`."""
        length = min(key.shape[2], self.capacity)
        first = (start + key.shape[2] - length) % self.capacity
        before_end = min(length, self.capacity - first)
        for store, new in zip(self.store[layer, :, rows], (key, value), strict=True):
            new = new[:, :, -length:].mT
            store[..., first : first + before_end] = new[..., :before_end]
            store[..., : length - before_end] = new[..., before_end:]

    def attend(self, layer: int, query: Tensor, key: Tensor, value: Tensor, position: int) -> Tensor:
        """Store one position, and attend from it. All are `(rows, heads, 1, head_size)`, and so is the result."""
        keys, values = self.store[layer]
        keys[..., position % self.capacity] = key[:, :, 0]
        values[..., position % self.capacity] = value[:, :, 0]
        used = min(position + 1, self.capacity)
        keys, values = keys.flatten(0, 1)[..., :used], values.flatten(0, 1)[..., :used]
        grouped = query.reshape(len(keys), -1, query.shape[-1]).to(keys.dtype) / math.sqrt(query.shape[-1])
        weights = torch.bmm(grouped, keys).softmax(-1)
        # For a lone query, a matrix times a vector is twice as quick as the other way round.
        result = torch.bmm(values, weights.mT) if grouped.shape[1] == 1 else torch.bmm(weights, values.mT)
        return result.view(query.shape).to(query.dtype)
