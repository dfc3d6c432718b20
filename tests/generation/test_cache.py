import pytest
import torch

from meg_transformers.generation.cache import KeyValueCache, ReducedKeyCache, SharedHeadRing
from meg_transformers.models.attention import causal_attention


@pytest.mark.parametrize(
    ("kind", "query_heads"), [(KeyValueCache, 2), (KeyValueCache, 4), (ReducedKeyCache, 2), (SharedHeadRing, 4)]
)
@pytest.mark.parametrize("prompt", [2, 8, 19])
@pytest.mark.parametrize("scale", [1, 40])  # at 40 the exponentials overflow without a shift
def test_a_ring_equals_attention_in_a_sliding_window(kind, query_heads, prompt, scale):
    torch.manual_seed(0)
    query, key, value = (scale * torch.randn(3, heads, 30, 4, dtype=torch.float64) for heads in (query_heads, 2, 2))
    cache = kind((1, 3, 2, 4, 8), query)
    cache.fill(0, slice(None), key[:, :, :prompt], value[:, :, :prompt])
    steps = [cache.attend(0, *(heads[:, :, [t]] for heads in (query, key, value)), t) for t in range(prompt, 30)]
    expected = causal_attention(query, key, value, 8)[:, :, prompt:]
    torch.testing.assert_close(torch.cat(steps, 2), expected, atol=1e-3 * scale, rtol=0)
