"""GPT2MEG."""

import copy

import torch
from torch import Tensor, nn
from transformers import initialization as init

from meg_transformers.generation.state import RolloutOptions, RolloutState
from meg_transformers.kernels import batch_size
from meg_transformers.models.base import States
from meg_transformers.models.forecasting.conditioning import ConditionEmbedding, SubjectEmbedding
from meg_transformers.models.forecasting.modeling import Forecaster, WindowState
from meg_transformers.models.forecasting.mulaw import smooth_token_table
from meg_transformers.models.forecasting.stepping import plan_rollout, start_stepping
from meg_transformers.models.forecasting.transformer import Transformer
from meg_transformers.models.gpt2meg.configuration_gpt2meg import GPT2MEGConfig
from meg_transformers.models.gpt2meg.responses import ResponseEmbedding

_TILE_TOKENS = 4096


class GPT2MEGModel(Forecaster):
    """GPT-2 over each channel's tokens, with embeddings of the channel, the stimulus and the subject.

    Channels share all weights and never see one another. Position t holds sample t and its condition, and predicts
    sample t + 1.

    References:
        Csaky, van Es, Parker Jones and Woolrich (2024). Foundational GPT Model for MEG.
    """

    config: GPT2MEGConfig
    compiles = True
    advice_on_responses = (
        "Then train for longer. GPT2MEG learns them far faster with --set response_loss_weight=16, or with the tiny "
        "presets' --set response_length=48."
    )
    supports_gradient_checkpointing = True
    _no_split_modules = ("Block",)

    def __init__(self, config: GPT2MEGConfig) -> None:
        super().__init__(config)
        width = config.hidden_size
        self.conditional = config.use_condition_embedding
        self.token_embedding = nn.Embedding(config.vocab_size, width)
        self.channel_embedding = nn.Embedding(config.num_channels, width) if config.use_channel_embedding else None
        self.condition_embedding = ConditionEmbedding(config.num_conditions, width) if self.conditional else None
        self.subject_embedding = SubjectEmbedding(config.num_subjects, width) if config.num_subjects > 1 else None
        self.response_embedding = None
        if config.response_length and self.conditional and config.use_channel_embedding:
            sizes = config.num_conditions, config.num_channels, config.response_length, config.response_rank
            self.response_embedding = ResponseEmbedding(*sizes, width)
        if config.rotary:
            self.transformer = Transformer(config, None, config.attention_window, config.rope_theta)
        else:
            self.transformer = Transformer(config, config.max_position_embeddings)
            self.max_input_length = config.max_position_embeddings
        self.head = nn.Linear(width, config.vocab_size, bias=False)
        self.post_init()

    def _init_weights(self, module: nn.Module) -> None:
        super()._init_weights(module)
        if module is self:
            self.transformer.scale_residual_branches()
            if self.response_embedding is not None:
                init.normal_(self.response_embedding.topographies.weight, std=0.1)
                init.normal_(self.response_embedding.output.weight, std=0.04)
            if self.config.smooth_token_init:
                for table in (self.token_embedding, self.head):
                    init.copy_(
                        table.weight, 2 * self.config.initializer_range * smooth_token_table(*table.weight.shape)
                    )
            if self.config.local_attention_init and not self.config.rotary:
                taken = self.transformer.look_nearby()
                for other in filter(None, (self.token_embedding, self.channel_embedding)):
                    init.copy_(other.weight, nn.functional.pad(other.weight[:, taken:], (taken, 0)))

    def get_input_embeddings(self) -> nn.Module:
        """Return the token embedding."""
        return self.token_embedding

    def embed(self, ids: Tensor, conditions: Tensor, subjects: Tensor, channels: Tensor) -> Tensor:
        """Sum the embeddings, giving `(batch * channels, time, width)`. `conditions` may begin before `ids`."""
        hidden = self.token_embedding(ids)
        if self.channel_embedding is not None:
            hidden = hidden + self.channel_embedding(channels)[:, :, None]
        if self.condition_embedding is not None:
            hidden = hidden + self.condition_embedding(conditions[:, -ids.shape[-1] :])[:, None]
        if self.response_embedding is not None:
            hidden = hidden + self.response_embedding(conditions, channels, ids.shape[-1])
        if self.subject_embedding is not None:
            hidden = hidden + self.subject_embedding(subjects)[:, None, None]
        return hidden.flatten(0, 1)

    def backbone(
        self, ids: Tensor, conditions: Tensor, subjects: Tensor, channels: Tensor, keep: int, states: States = None
    ) -> Tensor:
        hidden = self.transformer(self.embed(ids, conditions, subjects, channels), keep, states=states)
        if states is not None:
            states[:] = [each.unflatten(0, ids.shape[:2]) for each in (*states, hidden)]
        return hidden.unflatten(0, ids.shape[:2])

    def read_out(self, hidden: Tensor) -> Tensor:
        return self.head(hidden)

    def start_rollout(self, prompt: Tensor, subject_ids: Tensor, options: RolloutOptions) -> RolloutState:
        return _CacheState(self, subject_ids, options)


class _CacheState(WindowState):
    """A key/value cache, with the recent samples from which it can be rebuilt.

    Absolute positions cannot slide: when the table is used up, the latest `context - generate_shift` samples are
    encoded again from position 0. With rotary positions the cache is a ring, and nothing is ever encoded twice.
    """

    def __init__(self, model: GPT2MEGModel, subjects: Tensor, options: RolloutOptions) -> None:
        config = model.config
        self.capacity = config.attention_window
        self.kept = self.capacity - (0 if config.rotary else options.shift(config.generate_shift, self.capacity))
        # Each layer of a sliding window reaches one window further back.
        reach = config.num_hidden_layers * (self.capacity - 1) + 1 + config.response_length
        rows = len(subjects) * config.num_channels
        work = config.num_channels * model.num_parameters(exclude_embeddings=True)
        scores = options.steps * rows * config.num_hidden_layers * config.num_attention_heads * self.capacity
        dtype, compiled = plan_rollout(model.transformer, work, scores, options.precision, options.disable_compile)
        if reduced := dtype is not None:
            model = copy.deepcopy(model).eval().to(dtype)
            for layer in model.transformer.layers:
                layer.tanh_gelu = False  # as in bfloat16 itself: see `Block.gelu_form`
        super().__init__(model, subjects, reach if config.rotary else self.capacity)
        self.cache = None
        if options.use_cache:
            self.cache, self.step = start_stepping(model.transformer, rows, self.capacity, reduced, compiled)
        self.length = 0  # positions since the last encoding from 0

    def feed(self, samples: Tensor, conditions: Tensor) -> None:
        rotary, first = self.model.config.rotary, not self.length
        self.remember(samples, conditions, self.memory)
        self.length = min(samples.shape[-1], self.memory) if first else self.length + 1
        # As in the paper, a cycle draws `generate_shift` samples. A prompt that fits the table is used whole.
        restart = not rotary and self.length > self.capacity - (not first)
        if restart:
            self.length = self.kept
        if first or restart or self.cache is None:
            hidden = self._encode(min(self.length, self.memory))
        else:
            embeddings = self.model.embed(samples, self.conditions[:, -self.length :], self.subjects, self.channels)
            hidden = self.step(embeddings, cache=self.cache, position=self.length - 1)
        if rotary and self.cache is not None:
            self.ids = samples  # the ring never needs them again
        self.next_logits = self.model.head(hidden[:, 0]).unflatten(0, samples.shape[:2])

    def _encode(self, length: int) -> Tensor:
        """Encode the latest samples from position 0, a tile of channels at a time."""
        count = self.channels.shape[1]
        tile = batch_size(self.channels.device, on_cpu=_TILE_TOKENS // length, elsewhere=count)
        results = []
        for item in range(len(self.subjects)):
            conditions, subjects = self.conditions[item : item + 1, -length:], self.subjects[item : item + 1]
            for start in range(0, count, tile):
                stop = min(start + tile, count)
                ids = self.ids[item : item + 1, start:stop, -length:]
                embeddings = self.model.embed(ids, conditions, subjects, self.channels[:, start:stop])
                rows = slice(item * count + start, item * count + stop)
                results.append(self.model.transformer(embeddings, 1, self.cache, rows))
        return torch.cat(results)

    def predict(self, drawn: Tensor) -> Tensor:
        return self.next_logits
