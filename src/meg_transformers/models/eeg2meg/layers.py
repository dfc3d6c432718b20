"""The generator's networks: from EEG to a condition, and from a noisy latent to its velocity."""

import torch
import torch.nn.functional as F
from einops import rearrange
from torch import Tensor, nn
from transformers.modeling_layers import GradientCheckpointingLayer

from meg_transformers.kernels import attend
from meg_transformers.models.base import States
from meg_transformers.models.eeg2meg.configuration_eeg2meg import EEG2MEGConfig
from meg_transformers.models.labram.modeling_labram import LaBraMModel
from meg_transformers.models.quantizers import Quantized, VectorQuantizer

_STEP_FREQUENCIES = 16


class _Focus(nn.Module):
    """Residual self-attention along the last axis but one."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.query_key = nn.Linear(size, 2 * size, bias=False)
        self.value = nn.Linear(size, size, bias=False)

    def forward(self, tokens: Tensor) -> Tensor:
        query, key = self.query_key(tokens).chunk(2, dim=-1)
        return tokens + attend(query, key, self.value(tokens))


class EEGConditioner(nn.Module):
    """Turns standardised EEG `(batch, electrodes, time)` into a condition `(batch, hidden_size, time)`.

    Attributes:
        electrode_ids: Each electrode's row in the encoder's position table.
        encoder_scale: What takes each standardised electrode to the encoder's unit.
    """

    electrode_ids: Tensor
    encoder_scale: Tensor

    def __init__(self, config: EEG2MEGConfig) -> None:
        super().__init__()
        electrodes, size = config.num_electrodes, config.token_size
        self.frozen, self.codes_per_token = config.freeze_encoder, config.codes_per_token
        self.encoder = LaBraMModel(config.labram()).requires_grad_(not self.frozen)
        self.electrode_ids = nn.Buffer(torch.ones(electrodes, dtype=torch.long))
        self.encoder_scale = nn.Buffer(torch.ones(electrodes))
        self.project = nn.Linear(self.encoder.config.hidden_size, size)
        self.electrode_embedding = nn.Embedding(electrodes, size)
        self.focus = nn.ModuleList(_Focus(size) for _ in range(2 if config.use_spatial_focus else 0))
        self.quantizer = VectorQuantizer(
            config.codebook_size, size // self.codes_per_token, learn_by_gradient=True, kmeans_iterations=10
        )
        self.to_samples = nn.Linear(size, self.encoder.config.patch_size)
        self.mix = nn.Conv1d(electrodes, config.hidden_size, 1)
        self.waveform = nn.Conv1d(electrodes, config.hidden_size, 9, padding=4) if config.use_waveform else None

    def forward(self, eeg: Tensor) -> tuple[Tensor, Quantized]:
        """Return the condition, and what the quantiser made of the tokens."""
        alone = rearrange(eeg * self.encoder_scale[:, None], "batch electrode time -> (batch electrode) 1 time")
        with torch.set_grad_enabled(torch.is_grad_enabled() and not self.frozen):
            electrodes = self.electrode_ids.repeat(len(eeg))[:, None]
            features = self.encoder(alone, electrodes, return_dict=True).last_hidden_state
        tokens = self.project(features[:, 0].unflatten(0, eeg.shape[:2])) + self.electrode_embedding.weight[:, None]
        # (batch, electrodes, patches, size): the first layer attends over electrodes, the second over patches.
        for layer in self.focus:
            tokens = layer(tokens.transpose(1, 2))
        quantized = self.quantizer(tokens.unflatten(-1, (self.codes_per_token, -1)))
        condition = self.mix(self.to_samples(quantized.vectors.flatten(-2)).flatten(-2))
        return condition if self.waveform is None else condition + self.waveform(eeg), quantized


class _Block(GradientCheckpointingLayer):
    def __init__(self, width: int, dilation: int) -> None:
        super().__init__()
        self.dilated = nn.Conv1d(width, width, 3, padding=dilation, dilation=dilation)
        self.film = nn.Linear(width, 2 * width)
        self.pointwise = nn.Conv1d(width, width, 1)

    def forward(self, hidden: Tensor, step: Tensor) -> Tensor:
        scale, shift = self.film(step)[..., None].chunk(2, dim=1)
        return hidden + self.pointwise(F.silu(torch.addcmul(shift, self.dilated(hidden), 1 + scale)))


class Denoiser(nn.Module):
    """Dilated residual convolutions, with two linear paths around them. All three start at zero.

    Attributes:
        guess: Reads a first estimate of the components off the condition.
    """

    def __init__(self, config: EEG2MEGConfig) -> None:
        super().__init__()
        width, size = config.hidden_size, config.num_latents
        self.embed_step = nn.Sequential(nn.Linear(2 * _STEP_FREQUENCIES, width), nn.SiLU())
        self.input = nn.Conv1d(size, width, 1)
        self.blocks = nn.ModuleList(_Block(width, 2 ** (index % 6)) for index in range(config.num_hidden_layers))
        self.output = nn.Conv1d(width, size, 1)
        self.guess = nn.Conv1d(width, size, 1)
        self.gains = nn.Linear(width, 2 * size)

    def forward(
        self, noisy: Tensor, condition: Tensor, expected: Tensor, noise_level: Tensor, states: States = None
    ) -> Tensor:
        """Return the velocity of `noisy`, `(batch, size, time)`.

        Args:
            noisy: The latent after the forward process.
            condition: From the `EEGConditioner`.
            expected: The latent of `guess(condition)`.
            noise_level: The noise's standard deviation at each example's step, `(batch, 1, 1)`.
            states: If it is a list, it receives the first block's input and each one's output, `(batch, time, width)`.
        """
        angles = noise_level[:, 0].asin() * torch.arange(1, _STEP_FREQUENCIES + 1, device=noisy.device)
        step = self.embed_step(torch.cat([angles.sin(), angles.cos()], dim=-1))
        hidden = self.input(noisy) + condition
        for block in self.blocks:
            if states is not None:
                states.append(hidden.mT)
            hidden = block(hidden, step)
        if states is not None:
            states.append(hidden.mT)
        keep, trust = self.gains(step)[..., None].float().chunk(2, dim=1)
        # Were the latent white noise around `expected`, the best velocity would be -noise_level * expected.
        return self.output(hidden) + noise_level * (keep * noisy - (1 + trust) * expected)
