import copy

import pytest
import torch
from forecaster_cases import forecaster

from meg_transformers.models.forecasting.stepping import Stepper, new_cache

ROWS = 240  # enough for the weights to be packed


@pytest.mark.filterwarnings("ignore:TF32 acceleration")
@pytest.mark.parametrize("onednn", [True, False])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-5), (torch.bfloat16, 0.02)])
@pytest.mark.parametrize(("name", "length"), [("gpt2meg", 12), ("gpt2meg-stream", 20)])
@torch.no_grad()
def test_steps_at_the_papers_width_equal_one_exact_pass(name, length, dtype, tolerance, onednn, monkeypatch):
    features = torch.cpu.get_capabilities()
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: {**features, "avx512_f": features.get("avx2")})
    trunk = forecaster(name, hidden_size=96, num_attention_heads=12).transformer
    for weight in trunk.parameters():
        weight.mul_(0.5 if weight.ndim == 2 else 1)
    embeddings = torch.randn(ROWS, length, 96)
    expected = copy.deepcopy(trunk).double()(embeddings.double())[:, 3:]
    with torch.backends.mkldnn.flags(enabled=onednn):
        trunk, embeddings = trunk.to(dtype), embeddings.to(dtype)
        cache, step = new_cache(trunk, ROWS, trunk.config.attention_window), Stepper(trunk, ROWS)
        trunk(embeddings[:, :3], cache=cache)
        found = torch.cat([step(embeddings[:, [t]], cache, t) for t in range(3, length)], dim=1)
    assert (found - expected).abs().mean() < tolerance * expected.std()
