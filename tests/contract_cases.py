"""A small model of every class, with a batch of inputs, for the contract tests."""

import functools

import classifier_cases
import eeg2meg_cases
import jointmeg_cases
import megxl_cases
import megxl_helpers
import torch
from forecaster_cases import FORECASTERS, forecaster, random_inputs
from torch.utils._pytree import tree_map_only
from transformers import AutoConfig, AutoModel

from meg_transformers.hub.resources import resource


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
    """Return the loss, the gradients, and how many values the forward pass kept for them."""
    kept = []
    torch.manual_seed(0)
    with torch.autograd.graph.saved_tensors_hooks(lambda tensor: kept.append(tensor.numel()) or tensor, lambda x: x):
        output = model.train()(**inputs)
    loss = output.loss if "loss" in output else output.last_hidden_state.sin().mean()
    loss.backward()
    return loss, {name: each.grad for name, each in model.named_parameters() if each.grad is not None}, sum(kept)


def few_channel_inputs(model):
    config = model.config
    if config.model_type == "biocodec":
        return {"input_values": torch.randn(1, 2, 150)}
    if config.model_type == "classifier":
        return {"signal_values": torch.randn(1, 2, config.window_length), "labels": torch.tensor([1])}
    if config.model_type == "eeg2meg":
        return {name: torch.randn(1, 2, config.window_length) for name in ("input_values", "labels")}
    if config.model_type == "megxl":
        labels = {"labels": torch.tensor([[0, 1]])} if config.vocabulary and hasattr(model, "word_vectors") else {}
        return megxl_helpers.random_inputs(1, 2, 300) | labels
    ids = torch.randint(config.vocab_size, (1, 2, config.window_length))
    ids = ids / config.vocab_size if config.model_type == "jointmeg" else ids
    return {"input_ids": ids, "labels": ids, "loss_only": True}


def preset_case(preset, repeatable=False):
    """A preset's model on two channels, with inputs that give its loss."""
    torch.manual_seed(0)
    sizes = {"num_channels": 2, "num_electrodes": 2, "vocabulary": ["a", "b"]}
    model = AutoModel.from_config(AutoConfig.from_pretrained(resource("hub_configs") / preset, **sizes))
    inputs = few_channel_inputs(model)
    return without_chance(model, inputs) if repeatable else (model, inputs)


def without_chance(model, inputs):
    """Make a case's loss and gradients independent of a device's own random numbers."""
    config, name = model.config, type(model).__name__
    if name == "EEG2MEGModel":
        shape = len(inputs["labels"]), config.num_latents, config.window_length
        inputs = inputs | {"timesteps": torch.arange(shape[0]), "noise": torch.randn(shape)}
    if name == "MEGXLForPreTraining":
        batch, _, length = inputs["input_values"].shape
        inputs = inputs | {"token_mask": (torch.arange(-(-length // config.hop_length)) < 12).repeat(batch, 1)}
    for part in model.modules():
        part.training = isinstance(part, torch.nn.LSTM)  # for which cuDNN has no other backward pass
    return model, inputs


def moved(values, device):
    return tree_map_only(torch.Tensor, lambda each: each.to(device), values)
