"""The transformer's arithmetic for one new position, where the number of calls counts as much as their size."""

import functools
import logging
import warnings
from collections.abc import Callable, Iterable
from typing import cast

import torch
from torch import Tensor, nn

from meg_transformers.generation.cache import KeyValueCache, ReducedCache, SharedHeadRing
from meg_transformers.generation.compiled import CompiledCache, wide_registers
from meg_transformers.models.attention import rotate
from meg_transformers.models.forecasting.transformer import Block, Transformer
from meg_transformers.models.hardware import frozen_linear

logger = logging.getLogger(__name__)

_WIDEST_COMPILED_HEAD = 16  # the compiled loop keeps a register for each feature


def new_cache(
    trunk: Transformer, rows: int, capacity: int, reduced: bool = False, compiled: bool = False
) -> KeyValueCache:
    """Allocate the cache that suits the trunk's heads and device, for `rows` sequences.

    `reduced` allows bfloat16 beside a trunk in float32, and `compiled` allows `torch.compile`.
    """
    config, like = trunk.config, trunk.norm.weight
    shape = len(trunk.layers), rows, config.key_value_heads, config.head_size, capacity
    if not like.is_cpu or like.dtype not in (torch.float32, torch.bfloat16):
        return KeyValueCache(shape, like)
    shared = config.key_value_heads < config.num_attention_heads
    if compiled and config.head_size <= _WIDEST_COMPILED_HEAD:
        logger.info("Compiling attention for this long rollout. The first time takes about half a minute.")
        try:
            # With shared heads or narrower registers, arithmetic and not memory sets the pace.
            return CompiledCache(shape, like, config.num_attention_heads, reduced and wide_registers() and not shared)
        except Exception as error:  # compilers fail in many ways, and the result does not depend on one
            cause = (str(error).strip() or type(error).__name__).splitlines()[0]
            warnings.warn(
                f"torch.compile failed ({cause}), so this rollout runs uncompiled and somewhat slower. "
                "Check that a C++ compiler is installed, or pass --no-compile (disable_compile=True).",
                stacklevel=1,
            )
    if shared:
        return (KeyValueCache if trunk.window is None else SharedHeadRing)(shape, like)
    return (ReducedCache if reduced or like.dtype == torch.bfloat16 else KeyValueCache)(shape, like)


class Stepper(nn.Module):
    """Gives what `Transformer` gives at one position, from a cache and a copy of the weights laid out for that.

    All rows are at the same position, so rotary positions turn the projections, once for all layers, and not each
    layer's queries and keys.
    """

    @torch.no_grad()
    def __init__(self, trunk: Transformer, rows: int) -> None:
        super().__init__()
        self.trunk = trunk
        config, layers = trunk.config, cast(Iterable[Block], trunk.layers)
        self.heads = [config.num_attention_heads, config.key_value_heads, config.key_value_heads]
        projections = [torch.cat([x.query_key_value.weight.T, x.query_key_value.bias[None]]) for x in layers]
        # (layers, width + 1, heads, head size), with the bias last
        self.projections = torch.stack(projections).unflatten(-1, (-1, config.head_size))
        if trunk.position_embedding is None:
            self.projections = self.projections.float()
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
            turns = self.trunk.rotations(position, position + 1).repeat(sum(self.heads), 1)
            turns[-self.heads[2] :] = 1  # values have no position
            projections = rotate(projections, turns).to(hidden.dtype)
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
