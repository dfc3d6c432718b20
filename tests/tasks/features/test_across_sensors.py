"""Backbones on other caps, other helmets and subsets of their channels, and `MEGEmbedder`."""

import pickle
from pathlib import Path

import mne
import numpy as np
import pytest
import torch
from scalp import NAMES, scalp_raw
from sklearn.base import clone
from sklearn.linear_model import RidgeClassifierCV
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from small_data import QUICK, small_raw
from tiny_runs import SETTINGS, recording
from transformers import AutoModel, pipeline

from meg_transformers import InputError, MEGClassifier, MEGEmbedder, train
from meg_transformers.models.megxl.geometry import sensor_features
from meg_transformers.recordings.sensors import Sensors
from meg_transformers.simulation import simulate

pytestmark = pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")
MODELS = Path(__file__).parents[2] / "fixtures/format_1/models"
CODEC = str(MODELS / "biocodec-tiny")
SMALL = SETTINGS["megxl-tiny"] | {"codec": CODEC, "context_seconds": 3.84, "disable_tqdm": True}
OTHER_CAP = "AF3 AF4 F5 F6 FCz C5 C1 C2 C6 CPz P5 P6 PO3 PO4".split()  # noqa: SIM905


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mixed") / "model"
    data = {"a": scalp_raw(), "b": scalp_raw(names=OTHER_CAP), "c": small_raw(40), "d": recording(duration=40)}
    train("megxl-tiny", data, folder, max_steps=2, settings=SMALL | {"split": "time", "channel_type": "meg+eeg"})
    return folder


def with_rhythm(names, seed):
    """Trials, in half of which a 10 Hz rhythm lies over the left side."""
    raw, labels = scalp_raw(80, seed, names=names), np.random.default_rng(seed).permutation(40) % 2
    left = np.exp(-np.square(raw._get_channel_positions() - [-0.06, 0.02, 0.08]).sum(1) / 0.06**2)
    raw._data += 3e-5 * np.outer(left, labels.repeat(200) * np.sin(2 * np.pi * 10 * raw.times))
    return mne.make_fixed_length_epochs(raw, 2, preload=True), labels


def test_a_place_on_the_scalp_has_the_same_features_in_every_cap():
    whole, part = (sensor_features(Sensors.from_info(scalp_raw(1, names=x).info), "") for x in (NAMES, NAMES[:12]))
    np.testing.assert_allclose(whole["sensor_positions"][:12], part["sensor_positions"], atol=0.05)
    assert set(whole["sensor_types"]) == {2}


def test_one_pretraining_takes_caps_and_helmets_and_embeds_each(mixed):
    embed, raw = pipeline(model=mixed), scalp_raw(4, names=NAMES[3:20])
    assert embed.model.config.num_sensor_types == 3
    features = embed(raw, pool="both")
    assert features.shape == embed(small_raw(4), pool="both").shape
    np.testing.assert_allclose(embed(raw.copy().pick(raw.ch_names[::-1]), pool="both"), features, atol=1e-4)
    moved = raw.copy().rename_channels(dict(zip(raw.ch_names, raw.ch_names[::-1], strict=True)))
    assert np.abs(embed(moved.set_montage("colin27_1005"), pool="time") - embed(raw, pool="time")).max() > 1e-3


def test_a_model_of_meg_is_given_no_eeg_until_it_is_trained_on_some(tmp_path):
    embed, both = pipeline(model=MODELS / "megxl-tiny"), recording(duration=4)
    np.testing.assert_array_equal(embed(both), embed(both.copy().pick("meg")))
    with pytest.raises(InputError, match="no MEG|no meg"):
        embed(scalp_raw(4))
    inputs = embed.feature_extractor(both, return_tensors="pt")
    with pytest.raises(InputError, match="EEG"):
        embed.model(**inputs | {"sensor_types": inputs["sensor_types"] * 0 + 2})

    widened = AutoModel.from_pretrained(MODELS / "megxl-tiny")
    widened.megxl.add_electrodes()
    assert torch.equal(widened(**inputs).last_hidden_state, embed.model(**inputs).last_hidden_state)
    train(MODELS / "megxl-tiny", scalp_raw(120), tmp_path / "eeg", max_steps=1, settings={"validation_windows": 2})
    assert np.isfinite(pipeline(model=tmp_path / "eeg")(scalp_raw(4))).all()


def test_words_are_decoded_from_eeg(mixed, tmp_path):
    raw = recording("words", 60).pick("eeg")
    settings = SETTINGS["megxl-words-tiny"] | {"pretrained": str(mixed), "disable_tqdm": True}
    head = train("megxl-words-tiny", raw, tmp_path / "words", max_steps=1, settings=settings).model.head
    assert head.sensor_embedding.kind.num_embeddings == 3
    assert len(pipeline(model=tmp_path / "words")(raw, events=[2.0, 2.4])) == 2


def test_a_classifier_is_fitted_on_one_cap_and_adapted_to_another(mixed):
    classifier = MEGClassifier(pretrained=str(mixed), settings={"max_steps": 2}).fit(*with_rhythm(NAMES, 0))
    epochs, labels = with_rhythm(OTHER_CAP, 1)
    assert pickle.loads(pickle.dumps(classifier)).adapt(epochs).score(epochs, labels) > 0.85
    embedder = MEGEmbedder(mixed).fit(epochs)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(embedder)).transform(epochs), embedder.transform(epochs))


def test_a_classifier_is_fitted_on_one_helmet_and_applied_to_another(mixed):
    def trials(system, seed):
        raw = simulate(duration=50, sfreq=100, system=system, conditions=["a", "b"], snr=4, seed=seed).raw
        raw.pick(mne.pick_types(raw.info, meg="mag", ref_meg=False)[:: 2 if system == "neuromag" else 4])
        epochs = mne.Epochs(raw, tmin=0, tmax=0.5, baseline=None, preload=True)
        return epochs, epochs.events[:, 2]

    classifier = MEGClassifier(pretrained=str(mixed), settings={"max_steps": 2}).fit(*trials("neuromag", 0))
    epochs, labels = trials("ctf", 1)
    assert classifier.adapt(epochs).score(epochs, labels) > 0.8


def test_a_forecaster_embeds_and_is_fine_tuned_on_a_subset_of_its_channels(small_model, tmp_path):
    embed, raw, rows = pipeline("meg-feature-extraction", model=str(small_model[0])), small_raw(3, seed=1), [7, 2, 4]
    whole, part = (embed(each).reshape(3, 12, -1) for each in (raw, raw.copy().pick(rows)))
    np.testing.assert_allclose(part[:, rows], whole[:, rows], atol=1e-4)
    assert not np.delete(part, rows, 1).any()

    few = small_raw(40, seed=2).pick(rows)
    tuned = train(small_model[0], few, tmp_path / "tuned", max_steps=20, settings=QUICK, subject="new")
    assert tuned.scores[0].value < tuned.scores[0].baseline and len(tuned.feature_extractor.channel_names) == 12
    epochs = mne.Epochs(few, tmin=0, tmax=0.4, baseline=None, preload=True)
    classifier = MEGClassifier(pretrained=str(small_model[0]), settings={"max_steps": 2}).fit(
        epochs[:26], epochs.events[:26, 2]
    )
    assert classifier.score(epochs[26:], epochs.events[26:, 2]) > 0.85


def test_the_embedder_decodes_in_a_pipeline_unless_the_labels_are_shuffled(small_model):
    epochs = mne.Epochs(small_raw(42, seed=4), tmin=0, tmax=0.2, baseline=None, preload=True)
    embedder, labels = MEGEmbedder(small_model[0], info=epochs.info), epochs.events[:, 2]
    steps = make_pipeline(embedder, StandardScaler(), RidgeClassifierCV())
    assert cross_val_score(steps, epochs, labels, cv=2).mean() > 0.85
    features = clone(embedder).fit_transform(epochs)
    shuffled = np.random.default_rng(0).permutation(labels)
    assert cross_val_score(steps[1:], features, shuffled, cv=4).mean() < 0.7
    np.testing.assert_allclose(embedder.fit(epochs[:5]).transform(epochs.get_data()[7:9]), features[7:9], atol=1e-5)
    assert len(embedder.get_feature_names_out()) == features.shape[1]
    with pytest.raises(InputError, match="info="):
        MEGEmbedder(small_model[0]).fit(epochs.get_data())


def test_each_vector_comes_with_its_time(small_model):
    embed, raw = pipeline("meg-feature-extraction", model=str(small_model[0])), small_raw(5).crop(1)
    rows, times = embed(raw, window=0.5, return_times=True)
    assert len(rows) == 8 and times == pytest.approx(np.arange(8) / 2)
    epochs = mne.Epochs(raw, tmin=-0.1, tmax=0.19, preload=True)
    rows, times = embed(epochs, pool="channels", return_times=True)
    assert times.shape == (len(epochs), rows.shape[1] // 48) and times[1, :2] == pytest.approx([-0.1, -0.09])
