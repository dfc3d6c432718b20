import gc
import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch

from meg_transformers.data.evaluation_data import EvaluationData
from meg_transformers.data.held_out import find_held_out
from meg_transformers.errors import DataWarning, InputError
from meg_transformers.evaluation.evaluate import evaluate, evaluation_report
from meg_transformers.models.loading import load_model
from meg_transformers.recordings.preprocess import preprocess
from meg_transformers.recordings.preprocessing import Preprocessing
from meg_transformers.recordings.reader import Source
from meg_transformers.simulation import simulate
from meg_transformers.storage.records import TrainingRecord
from meg_transformers.training.train import train

QUICK = {"duration": 3, "prompts": 0, "scored_seconds": 5}


def recording(seed, duration):
    raw = simulate(duration=duration, sfreq=100, seed=seed).raw
    return raw.pick(raw.ch_names[2:306:60])


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained")
    recording(0, 150).save(folder / "first_raw.fif")
    settings = {"hidden_size": 16, "num_hidden_layers": 1, "validation_windows": 8, "learning_rate": 0.02}
    result = train("gpt2meg-tiny", folder / "first_raw.fif", folder / "model", max_steps=60, settings=settings)
    return folder / "model", folder / "first_raw.fif", result


def test_command_scores_the_test_split_as_training_did(cli, trained, tmp_path):
    model, data, result = trained
    status, printed = cli("evaluate", model, data, "--output", tmp_path / "out", "--duration", 10, "--set", "top_p=0.9")
    assert status == 0 and "which no score uses" in printed and "simulated" in printed
    content = json.loads((tmp_path / "out" / "metrics.json").read_text())
    metrics, details = content["metrics"], content["details"]
    assert metrics["loss"]["value"] == pytest.approx(result.scores[0].value, abs=1e-3)
    assert metrics["loss"]["floor"] == pytest.approx(result.scores[0].baseline, abs=0.02)
    assert metrics["loss"]["verdict"] == "beats baseline"
    assert details["held_out"] == "test" and details["replay"]["searched"] == "training"
    assert metrics["replay"]["value"] == 0 and metrics["spectrum"]["value"] < metrics["spectrum"]["floor"]
    assert details["prompt_specificity"]["prompts"] == 6
    assert str(model.parent) not in (tmp_path / "out" / "report.html").read_text()


def test_an_untrained_model_does_not_beat_the_baseline(trained, tmp_path):
    network, extractor = load_model(trained[0])
    torch.manual_seed(0)
    type(network)(network.config).save_pretrained(tmp_path)
    extractor.save_pretrained(tmp_path)
    metrics = evaluate(tmp_path, recording(1, 10), unseen=True, **QUICK)
    assert metrics["loss"]["verdict"] == metrics["top5"]["verdict"] == "no better"
    assert metrics["prompt_spectrum"]["verdict"] == "left out"


def test_a_model_is_told_when_it_ignores_its_stimuli(trained):
    model, _, result = trained
    score = result.scores[-1]
    assert score.baseline_name == "shifted stimuli" and score.value < score.baseline
    assert f"| {score.name} |" in (model / "README.md").read_text()
    new, quick = recording(1, 40), QUICK | {"scored_seconds": 40, "duration": 1}
    assert evaluate(model, new, **quick)["stimulus_use"]["verdict"] == "beats baseline"

    network, extractor = load_model(model)
    for name, weights in network.named_parameters():
        if "condition" in name or "response" in name:
            weights.data.zero_()
    with pytest.warns(DataWarning, match="no use of its stimuli.*response_length"):
        deaf = evaluate(network, new, feature_extractor=extractor, unseen=True, **quick)["stimulus_use"]
    assert deaf["verdict"] == "no better" and deaf["value"] == pytest.approx(deaf["floor"])


def test_checks_that_held_out_data_cannot_support_use_the_training_data_and_say_so(trained):
    report = evaluation_report(trained[0], [trained[1]], 0, QUICK | {"duration": 31})
    metrics = report.metrics
    assert not metrics["spectrum"]["on_training_data"] and not metrics["loss"]["on_training_data"]
    assert metrics["state_lifetime"]["on_training_data"] and metrics["state_lifetime"]["value"] is not None
    assert metrics["state_lifetime"]["verdict"] == "inconclusive"
    assert metrics["state_lifetime"]["reason"] == "measured on training data"


def test_a_prepared_set_gives_the_scores_of_its_recordings(trained):
    model, data, _ = trained
    direct, prepared = (evaluate(model, source, **QUICK) for source in (data, f"{model}.checkpoints/data"))
    assert prepared["loss"]["value"] == pytest.approx(direct["loss"]["value"])
    assert prepared["spectrum"]["value"] == pytest.approx(direct["spectrum"]["value"], abs=0.01)


def test_the_note_counts_the_validation_split():
    signal = preprocess(Source(recording(0, 10)).read(), Preprocessing())
    spans = {"train": [[0, 500]], "validation": [[600, 800]], "test": [[900, 1000]]}
    note = find_held_out(TrainingRecord(seen=[{"digest": signal.digest, "length": 1000, "spans": spans}]), [signal])[2]
    assert note.startswith("Training used 7 s of this data (its validation split of 2 s included)")


def test_the_scratch_goes_with_the_last_copy_and_without_a_warning(recwarn):
    gc.collect()  # what earlier tests have left
    recwarn.clear()
    unseen = EvaluationData(None, {})
    folder, copy = unseen.scratch(), replace(unseen)
    del unseen
    gc.collect()
    assert folder.is_dir()
    del copy
    gc.collect()
    assert not folder.exists() and not [each for each in recwarn if "cleaning up" in str(each.message)]


def test_held_out_data_is_told_from_training_data(trained, tmp_path):
    model, data, _ = trained
    extractor = load_model(model)[1]
    known, new = extractor.load(data), extractor.load(recording(1, 5))
    (part,), status, _ = find_held_out(TrainingRecord.read(model), [known])
    assert status == "test" and part.trained.max() < part.unseen.min() < part.scored.min()
    assert find_held_out(TrainingRecord.read(model), [new])[1] == "new"
    _, status, note = find_held_out(TrainingRecord.read(tmp_path), [known])
    assert status == "unknown" and "not known to be held out" in note

    # A later run that trains on the whole recording leaves nothing of it held out.
    summary = json.loads(shutil.copy(model / "training.json", tmp_path / "training.json").read_text())
    summary["seen"].append(summary["seen"][0] | {"spans": {"train": [[0, known.length]], "validation": [], "test": []}})
    (tmp_path / "training.json").write_text(json.dumps(summary))
    with pytest.raises(InputError, match="trained on all of this data"):
        find_held_out(TrainingRecord.read(tmp_path), [known])
    np.testing.assert_array_equal(find_held_out(TrainingRecord.read(tmp_path), [known, new])[0][1].scored, new.spans)


def test_training_data_can_be_given_apart_and_the_seed_repeats(trained):
    model, data, _ = trained
    first, again, other = (evaluate(model, recording(1, 8), training=data, seed=seed, **QUICK) for seed in (0, 0, 1))
    assert "training data" in first["replay"]["title"]
    assert first == again and first["spectrum"]["value"] != other["spectrum"]["value"]


def test_each_subject_gets_rows_and_new_names_stay_out_of_the_report(trained):
    data = [{"Lovelace": recording(1, 24), "Hopper": recording(2, 26)}]
    model = trained[0].with_name("named")
    shutil.copytree(trained[0], model)
    extractor = load_model(model)[1]
    extractor.subject_names = ["Hopper"]
    extractor.save_pretrained(model)
    report = evaluation_report(model, data, 0, QUICK | {"duration": 12})
    assert report.metrics["spectrum/Hopper"]["value"] == report.metrics["spectrum"]["value"]
    assert report.metrics["spectrum/new 1"]["value"] != report.metrics["spectrum"]["value"]
    assert "Lovelace" not in report.summary()
    assert "Grand average" in [axis.get_title("left") for axis in report.panels[-1].draw().axes]


def test_mistakes_are_named(trained):
    with pytest.raises(InputError, match="Did you mean 'top_p'"):
        evaluate(*trained[:2], topp=0.5)
    with pytest.raises(InputError, match="duration"):
        evaluate(*trained[:2], duration="long")
    with pytest.raises(InputError, match="preset"):
        evaluate("gpt2meg", trained[1])
