"""MEG-XL's embeddings and its criss-cross layer."""

import math

import torch
import torch.nn.functional as F
from einops import rearrange
from torch import Tensor, nn

from meg_transformers.kernels import in_tiles, masked_attention, rotate, tile_size
from meg_transformers.models.megxl.configuration_megxl import MEGXLConfig


class FourierEmbedding(nn.Module):
    """Random, frozen sines and cosines of a 3-vector, projected to `size`."""

    def __init__(self, fourier_size: int, size: int, std: float) -> None:
        super().__init__()
        self.std = std
        self.frequencies = nn.Buffer(torch.empty(3, fourier_size // 2))
        self.projector = nn.Linear(fourier_size, size)

    def forward(self, vectors: Tensor) -> Tensor:
        # The angles reach tens of radians, where half precision is too coarse.
        with torch.autocast(vectors.device.type, enabled=False):
            angles = 2 * math.pi * vectors.float() @ self.frequencies.float()
        return self.projector(torch.cat([angles.sin(), angles.cos()], dim=-1).to(self.frequencies.dtype))


class SensorEmbedding(nn.Module):
    """Describe each sensor by its position, orientation and type, as `(batch, channels, size)`."""

    def __init__(self, fourier_size: int, size: int, kinds: int) -> None:
        super().__init__()
        self.position = FourierEmbedding(fourier_size, size, std=1.8)
        self.orientation = FourierEmbedding(fourier_size, size, std=1.0)
        self.kind = nn.Embedding(kinds, size)

    def forward(self, positions: Tensor, orientations: Tensor, types: Tensor) -> Tensor:
        return (
            self.kind(types.long().clamp(0, self.kind.num_embeddings - 1))
            + self.position(positions)
            + self.orientation(orientations)
        )


class TokenEmbedding(nn.Module):
    """Embed a token by its frozen codewords, or as the mask token."""

    def __init__(self, config: MEGXLConfig) -> None:
        super().__init__()
        codec = config.codec_config
        self.codebooks = nn.Buffer(torch.empty(codec.num_quantizers, codec.codebook_size, codec.codebook_dim))
        self.projector = nn.Linear(codec.num_quantizers * codec.codebook_dim, config.hidden_size)
        self.mask_token = nn.Parameter(torch.empty(config.hidden_size))

    def forward(self, codes: Tensor, masked: Tensor) -> Tensor:
        levels, size, _ = self.codebooks.shape
        codewords = F.embedding(codes + size * torch.arange(levels, device=codes.device), self.codebooks.flatten(0, 1))
        return torch.where(masked[..., None], self.mask_token, self.projector(codewords.flatten(-2)))


class Attention(nn.Module):
    """Self-attention within each `(length, width)` sequence of a batch."""

    def __init__(self, config: MEGXLConfig, rotary: bool) -> None:
        super().__init__()
        self.rotary = rotary
        self.num_heads = config.num_attention_heads // 2
        self.dropout = config.attention_dropout
        self.qkv = nn.Linear(config.hidden_size // 2, 3 * config.hidden_size // 2)
        self.proj = nn.Linear(config.hidden_size // 2, config.hidden_size // 2)

    def _speeds(self) -> Tensor:
        """Return the radians that each pair of features turns from one token to the next."""
        pairs = self.proj.in_features // 2
        return 10000.0 ** (-torch.arange(pairs, device=self.qkv.bias.device) / pairs)

    def look_at(self, offset: int) -> None:
        """Set the biases so that rotated queries and keys line up at the token `offset` steps away."""
        speeds = self._speeds()
        size = 5.0 * (speeds > 0.05)  # slower pairs cannot tell neighbours apart
        query, key = (
            (size[:, None] * torch.stack([a.cos(), a.sin()], -1)).flatten() for a in (speeds * offset, 0 * speeds)
        )
        self.qkv.bias[: 2 * len(key)] = torch.cat([query, key])

    def heads(self, states: Tensor) -> list[Tensor]:
        """Queries, keys and values, each `(batch, heads, length, head_size)`."""
        query, key, value = self.qkv(states).chunk(3, dim=-1)
        if self.rotary:
            # The rotation spans all heads, as in the published weights: head 0 turns fastest.
            angles = torch.arange(states.shape[1], device=states.device)[:, None] * self._speeds()
            turns = torch.stack([angles.cos(), angles.sin()], -1)
            query, key = rotate(query, turns), rotate(key, turns)
        return [rearrange(part, "b n (h d) -> b h n d", h=self.num_heads) for part in (query, key, value)]

    def weights(self, states: Tensor) -> Tensor:
        """Return the attention weights, `(batch, heads, length, length)`, without dropout or masking."""
        query, key, _ = self.heads(states)
        return (query @ key.mT / math.sqrt(query.shape[-1])).float().softmax(-1)

    def forward(self, states: Tensor, key_mask: Tensor | None = None) -> Tensor:
        query, key, value = self.heads(states)
        allowed = None if key_mask is None else key_mask[:, None, None]
        attended = masked_attention(query, key, value, allowed, self.dropout if self.training else 0.0)
        return self.proj(rearrange(attended, "b h n d -> b n (h d)"))


class CrissCrossLayer(nn.Module):
    """Half of the features attend over sensors and half over time; a feed-forward block follows.

    Spatial attention treats each time step alone, and all the rest treats each channel alone. So the layer is two
    passes over tiles, and needs to keep only its input and the spatial result for the backward pass.
    """

    def __init__(self, config: MEGXLConfig) -> None:
        super().__init__()
        self.config = config
        self.gradient_checkpointing = False
        self.pre_attn_norm = nn.RMSNorm(config.hidden_size, eps=1e-6)
        self.time_attn = Attention(config, rotary=True)
        self.spatial_attn = Attention(config, rotary=False)
        self.pre_ff_norm = nn.RMSNorm(config.hidden_size, eps=1e-6)
        self.feed_forward = nn.Sequential(
            nn.Linear(config.hidden_size, config.intermediate_size),
            nn.SELU(),
            nn.Linear(config.intermediate_size, config.hidden_size),
            nn.Dropout(config.hidden_dropout),
        )

    def forward(self, states: Tensor, channel_mask: Tensor | None) -> Tensor:
        batch, channels, tokens, _ = states.shape
        tile = tile_size(states.device, self.config.tile_tokens or batch * channels * tokens)
        spatial = in_tiles(
            lambda part: self._across_sensors(part, channel_mask),
            self,
            states,
            dim=2,
            size=max(1, tile // (batch * channels)),
            recompute=self.gradient_checkpointing,
        )
        rows = in_tiles(
            self._along_time,
            self,
            states.flatten(0, 1),
            spatial.flatten(0, 1),
            dim=0,
            size=max(1, tile // tokens),
            recompute=self.gradient_checkpointing,
        )
        return rows.view_as(states)

    def _across_sensors(self, states: Tensor, channel_mask: Tensor | None) -> Tensor:
        half = self.pre_attn_norm(states).chunk(2, dim=-1)[1]
        key_mask = None if channel_mask is None else channel_mask.repeat_interleave(states.shape[2], dim=0)
        attended = self.spatial_attn(rearrange(half, "b c n d -> (b n) c d"), key_mask)
        return rearrange(attended, "(b n) c d -> b c n d", b=len(states))

    def _along_time(self, states: Tensor, spatial: Tensor) -> Tensor:
        temporal = self.time_attn(self.pre_attn_norm(states).chunk(2, dim=-1)[0].contiguous())
        # Each result goes to the half that the other one read.
        states = states + torch.cat([spatial, temporal], dim=-1)
        return states + self.feed_forward(self.pre_ff_norm(states))
