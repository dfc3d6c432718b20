"""LaBraM's settings."""

from huggingface_hub.dataclasses import strict

from meg_transformers.errors import InputError
from meg_transformers.models.base import MEGConfig

# The first convolution's stride equals its number of filters, so a patch gives as many features as it has samples.
NUM_FILTERS = 8


@strict
class LaBraMConfig(MEGConfig):
    """The size of a LaBraM. The defaults are those of the published base model.

    Args:
        hidden_size: The length of a token's vector, which is also the number of samples in a patch.
        num_hidden_layers: Transformer blocks.
        num_attention_heads: Heads in each.
        intermediate_size: The width of their feed-forward layers.
        max_patches: The most patches that an electrode may have.
    """

    model_type = "labram"

    hidden_size: int = 200
    num_hidden_layers: int = 12
    num_attention_heads: int = 10
    intermediate_size: int = 800
    max_patches: int = 16

    def validate_architecture(self) -> None:
        """Refuse settings that cannot be built."""
        self.require_positive(
            "hidden_size", "num_hidden_layers", "num_attention_heads", "intermediate_size", "max_patches"
        )
        if self.hidden_size % NUM_FILTERS or self.hidden_size % self.num_attention_heads:
            raise InputError(
                f"hidden_size must be a multiple of {NUM_FILTERS} and of num_attention_heads "
                f"({self.num_attention_heads}), got {self.hidden_size}."
            )

    @property
    def patch_size(self) -> int:
        """The number of samples in a patch."""
        return self.hidden_size
