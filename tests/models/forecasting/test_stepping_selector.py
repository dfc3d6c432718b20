"""A fast path steps aside when a layer has been wrapped, hooked or replaced."""

import pytest
import torch
from forecaster_cases import forecaster, random_inputs
from torch import nn

from meg_transformers import kernels
from meg_transformers.models.forecasting.stepping import Stepper, new_stepper

CHANGES = {
    "hooked": lambda layer: layer.mlp_output.register_forward_hook(lambda _, __, output: -output),
    "pre-hooked": lambda layer: layer.register_forward_pre_hook(lambda _, given: (given[0].flip(-1), *given[1:])),
    "patched": lambda layer: setattr(layer.mlp_input, "forward", lambda x: x.repeat(1, 1, 4)),
    "replaced": lambda layer: setattr(layer, "attention_norm", nn.Identity()),
    "without bias": lambda layer: setattr(layer, "attention_output", nn.Linear(16, 16, bias=False)),
}


@pytest.mark.parametrize("name", ["gpt2meg", "gpt2meg-stream", "flatgpt2"])
@pytest.mark.parametrize("change", CHANGES)
def test_every_step_of_a_rollout_goes_through_a_changed_layer(name, change):
    model, inputs = forecaster(name), random_inputs(2, 8)
    assert isinstance(new_stepper(model.transformer, 1), Stepper)
    CHANGES[change](model.transformer.layers[0])
    options = {"coupled": False, "return_dict_in_generate": True, "output_logits": True}
    output = model.generate(**inputs, max_new_tokens=8, **options)
    whole = model(**inputs | {"input_ids": output.sequences}).logits
    expected = whole[:, :, 2:] if name == "flatgpt2" else whole[:, :, 1:-1]
    torch.testing.assert_close(torch.stack(output.logits, 2), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", ["gpt2meg", "flatgpt2"])
def test_a_rollout_has_no_dropout_and_leaves_the_mode_alone(name):
    model, inputs = forecaster(name, dropout=0.5), random_inputs(4, 12)
    expected, found = (
        model.train(mode).generate(**inputs, max_new_tokens=12, seed=0, coupled=False) for mode in (False, True)
    )
    assert torch.equal(found, expected) and model.training


def test_tiles_give_gradients_to_what_a_hook_brings_in():
    owner, shift, values = nn.Sequential(nn.Linear(3, 3)), torch.zeros(3, requires_grad=True), torch.randn(10, 3)
    owner[0].register_forward_hook(lambda _, __, output: output + shift)
    kernels.in_tiles(owner, owner, values, dim=0, size=4, recompute=False).sum().backward()
    assert shift.grad.tolist() == [10, 10, 10]
