"""The authors' weights by their ids: stand-ins in the published layouts, on the mock Hub."""

import hashlib
import io
import json
import runpy
import subprocess

import numpy as np
import pytest
import torch
import warm
from mock_hub import Repository
from safetensors.torch import save
from small_data import saved
from tiny_runs import recording
from transformers import AutoModel

from meg_transformers import InputError, train

ONLINE = """
import sys, mne, numpy as np, transformers, meg_transformers as mt
epochs = mne.make_fixed_length_epochs(mne.io.read_raw("data_raw.fif").crop(0, 8), 2, preload=True)
features = mt.MEGEmbedder("braindecode/labram-pretrained").fit_transform(epochs)
embed = transformers.pipeline("meg-feature-extraction", model="braindecode/labram-pretrained")
np.testing.assert_allclose(embed(epochs, pool="both"), features, atol=1e-6)
embed.save_pretrained("labram")
"""
TRAIN = "-m meg_transformers train megxl-words data_raw.fif --set pretrained=pnpl/MEG-XL --max-steps 1"
SMALL = "--set head_hidden_size=8 --set text_model={} --set held_out=0.4 --set words_per_input=4"
RENAMED = {
    "student.": "",
    "pos_embed": "position_embedding",
    "time_embed": "temporal_embedding",
    "patch_embed.": "patch_embed.temporal_conv.",
    "mlp.fc1.": "mlp.0.",
    "mlp.fc2.": "mlp.2.",
}


@pytest.fixture(scope="module")
def stand_in(shared):
    return runpy.run_path(shared / "parity" / "stand_ins.py")["checkpoint"]


def publish(hub, name, files):
    hub.repositories["model", name] = Repository(False)
    hub.repositories["model", name].files().update(files)


def run(folder, environment, *arguments):
    options = {"cwd": folder, "env": environment, "capture_output": True, "text": True, "check": False}
    done = subprocess.run([warm.python(), *arguments], **options)
    return done.returncode, done.stdout + done.stderr


def test_megxl_is_fetched_and_converted_once_and_keeps_its_source(hub, stand_in, tmp_path):
    from huggingface_hub import snapshot_download

    torch.save(stand_in("megxl"), file := io.BytesIO())
    publish(hub, "pnpl/MEG-XL", {"meg-xl-med-v2.ckpt": file.getvalue(), "meg-xl-med.ckpt": b"not fetched"})
    saved(recording("words", 50), tmp_path / "data_raw.fif")
    text_model = snapshot_download("google-t5/t5-small", allow_patterns=["*.json", "*.model", "model.safetensors"])
    command, online = [*TRAIN.split(), *SMALL.format(text_model).split()], hub.environment(tmp_path / "home")
    offline = online | {"HF_HUB_OFFLINE": "1"}

    status, printed = run(tmp_path, offline, *command, "-o", "none")
    assert status == 1 and "the cache does not have it" in printed and "Traceback" not in printed
    status, printed = run(tmp_path, online, *command, "-o", "first")
    assert not status and "Converting meg-xl-med-v2.ckpt" in printed, printed
    del hub.repositories["model", "pnpl/MEG-XL"]
    status, printed = run(tmp_path, offline, *command, "-o", "second")
    assert not status and "Converting" not in printed, printed

    assert [each.name for each in (tmp_path / "home").rglob("*.ckpt")] == ["meg-xl-med-v2.ckpt"]
    (source,) = json.loads((tmp_path / "second/training.json").read_text())["sources"]
    digest = hashlib.sha256(file.getvalue()).hexdigest()
    assert (source["repo_id"], source["sha256"], source["licence"]) == ("pnpl/MEG-XL", digest, "MIT")
    card = (tmp_path / "second/README.md").read_text()
    assert digest in card and "Permission is hereby granted" in card and str(tmp_path) not in card


def test_labram_in_braindecodes_layout_computes_the_authors_function(hub, stand_in, shared, tmp_path):
    weights = {key: value for key, value in stand_in("labram")["model"].items() if key.startswith("student.")}
    for old, new in RENAMED.items():
        weights = {key.replace(old, new): value for key, value in weights.items()}
    weights = {key: value for key, value in weights.items() if not key.startswith(("lm_head", "mask_token"))}
    publish(hub, "braindecode/labram-pretrained", {"model.safetensors": save(weights), "config.json": b"{}"})
    saved(recording(), tmp_path / "data_raw.fif")
    status, printed = run(tmp_path, hub.environment(tmp_path / "home"), "-c", ONLINE)
    assert not status, printed
    truth = {name: torch.tensor(array) for name, array in np.load(shared / "parity" / "labram.npz").items()}
    expected, model = truth.pop("last_hidden_state"), AutoModel.from_pretrained(tmp_path / "labram")
    torch.testing.assert_close(model(**truth).last_hidden_state, expected, atol=2e-5, rtol=0)
    assert "braindecode/labram-pretrained" in (tmp_path / "labram/training.json").read_text()


def test_the_incomplete_copy_of_megxl_is_refused(tmp_path):
    with pytest.raises(InputError, match="Use the authors' pnpl/MEG-XL"):
        train("megxl-words", recording(), tmp_path / "a", settings={"pretrained": "braindecode/megxl-pretrained"})
