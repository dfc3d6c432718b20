"""GPT2MEG."""

import math
from collections.abc import Iterable
from typing import Any

from torch import Tensor, nn
from transformers import initialization as init

from meg_transformers.generation.state import RolloutOptions, RolloutState
from meg_transformers.models.forecasting.conditioning import ConditionEmbedding, SubjectEmbedding
from meg_transformers.models.forecasting.modeling import Forecaster
from meg_transformers.models.forecasting.mulaw import smooth_token_table
from meg_transformers.models.forecasting.transformer import Transformer
from meg_transformers.models.gpt2meg.configuration_gpt2meg import GPT2MEGConfig
from meg_transformers.models.gpt2meg.generation_gpt2meg import GPT2MEGState
from meg_transformers.models.gpt2meg.responses import ResponseEmbedding


class GPT2MEGModel(Forecaster):
    """GPT-2 over each channel's tokens, with embeddings of the channel, the stimulus and the subject.

    Channels share all weights and never see one another. Position t holds sample t and its condition, and predicts
    sample t + 1.
    """

    config: GPT2MEGConfig
    config_class = GPT2MEGConfig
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

    def start_from_data(self, extractor: Any, stretches: Iterable[Any]) -> None:
        """Start the response embedding, if there is one, from the training data's averages."""
        if self.response_embedding is not None:
            pieces = ((extractor.detokenize(each.input_ids), each.condition_ids, each.good) for each in stretches)
            self.response_embedding.start_from_averages(pieces)

    def get_input_embeddings(self) -> nn.Module:
        """Give the token embedding."""
        return self.token_embedding

    @property
    def max_input_length(self) -> float:
        """The most samples that one forward pass takes."""
        return math.inf if self.config.rotary else self.config.max_position_embeddings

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

    def position_logits(self, ids: Tensor, conditions: Tensor, subjects: Tensor, channels: Tensor, keep: int) -> Tensor:
        """Give the logits at the last `keep` positions, or at all if it is 0."""
        hidden = self.transformer(self.embed(ids, conditions, subjects, channels), keep)
        return self.head(hidden).unflatten(0, ids.shape[:2])

    def start_rollout(self, prompt: Tensor, subject_ids: Tensor, options: RolloutOptions) -> RolloutState:
        """Give an empty key/value cache."""
        return GPT2MEGState(self, subject_ids, options)
