"""MEG-XL's settings."""

from typing import Any, ClassVar, Literal

from huggingface_hub.dataclasses import strict

from meg_transformers.errors import InputError
from meg_transformers.models.base import MEGConfig
from meg_transformers.models.biocodec.configuration_biocodec import BioCodecConfig

# What a pre-trained transformer brings with it.
BACKBONE_SETTINGS = ("hidden_size", "num_hidden_layers", "num_attention_heads", "intermediate_size", "fourier_size")


@strict
class MEGXLConfig(MEGConfig):
    """The size of a MEG-XL and of its heads. The defaults are the paper's.

    Args:
        codec_config: The frozen BioCodec inside the model.
        hidden_size: The width. One half attends over time and the other over sensors.
        num_hidden_layers: The number of criss-cross layers.
        num_attention_heads: Temporal and spatial heads together.
        intermediate_size: The inner width of the feed-forward blocks.
        fourier_size: The number of sines and cosines that describe a sensor's position or orientation.
        num_sensor_types: 2 for gradiometers and magnetometers, or 3 with EEG electrodes. Training on EEG sets it.
        hidden_dropout: Dropout after each feed-forward block.
        attention_dropout: Dropout on attention weights, in training only.
        local_attention_init: Start temporal attention on the token before, and in every second layer on the token
            after. A short run would otherwise end before it finds its neighbours.
        tile_tokens: A larger input goes through each layer in tiles of about this many tokens, which are computed
            again in the backward pass. It changes memory and speed, not the result. An accelerator multiplies it by
            half its gigabytes of memory. `None` never tiles.
        mask_block_samples: The length of a masked block in pre-training.
        mask_fraction: The share of the blocks that is masked.
        word_head: `"mlp"` is the paper's head, which flattens all sensors and so fits one helmet. `"pooled"` is
            small, weighs sensors by their geometry and fits any helmet. `"linear"` is the linear probe.
        word_samples: The length of a word's window.
        num_channels: The sensors that the `"mlp"` and `"linear"` heads read.
        head_hidden_size: The inner width of the `"mlp"` and `"pooled"` heads.
        head_dropout: Dropout inside those heads.
        num_virtual_sensors: The weighted sums over sensors that the `"pooled"` head forms.
        virtual_sensor_size: The features that it keeps of each, for each token.
        temporal_filters: Above 0, the `"pooled"` head is of low rank: it keeps this many features of each virtual
            sensor for a whole word, has no inner layer, and predicts whitened word vectors.
        linear_path: Training also fits a linear decoder of low rank to the signal, and mixes its scores with the
            network's. A probe has none.
        linear_share: That decoder's share of the mix, which training sets from the validation words.
        linear_layout: The sizes of the linear decoders, which training sets: the fields of `LinearLayout`.
        text_model: The T5 whose encoder gives the words' vectors.
        text_layer: Which of its hidden states; 0 is the embedding.
        word_vector_size: The width of that T5.
        vocabulary: The words whose vectors are saved with the model, the most frequent first.
    """

    model_type = "megxl"
    file_settings = ("text_model",)
    sub_configs: ClassVar = {"codec_config": BioCodecConfig}

    codec_config: Any = None
    hidden_size: int = 512
    num_hidden_layers: int = 8
    num_attention_heads: int = 8
    intermediate_size: int = 2048
    fourier_size: int = 250
    num_sensor_types: Literal[2, 3] = 2
    hidden_dropout: float | int = 0.1
    attention_dropout: float | int = 0.1
    local_attention_init: bool = False
    tile_tokens: int | None = 2048
    mask_block_samples: int = 150
    mask_fraction: float | int = 0.4
    word_head: Literal["mlp", "pooled", "linear"] = "mlp"
    word_samples: int = 150
    num_channels: int = 306
    head_hidden_size: int = 2048
    head_dropout: float | int = 0.1
    num_virtual_sensors: int = 32
    virtual_sensor_size: int = 8
    temporal_filters: int = 0
    linear_path: bool = False
    linear_share: float | int = 0.0
    linear_layout: dict | None = None
    text_model: str = "google-t5/t5-large"
    text_layer: int = 12
    word_vector_size: int = 1024
    vocabulary: list[str] | tuple[str, ...] = ()

    def __post_init__(self, **kwargs: Any) -> None:
        if not isinstance(self.codec_config, BioCodecConfig | dict | None):
            raise InputError(f"codec_config must be a BioCodecConfig or a dict, got {self.codec_config!r}.")
        if not isinstance(self.codec_config, BioCodecConfig):
            self.codec_config = BioCodecConfig(**self.codec_config or {})
        super().__post_init__(**kwargs)

    def validate_architecture(self) -> None:
        """Refuse settings that cannot be built."""
        head_sizes = ("num_channels", "head_hidden_size", "num_virtual_sensors", "virtual_sensor_size")
        self.require_positive(*BACKBONE_SETTINGS, *head_sizes, "word_vector_size")
        if self.tile_tokens is not None:
            self.require_positive("tile_tokens")
        if self.num_attention_heads % 2 or self.hidden_size % self.num_attention_heads or self.hidden_size % 4:
            raise InputError(
                "num_attention_heads must be even, and hidden_size a multiple of it and of 4; "
                f"got {self.num_attention_heads} and {self.hidden_size}."
            )
        if self.fourier_size % 2:
            raise InputError(f"fourier_size counts sines and cosines, so it must be even; got {self.fourier_size}.")
        for name in ("hidden_dropout", "attention_dropout", "head_dropout", "linear_share"):
            if not 0 <= getattr(self, name) < 1:
                raise InputError(f"{name} must be at least 0 and below 1, got {getattr(self, name)}.")
        if self.temporal_filters < 0:
            raise InputError(f"temporal_filters must be at least 0, got {self.temporal_filters}.")
        if not 0 < self.mask_fraction <= 1:
            raise InputError(f"mask_fraction must be above 0 and at most 1, got {self.mask_fraction}.")
        for name in ("mask_block_samples", "word_samples"):
            if getattr(self, name) < self.hop_length:
                raise InputError(f"{name} must be at least one token ({self.hop_length}), got {getattr(self, name)}.")

    @property
    def hop_length(self) -> int:
        """The number of samples in a token."""
        return self.codec_config.hop_length

    @property
    def tokens_per_word(self) -> int:
        """The number of tokens that cover a word's window."""
        return -(-self.word_samples // self.hop_length)
