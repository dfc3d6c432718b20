"""The examples in the docstrings run."""

import ast
import re
import shutil
import textwrap
from unittest import mock

import mne
import pytest
from pages import ROOT
from small_data import small_raw

import meg_transformers

MODELS = ROOT / "tests/fixtures/format_1/models"
EXAMPLES = {
    f"{file.stem}.{node.name}": textwrap.dedent(code)
    for file in sorted((ROOT / "src").rglob("*.py"))
    if "Example:" in file.read_text()
    for node in ast.walk(ast.parse(file.read_text()))
    if isinstance(node, ast.FunctionDef | ast.ClassDef)
    for code in re.findall(r"```python\n(.*?)```", ast.get_docstring(node) or "", re.S)
}


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """A folder with the models that the examples name, and the objects that they take as given."""
    folder, raw = tmp_path_factory.mktemp("lab"), small_raw(channels=3, sfreq=100)
    epochs = mne.Epochs(raw, mne.events_from_annotations(raw)[0], tmin=-0.1, tmax=0.7, preload=True)
    meg_transformers.train("ar-tiny", raw, folder / "model")
    meg_transformers.train("gpt2meg-tiny", raw, folder / "network", max_steps=1, settings={"validation_windows": 2})
    meg_transformers.train("classifier-tiny", epochs, folder / "classifier", settings={"use_network": False})
    for name, preset in {"word-decoder": "megxl-words-tiny", "eeg-to-meg": "eeg2meg-tiny"}.items():
        shutil.copytree(MODELS / preset, folder / name)
    return folder, {"raw": raw, "epochs": epochs, "paired": mne.io.read_raw(MODELS.with_name("input_raw.fif"))}


@pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")
@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_runs(name, lab, monkeypatch):
    from transformers import pipeline

    monkeypatch.chdir(lab[0])
    monkeypatch.setattr("meg_transformers.hub.publishing.HfApi", mock.MagicMock())
    monkeypatch.setattr("meg_transformers.hub.publishing.open_repository", lambda api, repo_id, *_: repo_id)
    exec(EXAMPLES[name], lab[1] | {"meg_transformers": meg_transformers, "pipeline": pipeline})


def test_every_public_function_has_one():
    functions = {name for name in meg_transformers.__all__ if name.islower()} - {"register", "decode_stimuli"}
    assert functions <= {name.partition(".")[2] for name in EXAMPLES}
