import os
import subprocess
import sys
from pathlib import Path

import pytest
import warm
from small_data import saved, small_raw

ROOT = Path(__file__).parents[1]
USE = """
import sys, meg_transformers
from transformers import pipeline
from meg_transformers.cli.main import main

assert meg_transformers.__file__.startswith(sys.argv[1])
assert pipeline("meg-generation")(duration=0.1).n_times == 10
assert meg_transformers.load_metric("spectrum").name
for command in (
    "train gpt2meg-tiny a_raw.fif --output run --max-steps 2 --set validation_windows=8",
    "generate run --duration 1 --output b_raw.fif",
    "evaluate run a_raw.fif --output report --duration 3 --set prompts=0",
):
    try:
        main(command.split())
    except SystemExit as stop:
        assert not stop.code
"""


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_works_installed_outside_the_checkout(source, tmp_path):
    if source == "wheel":
        # Built from the source distribution, so that both are checked.
        subprocess.run([sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT], check=True)
        (package,) = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this is not a git checkout")
    options = ["--no-deps", "--no-index", "--no-build-isolation", "--target", tmp_path / "site"]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, package], check=True)
    assert (tmp_path / "site/meg_transformers/py.typed").exists() and (tmp_path / "site/bin/meg-transformers").exists()
    saved(small_raw(), tmp_path / "a_raw.fif")
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    python = sys.executable if source == "wheel" else warm.python(plain=True)  # one of them starts from nothing
    subprocess.run([python, "-c", USE, tmp_path / "site"], cwd=tmp_path, env=environment, check=True)
    assert (tmp_path / "report/report.html").exists() and (tmp_path / "b_raw.fif").exists()


def test_the_command_line_and_the_reader_start_without_the_heavy_libraries():
    script = """
import sys, meg_transformers.cli.main
assert not {"numpy", "mne"} & set(sys.modules)
import meg_transformers.recordings.cache, meg_transformers.simulation
assert not {"torch", "transformers"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    "first", ["transformers", "meg_transformers.generation.mixin", "meg_transformers.models.ar.modeling_ar"]
)
def test_registration_works_whatever_is_imported_first(first):
    script = f"import {first}, meg_transformers, transformers; transformers.AutoConfig.for_model('gpt2meg')"
    subprocess.run([warm.python(plain=True), "-c", script], check=True)
