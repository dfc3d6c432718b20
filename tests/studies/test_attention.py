import math

import numpy as np
import torch
from megxl_helpers import random_inputs, small_config

from meg_transformers import MEGXLModel
from meg_transformers.studies.attention import attention_statistics


def test_uniform_attention_meets_the_formula_and_masked_channels_do_not_count():
    model = MEGXLModel(small_config(tile_tokens=80)).eval()
    for parameter in model.layers[0].time_attn.qkv.parameters():
        torch.nn.init.zeros_(parameter)
    inputs = {name: value[0] for name, value in random_inputs().items()} | {"channel_mask": torch.arange(5) < 3}
    found = attention_statistics(model, [inputs])
    np.testing.assert_allclose(found[0], [[(38**2 - 1) / (3 * 38), math.log(38)]] * 2, rtol=1e-5)
    assert (found[1, :, 1] < math.log(38)).all()
    alone = attention_statistics(model, [{name: value[:3] for name, value in inputs.items()}])
    np.testing.assert_allclose(found, alone, rtol=1e-4)
