import argparse
from fractions import Fraction

import numpy as np
import pytest
import torch

from meg_transformers.errors import InputError
from meg_transformers.models.checkpoints import find_weights, load_strictly, read_checkpoint


def test_namespaces_and_numpy_scalars_load(tmp_path):
    torch.save({"args": argparse.Namespace(rate=np.float64(0.5), epoch=np.int32(3))}, tmp_path / "a.pt")
    assert vars(read_checkpoint(tmp_path / "a.pt")["args"]) == {"rate": 0.5, "epoch": 3}


def test_other_objects_and_broken_files_are_refused(tmp_path):
    path = tmp_path / "a.pt"
    with pytest.raises(InputError, match="no file"):
        read_checkpoint(path)
    torch.save({"x": Fraction(1, 2)}, path)
    with pytest.raises(InputError, match=r"fractions\.Fraction"):
        read_checkpoint(path)
    for content in (path.read_bytes()[:200], b"", b"version 1"):
        path.write_bytes(content)
        with pytest.raises(InputError, match="not a PyTorch checkpoint"):
            read_checkpoint(path)
    with pytest.raises(InputError, match=r"not a Net checkpoint.*'other'"):
        find_weights({"other": {}}, ["model"], "Net")


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ({"w": torch.ones(1, 2)}, "Missing: 'bias'"),
        ({"w": torch.ones(1, 2), "bias": torch.ones(1), "extra": torch.ones(1)}, "Surplus: 'extra'"),
        ({"w": torch.ones(2), "bias": torch.ones(1)}, "wrong shape: 'w"),
        ({"w": torch.ones(1, 2), "bias": torch.tensor([np.nan])}, "Not finite: 'bias'"),
    ],
)
def test_faults_are_named_as_the_file_names_them(weights, message):
    with pytest.raises(InputError, match=message):
        load_strictly(torch.nn.Linear(2, 1).state_dict(), weights, {"weight": "w"})
