import pytest
import torch
from forecaster_cases import forecaster, random_inputs
from torch._inductor.cpp_builder import CppBuilder

from meg_transformers.kernels import causal_attention
from meg_transformers.kernels.cache import KeyValueCache, ReducedCache, SharedHeadRing
from meg_transformers.kernels.compiled import CompiledCache


@torch.inference_mode()
def ring_error(make, query_heads, prompt, scale):
    """The sizes are those of the small stream model, so that the two share one compilation."""
    torch.manual_seed(0)
    # Numbers that bfloat16 holds exactly, so that its error is that of the arithmetic alone.
    heads = torch.randn(10, query_heads + 4, 30, 4).bfloat16().float()
    heads[:, :query_heads] *= scale
    query, key, value = heads.tensor_split([-4, -2], dim=1)
    cache = make((2, 10, 2, 4, 8), heads)
    for rows in (slice(0, 3), slice(3, 10)):
        cache.fill(1, rows, key[rows, :, :prompt], value[rows, :, :prompt])
    steps = [cache.attend(1, heads[:, :, t].contiguous(), t) for t in range(prompt, 30)]
    expected = causal_attention(query.double(), key.double(), value.double(), 8)[:, :, prompt:]
    return (torch.stack(steps, 1) - expected.transpose(1, 2).flatten(2)).abs()


@pytest.mark.parametrize(("kind", "query_heads"), [(KeyValueCache, 2), (KeyValueCache, 4), (SharedHeadRing, 4)])
@pytest.mark.parametrize("prompt", [2, 8, 19])
@pytest.mark.parametrize("scale", [1, 100])  # at 100 the exponentials overflow without a shift
def test_a_ring_equals_attention_in_a_sliding_window(kind, query_heads, prompt, scale):
    assert ring_error(kind, query_heads, prompt, scale).max() < 2e-6 * scale


@pytest.mark.parametrize("prompt", [2, 8, 19])
@pytest.mark.parametrize("scale", [1, 100])
def test_a_cache_in_bfloat16_stays_close(prompt, scale):
    assert ring_error(ReducedCache, 2, prompt, scale).mean() < 0.005


def logits(model, **options):
    options |= {"seed": 0, "return_dict_in_generate": True, "output_logits": True, "guidance_scale": 1.5}
    return torch.stack(model.generate(**random_inputs(3, 45), max_new_tokens=45, **options).logits)


@pytest.mark.filterwarnings("error:torch.compile failed")
def test_compiled_attention_is_exact_portable_and_compiles_once(monkeypatch):
    """One test, so that one process pays for the compilations."""
    commands, command_line = [], CppBuilder.get_command_line
    monkeypatch.setattr(
        CppBuilder, "get_command_line", lambda self: commands.append(command_line(self)) or commands[-1]
    )
    for name in ("gpt2meg", "gpt2meg-stream"):
        model = forecaster(name)
        rollout = model.rollout(random_inputs(3)["input_ids"], max_new_tokens=1, disable_compile=False)
        assert isinstance(rollout.state.cache, CompiledCache)
        with torch.compiler.set_stance("fail_on_recompile"):
            compiled = logits(model, disable_compile=False)
        torch.testing.assert_close(compiled, logits(model, use_cache=False), atol=1e-4, rtol=0)
    for prompt, scale in ((2, 1), (19, 1), (8, 100)):
        assert ring_error(lambda shape, like: CompiledCache(shape, like, 4), 4, prompt, scale).max() < 2e-6 * scale
        assert ring_error(lambda shape, like: CompiledCache(shape, like, 2, True), 2, prompt, scale).mean() < 0.005
    assert commands
    if hasattr(torch._inductor.config.cpp, "march"):  # torch 2.11 has no such setting
        assert not [command for command in commands if "=native" in command]


@pytest.mark.parametrize("cause", ["no compiler", "switched off"])
def test_a_rollout_goes_on_uncompiled_where_compiling_fails(cause):
    model = forecaster("gpt2meg-stream", hidden_size=8)
    broken = (
        torch._inductor.config.patch({"cpp.cxx": ("no-such-compiler",), "force_disable_caches": True})
        if cause == "no compiler"
        else torch.compiler.set_stance("force_eager")
    )
    with broken, pytest.warns(UserWarning, match="torch.compile failed"):
        found = logits(model, disable_compile=False)
    assert torch.equal(found, logits(model, disable_compile=True))
