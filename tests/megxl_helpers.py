"""Very small MEG-XL models, and inputs for them."""

import torch

from meg_transformers.models.megxl.configuration_megxl import MEGXLConfig

CODEC = {"hidden_size": 8, "num_filters": 2, "num_residual_layers": 0, "num_quantizers": 2, "codebook_size": 16}


def small_config(**changes):
    sizes = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 4, "intermediate_size": 24}
    heads = {"head_hidden_size": 32, "word_vector_size": 16, "num_channels": 5, "num_virtual_sensors": 4}
    rest = {"fourier_size": 8, "hidden_dropout": 0, "attention_dropout": 0, "head_dropout": 0, "codec_config": CODEC}
    return MEGXLConfig(**sizes | heads | rest | changes)


def random_inputs(batch=2, channels=5, samples=450):
    return {
        "input_values": torch.randn(batch, channels, samples),
        "sensor_positions": torch.randn(batch, channels, 3) / 3,
        "sensor_orientations": torch.randn(batch, channels, 3),
        "sensor_types": torch.randint(2, (batch, channels)),
    }
