"""FlatGPT2's config."""

from huggingface_hub.dataclasses import strict

from meg_transformers.errors import InputError
from meg_transformers.models.forecasting.transformer import TransformerConfig


@strict
class FlatGPT2Config(TransformerConfig):
    """FlatGPT2's settings. The defaults are the paper's.

    Its `num_channels` counts buckets, the rows of tokens; the feature extractor knows the sensors in each.

    Args:
        max_time_steps: The context in samples. Each takes `num_channels + 1` positions.
        loss_window: How many samples at a window's end are scored. By default half the context.
        generate_shift: Steps between re-encodings in a rollout. By default half the context.
        smooth_token_init: Start each token's embedding from the vector that it stands for instead of noise, so that a
            short run need not discover which tokens are alike.
    """

    model_type = "flatgpt2"

    num_channels: int = 30
    vocab_size: int = 16384
    num_hidden_layers: int = 8
    num_attention_heads: int = 8
    max_time_steps: int = 240
    loss_window: int | None = None
    generate_shift: int | None = None
    smooth_token_init: bool = False

    def validate_architecture(self) -> None:
        """Refuse windows that leave no context."""
        for name, value in (("loss_window", self.scored_length), ("generate_shift", self.generate_shift or 1)):
            if not 1 <= value < self.max_time_steps:
                raise InputError(
                    f"{name} must be at least 1 and below max_time_steps ({self.max_time_steps}), got {value}."
                )

    @property
    def window_length(self) -> int:
        return self.max_time_steps

    @property
    def scored_length(self) -> int:
        return self.loss_window or self.max_time_steps // 2

    def shortened(self, length: int) -> dict[str, object]:
        """Shorten the context, and what is counted within it in proportion."""
        within = {name: getattr(self, name) for name in ("loss_window", "generate_shift")}
        scaled = {name: max(1, n * length // self.max_time_steps) for name, n in within.items() if n}
        return {**scaled, "max_time_steps": length}
