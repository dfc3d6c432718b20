"""A small model of every class, with a batch of inputs, for the contract tests."""

import functools

import classifier_cases
import eeg2meg_cases
import jointmeg_cases
import megxl_cases
import torch
from forecaster_cases import FORECASTERS, forecaster, random_inputs


def forecaster_case(name):
    model = forecaster(name)
    inputs = random_inputs(model.config.window_length - model.label_shift)
    return model, inputs | {"labels": inputs["input_ids"]}


CASES = (
    {name: functools.partial(forecaster_case, name) for name in FORECASTERS}
    | jointmeg_cases.CASES
    | megxl_cases.CASES
    | eeg2meg_cases.CASES
)
CASES |= classifier_cases.CASES


def build(name):
    torch.manual_seed(0)
    return CASES[name]()


def training_pass(model, inputs):
    """Give the loss, the gradients, and how many values the forward pass kept for them."""
    kept = []
    torch.manual_seed(0)
    with torch.autograd.graph.saved_tensors_hooks(lambda tensor: kept.append(tensor.numel()) or tensor, lambda x: x):
        output = model.train()(**inputs)
    loss = output.loss if "loss" in output else output.last_hidden_state.sin().mean()
    loss.backward()
    return loss, {name: each.grad for name, each in model.named_parameters() if each.grad is not None}, sum(kept)
