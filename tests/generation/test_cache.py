import pytest
import torch

from meg_transformers.generation.cache import KeyValueCache, SharedHeadRing
from meg_transformers.models.forecasting.attention import causal_attention


@pytest.mark.parametrize("kind", [KeyValueCache, SharedHeadRing])
@pytest.mark.parametrize("prompt", [2, 8, 19])
@pytest.mark.parametrize("scale", [1, 40])  # at 40 the exponentials overflow without a shift
def test_a_ring_equals_attention_in_a_sliding_window(kind, prompt, scale):
    torch.manual_seed(0)
    query, key, value = (scale * torch.randn(3, heads, 30, 4, dtype=torch.float64) for heads in (4, 2, 2))
    cache = kind((1, 3, 2, 4, 8), query)
    cache.fill(0, slice(None), key[:, :, :prompt], value[:, :, :prompt])
    steps = [cache.attend(0, *(heads[:, :, [t]] for heads in (query, key, value)), t) for t in range(prompt, 30)]
    torch.testing.assert_close(torch.cat(steps, 2), causal_attention(query, key, value, 8)[:, :, prompt:])
