"""The contract of every architecture on an accelerator: the CPU's results, in steps that do not wait for the host."""

import copy
import logging
import sys

import jointmeg_cases
import pytest
import torch
from contract_cases import CASES, build, moved, training_pass, without_chance
from forecaster_cases import FORECASTERS, forecaster, random_inputs
from megxl_helpers import random_inputs as megxl_inputs
from megxl_helpers import small_config
from stand_in_device import watching
from torch.nn.parallel import replicate
from torch.utils._pytree import tree_leaves

from meg_transformers import InputError, MEGXLForPreTraining, kernels
from meg_transformers.models.forecasting import stepping

GENERATORS = [*FORECASTERS, *jointmeg_cases.CASES]
COMPILED = ["gpt2meg", "gpt2meg-stream", "flatgpt2", *jointmeg_cases.CASES]
CLOSE = {"atol": 2e-3, "rtol": 2e-3}


@pytest.mark.parametrize("name", CASES)
def test_outputs_and_gradients_are_the_cpus(name, device):
    model, inputs = without_chance(*build(name))
    found = []
    for place in ("cpu", device):
        copied = copy.deepcopy(model).to(place)
        with kernels.full_precision(torch.device(place)):
            output = copied(**moved(inputs, place))
            (output.loss if "loss" in output else output.last_hidden_state.sin().mean()).backward()
        gradients = {key: each.grad for key, each in copied.named_parameters() if each.grad is not None}
        assert gradients
        found.append(moved((dict(output), gradients), "cpu"))
    torch.testing.assert_close(*found, **CLOSE)


@pytest.mark.parametrize("name", CASES)
def test_a_training_step_does_not_wait(name, stand_in):
    model, inputs = build(name)
    inputs.pop("token_mask", None)  # training draws its own
    if name == "ClassifierModel":  # `train` fits the linear decoders apart from the network
        model.set_decoders({}, {})
    model, inputs, checks = model.to(stand_in), moved(inputs, stand_in), kernels.Checks()
    training_pass(model, inputs)  # starts the codebooks
    with watching() as log, checks.deferred():
        training_pass(model, inputs)
    checks.settle()
    assert log.calls and not log.waits


def test_a_wrong_id_is_refused_at_once_or_when_the_checks_are_read(device):
    model, inputs, checks = forecaster("gpt2meg").to(device), random_inputs(4), kernels.Checks()
    inputs["input_ids"][0, 0, -1] = 32
    inputs["labels"] = inputs["input_ids"]
    with pytest.raises(InputError, match="must lie in 0 to 31, got 0 to 32"):
        model(**inputs)
    with checks.deferred():
        model(**inputs)
    with pytest.raises(InputError, match="must lie in 0 to 31, got 0 to 32"):
        checks.settle()


def rollout_case(name, steps):
    model = build(name)[0].eval()
    if name in jointmeg_cases.CASES:
        return model, jointmeg_cases.random_inputs(model, 8, steps)
    inputs = random_inputs(8, steps)
    steered = {"guidance_scale": 1.5, "top_p": 0.9} if model.conditional else {"condition_ids": None}
    return model, inputs | steered


def rollout_logits(model, inputs, steps, **options):
    options |= {"seed": 0, "coupled": False, "return_dict_in_generate": True, "output_logits": True}
    return torch.stack(model.generate(**inputs, max_new_tokens=steps, precision="float32", **options).logits).cpu()


@pytest.mark.parametrize("name", GENERATORS)
def test_a_seed_gives_the_cpus_rollout(name, device):
    model, inputs = rollout_case(name, 14)
    expected = rollout_logits(model, inputs, 14)
    torch.testing.assert_close(rollout_logits(model.to(device), inputs, 14), expected, **CLOSE)


@pytest.mark.parametrize("name", GENERATORS)
def test_the_steps_of_a_rollout_wait_once_for_all(name, stand_in):
    model, inputs = rollout_case(name, 14)
    rollout = model.to(stand_in).rollout(**inputs, max_new_tokens=14, coupled=False)
    with watching() as log:
        assert len(list(rollout)) == 14
    assert len(log.waits) <= 1, log.waits


@pytest.mark.parametrize("name", ["ar", *jointmeg_cases.CASES])
def test_a_prompt_may_be_numpys_float64(name, device):
    model = build(name)[0].eval().to(device)
    prompt = torch.randn(1, model.config.num_channels, 8)
    found, expected = (
        model.generate(each, max_new_tokens=2, seed=0, coupled=False) for each in (prompt.double().numpy(), prompt)
    )
    assert torch.equal(found.cpu(), expected.cpu())


def test_a_diverged_rollout_yields_no_step_of_its_last_block(device):
    model = forecaster("ar")
    model.weight.data.fill_(3.0)
    with pytest.raises(InputError, match="has diverged"):
        next(iter(model.to(device).rollout(random_inputs(8)["input_ids"], max_new_tokens=20, coupled=False)))


@pytest.mark.parametrize("name", COMPILED)
def test_compiled_steps_repeat_one_list_of_kernels_on_one_memory(name, stand_in, monkeypatch):
    """That, and no wait, is what a CUDA graph needs."""
    model, inputs = rollout_case(name, 14)
    inputs.pop("guidance_scale", None)
    expected, steps = rollout_logits(model, inputs, 14), []

    def recorded(trunk, embeddings, cache):
        with watching() as log:
            result = stepping._step(trunk, embeddings, cache)
        assert not log.waits
        calls = [(call, [getattr(each, "shape", each) for each in tree_leaves(given)]) for call, *given, _ in log.calls]
        steps.append((calls, [each.data_ptr() for each in (*cache.keys, *cache.values, cache.position)]))
        return result

    monkeypatch.setattr(stepping, "_compiled", lambda: recorded)
    found = rollout_logits(model.to(stand_in), inputs, 14, disable_compile=False)
    torch.testing.assert_close(found, expected, **CLOSE)
    assert len(steps) > 6 and all(step == steps[0] for step in steps)


@pytest.mark.parametrize("name", ["gpt2meg", "gpt2meg-stream"])
@torch.inference_mode()
def test_the_compiler_takes_the_step_as_one_graph_for_all_positions(name, monkeypatch):
    trunk, embeddings, graphs_seen = forecaster(name).transformer, torch.randn(3, 12, 16), []
    compiled = torch.compile(
        stepping._step, backend=lambda graph, _: graphs_seen.append(graph) or graph, fullgraph=True, dynamic=False
    )
    monkeypatch.setattr(stepping, "_compiled", lambda: compiled)
    config = trunk.config
    cache = kernels.StaticCache((2, 3, config.key_value_heads, 4, config.attention_window), embeddings)
    step = stepping.GraphStepper(trunk, cache)
    step(trunk.layers[0].mlp_input.weight[:3, None], cache, 0)  # a parameter's view, as FlatGPT2's separator is
    found = torch.cat([step(each, cache, time) for time, each in enumerate(embeddings.split(1, 1))], 1)
    torch.testing.assert_close(found, trunk(embeddings), atol=1e-4, rtol=0)
    assert len(graphs_seen) == 1


def test_a_rollout_that_cannot_be_compiled_says_so(device, caplog):
    hooked = forecaster("gpt2meg")
    hooked.transformer.norm.register_forward_hook(lambda *_: None)
    for model, reason in ((forecaster("wavenet"), "only a transformer"), (hooked, "adapters or hooks")):
        with caplog.at_level(logging.WARNING):
            model.to(device).generate(**random_inputs(8), max_new_tokens=1, coupled=False, disable_compile=False)
        assert reason in caplog.records[-1].message


def test_megxls_tiles_grow_with_the_devices_memory(stand_in, monkeypatch):
    monkeypatch.setattr(kernels, "device_memory", lambda _: 16 << 30)
    counts = []
    for tile in (40, None):
        model = MEGXLForPreTraining(small_config(tile_tokens=tile)).to(stand_in)
        with watching() as log:
            training_pass(model, moved(megxl_inputs(), stand_in))
        counts.append(len(log.calls))
    assert counts[0] < 3 * counts[1]


def test_tiles_repeat_their_dropout_in_the_backward_pass(device):
    values = torch.ones(64, 8).to(device).requires_grad_()
    dropped = kernels.in_tiles(layer := torch.nn.Dropout(), layer, values, dim=0, size=16, recompute=False)
    dropped.sum().backward()
    assert torch.equal(values.grad.cpu(), dropped.detach().cpu())


def test_megxl_recomputes_its_attention_dropout_without_the_kernel_that_mps_lacks(device, monkeypatch):
    if device.type != "cuda":
        monkeypatch.delattr(torch.nn.functional, "scaled_dot_product_attention")
    model = MEGXLForPreTraining(small_config(attention_dropout=0.3, hidden_dropout=0.3)).to(device)
    other, inputs = copy.deepcopy(model), moved(megxl_inputs(), device)
    other.gradient_checkpointing_enable()
    torch.testing.assert_close(*(moved(training_pass(each, inputs)[:2], "cpu") for each in (model, other)), **CLOSE)


def test_shared_heads_reach_the_fused_attention_as_plain_ones(device, monkeypatch):
    stock, seen = torch.nn.functional.scaled_dot_product_attention, []
    monkeypatch.setattr(
        torch.nn.functional, "scaled_dot_product_attention", lambda *a, **k: seen.append(k) or stock(*a, **k)
    )
    forecaster("gpt2meg-stream").to(device)(**random_inputs(12))
    assert seen and not any(options.get("enable_gqa") for options in seen)


def test_the_codec_encodes_without_tf32(device):
    model, inputs = build("BioCodecModel")
    settings, seen = (torch.backends.cudnn.conv, torch.backends.cudnn.rnn), []
    before, expected = [each.fp32_precision for each in settings], model.encode(**inputs).codes
    model.encoder.register_forward_hook(lambda *_: seen.extend(each.fp32_precision for each in settings))
    found = model.to(device).encode(**moved(inputs, device)).codes.cpu()
    assert set(seen) == {"ieee"} and [each.fp32_precision for each in settings] == before
    assert (found == expected).float().mean() > 0.99


@pytest.mark.parametrize("name", CASES)
def test_data_parallel_is_refused(name, monkeypatch):
    module = sys.modules[replicate.__module__]
    monkeypatch.setattr(
        module, "_broadcast_coalesced_reshape", lambda tensors, devices, *_, **__: [list(tensors) for _ in devices]
    )
    with pytest.raises(InputError, match="accelerate launch"):
        replicate(build(name)[0], [0, 1])
