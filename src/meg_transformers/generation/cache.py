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
        like: Gives the dtype and the device.
    """

    def __init__(self, layers: int, rows: int, key_value_heads: int, head_size: int, capacity: int, like: Tensor):
        # Time comes last, so that a query meets long contiguous rows rather than many short ones.
        self.store = like.new_zeros(layers, 2, rows, key_value_heads, head_size, capacity)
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
        grouped = query.reshape(len(keys), -1, query.shape[-1]) / math.sqrt(query.shape[-1])
        return torch.bmm(torch.bmm(grouped, keys).softmax(-1), values.mT).view(query.shape)
