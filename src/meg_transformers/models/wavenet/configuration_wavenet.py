"""The WaveNets' config."""

from huggingface_hub.dataclasses import strict

from meg_transformers.errors import InputError
from meg_transformers.models.forecasting.modeling import ForecasterConfig


@strict
class WaveNetConfig(ForecasterConfig):
    """A WaveNet's settings. The defaults are the paper's WavenetFullChannel.

    Args:
        embedding_size: The width of the token embeddings.
        hidden_size: The width of the residual stream and the gates.
        skip_size: The width of the skip connections.
        head_size: The width of the head.
        condition_size: The width of the condition embedding, and of the subject embedding.
        dilations: One for each layer after the first. The receptive field is their sum plus one.
        mix_channels: Apply a linear map across channels to the summed skips (WavenetFullChannelMix).
        loss_window: How many samples at a window's end are scored.
        share_token_embedding: Give all channels one token table plus a channel embedding, where the paper gives each
            its own table. That needs far less data.
        use_condition_embedding: False for the paper's ablation.
    """

    model_type = "wavenet"

    embedding_size: int = 64
    hidden_size: int = 256
    skip_size: int = 1024
    head_size: int = 256
    condition_size: int = 20
    dilations: list[int] | tuple[int, ...] = (1, 2, 4, 8, 16, 32, 64) * 2
    mix_channels: bool = False
    loss_window: int = 256
    share_token_embedding: bool = False
    use_condition_embedding: bool = True

    def validate_architecture(self) -> None:
        """Refuse empty layers."""
        self.require_positive(
            "embedding_size", "hidden_size", "skip_size", "head_size", "condition_size", "loss_window"
        )
        if min(self.dilations, default=0) < 1:
            raise InputError(f"dilations must be a list of numbers from 1 up, got {self.dilations}.")

    @property
    def receptive_field(self) -> int:
        """How many samples a prediction sees."""
        return 1 + sum(self.dilations)

    @property
    def window_length(self) -> int:
        return self.receptive_field + self.loss_window

    def shortened(self, length: int) -> dict[str, object]:
        """Halve the widest dilations until the receptive field takes at most half of the window."""
        dilations = list(self.dilations)
        while 1 + sum(dilations) > length // 2:
            widest = dilations.index(max(dilations))
            dilations[widest] //= 2
            dilations = [dilation for dilation in dilations if dilation]
        return {"dilations": dilations, "loss_window": min(self.loss_window, length - 1 - sum(dilations))}
