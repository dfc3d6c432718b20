import json
import os
import re
import shlex
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
import small_helmet
import warm
from run_page import snippets

import meg_transformers
from meg_transformers.simulation import simulate

ROOT = Path(__file__).parents[1]
PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))] if snippets(page)]
PAGES.remove(ROOT / "docs/data-sets.md")  # test_data_sets_page.py runs it, on stand-ins


@pytest.fixture(scope="module")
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


@pytest.mark.parametrize("page", [*PAGES, *ROOT.glob("examples/*.ipynb")], ids=lambda page: page.name)
def test_every_snippet_runs(page, tmp_path, hub, recording):
    recording.save(tmp_path / "my_raw.fif")
    # As in a clone where `make install` has run.
    for name in ("examples", "Makefile", "pyproject.toml", "constraints.txt"):
        (tmp_path / name).symlink_to(ROOT / name)
    write_programs(tmp_path / ".venv")
    (tmp_path / ".venv/installed").touch()
    environment = hub.environment(tmp_path / "home") if "my-lab/" in page.read_text() else dict(os.environ)
    environment = {name: value for name, value in environment.items() if not name.startswith(("MAKE", "MFLAGS"))}
    environment |= {"ARGS": "--max-steps 2 --duration 5"}
    environment["PATH"] = f"{warm.programs()}:{Path(sys.executable).parent}:{os.environ['PATH']}"
    environment |= {"GLOO_SOCKET_IFNAME": "lo", "PYTHON_EXEC": warm.python(), "JUPYTER_PATH": str(tmp_path / ".venv")}
    subprocess.run([warm.python(), ROOT / "tests/run_page.py", page], cwd=tmp_path, env=environment, check=True)


def test_the_api_page_lists_every_public_name():
    listed = {path.split(".")[-1] for path in re.findall(r"^::: (\S+)", (ROOT / "docs/api.md").read_text(), re.M)}
    assert set(meg_transformers.__all__) <= listed
