"""Forecasters on channels without a helmet, and on epochs as users cut them."""

import json
import warnings

import mne
import numpy as np
import pytest
from small_data import QUICK, saved, small_raw
from transformers import AutoConfig, pipeline

import meg_transformers
from meg_transformers import DataWarning, GPT2MEGFeatureExtractor, InputError, decode_stimuli
from meg_transformers.hub.resources import preset_names, resource
from meg_transformers.models.forecasting.modeling import ForecasterConfig
from meg_transformers.models.loading import load_model

pytestmark = pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")


def without_helmet(kind, seconds=20):
    raw = small_raw(seconds=seconds, channels=3)
    info = mne.create_info([f"parcel_{index}" for index in range(3)], raw.info["sfreq"], kind)
    values = raw.get_data() / raw.get_data().std(axis=1, keepdims=True) * (1 if kind == "misc" else 5e-5)
    return mne.io.RawArray(values, info).set_annotations(raw.annotations)


def epochs_of(raw, tmin, tmax):
    return mne.Epochs(raw, *mne.events_from_annotations(raw), tmin=tmin, tmax=tmax, baseline=None, preload=True)


@pytest.mark.parametrize("kind", ["misc", "seeg", "ecog"])
def test_channels_without_a_helmet_are_inspected_learnt_and_generated(kind, tmp_path, cli):
    path = saved(without_helmet(kind), tmp_path / "lcmv-parc-raw.fif")
    status, printed = cli("inspect", path)
    assert status == 0 and f"--set channel_type={kind}" in printed and "implausible" not in printed
    with pytest.raises(InputError, match=f'"channel_type": "{kind}"'):
        meg_transformers.train("ar-tiny", path, tmp_path / "run")
    score = meg_transformers.train("ar-tiny", path, tmp_path / "run", settings={"channel_type": kind}).scores[0]
    generated = pipeline("meg-generation", model=str(tmp_path / "run"))(duration=5, seed=0)
    assert score.value < score.baseline - 0.3 and generated.get_channel_types() == [kind] * 3
    assert generated.get_data().std() == pytest.approx(1 if kind == "misc" else 5e-5, rel=0.3)


def test_source_channels_are_evaluated_with_a_report(tmp_path):
    raw = without_helmet("misc", 60)
    meg_transformers.train("ar-tiny", raw, tmp_path / "run", settings={"channel_type": "misc"})
    metrics = meg_transformers.evaluate(tmp_path / "run", raw, duration=10, output=tmp_path / "report")
    assert metrics["loss"]["verdict"] == "beats baseline" and (tmp_path / "report/report.html").is_file()


@pytest.mark.parametrize("preset", ["megxl-tiny", "eeg2meg-tiny"])
@pytest.mark.parametrize("settings", [{}, {"channel_type": "misc"}])
def test_a_model_that_needs_a_helmet_says_so(preset, settings, tmp_path):
    with pytest.raises(InputError, match="helmet"):
        meg_transformers.train(preset, without_helmet("misc"), tmp_path / "run", settings=settings)


def test_channels_are_picked_by_name_and_the_default_is_unchanged():
    raw = small_raw(seconds=20, channels=3).add_channels([without_helmet("misc")], force_update_info=True)
    assert GPT2MEGFeatureExtractor().fit(raw).channel_names == raw.ch_names[:3]
    extractor = GPT2MEGFeatureExtractor(channels=f"parcel_2, {raw.ch_names[1].lower()}").fit(raw)
    assert extractor.channel_names == [raw.ch_names[1], "parcel_2"]
    whole = GPT2MEGFeatureExtractor(channel_type="meg+misc").preprocess(raw)
    np.testing.assert_array_equal(extractor.preprocess(raw).get_data(), whole.get_data(extractor.channel_names))
    for names in (["parcel_9"], ["parcel_1", "parcel_9"]):
        with pytest.raises(InputError, match="'parcel_9'"):
            GPT2MEGFeatureExtractor(channels=names).fit(raw)


def test_real_source_data_of_ten_people_trains_generates_and_compares(shared, tmp_path):
    folder, settings = shared / "labelled/bursts", QUICK | {"channel_type": "misc", "eval_steps": 40}
    trained = meg_transformers.train("gpt2meg-group-tiny", folder, tmp_path / "run", max_steps=40, settings=settings)
    assert trained.model.config.num_subjects == 10 and trained.scores[0].value < trained.scores[0].baseline
    generated = pipeline("meg-generation", model=str(tmp_path / "run"))(duration=5, subject="03", seed=0)
    metrics = meg_transformers.compare(folder / "sub-03-epo.fif", generated)
    assert sum(score["value"] is not None for score in metrics.values()) >= 2


def test_every_forecaster_can_shorten_its_window():
    configs = [AutoConfig.from_pretrained(resource("hub_configs") / name) for name in preset_names()]
    for config in [each for each in configs if isinstance(each, ForecasterConfig) and each.model_type != "repeat"]:
        for length in {5, 6, 7, 20, 33, 64, config.window_length - 1} & set(range(5, config.window_length)):
            shorter = config.from_dict(config.to_dict() | config.shortened(length))
            assert 1 <= shorter.shortest_context < shorter.shortest_window <= length


@pytest.mark.parametrize("preset", ["gpt2meg-stream-tiny", "wavenet-tiny", "ar", "repeat"])
def test_epochs_shorter_than_the_window_train(preset, tmp_path):
    epochs = epochs_of(small_raw(seconds=60, channels=3), -0.1, 0.4)
    closed = preset in ("ar", "repeat")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        trained = meg_transformers.train(
            preset,
            epochs,
            tmp_path / "run",
            max_steps=None if closed else 60,
            settings={} if closed else QUICK | {"eval_steps": 60},
        )
    assert any("gets a shorter one" in str(warning.message) for warning in caught) == (preset != "repeat")
    assert trained.scores[0].value < trained.scores[0].baseline or preset == "repeat"
    seconds = json.loads((tmp_path / "run/training.json").read_text())["data"]["seconds"]
    assert seconds["train"] > 20 and seconds["test"] > 1


def test_a_trained_model_is_tuned_on_short_epochs_or_says_why_not(small_model, tmp_path):
    raw = small_raw(seed=3)
    tuned = meg_transformers.train(small_model[0], epochs_of(raw, -0.1, 0.4), tmp_path / "run", max_steps=1)
    assert tuned.model.config.max_position_embeddings == 64 and tuned.scores[0].value < tuned.scores[0].baseline
    with pytest.raises(InputError, match="Cut longer epochs"):
        meg_transformers.train(small_model[0], epochs_of(raw, 0, 0.075), tmp_path / "other", max_steps=1)


@pytest.mark.parametrize(("tmin", "tmax"), [(-0.2, 0.75), (0, 0.4)])
def test_bayes_decodes_ordinary_epochs_without_their_labels(small_model, tmin, tmax):
    model, extractor = load_model(small_model[0])
    epochs = epochs_of(small_raw(seconds=14, seed=5), tmin, tmax)
    found = decode_stimuli(model, extractor, epochs)
    assert len(found.labels) == len(epochs) and np.mean(np.array(found.predicted) == found.labels) > 0.8
    assert found.times[0] == max(tmin, -0.1) and found.times[-1] == pytest.approx(tmax, abs=0.021)
    epochs.events[:, 2] = 3 - epochs.events[:, 2]
    np.testing.assert_allclose(decode_stimuli(model, extractor, epochs).posteriors, found.posteriors)


@pytest.mark.parametrize("name", ["trials-epo.fif", "motor/S001R03.edf"])
def test_real_labelled_data_trains_and_is_evaluated(shared, tmp_path, name):
    few = {"channels": "MEG0113,MEG0112,MEG0122" if "epo" in name else "C3,Cz,C4"}  # for speed alone
    meg_transformers.train("ar-tiny", shared / "labelled" / name, tmp_path / "run", settings=few)
    metrics = meg_transformers.evaluate(tmp_path / "run", shared / "labelled" / name, duration=3, scored_seconds=5)
    assert metrics["loss"]["verdict"] == "beats baseline"
