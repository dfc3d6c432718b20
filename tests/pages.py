"""Run a page of the manual as its reader would: in a clone, beside a recording called my_raw.fif."""

import functools
import json
import os
import shlex
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import small_helmet
import warm

from meg_transformers.simulation import simulate

ROOT = Path(__file__).parents[1]


@functools.cache
def recording():
    raw = simulate(duration=40, eeg=True, conditions=["1", "2"]).raw
    return raw.pick(small_helmet.few_channels(raw)).set_annotations(None)


def write_programs(folder):
    """The command that `make` calls, and the kernel that runs a notebook."""
    python, installed = [warm.python(), small_helmet.__file__], Path(sys.executable).with_name("meg-transformers")
    (program := folder / "bin/meg-transformers").parent.mkdir(parents=True)
    program.write_text(f'#!/bin/sh\nexec {shlex.join([*python, str(installed)])} "$@"\n')
    program.chmod(0o700)
    kernel = [*python, find_spec("ipykernel_launcher").origin, "-f", "{connection_file}"]
    (spec := folder / "kernels/python3/kernel.json").parent.mkdir(parents=True)
    spec.write_text(json.dumps({"argv": kernel, "display_name": "Python 3", "language": "python"}))


def run_page(page, folder, hub=None, python=None, **variables):
    recording().save(folder / "my_raw.fif")
    # As in a clone where `make install` has run.
    for name in ("examples", "Makefile", "pyproject.toml", "constraints.txt"):
        (folder / name).symlink_to(ROOT / name)
    write_programs(folder / ".venv")
    (folder / ".venv/installed").touch()
    environment = hub.environment(folder / "home") if "my-lab/" in page.read_text() else dict(os.environ)
    environment = {name: value for name, value in environment.items() if not name.startswith(("MAKE", "MFLAGS"))}
    environment |= {"ARGS": "--max-steps 2 --duration 5"} | variables
    environment["PATH"] = f"{warm.programs()}:{Path(sys.executable).parent}:{os.environ['PATH']}"
    environment |= {"GLOO_SOCKET_IFNAME": "lo", "PYTHON_EXEC": warm.python(), "JUPYTER_PATH": str(folder / ".venv")}
    subprocess.run([python or warm.python(), ROOT / "tests/run_page.py", page], cwd=folder, env=environment, check=True)
