"""The transformer's arithmetic for one new position, where the number of calls counts as much as their size."""

import functools
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, cast

import torch
from torch import Tensor, nn

from meg_transformers.kernels.attention import rotate
from meg_transformers.kernels.cache import KeyValueCache
from meg_transformers.kernels.hardware import fast_bfloat16, onednn_features

if TYPE_CHECKING:
    from meg_transformers.models.forecasting.transformer import Block, Transformer

_WORTH_PACKING = 2e6  # multiplications; below it, oneDNN's cost for each call outweighs its speed


class Stepper(nn.Module):
    """Gives what `Transformer` gives at one position, from a cache and a copy of the weights laid out for that.

    All rows are at the same position, so rotary positions turn the projections, once for all layers, and not each
    layer's queries and keys.
    """

    @torch.no_grad()
    def __init__(self, trunk: "Transformer", rows: int) -> None:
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
                _frozen_linear(layer.attention_output, rows),
                _norm(layer.mlp_norm),
                _frozen_linear(layer.mlp_input, rows, gelu=layer.gelu_form(layer.mlp_input.weight.dtype)),
                _frozen_linear(layer.mlp_output, rows),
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


def _frozen_linear(layer: nn.Linear, rows: int, gelu: str | None = None) -> Callable[[Tensor], Tensor]:
    """Give a quick function for a layer whose weights no longer change, on inputs `(rows, features)`.

    With `gelu`, `"none"` or `"tanh"`, GELU with that approximation follows. With AVX-512, which the BLAS leaves
    unused on some CPUs, large products go to oneDNN with the weights packed once. Elsewhere they are plain `addmm`.
    """
    weight, bias = layer.weight.detach(), layer.bias.detach()
    supported = weight.dtype == torch.float32 or (weight.dtype == torch.bfloat16 and fast_bfloat16(weight.device))
    available = onednn_features(weight.device).get("avx512_f") and hasattr(torch.ops.mkldnn, "_linear_pointwise")
    if supported and available and rows * weight.numel() > _WORTH_PACKING:
        packed = torch.ops.mkldnn._reorder_linear_weight(weight, rows)
        linear, after = torch.ops.mkldnn._linear_pointwise.default, "gelu" if gelu else "none"
        return lambda inputs: linear(inputs, packed, bias, after, [], gelu or "")
    transposed = weight.T.contiguous()
    if gelu:
        return lambda inputs: nn.functional.gelu(torch.addmm(bias, inputs, transposed), approximate=gelu)
    return lambda inputs: torch.addmm(bias, inputs, transposed)


def _norm(layer: nn.LayerNorm) -> Callable[[Tensor], Tensor]:
    return functools.partial(
        torch.layer_norm, normalized_shape=layer.normalized_shape, weight=layer.weight, bias=layer.bias, eps=layer.eps
    )
