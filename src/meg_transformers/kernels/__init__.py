"""The selector of all paths that are tuned for one kind of hardware. Other packages import this module alone."""

from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from meg_transformers.kernels.attention import BLOCK, attend_with_dropout, causal_mask, in_blocks, narrow, rotate
from meg_transformers.kernels.cache import KeyValueCache, ReducedCache, SharedHeadRing, StaticCache
from meg_transformers.kernels.compiled import CompiledCache, wide_registers
from meg_transformers.kernels.compiling import compile_by_shape
from meg_transformers.kernels.devices import Device, find_device, on_device
from meg_transformers.kernels.events import by_convolution, by_event, by_nonzeros
from meg_transformers.kernels.hardware import device_memory, fast_bfloat16, reuse_freed_memory
from meg_transformers.kernels.linear import frozen_linear
from meg_transformers.kernels.precision import for_solvers, full_precision
from meg_transformers.kernels.tiling import in_tiles
from meg_transformers.kernels.torch_private import RefusesDataParallel, any_hooked, is_compiled_wrapper, replace_buffer
from meg_transformers.kernels.waiting import Checks, require, upload

NARROW_HEAD = 16  # features a head; for wider ones the fused kernel is as quick, and the compiled loop lacks registers
_FUSED_ON_CUDA = 4096  # positions, up to which one call on all keys beats many on a few


def attend(query: Tensor, key: Tensor, value: Tensor) -> Tensor:
    """Attend from every token to every token. All tensors are `(..., tokens, size)`."""
    if query.is_cpu and value.dtype != torch.float32:  # where the fused kernel is several times slower
        return (query @ key.mT * query.shape[-1] ** -0.5).softmax(-1) @ value
    return nn.functional.scaled_dot_product_attention(query, key, value)


def masked_attention(query: Tensor, key: Tensor, value: Tensor, allowed: Tensor | None, dropout: float) -> Tensor:
    """Attend to the keys that are `allowed`, with dropout on the weights."""
    if dropout and not query.is_cuda:
        return attend_with_dropout(query, key, value, allowed, dropout)
    return nn.functional.scaled_dot_product_attention(query, key, value, allowed, dropout)


def causal_attention(query: Tensor, key: Tensor, value: Tensor, window: int | None = None) -> Tensor:
    """Attend from the last positions to themselves and to those before them, at most `window` in all.

    `query` is `(rows, heads, n, size)`, and so is the result. `key` and `value` are `(rows, fewer heads, time, size)`.
    """
    steps, length = query.shape[2], key.shape[2]
    window = length if window is None else min(window, length)
    reduced = query.element_size() < 4
    if query.is_cpu and not reduced and query.shape[-1] <= NARROW_HEAD and steps > BLOCK:
        return narrow(query, key, value, window)
    # On a CPU the fused kernel is slow in bfloat16, and everywhere it visits every key where there is a window.
    if (query.is_cpu and reduced) or length > max(2 * window, _FUSED_ON_CUDA * query.is_cuda):
        return in_blocks(query, key, value, window)
    if not query.is_cpu:  # a GPU's fused kernels do not take shared heads beside a mask, or in float32
        key, value = (each.repeat_interleave(query.shape[1] // each.shape[1], 1) for each in (key, value))
    plain = steps == length == window
    mask = None if plain else causal_mask(length - steps, length, 0, window, query)
    shared = key.shape[1] != query.shape[1]
    return nn.functional.scaled_dot_product_attention(query, key, value, mask, is_causal=plain, enable_gqa=shared)


def mix_rows(layer: nn.Module, values: Tensor) -> Tensor:
    """Apply a linear layer along the last axis but one. A plain layer spares two transposed copies."""
    plain = type(layer) is nn.Linear and layer.bias is None and not any_hooked([layer])
    return cast(Tensor, layer.weight) @ values if plain else layer(values.mT).mT


def batch_size(device: torch.device, on_cpu: int, elsewhere: int) -> int:
    """Choose how many items to take at once. On a CPU their activations should stay in its cache."""
    return max(1, on_cpu if device.type == "cpu" else elsewhere)


def tile_size(device: torch.device, on_cpu: int) -> int:
    """Scale the tokens of a tile from a CPU's cache to an accelerator's memory: by half its gigabytes."""
    return on_cpu if device.type == "cpu" else on_cpu * max(1, device_memory(device) >> 31)


def rows_where(wanted: Tensor, *values: Tensor) -> list[Tensor]:
    """Flatten the axes of `wanted` in itself and in `values`. A CPU drops the other rows; an accelerator would wait."""
    return [each[wanted] if wanted.is_cpu else each.flatten(0, wanted.ndim - 1) for each in (wanted, *values)]


def event_responses(ids: Tensor, onsets: Tensor, subjects: Tensor, responses: Tensor, vectors: Tensor | None) -> Tensor:
    """Return `(batch, time + lags - 1, size)`: what the conditions `ids` `(batch, time)` add from their `onsets` on.

    `responses` is `(subjects, conditions, lags, size)`, or with `vectors` has a row for each of their entries.
    """
    if ids.is_cpu:
        return by_event(ids, onsets, subjects, responses, vectors)
    with full_precision(ids.device):
        return by_convolution(ids, onsets, subjects, responses, vectors)


def mostly_zero_product(values: Tensor, matrix: Tensor) -> Tensor:
    """Multiply `(..., n)` by `(n, m)`. A CPU visits only the values that are not zero, where those are few."""
    return (
        by_nonzeros(values, matrix)
        if values.is_cpu and 20 * values.count_nonzero() < values.numel()
        else values @ matrix
    )


def ascending(values: Tensor) -> Tensor:
    """Sort along the last axis. NumPy's sort is vectorised, and many times quicker than PyTorch's."""
    return torch.from_numpy(np.sort(values.numpy())) if values.is_cpu else values.sort().values


def argmax(scores: Tensor) -> Tensor:
    """Return the index of the largest value along the last axis. NumPy is the quicker here too."""
    in_numpy = scores.is_cpu and scores.dtype == torch.float32 and not torch.compiler.is_compiling()
    return torch.from_numpy(scores.numpy().argmax(-1)) if in_numpy else scores.argmax(-1)


def layout(root: nn.Module) -> list[tuple[str, type]]:
    """List the names and classes of a module's parts, which change when one is wrapped, replaced or removed."""
    return [(name, type(part)) for name, part in root.named_modules()] + [
        (name, nn.Parameter) for name, _ in root.named_parameters()
    ]
