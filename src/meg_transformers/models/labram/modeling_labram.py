"""LaBraM's encoder. Its tensors have the authors' names."""

from collections.abc import Mapping
from typing import Any

import torch
import torch.nn.functional as F
from einops import rearrange
from torch import Tensor, nn
from transformers import initialization as init
from transformers.modeling_layers import GradientCheckpointingLayer
from transformers.modeling_outputs import BaseModelOutput
from transformers.utils import can_return_tuple

from meg_transformers.errors import InputError
from meg_transformers.kernels import attend
from meg_transformers.models.base import MEGPreTrainedModel
from meg_transformers.models.batches import mirrored
from meg_transformers.models.labram.configuration_labram import NUM_FILTERS, LaBraMConfig
from meg_transformers.models.labram.electrodes import ELECTRODES
from meg_transformers.models.shapes import check_range, check_shape

_LAYER_NORM_EPS = 1e-6


class _PatchEmbedding(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.conv1 = nn.Conv2d(1, NUM_FILTERS, (1, 15), stride=(1, NUM_FILTERS), padding=(0, 7))
        self.conv2, self.conv3 = (nn.Conv2d(NUM_FILTERS, NUM_FILTERS, (1, 3), padding=(0, 1)) for _ in range(2))
        self.norm1, self.norm2, self.norm3 = (nn.GroupNorm(4, NUM_FILTERS) for _ in range(3))

    def forward(self, patches: Tensor) -> Tensor:
        hidden = patches[:, None]
        for conv, norm in ((self.conv1, self.norm1), (self.conv2, self.norm2), (self.conv3, self.norm3)):
            hidden = F.gelu(norm(conv(hidden)))
        return rearrange(hidden, "batch filter patch step -> batch patch (step filter)")


class _Attention(nn.Module):
    def __init__(self, config: LaBraMConfig) -> None:
        super().__init__()
        width, self.heads = config.hidden_size, config.num_attention_heads
        self.qkv = nn.Linear(width, 3 * width, bias=False)
        self.q_norm, self.k_norm = (nn.LayerNorm(width // self.heads, _LAYER_NORM_EPS) for _ in range(2))
        self.proj = nn.Linear(width, width)

    def forward(self, hidden: Tensor) -> Tensor:
        query, key, value = rearrange(self.qkv(hidden), "b n (part h d) -> part b h n d", part=3, h=self.heads)
        return self.proj(rearrange(attend(self.q_norm(query), self.k_norm(key), value), "b h n d -> b n (h d)"))


class _Block(GradientCheckpointingLayer):
    def __init__(self, config: LaBraMConfig) -> None:
        super().__init__()
        width, inner = config.hidden_size, config.intermediate_size
        self.norm1, self.norm2 = (nn.LayerNorm(width, _LAYER_NORM_EPS) for _ in range(2))
        self.attn = _Attention(config)
        self.mlp = nn.ModuleDict({"fc1": nn.Linear(width, inner), "fc2": nn.Linear(inner, width)})
        self.gamma_1, self.gamma_2 = (nn.Parameter(torch.empty(width)) for _ in range(2))

    def forward(self, hidden: Tensor) -> Tensor:
        hidden = hidden + self.gamma_1 * self.attn(self.norm1(hidden))
        return hidden + self.gamma_2 * self.mlp["fc2"](F.gelu(self.mlp["fc1"](self.norm2(hidden))))


class LaBraMModel(MEGPreTrainedModel):
    """Turns each second of each electrode into a vector, in the light of all the others.

    References:
        Jiang, Zhao and Lu (2024). Large Brain Model for Learning Generic Representations with Tremendous EEG Data
        in BCI.
    """

    config: LaBraMConfig
    base_model_prefix = "labram"
    main_input_name = "input_values"
    supports_gradient_checkpointing = True

    def __init__(self, config: LaBraMConfig) -> None:
        super().__init__(config)
        width = config.hidden_size
        self.patch_embed = _PatchEmbedding()
        self.cls_token = nn.Parameter(torch.empty(1, 1, width))
        self.pos_embed = nn.Parameter(torch.empty(1, len(ELECTRODES) + 1, width))
        self.time_embed = nn.Parameter(torch.empty(1, config.max_patches, width))
        self.blocks = nn.ModuleList(_Block(config) for _ in range(config.num_hidden_layers))
        self.norm = nn.LayerNorm(width, _LAYER_NORM_EPS)
        self.post_init()

    @torch.no_grad()
    def _init_weights(self, module: nn.Module) -> None:
        super()._init_weights(module)
        if isinstance(module, nn.Conv2d):
            init.normal_(module.weight, std=module.weight[0].numel() ** -0.5)
        elif isinstance(module, _Block):
            init.constant_(module.gamma_1, 0.1)
            init.constant_(module.gamma_2, 0.1)
        elif module is self:
            for table in (self.cls_token, self.pos_embed, self.time_embed):
                init.normal_(table, std=0.02)

    @can_return_tuple
    def forward(
        self, input_values: Tensor, electrode_ids: Tensor, output_hidden_states: bool | None = None, **kwargs: Any
    ) -> BaseModelOutput:
        """Encode all electrodes of each example together. Padding would change the result, so there is no mask.

        Args:
            input_values: EEG at 200 Hz in units of 100 µV, `(batch, electrodes, time)`. Time is a whole number of
                patches, from 1 to `max_patches`.
            electrode_ids: From 1 to 128, `(batch, electrodes)`, as the feature extractor gives them.
            output_hidden_states: Whether to give `hidden_states`. By default the config says.
            **kwargs: Ignored.

        Returns:
            `last_hidden_state`, a vector for each patch: `(batch, electrodes, patches, hidden_size)`. Each of
            `hidden_states` has that shape: the embeddings, and each block's output, of which the last is normalised.
        """
        electrode_ids = self._check(input_values, electrode_ids)
        batch, electrodes, _ = input_values.shape
        hidden = self.patch_embed(input_values.to(self.dtype).reshape(batch, -1, self.config.patch_size))
        hidden = hidden.unflatten(1, (electrodes, -1))
        places = F.embedding(electrode_ids, self.pos_embed[0])
        hidden = hidden + places[:, :, None] + self.time_embed[0, : hidden.shape[2]]
        first = (self.cls_token + self.pos_embed[:, :1]).expand(batch, -1, -1)
        hidden = torch.cat([first, hidden.flatten(1, 2)], dim=1)
        states = self.collect_states(output_hidden_states)
        for block in self.blocks:
            if states is not None:
                states.append(hidden[:, 1:].unflatten(1, (electrodes, -1)))
            hidden = block(hidden)
        last = self.norm(hidden[:, 1:]).unflatten(1, (electrodes, -1))
        return BaseModelOutput(last_hidden_state=last, hidden_states=None if states is None else (*states, last))

    def window_states(self, inputs: Mapping[str, Tensor]) -> list[Tensor]:
        """Mirror a last part of a patch to a whole one."""
        values = mirrored(inputs["input_values"], 0, -inputs["input_values"].shape[-1] % self.config.patch_size)
        return super().window_states({**inputs, "input_values": values})

    def _check(self, values: Tensor, ids: Tensor) -> Tensor:
        size, most = self.config.patch_size, self.config.max_patches
        if values.ndim != 3 or values.shape[2] % size or not 1 <= values.shape[2] // size <= most:
            raise InputError(
                f"input_values needs shape (batch, electrodes, time), with 1 to {most} whole patches of {size} "
                f"samples; got {tuple(values.shape)}. The feature extractor cuts a recording to fit."
            )
        check_shape("electrode_ids", ids, *values.shape[:2])
        return check_range("electrode_ids", ids.long(), 1, len(ELECTRODES) + 1)
