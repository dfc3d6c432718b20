"""What earlier releases stored must keep opening. See `fixtures/make_fixtures.py`."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from tiny_runs import STORED_RUNS, output_of, weight_sums

import meg_transformers
from meg_transformers.data.store import PreparedData
from meg_transformers.models.loading import load_model
from meg_transformers.outputs import read_json
from meg_transformers.storage.ownership import INVENTORY
from meg_transformers.storage.records import TrainingRecord
from meg_transformers.tasks.forecasting.rare_conditions import condition_tables
from meg_transformers.training.recipe import load_recipe

pytestmark = pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")
FIXTURES = Path(__file__).parents[1] / "fixtures"
each_format = pytest.mark.parametrize(
    "folder", sorted(path.parent for path in FIXTURES.glob("format_*/prepared")), ids=lambda path: path.name
)


@pytest.mark.parametrize(
    "model", sorted(FIXTURES.glob("format_*/models/*")), ids=lambda path: f"{path.parts[-3]}-{path.name}"
)
def test_a_model_folder_gives_its_output(model):
    load_model(model)  # refuses missing weights
    expected = np.load(model.parents[1] / "expected.npz")[model.name]
    np.testing.assert_allclose(
        output_of(str(model), model.parents[1] / "input_raw.fif"), expected, rtol=1e-3, atol=1e-4
    )


@each_format
def test_a_prepared_set_gives_its_tokens_and_still_recognises_its_recording(folder):
    prepared = PreparedData(folder / "prepared")
    np.testing.assert_array_equal(
        prepared.read("train", 0, 400, 600)["input_ids"], np.load(folder / "expected.npz")["prepared"]
    )
    assert prepared.extractor.load(folder / "input_raw.fif").digest == prepared.recordings[0].digest


@each_format
def test_a_checkpoint_resumes(folder, tmp_path, caplog):
    shutil.copytree(folder / "run.checkpoints", tmp_path / "run.checkpoints")
    settings = {"validation_windows": 2, "bf16": False, "per_device_train_batch_size": 2, "hidden_size": 8}
    settings |= {"num_attention_heads": 2, "lr_scheduler_type": "constant", "eval_steps": 2}
    options = {"max_steps": 4, "resume": True, "settings": settings}
    with caplog.at_level("INFO", "meg_transformers"):
        trained = meg_transformers.train("gpt2meg-tiny", folder / "prepared", tmp_path / "run", **options)
    assert "Resuming from checkpoint-2" in caplog.text
    np.testing.assert_allclose(
        trained.model.head.weight.detach(), np.load(folder / "expected.npz")["resumed"], atol=1e-4
    )


def test_a_folder_keeps_what_it_holds_under_other_names():
    arguments = load_recipe(FIXTURES / "format_1/models/megxl-tiny").arguments
    assert (arguments["channels_per_window"], arguments["validation_windows"]) == (12, 2)
    words = FIXTURES / "format_1/models/megxl-words-tiny"
    assert TrainingRecord.read(words).details["training_sentences"] == read_json(words / "training.json")["heard"] != []


@pytest.mark.parametrize("preset", STORED_RUNS)
def test_a_run_resumes_from_its_recording_as_the_release_that_began_it_does(preset, tmp_path):
    folder = FIXTURES / "format_1_runs"
    shutil.unpack_archive(folder / f"{preset}.checkpoints.zip", tmp_path / "run.checkpoints")
    options = {"max_steps": 4, "settings": STORED_RUNS[preset], "resume": True}
    trained = meg_transformers.train(preset, folder / "input_raw.fif", tmp_path / "run", **options)
    # That release kept embeddings of conditions with a few trials, which could give those trials back. Linear
    # decoders are in no checkpoint: they are solved at the end, by today's method.
    tables = (*condition_tables(trained.model), "decoders.")
    same = [not name.startswith(tables) for name, _ in sorted(trained.model.named_parameters())]
    expected = np.load(folder / "expected.npz")[preset]
    np.testing.assert_allclose(weight_sums(trained.model)[same], expected[same], rtol=2e-3, atol=1e-3)


def test_a_run_resumes_whichever_entries_of_its_codecs_config_were_hashed(tmp_path):
    folder = FIXTURES / "format_1_runs"
    shutil.unpack_archive(folder / "megxl-tiny.checkpoints.zip", tmp_path / "run.checkpoints")
    run = read_json(file := tmp_path / "run.checkpoints/run.json")
    file.write_text(json.dumps(run | {"settings": run["settings"] | {"codec_config": "as the first release had it"}}))
    for inventory in tmp_path.rglob(INVENTORY):  # which that release did not write
        inventory.unlink()
    options = {"max_steps": 4, "settings": STORED_RUNS["megxl-tiny"], "resume": True}
    trained = meg_transformers.train("megxl-tiny", folder / "input_raw.fif", tmp_path / "run", **options)
    expected = np.load(folder / "expected.npz")["megxl-tiny"]
    np.testing.assert_allclose(weight_sums(trained.model), expected, rtol=2e-3, atol=1e-3)
