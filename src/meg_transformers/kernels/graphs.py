"""A transformer's step on an accelerator, compiled into one CUDA graph.

A graph replays the same kernels on the same memory. So the position is a tensor, and every step reads every slot.
"""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from meg_transformers.kernels.cache import KeyValueCache
from meg_transformers.kernels.compiling import compile_by_shape

if TYPE_CHECKING:
    from meg_transformers.models.forecasting.transformer import Transformer


class StaticCache(KeyValueCache):
    """A cache whose shapes and addresses are the same at every position, which it holds as a tensor."""

    def __init__(self, shape: tuple[int, int, int, int, int], like: Tensor) -> None:
        layers, self.capacity = shape[0], shape[-1]
        with torch.inference_mode():  # as in a rollout, or a fork of it would be compiled apart
            # A tensor for each layer, since the compiler would copy a shared one to write into a part of it.
            self.keys, self.values = ([like.new_zeros(shape[1:]) for _ in range(layers)] for _ in range(2))  # type: ignore[assignment]
            self.position = like.new_zeros(1, dtype=torch.long)
        for tensor in (*self.keys, *self.values, self.position):
            torch._dynamo.mark_static_address(tensor, guard=False)

    def attend_at_position(self, layer: int, query: Tensor, key: Tensor, value: Tensor) -> Tensor:
        """Store one position and attend from it. All tensors are `(rows, heads, 1, head size)`."""
        slot = self.position % self.capacity
        keys, values = self.keys[layer].index_copy_(3, slot, key.mT), self.values[layer].index_copy_(3, slot, value.mT)
        unused = torch.arange(self.capacity, device=slot.device) > self.position
        # As sums the products fuse into one kernel. A matrix product would be handed to BLAS, a head at a time.
        grouped = query.unflatten(1, (keys.shape[1], -1)).mT.float() / math.sqrt(query.shape[-1])
        weights = (grouped * keys[:, :, None]).sum(3, keepdim=True).masked_fill(unused, -math.inf).softmax(-1)
        return (weights * values[:, :, None]).sum(-1).reshape(query.shape).to(query.dtype)


class GraphStepper(nn.Module):
    """Gives what `Transformer` gives at one position. Building it compiles the step, and raises if that fails."""

    def __init__(self, trunk: "Transformer", cache: StaticCache) -> None:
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
def _compiled() -> Callable[["Transformer", Tensor, StaticCache], Tensor]:
    return compile_by_shape(_step, mode="reduce-overhead")


def _step(trunk: "Transformer", embeddings: Tensor, cache: StaticCache) -> Tensor:
    hidden, rotation = trunk.place(embeddings[:, None], cache.position)
    for index, layer in enumerate(trunk.layers):
        hidden = layer(hidden, functools.partial(cache.attend_at_position, index), rotation)
    return trunk.norm(hidden)
