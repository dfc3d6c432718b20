"""WavenetFullChannel and WavenetFullChannelMix.

Features come last, so each convolution is a linear layer: a dilated one of kernel 2 reads two time steps side by side.
"""

from collections import deque

import torch
from torch import Tensor, nn
from transformers import initialization as init
from transformers.modeling_layers import GradientCheckpointingLayer

from meg_transformers.errors import InputError
from meg_transformers.generation.state import RolloutOptions, RolloutState
from meg_transformers.kernels import mix_rows
from meg_transformers.models.base import States
from meg_transformers.models.forecasting.conditioning import ConditionEmbedding, SubjectEmbedding
from meg_transformers.models.forecasting.modeling import Forecaster, WindowState
from meg_transformers.models.forecasting.mulaw import smooth_token_table
from meg_transformers.models.wavenet.configuration_wavenet import WaveNetConfig

Queues = list[deque[Tensor]] | None


class GatedLayer(GradientCheckpointingLayer):
    """One gated layer. The entry layer, with `dilation` 0, has kernel 1 and biases."""

    def __init__(self, config: WaveNetConfig, dilation: int) -> None:
        super().__init__()
        width, size, entry = config.hidden_size, config.condition_size, dilation == 0
        self.dilation = dilation
        self.convolution = nn.Linear(config.embedding_size if entry else 2 * width, 2 * width, bias=entry)
        self.condition = nn.Linear(size, 2 * width, bias=entry) if config.use_condition_embedding else None
        # The same as widening the condition by the subject embedding, but it can be added in fine-tuning.
        self.subject = nn.Linear(size, 2 * width, bias=False) if config.num_subjects > 1 else None
        self.input = nn.Linear(config.embedding_size, width) if entry else nn.Identity()
        self.residual = nn.Linear(width, width, bias=entry)
        self.skip = nn.Linear(width, config.skip_size, bias=entry)

    def forward(
        self, earlier: Tensor, hidden: Tensor, condition: Tensor | None, subject: Tensor | None, keep: int = 1
    ) -> tuple[Tensor, Tensor]:
        """Return the next stream and its last `keep` skips, from `(batch, channels, time, width)` now and earlier."""
        activation = self.convolution(torch.cat([earlier, hidden], -1) if self.dilation else hidden)
        if self.condition is not None and condition is not None:
            activation = activation + self.condition(condition[:, None, -hidden.shape[2] :])
        if self.subject is not None:
            activation = activation + self.subject(subject)[:, None, None]
        signal, gate = activation.chunk(2, dim=-1)
        gated = signal.contiguous().tanh() * gate.contiguous().sigmoid()
        return self.input(hidden) + self.residual(gated), self.skip(gated[:, :, -keep:])


class WaveNetModel(Forecaster):
    """Gated dilated convolutions on each channel's tokens.

    Nothing is padded: for T samples the logits cover the last `T - receptive_field + 1` positions.

    References:
        Csaky, van Es, Parker Jones and Woolrich (2024). Foundational GPT Model for MEG.
        van den Oord et al. (2016). WaveNet: A Generative Model for Raw Audio.
    """

    config: WaveNetConfig
    supports_gradient_checkpointing = True
    _no_split_modules = ("GatedLayer",)

    def __init__(self, config: WaveNetConfig) -> None:
        super().__init__(config)
        self.conditional, self.mixes_channels = config.use_condition_embedding, config.mix_channels
        shared, size, channels = config.share_token_embedding, config.condition_size, config.num_channels
        self.token_embedding = nn.Embedding((1 if shared else channels) * config.vocab_size, config.embedding_size)
        self.channel_embedding = nn.Embedding(channels, config.embedding_size) if shared else None
        self.condition_embedding = ConditionEmbedding(config.num_conditions, size) if self.conditional else None
        self.subject_embedding = SubjectEmbedding(config.num_subjects, size) if config.num_subjects > 1 else None
        self.layers = nn.ModuleList(GatedLayer(config, dilation) for dilation in (0, *config.dilations))
        self.channel_mix = nn.Linear(channels, channels, bias=False) if config.mix_channels else None
        self.head = nn.Sequential(
            nn.LeakyReLU(),
            nn.Linear(config.skip_size, config.head_size),
            nn.LeakyReLU(),
            nn.Linear(config.head_size, config.vocab_size),
        )
        self.post_init()

    def _init_weights(self, module: nn.Module) -> None:
        if module is self:
            super()._init_weights(module)
            if self.channel_embedding is not None:
                init.copy_(self.token_embedding.weight, smooth_token_table(*self.token_embedding.weight.shape))
                init.normal_(self.channel_embedding.weight, std=0.02)
            if self.channel_mix is not None:
                # A random mix would hide each channel's own past, which is by far its best predictor.
                init.copy_(self.channel_mix.weight, torch.eye(self.config.num_channels))
        elif isinstance(module, nn.Linear):
            init.xavier_uniform_(module.weight)
            if module.bias is not None:
                init.normal_(module.bias, 0.001, 0.01)
        elif isinstance(module, nn.Embedding):
            init.normal_(module.weight)

    def get_input_embeddings(self) -> nn.Module:
        """Return the token embedding."""
        return self.token_embedding

    def backbone(
        self,
        ids: Tensor,
        conditions: Tensor,
        subjects: Tensor,
        channels: Tensor,
        keep: int,
        states: States = None,
        queues: Queues = None,
    ) -> Tensor:
        """Return the sum of the layers' skips.

        Empty `queues` are filled, and full ones stand in for earlier samples.
        """
        field, stepping = self.config.receptive_field, bool(queues)
        if ids.shape[-1] < field and not stepping:
            raise InputError(f"This WaveNet needs at least {field} samples, its receptive field, got {ids.shape[-1]}.")
        keep = 1 if stepping else min(keep or ids.shape[-1], ids.shape[-1] - field + 1)
        ids = ids[..., 1 - field - keep :]
        if self.channel_embedding is None:
            hidden = self.token_embedding(ids + self.config.vocab_size * channels[..., None])
        else:
            hidden = self.token_embedding(ids) + self.channel_embedding(channels)[:, :, None]
        condition = None if self.condition_embedding is None else self.condition_embedding(conditions)
        subject = None if self.subject_embedding is None else self.subject_embedding(subjects)
        skips = hidden.new_zeros(())
        for index, (layer, lag) in enumerate(zip(self.layers, (0, *self.config.dilations), strict=True)):
            if states is not None:
                states.append(hidden[:, :, -keep:])
            if queues and stepping:
                earlier = queues[index][0] if lag else hidden
                queues[index].append(hidden)
            else:
                if queues is not None:
                    queues.append(deque(hidden[:, :, hidden.shape[2] - lag :].clone().split(1, dim=2), maxlen=lag))
                earlier, hidden = hidden[:, :, : hidden.shape[2] - lag], hidden[:, :, lag:]
            hidden, skip = layer(earlier, hidden, condition, subject, keep)
            skips = skips + skip
        if self.channel_mix is not None:
            skips = mix_rows(self.channel_mix, skips.flatten(2)).reshape(skips.shape)
        if states is not None:
            states.append(skips)
        return skips

    def read_out(self, hidden: Tensor) -> Tensor:
        return self.head(hidden)

    def start_rollout(self, prompt: Tensor, subject_ids: Tensor, options: RolloutOptions) -> RolloutState:
        return _QueueState(self, subject_ids, options.use_cache)


class _QueueState(WindowState):
    """Each layer keeps its inputs of the last `dilation` steps, so that a step computes one position a layer."""

    model: WaveNetModel

    def __init__(self, model: WaveNetModel, subjects: Tensor, use_cache: bool) -> None:
        super().__init__(model, subjects, model.config.receptive_field)
        self.queues: Queues = [] if use_cache else None

    def feed(self, samples: Tensor, conditions: Tensor) -> None:
        self.remember(samples, conditions, 1 if self.queues else self.memory)

    def predict(self, drawn: Tensor) -> Tensor:
        hidden = self.model.backbone(self.ids, self.conditions, self.subjects, self.channels, 1, None, self.queues)
        return self.model.read_out(hidden)[:, :, 0]
