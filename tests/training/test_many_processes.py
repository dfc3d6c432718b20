import json
import subprocess

import pytest
import torch
from eeg2meg_cases import CASES
from launching import EXAMPLES, launch
from safetensors.torch import load_file
from small_data import QUICK, saved, small_raw
from transformers import Trainer, TrainingArguments

import meg_transformers

SETTINGS = QUICK | {"channels_per_window": 3, "eval_steps": 4}


@pytest.mark.parametrize(("config", "launchers"), [("one_machine.yaml", 1), ("several_machines.yaml", 2)])
def test_two_processes_end_with_the_weights_of_one(tmp_path, config, launchers):
    data = saved(small_raw(), tmp_path / "a_raw.fif")
    settings = SETTINGS | {
        "per_device_train_batch_size": 2,
        "gradient_accumulation_steps": 2,
        "report_to": "tensorboard",
    }
    flags = [f"--set={key}={json.dumps(value)}" for key, value in settings.items()]
    launch(tmp_path, ("train_gpt2meg.py", "--data", data, "--max-steps", 8, *flags), config=config, launchers=launchers)
    meg_transformers.train("gpt2meg-tiny", data, tmp_path / "one", max_steps=8, settings=SETTINGS)
    weights = [load_file(tmp_path / name / "model.safetensors") for name in ("run", "one")]
    torch.testing.assert_close(*weights, atol=1e-4, rtol=0)
    assert list((tmp_path / "run.checkpoints").rglob("events.out.tfevents.*"))


# On a CPU, Accelerate quietly falls back to unsharded training, although PyTorch can shard there.
SHARD_ON_THE_CPU = """
import wrapt
from accelerate import DistributedType

@wrapt.patch_function_wrapper("accelerate.state", "AcceleratorState.__init__")
def insist(original, state, args, kwargs):
    original(*args, **kwargs)
    if kwargs.get("fsdp_plugin") is not None:
        state.fsdp_plugin = kwargs["fsdp_plugin"]
        state.distributed_type = PartialState._shared_state["distributed_type"] = DistributedType.FSDP

@wrapt.patch_function_wrapper("torch.distributed.fsdp", "fully_shard")
def note(original, _, args, kwargs):
    print(f"Sharding {type(args[0]).__name__}")
    return original(*args, **kwargs)
"""


def test_sharded_training_ends_with_the_weights_of_one_process(tmp_path):
    data, layers = saved(small_raw(), tmp_path / "a_raw.fif"), {"gpt2meg-tiny": "Block", "wavenet-tiny": "GatedLayer"}
    flags = [
        f"--set={key}={json.dumps(value)}" for key, value in (SETTINGS | {"per_device_train_batch_size": 4}).items()
    ]
    runs = [
        ("train_gpt2meg.py", "--data", data, "--max-steps", 4, "--preset", name, "--output", name, *flags)
        for name in layers
    ]
    printed = launch(tmp_path, *runs, config="fsdp.yaml", setup=SHARD_ON_THE_CPU)
    for name, layer in layers.items():
        assert f"Sharding {layer}" in printed
        meg_transformers.train(name, data, tmp_path / f"one-{name}", max_steps=4, settings=SETTINGS)
        weights = [load_file(tmp_path / folder / "model.safetensors") for folder in (name, f"one-{name}")]
        torch.testing.assert_close(*weights, atol=1e-4, rtol=0)


def test_a_model_that_sharding_would_spoil_is_refused(tmp_path, monkeypatch):
    build = Trainer.__init__
    monkeypatch.setattr(
        Trainer, "__init__", lambda self, *args: (build(self, *args), setattr(self, "is_fsdp_enabled", True))[0]
    )
    with pytest.raises(meg_transformers.InputError, match="without sharding"):
        meg_transformers.MEGTrainer(CASES["EEG2MEGModel"]()[0], TrainingArguments(tmp_path, use_cpu=True))


def test_the_slurm_script_is_well_formed():
    subprocess.run(["bash", "-n", EXAMPLES / "accelerate/slurm.sh"], check=True)
