import json
import subprocess

import pytest
import torch
from accelerate.commands.config.config_args import load_config_from_file
from launching import EXAMPLES, launch
from safetensors.torch import load_file
from small_data import QUICK, saved, small_raw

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


def test_the_configs_that_need_gpus_are_well_formed():
    assert load_config_from_file(str(EXAMPLES / "accelerate/fsdp.yaml")).distributed_type == "FSDP"
    subprocess.run(["bash", "-n", EXAMPLES / "accelerate/slurm.sh"], check=True)
