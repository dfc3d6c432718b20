"""GPT-2's pre-norm transformer, with rotary positions, a sliding window and shared key/value heads as options."""

import math
from collections.abc import Callable
from functools import partial
from typing import Literal

import torch
from huggingface_hub.dataclasses import strict
from torch import Tensor, nn
from transformers import initialization as init
from transformers.modeling_layers import GradientCheckpointingLayer

from meg_transformers.errors import InputError
from meg_transformers.kernels import KeyValueCache, causal_attention, layout, rotate
from meg_transformers.models.forecasting.modeling import ForecasterConfig

Attend = Callable[[Tensor, Tensor, Tensor], Tensor]
_TURN = 2**40  # a whole turn in fixed point


@strict
class TransformerConfig(ForecasterConfig):
    """The sizes of the trunk.

    Args:
        hidden_size: The width of embeddings and layers.
        num_hidden_layers: Layers.
        num_attention_heads: Query heads.
        num_key_value_heads: Key/value heads, which the query heads share. By default there are as many.
        hidden_act: `gelu_new`, GPT-2's tanh approximation, or `gelu`, which is exact and quicker on a CPU.
        dropout: On each layer's two outputs.
        initializer_range: The standard deviation of the first weights.
    """

    hidden_size: int = 96
    num_hidden_layers: int = 12
    num_attention_heads: int = 12
    num_key_value_heads: int | None = None
    hidden_act: Literal["gelu_new", "gelu"] = "gelu_new"
    dropout: float | int = 0.0
    initializer_range: float = 0.02

    @property
    def key_value_heads(self) -> int:
        """The number of key/value heads."""
        return self.num_key_value_heads or self.num_attention_heads

    @property
    def head_size(self) -> int:
        """The width of one head."""
        return self.hidden_size // self.num_attention_heads

    def validate_trunk(self) -> None:
        """Refuse sizes that do not divide."""
        self.require_positive("hidden_size", "num_hidden_layers", "num_attention_heads", "key_value_heads")
        if self.hidden_size % self.num_attention_heads or self.num_attention_heads % self.key_value_heads:
            raise InputError(
                f"hidden_size ({self.hidden_size}) must be a multiple of num_attention_heads "
                f"({self.num_attention_heads}), and that of num_key_value_heads ({self.key_value_heads})."
            )
        if not 0 <= self.dropout < 1:
            raise InputError(f"dropout must be at least 0 and below 1, got {self.dropout}.")


class Block(GradientCheckpointingLayer):
    """Attention, then a feed-forward layer four times as wide."""

    def __init__(self, config: TransformerConfig) -> None:
        super().__init__()
        width = config.hidden_size
        self.head_size = config.head_size
        self.heads = [config.num_attention_heads, config.key_value_heads, config.key_value_heads]
        self.attention_norm = nn.LayerNorm(width)
        self.query_key_value = nn.Linear(width, sum(self.heads) * self.head_size)
        self.attention_output = nn.Linear(width, width)
        self.mlp_norm = nn.LayerNorm(width)
        self.mlp_input = nn.Linear(width, 4 * width)
        self.tanh_gelu = config.hidden_act == "gelu_new"
        self.mlp_output = nn.Linear(4 * width, width)
        self.dropout = nn.Dropout(config.dropout)

    def gelu_form(self, dtype: torch.dtype) -> str:
        """Choose GELU's approximation. bfloat16 barely resolves the 0.0005 between the two, so it gets the quicker."""
        return "tanh" if self.tanh_gelu and dtype != torch.bfloat16 else "none"

    def forward(self, hidden: Tensor, attend: Attend, rotation: Tensor | None, keep: int = 0) -> Tensor:
        """Map `(rows, time, width)` to the same, or to its last `keep` positions."""
        projected = self.query_key_value(self.attention_norm(hidden))
        heads = projected.unflatten(-1, (-1, self.head_size)).transpose(1, 2)
        placed, value = heads.split([sum(self.heads[:2]), self.heads[2]], dim=1)
        query, key = (placed if rotation is None else rotate(placed, rotation)).split(self.heads[:2], dim=1)
        if keep:
            hidden, query = hidden[:, -keep:], query[:, :, -keep:]
        attended = attend(query, key, value).transpose(1, 2).flatten(2)
        hidden = hidden + self.dropout(self.attention_output(attended))
        wide = self.mlp_input(self.mlp_norm(hidden))
        return hidden + self.dropout(self.mlp_output(nn.functional.gelu(wide, approximate=self.gelu_form(wide.dtype))))


class Transformer(nn.Module):
    """The trunk.

    Args:
        config: Its sizes.
        positions: The length of the learned position table, or `None` for rotary positions.
        window: How many positions, itself included, a position attends to. `None` for all before it.
        rope_theta: The base of the rotary frequencies.
    """

    def __init__(
        self, config: TransformerConfig, positions: int | None, window: int | None = None, rope_theta: float = 0
    ) -> None:
        super().__init__()
        self.config, self.window, self.rope_theta = config, window, rope_theta
        self.position_embedding = None if positions is None else nn.Embedding(positions, config.hidden_size)
        self.layers = nn.ModuleList(Block(config) for _ in range(config.num_hidden_layers))
        self.norm = nn.LayerNorm(config.hidden_size)
        self.original_layout = layout(self)

    def scale_residual_branches(self) -> None:
        """Start the layers' outputs small, as GPT-2 does, so that depth does not inflate the residual stream."""
        std = self.config.initializer_range / math.sqrt(2 * len(self.layers))
        for name, weight in self.named_parameters():
            if name.endswith("_output.weight"):
                init.normal_(weight, std=std)

    def look_nearby(self) -> int:
        """Start attention on nearby positions, and give how many leading features now describe the position alone.

        A third of the position table becomes sinusoids, and every layer's queries and keys share a projection of them.
        """
        assert self.position_embedding is not None
        table = self.position_embedding.weight
        length, width = table.shape
        speeds = torch.logspace(math.log10(1.6), math.log10(0.04), width // 6, device=table.device)
        angles = torch.arange(length, device=table.device)[:, None] * speeds
        waves = torch.cat([angles.sin(), angles.cos()], dim=1)
        used = waves.shape[1]
        init.copy_(table, 0.1 * nn.functional.pad(waves, (0, width - used)))
        for name, weight in self.named_parameters():
            if name.endswith("query_key_value.weight"):
                shared = 0.2 * torch.randn(self.config.key_value_heads, self.config.head_size, used).to(weight)
                group = self.config.num_attention_heads // len(shared)
                rows = torch.cat([shared.repeat_interleave(group, 0), shared, 0 * shared]).flatten(0, 1)
                init.copy_(weight, weight + nn.functional.pad(rows, (0, width - used)))
        return used

    def rotations(self, positions: Tensor) -> Tensor:
        """Return the cosines and sines `(time, head size / 2, 2)` of whole positions `(time,)`."""
        # Angles in float32 would lose their precision within minutes of a rollout, and MPS has no float64.
        shares = torch.arange(0, self.config.head_size, 2, device=positions.device) / self.config.head_size
        speeds = (self.rope_theta**-shares * (_TURN / math.tau)).long()
        angles = (positions[:, None] * speeds & _TURN - 1) * (math.tau / _TURN)
        return torch.stack([angles.cos(), angles.sin()], -1)

    def place(self, embeddings: Tensor, positions: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return embeddings `(rows, time, width)` with their learned positions, or beside their `rotations`."""
        if self.position_embedding is None:
            return embeddings, self.rotations(positions)
        return embeddings + self.position_embedding(positions), None

    def forward(
        self,
        embeddings: Tensor,
        keep: int = 0,
        cache: KeyValueCache | None = None,
        rows: slice = slice(None),
        position: int = 0,
        states: list[Tensor] | None = None,
    ) -> Tensor:
        """Encode `(rows, time, width)`, giving the last `keep` positions, or all if it is 0.

        With a `cache`, the keys and values are stored in its `rows`. From a `position` above 0, one step is encoded
        after all that the cache holds. `states` receives each layer's input.
        """

        def attend(layer: int, query: Tensor, key: Tensor, value: Tensor) -> Tensor:
            if cache is not None and position:
                return cache.attend(layer, torch.cat([query, key, value], 1)[:, :, 0], position).view(query.shape)
            if cache is not None:
                cache.fill(layer, rows, key, value)
            return causal_attention(query, key, value, self.window)

        positions = torch.arange(position, position + embeddings.shape[1], device=embeddings.device)
        hidden, rotation = self.place(embeddings, positions)
        for index, layer in enumerate(self.layers):
            if states is not None:
                states.append(hidden)
            hidden = layer(hidden, partial(attend, index), rotation, keep if index == len(self.layers) - 1 else 0)
        return self.norm(hidden)
