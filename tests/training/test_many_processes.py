import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from accelerate.commands.config.config_args import load_config_from_file
from safetensors.torch import load_file
from small_data import QUICK, saved, small_raw

import meg_transformers

EXAMPLES = Path(__file__).parents[2] / "examples"
SETTINGS = QUICK | {"channels_per_window": 3, "eval_steps": 4}
# Runs an example after noting each process's place, so that the test can tell that there really were two.
SPY = """
import os, pathlib, runpy, sys
from accelerate import PartialState
sys.argv.pop(0)
runpy.run_path(sys.argv[0], run_name="__main__")
pathlib.Path(f"rank-{PartialState().process_index}-of-{PartialState().num_processes}").touch()
"""


def launch(folder, config, launchers, script, *arguments):
    (folder / "spy.py").write_text(SPY)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "accelerate.commands.launch", "--config_file", EXAMPLES / "accelerate" / config]
    command += ["--num_processes", "2", "--main_process_ip", "127.0.0.1", "--main_process_port", str(port)]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "CUDA_VISIBLE_DEVICES": ""}
    processes = [
        subprocess.Popen(
            [*command, "--machine_rank", str(rank), "spy.py", EXAMPLES / script, *arguments],
            cwd=folder,
            env=environment,
        )
        for rank in range(launchers)
    ]
    assert [process.wait(timeout=400) for process in processes] == [0] * launchers
    assert sorted(file.name for file in folder.glob("rank-*")) == ["rank-0-of-2", "rank-1-of-2"]


@pytest.mark.parametrize(("config", "launchers"), [("one_machine.yaml", 1), ("several_machines.yaml", 2)])
def test_two_processes_end_with_the_weights_of_one(tmp_path, config, launchers):
    data = saved(small_raw(), tmp_path / "a_raw.fif")
    settings = SETTINGS | {
        "per_device_train_batch_size": 2,
        "gradient_accumulation_steps": 2,
        "report_to": "tensorboard",
    }
    flags = [f"--set={key}={json.dumps(value)}" for key, value in settings.items()]
    launch(tmp_path, config, launchers, "train_gpt2meg.py", "--data", data, "--max-steps", "8", *flags)
    meg_transformers.train("gpt2meg-tiny", data, tmp_path / "one", max_steps=8, settings=SETTINGS)
    weights = [load_file(tmp_path / name / "model.safetensors") for name in ("run", "one")]
    torch.testing.assert_close(*weights, atol=1e-4, rtol=0)
    assert list((tmp_path / "run.checkpoints").rglob("events.out.tfevents.*"))


def test_the_configs_that_need_gpus_are_well_formed():
    assert load_config_from_file(str(EXAMPLES / "accelerate/fsdp.yaml")).distributed_type == "FSDP"
    subprocess.run(["bash", "-n", EXAMPLES / "accelerate/slurm.sh"], check=True)
