"""Small classifiers for the contract test, each with a batch of inputs."""

import megxl_cases
import torch

from meg_transformers import ClassifierConfig, ClassifierModel
from meg_transformers.models.classifier.linear_part import DECODERS_BY_LEVEL


def from_scratch():
    sizes = {"hidden_size": 8, "num_hidden_layers": 2, "num_channels": 5, "window_length": 40, "num_labels": 3}
    model = ClassifierModel(ClassifierConfig(**sizes, fitted_decoders=DECODERS_BY_LEVEL["trial"]))
    model.network_share.fill_(0.5)
    return model, {"signal_values": torch.randn(2, 5, 40), "labels": torch.tensor([0, 2])}


def on_megxl():
    backbone, inputs = megxl_cases.CASES["MEGXLModel"]()
    config = ClassifierConfig(num_labels=1, num_rows=None, state_size=backbone.config.hidden_size)
    return ClassifierModel.on_backbone(backbone, config), inputs | {"labels": torch.randn(len(inputs["input_values"]))}


CASES = {"ClassifierModel": from_scratch, "ClassifierModel on MEG-XL": on_megxl}
