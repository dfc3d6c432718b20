"""BioCodec's settings."""

import math

from huggingface_hub.dataclasses import strict
from transformers import EncodecConfig

from meg_transformers.errors import InputError
from meg_transformers.models.base import MEGConfig


@strict
class BioCodecConfig(MEGConfig):
    """The size of a BioCodec. The defaults are the published codec's.

    Args:
        hidden_size: The length of the vector that the encoder gives for each token.
        num_filters: The width of the first convolution. It doubles at each downsampling.
        upsampling_ratios: The decoder's strides. Their product is the number of samples in a token.
        num_residual_layers: Residual blocks at each rate.
        num_lstm_layers: Layers of the LSTM at the token rate.
        num_quantizers: Codes for each token.
        codebook_size: The values that a code can take.
        codebook_dim: The length of a codeword.
        waveform_loss_weight: The weight of the smooth L1 loss on the samples.
        spectral_loss_weight: The weight of the loss on short-time spectra.
        commitment_loss_weight: The weight of the quantiser's loss.
    """

    model_type = "biocodec"

    hidden_size: int = 128
    num_filters: int = 32
    upsampling_ratios: list[int] | tuple[int, ...] = (3, 2, 2)
    num_residual_layers: int = 2
    num_lstm_layers: int = 2
    num_quantizers: int = 6
    codebook_size: int = 256
    codebook_dim: int = 16
    waveform_loss_weight: float | int = 0.2
    spectral_loss_weight: float | int = 1.0
    commitment_loss_weight: float | int = 2.0

    def validate_architecture(self) -> None:
        """Refuse settings that cannot be built."""
        self.require_positive("hidden_size", "num_filters", "num_lstm_layers", "num_quantizers", "codebook_dim")
        if not 2 <= self.codebook_size <= 2**15:
            raise InputError(f"codebook_size must be from 2 to {2**15}, got {self.codebook_size}.")
        if min(self.upsampling_ratios, default=0) < 1:
            raise InputError(f"upsampling_ratios must be positive, such as [3, 2, 2]; got {self.upsampling_ratios}.")

    @property
    def hop_length(self) -> int:
        """The number of samples in a token."""
        return math.prod(self.upsampling_ratios)

    def to_encodec(self) -> EncodecConfig:
        """Return the settings with which EnCodec's encoder and decoder are BioCodec's."""
        return EncodecConfig(
            audio_channels=1,
            hidden_size=self.hidden_size,
            num_filters=self.num_filters,
            upsampling_ratios=self.upsampling_ratios,
            num_residual_layers=self.num_residual_layers,
            num_lstm_layers=self.num_lstm_layers,
            kernel_size=3,
            last_kernel_size=3,
            residual_kernel_size=3,
            compress=1,
            use_conv_shortcut=False,
        )
