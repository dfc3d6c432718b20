"""A run goes on with the settings that it began with."""

import json
import shutil

import pytest
import torch
from small_data import QUICK, saved, small_raw

import meg_transformers
from meg_transformers import InputError
from meg_transformers.hub.resources import resource
from meg_transformers.outputs import content_hash, read_json
from meg_transformers.storage.records import TrainingRecord

pytestmark = pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")
SMALL = QUICK | {"hidden_size": 8, "num_attention_heads": 2, "num_hidden_layers": 1, "eval_steps": 2}
SMALL |= {"validation_windows": 2, "lr_scheduler_type": "constant", "warmup_steps": 0}


@pytest.fixture
def train(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved(small_raw(20, 2, 100), tmp_path / "a_raw.fif")

    def run(model, steps, settings=SMALL, data="a_raw.fif", output="run", **options):
        return meg_transformers.train(model, data, output, max_steps=steps, settings=settings, resume=True, **options)

    return run


def edit(file, change):
    file.write_text(json.dumps(change(read_json(file))))


def test_neither_a_changed_preset_nor_omitted_settings_nor_moved_files_change_a_run(train, tmp_path):
    preset = shutil.copytree(resource("hub_configs") / "gpt2meg-tiny", tmp_path / "preset")
    unbroken = train(preset, 4, output="unbroken").model
    train(preset, 2, SMALL | {"hub_token": "secret"})
    assert "secret" not in (tmp_path / "run.checkpoints/run.json").read_text()
    edit(preset / "training.json", lambda old: {"arguments": old["arguments"] | {"adam_beta1": 0.1, "patience": 1}})
    edit(preset / "config.json", lambda old: old | {"dropout": 0.5})
    edit(preset / "preprocessor_config.json", lambda old: old | {"h_freq": 20})
    resumed = train(preset, 4, {"bf16": False}, shutil.copy("a_raw.fif", "b_raw.fif")).model
    torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict(), rtol=0, atol=0)


def test_a_command_that_asks_for_another_run_is_refused(train):
    train("gpt2meg-tiny", 2)
    for reason, model, change, options in [
        ("learning_rate", "gpt2meg-tiny", {"learning_rate": 0.5}, {}),
        ("h_freq", "gpt2meg-tiny", {"h_freq": 20}, {}),
        ("seed", "gpt2meg-tiny", {}, {"seed": 1}),
        ("the data", "gpt2meg-tiny", {}, {"data": small_raw(20, 2, 100, seed=1)}),
        ("the model", "gpt2meg", {}, {}),
    ]:
        with pytest.raises(InputError, match=f"'{reason}' changed since it began"):
            train(model, 4, SMALL | change, **options)


def test_a_run_of_the_first_release_resumes_with_the_papers_settings(train, tmp_path):
    small = {name: value for name, value in SMALL.items() if name not in ("lr_scheduler_type", "warmup_steps")}
    papers = {"learning_rate": 1e-4, "lr_scheduler_type": "constant", "max_grad_norm": 0.0, "patience": 5}
    later = {"warmup_steps": 0, "adam_beta2": 0.999, "response_loss_weight": 0.0}
    train("gpt2meg", 2, small | papers | later)

    def as_hashes(record):
        values = {name: x for name, x in (record["arguments"] | record["config"]).items() if name not in later}
        hashes = {name: content_hash(value) for name, value in (values | {"seed": 0}).items()}
        return {"format_version": 1, "settings": hashes | {"the data": record["data"]}}

    edit(tmp_path / "run.checkpoints/run.json", as_hashes)
    train("gpt2meg", 3, small)
    assert TrainingRecord.read(tmp_path / "run").arguments.items() >= (papers | later).items()
