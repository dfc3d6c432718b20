"""The transformer's arithmetic for one new position, where the number of calls counts as much as their size."""

import functools
import logging
import warnings
from collections.abc import Callable, Iterable
from typing import cast

import torch
from torch import Tensor, nn

from meg_transformers.kernels import (
    NARROW_HEAD,
    CompiledCache,
    KeyValueCache,
    ReducedCache,
    SharedHeadRing,
    StaticCache,
    any_hooked,
    compile_by_shape,
    fast_bfloat16,
    frozen_linear,
    layout,
    rotate,
    wide_registers,
)
from meg_transformers.models.forecasting.transformer import Block, Transformer

logger = logging.getLogger(__name__)

_WORTH_BFLOAT16 = 5e7  # channels × weights; below it a step is too short for the conversions to pay
_WORTH_COMPILING = 1e10  # attention scores in a rollout; compiling takes seconds, and saves under 1 ns on each


def plan_rollout(
    trunk: Transformer, work: int, scores: int, precision: str, disable_compile: bool | None
) -> tuple[torch.dtype | None, bool]:
    """Return the weights' dtype if a rollout is to reduce its precision, and whether it is to compile.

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
    trunk: Transformer, rows: int, capacity: int, reduced: bool = False, compiled: bool = False
) -> tuple[KeyValueCache, nn.Module]:
    """Return the cache for `rows` sequences, and what encodes one position with it, as suit the trunk and its device.

    `reduced` allows a cache in bfloat16 beside a trunk in float32, and `compiled` asks for `torch.compile`.
    """
    try:
        if compiled and (stepping := _compiled_stepping(trunk, rows, capacity, reduced)):
            return stepping
    except Exception as error:  # compilers fail in many ways, and the result does not depend on one
        cause = (str(error).strip() or type(error).__name__).splitlines()[0]
        warnings.warn(
            f"torch.compile failed ({cause}), so this rollout runs uncompiled and somewhat slower. "
            "Check that a C++ compiler is installed, or pass --no-compile (disable_compile=True).",
            stacklevel=1,
        )
    return new_cache(trunk, rows, capacity, reduced), new_stepper(trunk, rows)


def _compiled_stepping(
    trunk: Transformer, rows: int, capacity: int, reduced: bool
) -> tuple[KeyValueCache, nn.Module] | None:
    config, like, shape = trunk.config, next(trunk.parameters()), _cache_shape(trunk, rows, capacity)
    if like.is_cpu and (config.head_size > NARROW_HEAD or like.dtype == torch.float16):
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


def _cache_shape(trunk: Transformer, rows: int, capacity: int) -> tuple[int, int, int, int, int]:
    return len(trunk.layers), rows, trunk.config.key_value_heads, trunk.config.head_size, capacity


def new_cache(trunk: Transformer, rows: int, capacity: int, reduced: bool = False) -> KeyValueCache:
    """Allocate the uncompiled cache that suits the trunk's heads and device."""
    like, shape = next(trunk.parameters()), _cache_shape(trunk, rows, capacity)
    if not like.is_cpu or like.dtype not in (torch.float32, torch.bfloat16):
        return KeyValueCache(shape, like)
    if trunk.config.key_value_heads < trunk.config.num_attention_heads:
        return (KeyValueCache if trunk.window is None else SharedHeadRing)(shape, like)
    return (ReducedCache if reduced or like.dtype == torch.bfloat16 else KeyValueCache)(shape, like)


def new_stepper(trunk: Transformer, rows: int) -> nn.Module:
    """Return what encodes one position: the fused arithmetic, or the trunk itself once it has adapters or hooks."""
    return Stepper(trunk, rows) if _as_built(trunk) else trunk


def _as_built(trunk: Transformer) -> bool:
    return layout(trunk) == trunk.original_layout and not any_hooked(trunk.modules())


class Stepper(nn.Module):
    """Gives what `Transformer` gives at one position, from a cache and a copy of the weights laid out for that.

    All rows are at the same position, so rotary positions turn the projections, once for all layers, and not each
    layer's queries and keys.
    """

    @torch.no_grad()
    def __init__(self, trunk: Transformer, rows: int) -> None:
        super().__init__()
        self.trunk = trunk
        config, layers = trunk.config, cast("Iterable[Block]", trunk.layers)
        self.heads = [config.num_attention_heads, config.key_value_heads, config.key_value_heads]
        projections = [torch.cat([x.query_key_value.weight.T, x.query_key_value.bias[None]]) for x in layers]
        # (layers, width + 1, heads, head size), with the bias last
        self.projections = torch.stack(projections).unflatten(-1, (-1, config.head_size))
        if trunk.position_embedding is None:
            self.projections = self.projections.float()
            # Queries and keys have a position, and values none.
            self.placed = torch.arange(sum(self.heads), device=self.projections.device) < sum(self.heads[:2])
        self.parts = [
            (
                _norm(layer.attention_norm),
                frozen_linear(layer.attention_output, rows),
                _norm(layer.mlp_norm),
                frozen_linear(layer.mlp_input, rows, gelu=layer.gelu_form(layer.mlp_input.weight.dtype)),
                frozen_linear(layer.mlp_output, rows),
            )
            for layer in layers
        ]

    def forward(self, embeddings: Tensor, cache: KeyValueCache, position: int) -> Tensor:
        """Encode `(rows, 1, width)` at `position`, after all that the cache holds."""
        hidden, projections = embeddings[:, 0], self.projections
        if self.trunk.position_embedding is None:
            projections = rotate(projections, self.trunk.rotations(position * self.placed)).to(hidden.dtype)
        else:
            hidden = hidden + self.trunk.position_embedding.weight[position]
        weights, biases = projections.flatten(2)[:, :-1].unbind(), projections.flatten(2)[:, -1].unbind()
        for index, (norm, output, mlp_norm, mlp_input, mlp_output) in enumerate(self.parts):
            heads = torch.addmm(biases[index], norm(hidden), weights[index]).view(len(hidden), sum(self.heads), -1)
            hidden = output(cache.attend(index, heads, position)).add_(hidden)
            hidden = mlp_output(mlp_input(mlp_norm(hidden))).add_(hidden)
        return self.trunk.norm(hidden)[:, None]


def _norm(layer: nn.LayerNorm) -> Callable[[Tensor], Tensor]:
    return functools.partial(
        torch.layer_norm, normalized_shape=layer.normalized_shape, weight=layer.weight, bias=layer.bias, eps=layer.eps
    )


class GraphStepper(nn.Module):
    """The transformer at one position on an accelerator, as one CUDA graph. Building it compiles, or raises."""

    def __init__(self, trunk: Transformer, cache: StaticCache) -> None:
        super().__init__()
        self.trunk = trunk
        with torch.inference_mode():
            blank = cache.keys[0].new_zeros(len(cache.keys[0]), 1, trunk.config.hidden_size)
            for _ in ("warm up", "record", "replay"):
                self(blank, cache, 0)

    def forward(self, embeddings: Tensor, cache: StaticCache, position: int) -> Tensor:
        """Encode `(rows, 1, width)` at `position`, after all that the cache holds."""
        cache.position.fill_(position)
        torch.compiler.cudagraph_mark_step_begin()
        # A view of a parameter would be compiled apart, and the next replay overwrites the graph's own result.
        return _compiled()(self.trunk, embeddings[:, 0].clone(memory_format=torch.contiguous_format), cache).clone()


@functools.cache
def _compiled() -> Callable[[Transformer, Tensor, StaticCache], Tensor]:
    return compile_by_shape(_step, mode="reduce-overhead")


def _step(trunk: Transformer, embeddings: Tensor, cache: StaticCache) -> Tensor:
    hidden, rotation = trunk.place(embeddings[:, None], cache.position)
    for index, layer in enumerate(trunk.layers):
        hidden = layer(hidden, functools.partial(cache.attend_at_position, index), rotation)
    return trunk.norm(hidden)
