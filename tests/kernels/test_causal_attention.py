import pytest
import torch

from meg_transformers.kernels import attention, causal_attention


def formula(query, key, value, window):
    key, value = (part.repeat_interleave(query.shape[1] // part.shape[1], 1) for part in (key, value))
    lags = (torch.arange(key.shape[2])[:, None] - torch.arange(key.shape[2]))[-query.shape[2] :]
    scores = (query @ key.mT / query.shape[-1] ** 0.5).masked_fill((lags < 0) | (lags >= (window or 150)), -torch.inf)
    return scores.softmax(-1) @ value


@pytest.mark.parametrize("window", [None, 20, 100])
@pytest.mark.parametrize("steps", [150, 70, 5])
@pytest.mark.parametrize("shared", [4, 2])
@pytest.mark.parametrize(
    ("size", "dtype", "tolerance"), [(4, torch.float32, 2e-5), (24, torch.float32, 2e-5), (4, torch.bfloat16, 0.1)]
)
def test_every_route_has_the_formulas_value_and_gradients(window, steps, shared, size, dtype, tolerance, monkeypatch):
    monkeypatch.setattr(attention, "_TILE_SCORES", 12_000)  # several tiles, of which the last is short
    torch.manual_seed(0)
    shapes = (3, 4, steps, size), (3, shared, 150, size), (3, shared, 150, size)
    inputs = [torch.randn(shape).to(dtype).requires_grad_() for shape in shapes]
    exact = [part.detach().double().requires_grad_() for part in inputs]
    found, expected = causal_attention(*inputs, window), formula(*exact, window)
    direction = torch.randn_like(found)
    torch.testing.assert_close(
        (found, *torch.autograd.grad(found, inputs, direction)),
        (expected, *torch.autograd.grad(expected, exact, direction.double())),
        atol=tolerance,
        rtol=0,
        check_dtype=False,
    )


def test_large_scores_do_not_overflow():
    torch.manual_seed(0)
    query, key, value = (scale * torch.randn(2, 2, 150, 4) for scale in (30, 30, 1))
    found = causal_attention(query, key, value)
    torch.testing.assert_close(found, formula(query, key, value, None), atol=1e-3, rtol=0)
