"""The selector of all paths that are tuned for one kind of hardware. Other packages import this module alone."""

import logging
import warnings
from typing import TYPE_CHECKING, cast

import numpy as np
import torch
from torch import Tensor, nn

from meg_transformers.kernels.attention import BLOCK, attend_with_dropout, causal_mask, in_blocks, narrow, rotate
from meg_transformers.kernels.cache import KeyValueCache, ReducedCache, SharedHeadRing
from meg_transformers.kernels.compiled import CompiledCache, wide_registers
from meg_transformers.kernels.devices import Device, find_device, on_device
from meg_transformers.kernels.events import by_convolution, by_event
from meg_transformers.kernels.graphs import GraphStepper, StaticCache
from meg_transformers.kernels.hardware import device_memory, fast_bfloat16, reuse_freed_memory
from meg_transformers.kernels.modules import any_hooked, layout
from meg_transformers.kernels.precision import for_solvers, full_precision
from meg_transformers.kernels.stepping import Stepper
from meg_transformers.kernels.tiling import in_tiles
from meg_transformers.kernels.waiting import Checks, require, upload

if TYPE_CHECKING:
    from meg_transformers.models.forecasting.transformer import Transformer

logger = logging.getLogger(__name__)

_NARROW = 16  # features a head; for wider ones the fused kernel is as quick, and the compiled loop lacks registers
_FUSED_ON_CUDA = 4096  # positions, up to which one call on all keys beats many on a few
_WORTH_BFLOAT16 = 5e7  # channels × weights; below it a step is too short for the conversions to pay
_WORTH_COMPILING = 1e10  # attention scores in a rollout; compiling takes seconds, and saves under 1 ns on each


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
    if query.is_cpu and not reduced and query.shape[-1] <= _NARROW and steps > BLOCK:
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


def plan_rollout(
    trunk: "Transformer", work: int, scores: int, precision: str, disable_compile: bool | None
) -> tuple[torch.dtype | None, bool]:
    """Give the weights' dtype if a rollout is to reduce its precision, and whether it is to compile.

    `work` counts the multiplications by weights in a step, and `scores` the attention scores in all steps.
    """
    like, large = next(trunk.parameters()), work > _WORTH_BFLOAT16
    pays = like.is_cpu and large and scores > _WORTH_COMPILING
    compiled = pays if disable_compile is None else not disable_compile
    if precision == "auto" and large and _as_built(trunk):
        # Without hardware for it, bfloat16 still halves what is read of the cache.
        return torch.bfloat16 if fast_bfloat16(like.device) else like.dtype, compiled
    return torch.bfloat16 if precision == "bfloat16" else None, compiled


def start_stepping(
    trunk: "Transformer", rows: int, capacity: int, reduced: bool = False, compiled: bool = False
) -> tuple[KeyValueCache, nn.Module]:
    """Give the cache for `rows` sequences, and what encodes one position with it, as suit the trunk and its device.

    `reduced` allows a cache in bfloat16 beside a trunk in float32, and `compiled` asks for `torch.compile`.
    """
    try:
        if compiled and (found := _compiled_stepping(trunk, rows, capacity, reduced)):
            return found
    except Exception as error:  # compilers fail in many ways, and the result does not depend on one
        cause = (str(error).strip() or type(error).__name__).splitlines()[0]
        warnings.warn(
            f"torch.compile failed ({cause}), so this rollout runs uncompiled and somewhat slower. "
            "Check that a C++ compiler is installed, or pass --no-compile (disable_compile=True).",
            stacklevel=1,
        )
    return new_cache(trunk, rows, capacity, reduced), new_stepper(trunk, rows)


def _compiled_stepping(
    trunk: "Transformer", rows: int, capacity: int, reduced: bool
) -> tuple[KeyValueCache, nn.Module] | None:
    config, like, shape = trunk.config, next(trunk.parameters()), _cache_shape(trunk, rows, capacity)
    if like.is_cpu and (config.head_size > _NARROW or like.dtype == torch.float16):
        logger.warning("This model generates uncompiled on this device, since its heads are wide or in float16.")
        return None
    if not like.is_cpu and not _as_built(trunk):
        logger.warning("This model generates uncompiled on this device, since it has adapters or hooks.")
        return None
    logger.info("Compiling the rollout's step. The first time takes about half a minute.")
    if not like.is_cpu:
        static = StaticCache(shape, like)
        return static, GraphStepper(trunk, static)
    # With shared heads or narrower registers, arithmetic and not memory sets the pace.
    reduced &= wide_registers() and config.key_value_heads == config.num_attention_heads
    return CompiledCache(shape, like, config.num_attention_heads, reduced), new_stepper(trunk, rows)


def _cache_shape(trunk: "Transformer", rows: int, capacity: int) -> tuple[int, int, int, int, int]:
    return len(trunk.layers), rows, trunk.config.key_value_heads, trunk.config.head_size, capacity


def new_cache(trunk: "Transformer", rows: int, capacity: int, reduced: bool = False) -> KeyValueCache:
    """Allocate the uncompiled cache that suits the trunk's heads and device."""
    like, shape = next(trunk.parameters()), _cache_shape(trunk, rows, capacity)
    if not like.is_cpu or like.dtype not in (torch.float32, torch.bfloat16):
        return KeyValueCache(shape, like)
    if trunk.config.key_value_heads < trunk.config.num_attention_heads:
        return (KeyValueCache if trunk.window is None else SharedHeadRing)(shape, like)
    return (ReducedCache if reduced or like.dtype == torch.bfloat16 else KeyValueCache)(shape, like)


def new_stepper(trunk: "Transformer", rows: int) -> nn.Module:
    """Give what encodes one position: the fused arithmetic, or the trunk itself once it has adapters or hooks."""
    return Stepper(trunk, rows) if _as_built(trunk) else trunk


def _as_built(trunk: "Transformer") -> bool:
    return layout(trunk) == trunk.original_layout and not any_hooked(trunk.modules())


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
    """Give `(batch, time + lags - 1, size)`: what the conditions `ids` `(batch, time)` add from their `onsets` on.

    `responses` is `(subjects, conditions, lags, size)`, or with `vectors` has a row for each of their entries.
    """
    if ids.is_cpu:
        return by_event(ids, onsets, subjects, responses, vectors)
    with full_precision(ids.device):
        return by_convolution(ids, onsets, subjects, responses, vectors)


def ascending(values: Tensor) -> Tensor:
    """Sort along the last axis. NumPy's sort is vectorised, and many times quicker than PyTorch's."""
    return torch.from_numpy(np.sort(values.numpy())) if values.is_cpu else values.sort().values


def argmax(scores: Tensor) -> Tensor:
    """Give the index of the largest value along the last axis. NumPy is the quicker here too."""
    in_numpy = scores.is_cpu and scores.dtype == torch.float32 and not torch.compiler.is_compiling()
    return torch.from_numpy(scores.numpy().argmax(-1)) if in_numpy else scores.argmax(-1)
