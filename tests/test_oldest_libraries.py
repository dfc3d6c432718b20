"""A short run on the oldest Hugging Face libraries, NumPy and pandas that we allow."""

import os
import re
import subprocess
import sys
import tomllib

import pytest
from pages import ROOT

OLDEST = ROOT / ".venv/oldest"
NAMES = ["accelerate", "huggingface_hub", "numpy", "pandas", "transformers"]
TESTS = [
    "tests/storage/test_migrations.py",
    "tests/hub/test_publishing.py",
    "tests/models/test_damaged_folders.py::test_damage_to_the_model_gets_a_message",
    "tests/recordings/test_events.py",
]


def bounds():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    return dict(found.groups() for each in listed if (found := re.match(r"([\w-]+)>=([\d.]+)", each)))


def test_the_bounds_admit_a_common_gpu_image():
    image = {"torch": "2.11", "transformers": "5.17", "huggingface_hub": "1.33", "accelerate": "1.15"}
    for name, version in (image | {"numpy": "2.1", "pandas": "2.2"}).items():
        assert list(map(int, bounds()[name].split("."))) <= list(map(int, version.split(".")))


def test_stored_models_publishing_and_events_work_on_the_lower_bounds():
    if not OLDEST.is_dir():
        pytest.skip("make test installs the oldest libraries")
    # Without the outer run's servers and workers, which have imported the usual releases.
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("PYTEST_", "MEG_TEST_SE"))}
    environment |= {"PYTHONPATH": str(OLDEST), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}  # the newer hub's would fail
    options = {"cwd": ROOT, "env": environment, "check": True, "text": True}
    script = f"from importlib.metadata import version; print(*map(version, {NAMES}))"
    found = subprocess.run([sys.executable, "-c", script], capture_output=True, **options).stdout.split()
    assert [version.rpartition(".")[0] for version in found] == [bounds()[name] for name in NAMES]
    subprocess.run([sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *TESTS], **options)
