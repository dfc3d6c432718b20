import subprocess
from pathlib import Path

import numpy as np
import pytest
import warm
from tiny_runs import SETTINGS, TINY_PRESETS, output_of, recording, train_all

from meg_transformers.hub.resources import preset_names
from meg_transformers.training.recipe import load_recipe

pytestmark = pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")

PUSH = """
import sys, meg_transformers
for preset in sys.argv[1:]:
    meg_transformers.push_to_hub(preset, f"lab/{preset}")
"""
LOAD = """
import re, sys, numpy
from huggingface_hub import ModelCard
from tiny_runs import output_of

for preset in sys.argv[1:]:
    numpy.save(preset, output_of(f"lab/{preset}", "input_raw.fif"))
    (snippet,) = re.findall("```python(.*?)```", ModelCard.load(f"lab/{preset}").text, re.S)
    exec(snippet, {})
"""


def test_no_tiny_preset_is_left_out():
    assert sorted(SETTINGS) == TINY_PRESETS


@pytest.mark.parametrize("preset", preset_names())
def test_every_preset_loads(preset):
    recipe = load_recipe(preset)
    assert recipe.model_class.__name__ in recipe.config.architectures


def test_train_push_and_load_by_id_elsewhere_gives_the_same_output_and_a_card_that_runs(hub, tmp_path):
    here, elsewhere = tmp_path / "here", tmp_path / "elsewhere"
    train_all(here)
    subprocess.run([warm.python(), "-c", PUSH, *SETTINGS], cwd=here, env=hub.environment(here / "home"), check=True)
    for repository in hub.repositories.values():
        assert repository.files()["training.png"] and b"(training.png)" in repository.files()["README.md"]
        assert not any(str(tmp_path).encode() in content for content in repository.files().values())
    card = (here / "megxl-words-tiny/README.md").read_text()
    assert card.index("| biocodec-tiny | **simulated**") < card.index("| megxl-tiny | **simulated**")

    elsewhere.mkdir()
    for name in ("input_raw.fif", "my_raw.fif"):
        recording(duration=9, seed=1).save(elsewhere / name)
    (elsewhere / "my_events.tsv").write_text("onset\tword\n2\tthe\n2.4\tcat\n")
    environment = hub.environment(elsewhere / "home")
    environment["PYTHONPATH"] = f"{Path(__file__).parents[1]}:{environment.get('PYTHONPATH', '')}"
    subprocess.run([warm.python(), "-c", LOAD, *SETTINGS], cwd=elsewhere, env=environment, check=True)
    for preset in SETTINGS:
        expected = output_of(str(here / preset), elsewhere / "input_raw.fif")
        assert expected.std() > 0
        np.testing.assert_array_equal(np.load(elsewhere / f"{preset}.npy"), expected, err_msg=preset)
