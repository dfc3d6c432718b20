"""The classifier learns each kind of signal and label, on every backbone, and fails on shuffled labels."""

import json
import re
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone
from sklearn.metrics import balanced_accuracy_score
from sklearn.model_selection import cross_val_score
from small_data import saved, small_raw
from tiny_runs import recording
from transformers import AutoFeatureExtractor, AutoModelForSequenceClassification, Trainer, TrainingArguments, pipeline

import meg_transformers as mt
from meg_transformers import DataWarning, InputError, MEGClassifier, MEGRegressor
from meg_transformers.models.classifier.backbones import backbone_inputs, backbone_of, backbone_states
from meg_transformers.models.loading import load_model
from meg_transformers.recordings.filtering import TemporalFilter
from meg_transformers.storage.records import TrainingRecord

pytestmark = pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")
STORED = Path(__file__).parents[2] / "fixtures/format_1"
LINEAR = {"use_network": False}
SMALL = {"hidden_size": 8, "num_hidden_layers": 1, "learning_rate": 0.02, "disable_tqdm": True}
HOSTILE = "=<b>$x$|right"


def epochs_of(raw):
    return mne.Epochs(raw, tmin=-0.1, tmax=0.49, baseline=None, preload=True)


def scores_of(trained):
    """Each score by its name, or where it stands beside a classical decoder by that one's."""
    names = [
        each.name if "interval" in each.name or each.baseline_name == "chance" else each.baseline_name
        for each in trained.scores
    ]
    return {name.partition(" (")[0]: score for name, score in zip(names, trained.scores, strict=True)}


def details_of(report):
    return json.loads((report / "metrics.json").read_text())["details"]


def rhythms(frequencies, sizes, length, random):
    """Noise `(rows, 4 channels, length)` at 100 Hz, in which one source oscillates with a random phase."""
    phases = 2 * np.pi * (np.outer(frequencies, np.arange(length) / 100) + random.random((len(frequencies), 1)))
    source = np.c_[sizes] * np.sin(phases)
    return random.standard_normal((len(source), 4, length)) + np.c_[[1, -1, 0.5, 0]] * source[:, None]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("classifier")
    data = saved(small_raw(120, 9, 100, labels=("left", HOSTILE), response=1.5), folder / "sub-01_raw.fif")
    return mt.train("classifier-tiny", data, folder / "run", max_steps=40, settings=SMALL), folder / "run", data


def test_both_parts_learn_trials_and_the_control_does_not(run):
    scores = scores_of(run[0])
    for name in ("Balanced accuracy", "The linear part alone", "The network alone"):
        assert scores[name].value >= 0.9 and scores[name].baseline == 0.5
    assert scores["ridge on the samples"].baseline >= 0.9
    assert abs(scores["With shuffled labels"].value - 0.5) < 0.2
    card = (run[1] / "README.md").read_text()
    assert "95 % interval" in card and "split by time" in card and "The last trials of each recording" in card
    assert HOSTILE not in card


def test_shuffled_labels_leave_every_score_at_chance(tmp_path):
    raw = small_raw(300, 3, 100)
    raw.annotations.description = np.random.default_rng(0).permutation(raw.annotations.description)
    trained = mt.train("classifier-tiny", raw, tmp_path / "run", max_steps=20, settings=SMALL)
    assert len(trained.scores) == 6
    assert all(abs(value - 0.5) < 0.15 for score in trained.scores for value in (score.value, score.baseline))


def test_the_report_repeats_the_scores_and_finds_the_response(run, tmp_path):
    found = mt.evaluate(run[1], run[2], output=tmp_path / "report")
    printed = [score.value if score.baseline_name == "chance" else score.baseline for score in run[0].scores]
    assert [score["value"] for score in found.values()][:6] == pytest.approx(printed)
    details = details_of(tmp_path / "report")
    assert np.sum(details["confusion"]) == 24 and details["waveform_information"]["above_chance"]
    assert min(abs(details["waveform_information"]["peak"] - peak) for peak in (0.125, 0.275)) < 0.04
    page = (tmp_path / "report/report.html").read_text()
    assert page.count('<img class="figure-img') == 4 and HOSTILE not in page

    new = small_raw(30, 9, 100, seed=1, labels=("left", HOSTILE), response=1.5)
    assert mt.evaluate(run[1], new)["ridge"]["verdict"] == "left out"
    assert mt.evaluate(run[1], new, training=run[2], output=tmp_path / "new")["ridge"]["value"] > 0.8
    with pytest.raises(InputError, match="Every held-out trial has the same label"):
        mt.evaluate(run[1], small_raw(9, 9, 100, labels=("left",)))
    fitted = re.search(r"fitted to \d+ trials", run[0].details["split"])[0]
    assert fitted in details_of(tmp_path / "new")["split"]


def test_epochs_onsets_and_the_command_give_the_same_classes(run, cli, tmp_path):
    raw = small_raw(14, 9, 200, seed=2, labels=("left", HOSTILE))
    truth, classify = raw.annotations.description.tolist(), pipeline(model=str(run[1]))
    results = classify(mne.Epochs(raw, tmin=-0.2, tmax=0.9, baseline=None, preload=True))
    assert [each["label"] for each in results] == truth and {*results[0]} == {"epoch", "label", "score"}
    assert [(each["onset"], each["label"]) for each in classify(raw, events=[1, 2])] == [(1, truth[0]), (2, truth[1])]
    assert cli("classify", run[1], saved(raw, tmp_path / "a_raw.fif"), "-o", tmp_path / "a.tsv", "--all-scores")[0] == 0
    table = pd.read_csv(tmp_path / "a.tsv", sep="\t")
    assert table.label.tolist() == [label.replace("=", "'=") for label in truth]
    np.testing.assert_allclose(table.filter(like="score_").sum(axis=1), 1, atol=1e-5)

    with pytest.raises(InputError, match="reads -0.1 to 0.8 s"):
        classify(epochs_of(raw))
    with pytest.raises(InputError, match="has no events"):
        classify(raw, events="none")
    with pytest.raises(InputError, match="another helmet"):
        classify(raw.copy().rename_channels(lambda name: f"X{name[-4:]}"))


def test_a_classifier_goes_on_to_other_classes(run, tmp_path):
    raw = small_raw(40, 9, 100, seed=3, labels=("a", "b", "c", "d"))
    settings = LINEAR | {"classes": {"up": ["a", "c"], "down": ["*"]}}
    mt.prepare(run[1], raw, tmp_path / "data", settings=settings)
    trained = mt.train(run[1], tmp_path / "data", tmp_path / "run", settings=LINEAR)
    assert trained.model.config.id2label == {0: "down", 1: "up"} and trained.scores[0].value == 1


def test_the_estimator_reads_a_rhythm_in_arrays_as_well_as_a_response_in_epochs():
    random, estimator = np.random.default_rng(0), MEGClassifier(settings=LINEAR, sfreq=100)
    labels = random.permutation(np.repeat([0.0, 7.0], 30))
    values = rhythms([20] * 60, labels > 1, 100, random)
    assert cross_val_score(estimator, values, labels, cv=2).mean() > 0.9
    assert clone(estimator).fit(values[:30], random.permutation(labels[:30])).score(values[30:], labels[30:]) < 0.75
    epochs = epochs_of(small_raw(30, 3, 100))
    assert cross_val_score(estimator, epochs, epochs.events[:, 2], cv=2, scoring="roc_auc").mean() > 0.95
    for arguments, message in (
        ((values[0], labels), "trials, channels, time"),
        ((values, labels[1:]), "y has 59"),
        (([values[0], values[1, :, :9]], [0, 1]), "all have one shape"),
        ((values, ["a", "b", ""] * 20), "20 of the labels are missing"),
        (([epochs[:9], epochs[9:].reorder_channels(epochs.ch_names[::-1])], epochs.events[:, 2]), "differ in their"),
    ):
        with pytest.raises(InputError, match=message):
            estimator.fit(*arguments)
    with pytest.raises(InputError, match="use MEGClassifier"):
        MEGRegressor().fit(values, ["a", "b"] * 30)


def test_an_array_is_read_like_the_epochs_of_fit_and_tmin_keeps_their_end():
    epochs = epochs_of(small_raw(30, 3, 100))
    estimator = MEGClassifier(settings=LINEAR | {"tmin": 0.1}).fit(epochs, epochs.events[:, 2])
    assert (estimator.feature_extractor_.tmin, estimator.feature_extractor_.tmax) == pytest.approx((0.1, 0.5))
    np.testing.assert_allclose(estimator.predict_proba(epochs.get_data()), estimator.predict_proba(epochs))
    with pytest.raises(InputError, match="120 samples, but those of fit had 60"):
        estimator.predict(np.tile(epochs.get_data(), 2))


def test_labels_that_follow_the_recording_count_it_once_and_namesakes_keep_their_paths(tmp_path):
    raws = [small_raw(14, 3, 100, index, "ab"[index % 2], 3 * (-1) ** index) for index in range(6)]
    paths = [saved(raw, tmp_path / f"data/run{index}/x_raw.fif") for index, raw in enumerate(raws)]
    trained = mt.train("classifier-tiny", paths, tmp_path / "run", settings=LINEAR)
    assert trained.scores[0].name.endswith("interval 0.34 to 1.00)")  # Wilson's, for two of two
    assert trained.details["cautions"] == ["The score rests on only 2 held-out recordings: go by its interval."]
    rows = pipeline(model=str(tmp_path / "run")).rows(paths[:2])
    assert {row["recording"] for row in rows} == {path.as_posix() for path in paths[:2]}


def test_labels_that_partly_follow_the_subject_are_scored_by_time_only_on_purpose(tmp_path):
    sources = [mt.Source(small_raw(42, 3, 100, seed, x), subject=x) for seed, x in enumerate(("ab", "cd", "ef"))]
    settings = LINEAR | {"decoders": ["waveform"]}
    with pytest.raises(InputError, match='subject predicts the label.*"split": "time"'):
        mt.train("classifier-tiny", sources, tmp_path / "run", settings=settings)
    trained = mt.train("classifier-tiny", sources, tmp_path / "run", settings=settings | {"split": "time"})
    assert any("subject predicts the label" in caution for caution in trained.details["cautions"])


def test_a_number_of_each_trial_is_recovered():
    random = np.random.default_rng(0)
    sizes = random.uniform(1, 5, 80)
    values = random.standard_normal((80, 3, 50)) + sizes[:, None, None] * np.sin(np.arange(50) / 4)
    estimator = MEGRegressor(settings=SMALL | {"max_steps": 5}, sfreq=100).fit(values[:60], 100 + sizes[:60])
    assert estimator.score(values[60:], 100 + sizes[60:]) > 0.9


def test_the_frequencies_of_unseen_subjects_are_recovered(tmp_path):
    random, info = np.random.default_rng(0), mne.create_info(["Fz", "Cz", "Pz", "Oz"], 100.0, "eeg")
    truth = random.uniform(9, 11, 20)
    for index, values in enumerate(rhythms(truth, np.ones(20), 800, random)):
        saved(mne.io.RawArray(1e-5 * values, info), tmp_path / f"data/sub-{index}/rest_raw.fif")
    table = pd.DataFrame({"participant_id": [f"sub-{index}" for index in range(20)], "alpha": truth})
    table.to_csv(tmp_path / "data/participants.tsv", sep="\t", index=False)
    trained = mt.train("classifier-tiny", tmp_path / "data", tmp_path / "run", settings=LINEAR | {"target": "alpha"})
    scores = scores_of(trained)
    assert scores["R²"].value > 0.7 > 0.3 > scores["With shuffled labels"].value
    assert scores["Mean error"].value < scores["Mean error"].baseline / 2 and "4 subjects" in trained.details["split"]
    (found,) = pipeline(model=str(tmp_path / "run"))(mne.io.RawArray(1e-5 * rhythms([9.5], [1], 800, random)[0], info))
    assert found["label"] == "alpha" and found["score"] == pytest.approx(9.5, abs=0.3)
    for index, values in enumerate(rhythms(truth[:3], np.ones(3), 800, random)):
        saved(mne.io.RawArray(1e-5 * values, info), tmp_path / f"data/again/sub-{index}/rest_raw.fif")
    with pytest.warns(DataWarning, match="whether other recordings of these subjects were trained on"):
        mt.evaluate(tmp_path / "run", tmp_path / "data/again")


def test_the_network_finds_frames_that_no_linear_decoder_can(tmp_path):
    """A word raises the power of the noise, and leaves its mean."""
    random, onsets = np.random.default_rng(0), np.arange(1, 58, 1.3)
    on = ((np.arange(6000) / 100 - onsets[:, None] + 1e-6) // 0.6 == 0).any(axis=0)
    values = 1e-5 * random.standard_normal((3, 6000)) * (1 + 2 * on)
    raw = mne.io.RawArray(values, mne.create_info(["Fz", "Cz", "Pz"], 100.0, "eeg"))
    raw.set_annotations(mne.Annotations(onsets, 0.6, "word"))
    settings = SMALL | {"target": "speech", "per_device_train_batch_size": 4}
    scores = scores_of(mt.train("classifier-tiny", raw, tmp_path / "run", max_steps=100, settings=settings))
    assert scores["Balanced accuracy"].value > 0.85 and scores["ridge on the lagged samples"].baseline < 0.65
    frames = pipeline(model=str(tmp_path / "run"))(raw.copy().crop(50.5))
    assert [each["onset"] for each in frames] == pytest.approx(np.arange(950) / 100)
    assert np.mean([each["label"] == "speech" for each in frames] == on[5050:]) > 0.85


@pytest.fixture(scope="module")
def backbones(tmp_path_factory):
    """The folders of untrained backbones by name, and epochs with strong responses that they all read."""
    folder, raw = tmp_path_factory.mktemp("backbones"), recording(duration=60, snr=20, conditions=2)
    small = {"hidden_size": 8, "num_attention_heads": 2, "num_hidden_layers": 1}
    torch.manual_seed(0)
    labram = mt.LaBraMModel(mt.LaBraMConfig(num_hidden_layers=1, intermediate_size=8)), mt.LaBraMFeatureExtractor()
    made = {name: mt.from_preset(f"{name}-tiny", raw, settings=small) for name in ("gpt2meg", "jointmeg")}
    for name, parts in (made | {"labram": labram, "megxl": load_model(STORED / "models/megxl-tiny")}).items():
        for part in parts:
            part.save_pretrained(folder / name)
    return folder, mne.Epochs(raw, tmin=-0.1, tmax=0.89, baseline=None, preload=True)


@pytest.mark.parametrize("name", ["gpt2meg", "jointmeg", "labram", "megxl"])
@torch.no_grad()
def test_a_frozen_backbone_alone_decodes_from_the_states_that_its_extractor_gives(name, backbones, tmp_path):
    (folder, epochs), (stored, extractor) = backbones, load_model(backbones[0] / name)
    signal = extractor.load(epochs[0], events="none")
    inputs = {
        key: torch.tensor(value)[None] for key, value in backbone_inputs(extractor, signal, signal.read()).items()
    }
    stop = min(signal.length, extractor.state_samples(stored.config)[1])
    expected = extractor.hidden_states(stored, signal, 0, stop)[-1]
    torch.testing.assert_close(backbone_states(backbone_of(stored), inputs)[-1][:, :, : expected.shape[2]], expected)

    estimator = MEGClassifier(pretrained=folder / name, settings={"decoders": []})
    assert estimator.fit(epochs[:34], epochs.events[:34, 2]).score(epochs[34:], epochs.events[34:, 2]) > 0.8
    torch.testing.assert_close(estimator.model_.backbone.state_dict(), backbone_of(stored).state_dict())
    for part in (estimator.model_, estimator.feature_extractor_):
        part.save_pretrained(tmp_path)
    loaded = [result["score"] for result in pipeline(model=str(tmp_path))(epochs[-3:])]
    assert loaded == pytest.approx(estimator.predict_proba(epochs[-3:]).max(axis=1))


@pytest.mark.parametrize("settings", [{"lora_rank": 2}, {"freeze_backbone": False}])
def test_fine_tuning_changes_the_linear_layers_or_all(settings, backbones):
    (folder, epochs), before = backbones, load_model(backbones[0] / "gpt2meg")[0]
    estimator = MEGClassifier(pretrained=folder / "gpt2meg", settings=settings | {"max_steps": 3})
    after = estimator.fit(epochs[:16], epochs.events[:16, 2]).model_.backbone
    changed = {name for name, value in before.named_parameters() if not value.equal(after.get_parameter(name))}
    assert changed and (changed <= {f"{name}.weight" for name in before.lora_targets()}) == ("lora_rank" in settings)


def test_auto_puts_a_head_on_a_backbone_and_the_stock_trainer_trains_it(backbones, tmp_path):
    (folder, epochs), labels = backbones, backbones[1].events[:, 2] - 1
    torch.manual_seed(0)
    model = AutoModelForSequenceClassification.from_pretrained(folder / "gpt2meg", id2label={0: "a", 1: "b"})
    torch.testing.assert_close(model.backbone.state_dict(), load_model(folder / "gpt2meg")[0].state_dict())
    extractor = AutoFeatureExtractor.from_pretrained(folder / "gpt2meg")
    inputs = extractor(epochs.copy().crop(0, 0.5), return_tensors="pt")
    blind = inputs | {"condition_ids": 0 * inputs["condition_ids"]}
    assert inputs["condition_ids"].any() and torch.equal(model(**inputs).logits, model(**blind).logits)

    rows = [{name: value[row] for name, value in inputs.items()} | {"labels": labels[row]} for row in range(34)]
    arguments = TrainingArguments(tmp_path, max_steps=30, learning_rate=0.02, use_cpu=True, save_strategy="no")
    (trainer := Trainer(model, arguments, train_dataset=rows, processing_class=extractor)).train()
    trainer.save_model()
    found = pipeline("meg-classification", model=str(tmp_path))(epochs[34:].crop(0, 0.5))
    assert np.mean([result["label"] == "b" for result in found] == labels[34:]) > 0.8
    assert type(AutoModelForSequenceClassification.from_pretrained(tmp_path)) is mt.ClassifierModel
    named = epochs.copy().crop(0, 0.5)
    with pytest.raises(InputError, match="Give both the same names"):
        mt.evaluate(tmp_path, named[34:])
    named.event_id = {"a": 1, "b": 2}
    scores = mt.evaluate(tmp_path, named[34:], training=named[:34])
    expected = balanced_accuracy_score(labels[34:], [result["label"] == "b" for result in found])
    assert scores["balanced_accuracy"]["value"] == pytest.approx(expected) and scores["ridge"]["value"] > 0.8
    for name in ("jointmeg", "labram", "megxl"):
        other = AutoModelForSequenceClassification.from_pretrained(folder / name, num_labels=4)
        inputs = AutoFeatureExtractor.from_pretrained(folder / name)(epochs[:2], return_tensors="pt")
        assert other(**inputs).logits.shape == (2, 4)
    with pytest.raises(InputError, match="no hidden states"):
        AutoModelForSequenceClassification.from_pretrained(STORED / "models/ar-tiny")


def test_each_frame_reads_the_token_that_it_lies_in(backbones):
    settings = {"pretrained": str(backbones[0] / "megxl"), "target": "speech", "head_size": 1}
    model = mt.from_preset("classifier-tiny", recording(duration=10), settings=settings)[0]
    states = torch.randn(1, model.config.num_rows, 12, model.config.state_size)
    expected = model.head.projection(states)[..., 0].repeat_interleave(24, dim=2)  # 12 samples at 50 Hz
    torch.testing.assert_close(model.head.narrow(states, 280), expected[..., :280])


def test_a_frozen_backbone_alone_finds_the_frames_of_a_stimulus(backbones, tmp_path):
    settings = {"pretrained": str(backbones[0] / "gpt2meg"), "decoders": [], "target": "speech"}
    trained = mt.train(
        "classifier-tiny", recording(duration=60, snr=20, conditions=1), tmp_path / "a", settings=settings
    )
    assert trained.scores[0].value > 0.7


def test_what_a_backbone_or_an_earlier_run_has_seen_is_no_test(tmp_path):
    raw, settings = small_raw(30, 3, 100), {"hidden_size": 8, "held_out": 0.1, "validation_windows": 2}
    mt.train("gpt2meg-tiny", raw, tmp_path / "backbone", max_steps=1, settings=settings | {"bf16": False})
    with pytest.raises(InputError, match="Earlier training has seen 28 of the 28"):
        mt.train("classifier-tiny", raw, tmp_path / "run", settings={"pretrained": str(tmp_path / "backbone")})
    other = small_raw(30, 3, 100, 2)
    mt.train("classifier-tiny", other, tmp_path / "run", settings={"pretrained": str(tmp_path / "backbone")})
    mt.train(tmp_path / "run", other, tmp_path / "again", settings={"held_out": 0.6})
    first, second = (TrainingRecord.read(tmp_path / name).seen[-1].spans["test"] for name in ("run", "again"))
    assert second[0][0] >= first[0][0]
    linear = mt.train(tmp_path / "run", small_raw(30, 3, 100, 1), tmp_path / "linear", settings=LINEAR)
    assert linear.model.network_share == 0
    torch.testing.assert_close(linear.model.head.state_dict(), load_model(tmp_path / "run")[0].head.state_dict())


def test_epochs_are_filtered_as_mne_filters_each():
    epochs, extractor = epochs_of(small_raw(30, 3, 100)), mt.ClassifierFeatureExtractor()
    filtering = TemporalFilter(mt.Source(epochs).read(), extractor.preprocessing, np.arange(3))
    values = 1e12 * epochs.get_data()[3]
    centred = values - values.mean(1, keepdims=True)
    np.testing.assert_allclose(
        filtering.apply(values, 0, 0, 60), mne.filter.filter_data(centred, 100, 0.5, 45), atol=1e-9
    )


def test_real_trials_are_decoded_from_a_column_of_their_metadata(shared, tmp_path):
    """MNE's sample subject (Gramfort and Hämäläinen, MGH)."""
    epochs = mne.read_epochs(shared / "labelled/trials-epo.fif")[:60].pick(range(0, 203, 4)).resample(100)
    names = {code: name for name, code in epochs.event_id.items()}
    epochs.metadata = pd.DataFrame({"Sense": [names[code].split("/")[0] for code in epochs.events[:, 2]]})
    trained = mt.train("classifier-tiny", epochs, tmp_path / "run", settings=LINEAR | {"target": "sense"})
    assert trained.feature_extractor.label_names == ["auditory", "visual"] and trained.scores[0].value >= 0.9
