"""GPT2MEG's config."""

from typing import Literal

from huggingface_hub.dataclasses import strict

from meg_transformers.errors import InputError
from meg_transformers.models.forecasting.transformer import TransformerConfig


@strict
class GPT2MEGConfig(TransformerConfig):
    """GPT2MEG's settings. The defaults are the paper's single-subject model.

    `num_channels`, `num_conditions`, `num_subjects` and `vocab_size` follow from the data. `hidden_size`,
    `num_hidden_layers`, `num_attention_heads` and `num_key_value_heads` size the trunk.

    Args:
        max_position_embeddings: The context in samples.
        position_embedding_type: `absolute`, the paper's learned table, or `rotary`, which never needs re-encoding.
        sliding_window: With rotary positions, how many samples each layer attends to. By default the context.
        rope_theta: The base of the rotary frequencies.
        loss_window: How many samples at a window's end are scored. By default half the context.
        generate_shift: With absolute positions, the steps between re-encodings in a rollout. The context then varies
            from `max_position_embeddings - generate_shift` upwards. By default half the context; the paper took 10.
        use_channel_embedding: False for the paper's ablation.
        use_condition_embedding: Likewise.
        smooth_token_init: Start token embeddings and the head as smooth functions of amplitude instead of noise,
            which a short run has no time to discover.
        local_attention_init: With absolute positions, start attention on nearby samples. A short run would otherwise
            end before it finds the lags of a rhythm.
        response_length: If above 0, also embed each channel's response for this many samples after every onset and
            offset. The paper has no such term; with it, minutes of training find the evoked responses.
        response_rank: How many pairs of a time course and a topography make up those responses.
    """

    model_type = "gpt2meg"

    max_position_embeddings: int = 256
    position_embedding_type: Literal["absolute", "rotary"] = "absolute"
    sliding_window: int | None = None
    rope_theta: float | int = 100.0
    loss_window: int | None = None
    generate_shift: int | None = None
    use_channel_embedding: bool = True
    use_condition_embedding: bool = True
    smooth_token_init: bool = False
    local_attention_init: bool = False
    response_length: int = 0
    response_rank: int = 16

    def validate_architecture(self) -> None:
        """Refuse settings that contradict each other."""
        context = self.max_position_embeddings
        self.require_positive("response_rank")
        if not 0 <= self.response_length <= context:
            raise InputError(f"With a context of {context}, response_length must be 0 to {context}.")
        if context < 2:
            raise InputError(f"max_position_embeddings must be at least 2, got {context}.")
        if self.rotary and self.head_size % 2:
            raise InputError(f"Rotary positions need heads of even width, got {self.head_size}.")
        if self.sliding_window is not None and not self.rotary:
            raise InputError("A sliding window needs position_embedding_type='rotary'.")
        limits = {"sliding_window": context, "loss_window": context, "generate_shift": context - 1}
        for name, limit in limits.items():
            if getattr(self, name) is not None and not 1 <= getattr(self, name) <= limit:
                raise InputError(
                    f"With a context of {context}, {name} must be 1 to {limit}, got {getattr(self, name)}."
                )

    @property
    def rotary(self) -> bool:
        """Whether positions are rotary."""
        return self.position_embedding_type == "rotary"

    @property
    def attention_window(self) -> int:
        """How many samples a layer attends to."""
        return self.sliding_window or self.max_position_embeddings

    @property
    def window_length(self) -> int:
        """Samples in a training window. With rotary positions it outlasts the context, so that training slides too."""
        return self.max_position_embeddings + 1 + (self.max_position_embeddings // 4 if self.rotary else 0)

    @property
    def scored_length(self) -> int:
        return self.loss_window or self.max_position_embeddings // 2

    def shortened(self, length: int) -> dict[str, object]:
        """Shorten the context, and what is counted within it in proportion."""
        context = (length - 1) * 4 // 5 if self.rotary else length - 1
        within = {name: getattr(self, name) for name in ("sliding_window", "loss_window", "generate_shift")}
        scaled = {name: max(1, n * context // self.max_position_embeddings) for name, n in within.items() if n}
        return {**scaled, "max_position_embeddings": context, "response_length": min(self.response_length, context)}
