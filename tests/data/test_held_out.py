"""A score is of samples that the model has not seen, however it was fitted and whatever was done to the data."""

import json
import shutil

import mne
import numpy as np
import pandas as pd
import peft
import pytest
import torch
from small_data import QUICK, saved, small_raw
from transformers import AutoModel, AutoModelForSequenceClassification, Trainer, TrainingArguments

from meg_transformers import InputError, MEGClassifier, evaluate, from_preset, train
from meg_transformers.data.evaluation_data import EvaluationData
from meg_transformers.models.loading import load_model
from meg_transformers.recordings.spans import intersect, total_length
from meg_transformers.storage.records import TrainingRecord

pytestmark = pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")

LINEAR = {"use_network": False, "decoders": ["waveform"], "disable_tqdm": True}
SHORT = {"prompts": 0, "duration": 3}


def trials(seed=0, seconds=100, **options):
    raw = small_raw(seconds, seed=seed, **options)
    return mne.Epochs(raw, *mne.events_from_annotations(raw), 0, 0.8, baseline=None, preload=True)


def held_out(folder, data):
    return EvaluationData.find(TrainingRecord.read(folder), load_model(folder)[1], data, {})


def stock_training(model, dataset, folder):
    arguments = TrainingArguments(folder, max_steps=2, per_device_train_batch_size=2, report_to=[], disable_tqdm=True)
    Trainer(model, arguments, train_dataset=dataset).train()


@pytest.fixture(scope="module")
def forecaster(tmp_path_factory):
    train("ar-tiny", small_raw(100), folder := tmp_path_factory.mktemp("runs") / "model", settings={"order": 4})
    return folder


@pytest.fixture(scope="module")
def classifier(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs") / "model"
    return folder, train("classifier-tiny", trials(response=0), folder, settings=LINEAR)


@pytest.mark.parametrize(
    "change",
    [
        lambda raw: raw,
        lambda raw: raw.filter(2, 30),
        lambda raw: raw.resample(128),
        lambda raw: raw.pick(range(9)),
        lambda raw: raw.apply_function(lambda x: 2 * x + 1e-11),
    ],
)
def test_of_a_changed_copy_only_the_unseen_end_is_scored(forecaster, change):
    unseen = held_out(forecaster, change(small_raw(100).crop(33.3)))
    ((start, stop),) = unseen.parts[0].scored[np.diff(unseen.parts[0].scored)[:, 0] > 200] / 100 + 33.3
    last_seen = TrainingRecord.read(forecaster).seen[0].spans["validation"][-1][1] / 100
    assert last_seen <= start < last_seen + 0.1 and stop > 99.9
    assert unseen.status == "test" and unseen.note.startswith("Training used 5")


def test_data_that_was_all_seen_is_refused_and_new_data_is_scored_whole(forecaster):
    with pytest.raises(InputError, match="trained on all of this data"):
        evaluate(forecaster, small_raw(100).crop(10, 50).filter(1, 40), **SHORT)
    unseen = held_out(forecaster, small_raw(40, seed=1))
    assert unseen.status == "new" and total_length(unseen.parts[0].scored) == 4000
    joined = mne.concatenate_raws([small_raw(100).crop(10, 30), small_raw(40, seed=1)])
    assert total_length(held_out(forecaster, joined).parts[0].scored) == pytest.approx(4000, abs=100)


@pytest.mark.parametrize(
    "change",
    [
        lambda epochs: epochs[1:],
        lambda epochs: epochs[np.random.default_rng(0).permutation(len(epochs))],
        lambda epochs: mne.concatenate_epochs([epochs["left"], epochs["right"]]),
    ],
)
def test_dropped_and_reordered_epochs_keep_their_test(classifier, change):
    folder, trained = classifier
    score = evaluate(folder, change(trials(response=0)))["balanced_accuracy"]
    assert score["value"] == pytest.approx(trained.scores[0].value) and score["verdict"] != "beats baseline"


def test_the_record_is_small_and_holds_no_sample(forecaster):
    (entry,) = json.loads((forecaster / "training.json").read_text())["seen"]
    assert len(json.dumps(entry)) < 0.1 * 100 * 200 * 12  # a tenth of a byte for each sample


def test_a_preset_and_a_stock_trainer_record_their_data(tmp_path):
    first, second, new = trials(0, 40), trials(1, 40), trials(2, 40)
    model, extractor = from_preset("classifier-tiny", first)
    stock_training(model, extractor.as_dataset(second, model.config).select(range(20)), tmp_path / "own")
    for part in (model, extractor):
        part.save_pretrained(tmp_path / "saved")
    for fitted in (model, tmp_path / "saved"):
        for seen in (first, second[5:]):
            with pytest.raises(InputError, match="trained on all of this data"):
                evaluate(fitted, seen)
        assert not evaluate(fitted, new)["balanced_accuracy"]["reason"]
    with pytest.raises(InputError, match="Earlier training has seen 38 of the 38"):
        train(model, first, tmp_path / "again", max_steps=1)


def test_an_estimator_records_its_data():
    epochs = trials(0, 60)
    fitted = MEGClassifier(settings=LINEAR).fit(epochs[:30], epochs.events[:30, 2])
    epochs.metadata = pd.DataFrame({"label": epochs.events[:, 2]})
    with pytest.raises(InputError, match="all of this data"):
        evaluate(fitted.model_, epochs[:30], feature_extractor=fitted.feature_extractor_)
    score = evaluate(fitted.model_, epochs, feature_extractor=fitted.feature_extractor_)["balanced_accuracy"]
    assert score["verdict"] == "beats baseline"


@pytest.mark.parametrize("how", ["no record", "own loop", "own data set"])
def test_training_without_a_record_gets_no_verdict(forecaster, tmp_path, how):
    model, extractor = from_preset("gpt2meg-tiny", small_raw(20))
    if how == "no record":
        model = shutil.copytree(forecaster, tmp_path / "bare", ignore=shutil.ignore_patterns("training.*", ".meg*"))
    elif how == "own loop":
        dataset = extractor.as_dataset(small_raw(20), model.config)
        model(**dataset[:1]).loss.backward()
        torch.optim.SGD(model.parameters(), 0.1).step()
        model.fit_coupling(dataset)
    else:
        stock_training(model, list(extractor.as_dataset(small_raw(20), model.config)), tmp_path / "own")
    rows = evaluate(model, small_raw(8, seed=1), **SHORT)
    assert {row["verdict"] for row in rows.values()} <= {"inconclusive", "left out", None}
    assert rows["loss"]["reason"] == "not known to be held out"
    if how == "no record":
        assert evaluate(model, small_raw(8, seed=1), unseen=True, **SHORT)["loss"]["verdict"] == "beats baseline"
        tuned = train(model, small_raw(30, seed=2), tmp_path / "tuned")
        assert tuned.scores[0].name.endswith("(not known to be held out)")
        assert "## Held-out scores" not in (tmp_path / "tuned/README.md").read_text()


def test_adapters_and_new_heads_carry_the_record(tmp_path):
    train("gpt2meg-tiny", small_raw(20), tmp_path / "base", max_steps=1, settings=QUICK)
    base, extractor = load_model(tmp_path / "base")
    adapted = peft.get_peft_model(base, peft.LoraConfig(r=2, target_modules=base.lora_targets()))
    stock_training(adapted, extractor.as_dataset(small_raw(10, seed=1), base.config), tmp_path / "own")
    adapted.save_pretrained(tmp_path / "adapters")
    loaded = peft.PeftModel.from_pretrained(AutoModel.from_pretrained(tmp_path / "base"), tmp_path / "adapters")
    head = AutoModelForSequenceClassification.from_pretrained(tmp_path / "base", num_labels=2)
    for model, recordings in ((loaded.merge_and_unload(), 2), (adapted.merge_and_unload(), 2), (head, 1)):
        model.save_pretrained(tmp_path / "saved")
        record = TrainingRecord.read(tmp_path / "saved")
        assert len({each.digest for each in record.seen}) == recordings and not record.unrecorded


def test_a_classifier_is_tested_where_its_backbone_was_not_trained(tmp_path):
    raw = small_raw(120)
    train("gpt2meg-tiny", raw.copy().crop(50), tmp_path / "backbone", max_steps=1, settings=QUICK | {"held_out": 0.05})
    settings = {"pretrained": tmp_path / "backbone", "decoders": ["waveform"]}
    trained = train("classifier-tiny", raw, tmp_path / "model", settings=settings)
    tested = np.array(TrainingRecord.read(tmp_path / "model").seen[-1].spans["test"])
    assert total_length(tested) > 1500 and not len(intersect(tested, np.array([[5000, 11500]])))
    assert trained.scores[0].value > 0.9


def test_a_generator_that_has_seen_everything_is_trained_without_scores(tmp_path):
    model, _ = from_preset("gpt2meg-tiny", small_raw(30))
    with pytest.warns(UserWarning, match="has no scores"):
        assert not train(model, small_raw(30), tmp_path / "model", max_steps=1, settings=QUICK).scores
    assert "has no scores" in (tmp_path / "model/README.md").read_text()


def test_a_validation_score_is_not_called_held_out(tmp_path):
    runs = [small_raw(10, seed=seed) for seed in range(2)]
    trained = train("ar-tiny", runs, tmp_path / "model", settings={"order": 4, "split": "recording"})
    assert all("not held out" in score.name and "Held-out" not in score.name for score in trained.scores)
    assert "## Validation scores" in (tmp_path / "model/README.md").read_text()
    assert evaluate(tmp_path / "model", runs, **SHORT)["loss"]["verdict"] == "inconclusive"


def test_a_check_on_training_data_gets_no_verdict(tmp_path):
    train("gpt2meg-tiny", raw := small_raw(24), tmp_path / "model", max_steps=1, settings=QUICK)
    rows = [
        row for row in evaluate(tmp_path / "model", raw, prompts=0, duration=12).values() if row["on_training_data"]
    ]
    assert rows and {(row["verdict"], row["reason"]) for row in rows} == {("inconclusive", "measured on training data")}


def people(count, flipped=0.0):
    """Noise whose gains tell people apart, with a diagnosis that has no effect."""
    random = np.random.default_rng(0)
    subjects, gains = random.permutation(30 * count) % count, random.uniform(0.5, 2, (count, 6, 1))
    metadata = pd.DataFrame({"subject": subjects, "group": (subjects + (random.random(len(subjects)) < flipped)) % 2})
    values = random.standard_normal((len(subjects), 6, 100)) * gains[subjects] * 1e-5
    return mne.EpochsArray(values, mne.create_info(6, 100.0, "eeg"), metadata=metadata)


@pytest.mark.parametrize("flipped", [0, 0.1])
def test_labels_that_follow_the_subject_hold_subjects_out_or_are_refused(tmp_path, flipped):
    settings = LINEAR | {"target": "group", "decoders": ["tangent_space"]}
    trained = train("classifier-tiny", people(8, flipped), tmp_path / "a", settings=settings)
    assert trained.details["split"].startswith("Whole subjects are held out")
    assert "split by subject" in (tmp_path / "a/README.md").read_text()
    assert evaluate(tmp_path / "a", people(8, flipped))["balanced_accuracy"]["verdict"] != "beats baseline"
    with pytest.raises(InputError, match='subject predicts the label.*needs 3 subjects of each class.*"split": "time"'):
        train("classifier-tiny", people(4, flipped), tmp_path / "b", settings=settings)
    on_purpose = train("classifier-tiny", people(4, flipped), tmp_path / "c", settings=settings | {"split": "time"})
    assert on_purpose.scores[0].value > 0.7


def test_blocks_are_held_out_whole_and_sorted_trials_are_told_from_a_drift(tmp_path):
    noise = np.random.default_rng(0).standard_normal((120, 4, 100)) * 1e-5

    def epochs(size, drift):
        events = np.column_stack([np.arange(120), np.zeros(120, int), np.arange(120) // size % 2 + 1])
        return mne.EpochsArray(
            noise * np.linspace(1, drift, 120)[:, None, None], mne.create_info(4, 100.0, "eeg"), events
        )

    assert (
        train("classifier-tiny", epochs(10, 2), tmp_path / "a", settings=LINEAR)
        .details["split"]
        .startswith("Whole blocks")
    )
    with pytest.raises(InputError, match='come in blocks.*"split": "time"'):
        train("classifier-tiny", epochs(60, 2), tmp_path / "b", settings=LINEAR)
    assert (
        "of each class are held out"
        in train("classifier-tiny", epochs(60, 1), tmp_path / "c", settings=LINEAR).details["split"]
    )


@pytest.mark.parametrize("preset", ["jointmeg-tiny", "gpt2meg-tiny"])
def test_a_rare_condition_has_no_response_of_its_own(tmp_path, preset):
    raw = small_raw(60)
    labels = [*"uvw", *raw.annotations.description[3:]]
    raw.set_annotations(mne.Annotations(raw.annotations.onset, 0.5, labels))
    trained = train(preset, raw, tmp_path / "model", max_steps=3, settings=QUICK)
    inputs = trained.feature_extractor(raw.copy().crop(0.8, 1.4), return_tensors="pt")

    def loss(name):
        conditions = (inputs["condition_ids"] > 0) * trained.feature_extractor.condition_names.index(name)
        return trained.model(**inputs | {"condition_ids": conditions}, labels=inputs["input_ids"]).loss.item()

    assert loss("u") == loss("v") == loss("w") and loss("left") != loss("right")


def test_a_classifier_holds_no_name_from_its_backbones_data(tmp_path):
    raw = small_raw(20, labels=("AuntMary", "UncleBob"))
    train(
        "gpt2meg-tiny",
        saved(raw, tmp_path / "sub-JaneDoe/a_raw.fif"),
        tmp_path / "backbone",
        max_steps=1,
        settings=QUICK,
    )
    settings = {"pretrained": tmp_path / "backbone", "decoders": ["waveform"]}
    train("classifier-tiny", trials(1, 40), tmp_path / "model", settings=settings)
    stored = b"".join(file.read_bytes() for file in (tmp_path / "model").iterdir())
    assert not [name for name in (b"JaneDoe", b"AuntMary") if name in stored]
