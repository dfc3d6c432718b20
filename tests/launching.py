"""Run a script on two CPU processes under `accelerate launch`."""

import os
import socket
import subprocess
from pathlib import Path

import warm

EXAMPLES = Path(__file__).parents[1] / "examples"
# Notes each process's place, so that a test can tell that there really were two.
DRIVER = """
import pathlib, runpy, sys
from accelerate import PartialState
{setup}
for sys.argv in {runs!r}:
    runpy.run_path(sys.argv[0], run_name="__main__")
pathlib.Path(f"rank-{{PartialState().process_index}}-of-{{PartialState().num_processes}}").touch()
"""


def launch(folder, *runs, config="one_machine.yaml", launchers=1, setup=""):
    """Run each `(example, *arguments)` in `folder`, and give what they print. They share a launch, which is slow."""
    runs = [[str(EXAMPLES / script), *map(str, arguments)] for script, *arguments in runs]
    (folder / "driver.py").write_text(DRIVER.format(runs=runs, setup=setup))
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [warm.python(), "-m", "accelerate.commands.launch", "--config_file", EXAMPLES / "accelerate" / config]
    command += ["--num_processes", "2", "--main_process_ip", "127.0.0.1", "--main_process_port", str(port)]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "CUDA_VISIBLE_DEVICES": "", "PYTHON_EXEC": warm.python()}
    options = {"cwd": folder, "env": environment, "stdout": subprocess.PIPE, "text": True}
    processes = [
        subprocess.Popen([*command, "--machine_rank", str(rank), "driver.py"], **options) for rank in range(launchers)
    ]
    printed = "".join(process.communicate(timeout=400)[0] for process in processes)
    assert [process.returncode for process in processes] == [0] * launchers
    assert sorted(file.name for file in folder.glob("rank-*")) == ["rank-0-of-2", "rank-1-of-2"]
    return printed
