"""For the contract test: each BioCodec and MEG-XL class, small, with inputs that give its loss if it has one."""

import torch
from megxl_helpers import CODEC, random_inputs, small_config

import meg_transformers as mt


def _words(kind, **settings):
    model = kind(small_config(vocabulary=["one", "two", "three"], **settings))
    return model, random_inputs() | {"labels": torch.tensor([[0, 1, 2], [2, 0, 1]])}


def _pretraining():
    hidden = (torch.arange(38) < 12).repeat(2, 1)
    return mt.MEGXLForPreTraining(small_config(tile_tokens=100)), random_inputs() | {"token_mask": hidden}


CASES = {
    "BioCodecModel": lambda: (mt.BioCodecModel(mt.BioCodecConfig(**CODEC)), {"input_values": torch.randn(2, 3, 150)}),
    "MEGXLModel": lambda: (mt.MEGXLModel(small_config()), random_inputs()),
    "MEGXLForPreTraining": _pretraining,
    "MEGXLForWordDecoding": lambda: _words(mt.MEGXLForWordDecoding, word_head="pooled"),
    "MEGXLForLinearProbing": lambda: _words(mt.MEGXLForLinearProbing),
}
