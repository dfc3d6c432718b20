"""One small model of every kind of forecaster, with weights large enough for mistakes to show."""

import torch
import transformers  # noqa: F401  (sets off the registration)

from meg_transformers.models.architecture import ARCHITECTURES

SIZES = {"num_channels": 5, "num_conditions": 4, "num_subjects": 2, "vocab_size": 32}
TRUNK = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 4}
WAVENET = {
    "embedding_size": 6,
    "hidden_size": 8,
    "skip_size": 10,
    "head_size": 8,
    "dilations": [1, 2, 4],
    "loss_window": 6,
}
FORECASTERS = {
    "gpt2meg": ("gpt2meg", TRUNK | {"max_position_embeddings": 16, "generate_shift": 5}),
    "gpt2meg-responses": ("gpt2meg", TRUNK | {"max_position_embeddings": 16, "response_length": 6}),
    "gpt2meg-stream": (
        "gpt2meg",
        TRUNK
        | {
            "max_position_embeddings": 8,
            "position_embedding_type": "rotary",
            "num_key_value_heads": 2,
            "response_length": 6,
        },
    ),
    "wavenet": ("wavenet", WAVENET),
    "wavenet-mix": ("wavenet", WAVENET | {"mix_channels": True, "share_token_embedding": True}),
    "flatgpt2": ("flatgpt2", TRUNK | {"max_time_steps": 10, "generate_shift": 4}),
    "ar": ("ar", {"order": 4, "loss_window": 6}),
    "repeat": ("repeat", {}),
}
CONDITIONAL = [name for name in FORECASTERS if name not in ("ar", "repeat")]


def forecaster(name, **settings):
    model_type, own = FORECASTERS[name]
    architecture = ARCHITECTURES[model_type]
    torch.manual_seed(0)
    model = architecture.models[0](architecture.config(**SIZES | own | settings)).eval()
    for parameter in model.parameters():
        parameter.data += (0.05 if name == "ar" else 0.2) * torch.randn_like(parameter)
    model.generation_config.top_p = 1.0
    return model


def random_inputs(length, steps=0, batch=2):
    """Ids of `length` samples, and conditions in runs of three that also cover `steps` more."""
    generator = torch.Generator().manual_seed(1)
    runs = torch.randint(SIZES["num_conditions"], (batch, length + steps), generator=generator)
    return {
        "input_ids": torch.randint(SIZES["vocab_size"], (batch, SIZES["num_channels"], length), generator=generator),
        "condition_ids": runs.repeat_interleave(3, 1)[:, : length + steps],
        "subject_ids": torch.arange(batch) % 2,
    }
