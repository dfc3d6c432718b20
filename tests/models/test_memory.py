import pytest
import torch
from transformers import AutoConfig

from meg_transformers import InputError
from meg_transformers.models import memory
from meg_transformers.models.architecture import ARCHITECTURES


def check(model_type, training=True, **sizes):
    ARCHITECTURES[model_type].models[0].check_memory(AutoConfig.for_model(model_type, **sizes), training)


@pytest.mark.parametrize(
    ("model_type", "name", "value"),
    [
        *((each, "hidden_size", 1_200_000) for each in ("gpt2meg", "flatgpt2", "wavenet", "megxl", "eeg2meg")),
        ("biocodec", "num_filters", 1_000_000),
        ("labram", "intermediate_size", 10**12),
        ("ar", "order", 10**12),
        ("gpt2meg", "vocab_size", 10**12),
        ("gpt2meg", "hidden_size", 12 * 10**16),
        ("gpt2meg", "hidden_size", 12 * 10**30),
        ("gpt2meg", "num_hidden_layers", 10**9),
    ],
)
def test_an_absurd_size_is_named(model_type, name, value):
    with pytest.raises(InputError, match=f"too large.*{name}={value}"):
        check(model_type, **{name: value})


def test_the_limit_is_the_weights_with_their_gradients_and_moments(monkeypatch):
    weights, coupling = 4 * 1_456_800, 4 * 306**2  # the paper's GPT2MEG
    state = torch.get_rng_state()
    for training, needed in ((True, 4 * weights + coupling), (False, weights + coupling)):
        monkeypatch.setattr(memory, "_total_memory", lambda needed=needed: needed)
        check("gpt2meg", training)
        monkeypatch.setattr(memory, "_total_memory", lambda needed=needed: needed - 1)
        with pytest.raises(InputError, match="too large"):
            check("gpt2meg", training)
    assert torch.equal(torch.get_rng_state(), state)
