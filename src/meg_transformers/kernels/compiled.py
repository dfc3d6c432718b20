"""A cache whose attention `torch.compile` fuses into one loop, so that the scores never leave the CPU's registers."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from meg_transformers.kernels.cache import KeyValueCache, base_two, within_range
from meg_transformers.kernels.compiling import compile_by_shape
from meg_transformers.kernels.torch_private import compiler_options, mark_dynamic

_LARGEST = 110  # exponent; weights beyond it are out of `within_range`, and those within never become subnormal
_SERIES = (1.0000001, 0.69314695, 0.24022122, 0.055507426, 0.0096754597, 0.001326697)  # 2 ** x on ±1/2, to 1e-7
_OPTIONS: dict[str, Any] = {
    "cpp.enable_floating_point_contract_flag": "fast",
    # The cache on disk cannot tell one CPU's "native" from another's, and would hand over code that crashes here.
    "cpp.march": "",
    # Otherwise the compiler would store the scores, and split the loop.
    "realize_opcount_threshold": 1000,
    "realize_reads_threshold": 100,
    "realize_acc_reads_threshold": 100,
}


class CompiledCache(KeyValueCache):
    """A cache for narrow heads on a CPU. Building it compiles its attention, and raises if that fails.

    A head is narrower than a vector register, so each lane of a register takes a head of its own. The cache is
    `(layers, tiles of heads, slots, keys' and values' features, lanes)`, and is read and written in unbroken runs.

    Args:
        shape: `(layers, rows, key/value heads, head size, capacity)`.
        like: Gives the dtype of the heads.
        query_heads: A multiple of the key/value heads.
        reduced: Store bfloat16, which halves what a step reads. The arithmetic stays in float32.
    """

    def __init__(
        self, shape: tuple[int, int, int, int, int], like: Tensor, query_heads: int, reduced: bool = False
    ) -> None:
        layers, rows, self.shared, size, self.capacity = shape
        self._dtype = like.dtype  # autocast may hand over another, which would be compiled apart
        self._lanes = 16 if reduced or wide_registers() else 8
        stored = torch.bfloat16 if reduced else torch.float32
        tiles = math.ceil(rows * self.shared / self._lanes)
        with torch.inference_mode():  # as in a rollout, or its first step would compile again
            # With a spare slot a full cache is a slice like any other, and is not compiled apart.
            self._store = torch.zeros(layers, tiles, self.capacity + 1, 2 * size, self._lanes, dtype=stored)
            self.attend(0, like.new_zeros(rows, query_heads + 2 * self.shared, size), self.capacity - 1)

    def _write(self, layer: int, rows: slice, slots: slice, key: Tensor, value: Tensor) -> None:
        heads = (rows.start or 0) * self.shared + torch.arange(len(key) * self.shared)
        by_head = self._store[layer, :, slots].permute(0, 3, 1, 2)
        by_head[heads // self._lanes, heads % self._lanes] = torch.cat([key, value], -1).flatten(0, 1).to(by_head)

    def attend(self, layer: int, heads: Tensor, position: int) -> Tensor:
        """Do what `KeyValueCache.attend` does."""
        used = self._store[layer, :, : min(position + 1, self.capacity)]
        mark_dynamic(used, 1)
        mixed, exact = _compiled()(heads.to(self._dtype), self.shared, used, torch.tensor([position % self.capacity]))
        if exact:
            return mixed
        by_head = used.permute(0, 3, 1, 2).flatten(0, 1)[: len(heads) * self.shared].unflatten(0, (-1, self.shared))
        query, (keys, values) = heads[:, : -2 * self.shared, None].float(), by_head.float().chunk(2, -1)
        mixed = nn.functional.scaled_dot_product_attention(query, keys, values, enable_gqa=True)
        return mixed.flatten(1).to(heads.dtype)


def wide_registers() -> bool:
    """Say whether the compiler's vectors hold 16 floats."""
    return torch.backends.cpu.get_cpu_capability() == "AVX512"


@functools.cache
def _compiled() -> Callable[[Tensor, int, Tensor, Tensor], tuple[Tensor, Tensor]]:
    known = compiler_options()  # torch 2.11 always compiles for the native CPU
    return compile_by_shape(_attend, options={name: value for name, value in _OPTIONS.items() if name in known})


def _attend(heads: Tensor, shared: int, store: Tensor, slot: Tensor) -> tuple[Tensor, Tensor]:
    """Write to a slot and attend to all, and say whether the scores were within range.

    The products are spelled out by feature, since the compiler would hand a matrix product to BLAS.
    """
    if not torch.compiler.is_compiling():
        raise RuntimeError("it is switched off")  # uncompiled, this is the slowest of the caches
    (rows, _, size), (tiles, *_, lanes) = heads.shape, store.shape

    def in_lanes(part: Tensor) -> Tensor:
        padded = nn.functional.pad(part.reshape(rows * shared, -1), (0, 0, 0, tiles * lanes - rows * shared))
        return padded.reshape(tiles, lanes, -1).mT

    query, key, value = heads.float().tensor_split([-2 * shared, -shared], dim=1)
    new = torch.cat([in_lanes(key), in_lanes(value), in_lanes(base_two(query))], dim=1)
    store[:, slot] = new[:, None, : 2 * size].to(store.dtype)
    # By feature, each (tiles, query heads that share keys, slots, lanes) once broadcast.
    queries = new[:, 2 * size :].reshape(tiles, -1, 1, size, lanes).unbind(3)
    keys, values = (half.unbind(3) for half in store[:, None].float().chunk(2, dim=3))
    weights = _exp2(_total([each * other for each, other in zip(queries, keys, strict=True)]))
    sums = torch.stack([*((weights * each).sum(2) for each in values), weights.sum(2)])
    mixed = (sums[:-1] / sums[-1]).permute(1, 3, 2, 0).flatten(0, 1)[: rows * shared]
    return mixed.reshape(rows, -1).to(heads.dtype).contiguous(), within_range(sums[-1])


def _total(terms: list[Tensor]) -> Tensor:
    """Add up in short chains, in which an addition seldom waits for the one before."""
    return sum(terms[1:], terms[0]) if len(terms) <= 4 else _total(terms[:4]) + _total(terms[4:])


def _exp2(x: Tensor) -> Tensor:
    """Return `2 ** x` in plain arithmetic. A call to the library's exponential would double the loop's time."""
    whole = x.round()
    part, c = x - whole, _SERIES
    square = part * part
    series = c[0] + c[1] * part + square * (c[2] + c[3] * part + square * (c[4] + c[5] * part))
    return series * ((whole.int().clamp(-_LARGEST, _LARGEST) + 127) << 23).view(torch.float32)  # the exponent's bits
