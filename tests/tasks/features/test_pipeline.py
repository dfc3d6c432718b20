"""`meg-feature-extraction` on the networks beside MEG-XL, and how `pipeline` finds a task."""

from pathlib import Path

import mne
import numpy as np
import pytest
import torch
import transformers
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from small_data import small_raw
from tiny_runs import recording
from transformers import pipeline

from meg_transformers import InputError, LaBraMConfig, LaBraMFeatureExtractor, LaBraMModel
from meg_transformers.models.loading import load_model

pytestmark = pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")
MODELS = Path(__file__).parents[2] / "fixtures/format_1/models"
TASKS = {"gpt2meg-tiny": "meg-generation", "megxl-tiny": "meg-feature-extraction", "eeg2meg-tiny": "eeg-to-meg"}
TASKS["megxl-words-tiny"] = "meg-word-decoding"


@pytest.mark.parametrize(("name", "task"), TASKS.items())
def test_a_folder_or_an_object_finds_its_task(name, task):
    model, extractor = load_model(MODELS / name)
    assert pipeline(model=MODELS / name).task == pipeline(model=model, feature_extractor=extractor).task == task
    assert transformers.pipelines.get_task(str(MODELS / name)) == task  # for a `pipeline` that was imported earlier


def test_a_forecasters_features_tell_stimuli_apart_without_their_labels(small_model):
    raw = small_raw(seed=4, seconds=24)
    epochs = mne.Epochs(raw, *mne.events_from_annotations(raw), tmin=0, tmax=0.2, baseline=None, preload=True)
    embed, labels = pipeline("meg-feature-extraction", model=str(small_model[0])), epochs.events[:, 2].copy()
    features = embed(epochs, pool="both")
    assert (
        features.shape == (22, 48) and cross_val_score(LogisticRegression(C=100), features, labels, cv=3).mean() > 0.8
    )
    epochs.events[:, 2] = labels[::-1]
    np.testing.assert_array_equal(embed(epochs, pool="both"), features)


@pytest.mark.parametrize("name", ["gpt2meg-tiny", "wavenet-tiny", "flatgpt2-tiny"])
def test_a_layer_is_the_models_own_hidden_state(name):
    (model, extractor), raw = load_model(MODELS / name), recording(duration=4)
    embed, config = pipeline("meg-feature-extraction", model=model, feature_extractor=extractor), model.config
    start = 10 * config.scored_length if config.scored_length < 10 else config.scored_length
    ids = extractor(raw, return_tensors="pt")["input_ids"][
        ..., start - config.context_length + 1 : start + config.scored_length
    ]
    with torch.no_grad():
        states = model(ids, output_hidden_states=True).hidden_states
    for layer in (0, 1, -1):
        found = embed(raw, pool="none", window=np.inf, layer=layer).reshape(400, ids.shape[1], -1)
        np.testing.assert_allclose(found[start], states[layer][0, :, -config.scored_length], atol=1e-5)
    assert len(embed(raw)) == 4
    with pytest.raises(InputError, match="layer must be from 0"):
        embed(raw, layer=50)


def test_labram_gives_a_row_for_each_window_and_a_model_without_a_network_says_so():
    config = LaBraMConfig(num_hidden_layers=1)
    model, extractor, raw = LaBraMModel(config).eval(), LaBraMFeatureExtractor(), recording(duration=9)
    found = pipeline(model=model, feature_extractor=extractor)(raw, pool="both")
    with torch.no_grad():
        expected = model(**extractor(raw, return_tensors="pt")).last_hidden_state.mean((1, 2))
    assert len(found) == 3
    np.testing.assert_allclose(found[:2], expected, atol=1e-5)
    for name in ("ar-tiny", "biocodec-tiny"):
        with pytest.raises(InputError, match="no features"):
            pipeline("meg-feature-extraction", model=str(MODELS / name))(raw)
