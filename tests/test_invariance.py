"""What no result may depend on, for a stored model of every family."""

import functools
import random
from contextlib import contextmanager
from pathlib import Path

import mne
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from small_data import QUICK, small_raw
from transformers import AutoModelForSequenceClassification, pipeline

import meg_transformers as mt

pytestmark = pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")

FIXTURES = Path(__file__).with_name("fixtures")
FAMILIES = ["gpt2meg", "wavenet", "ar", "jointmeg", "megxl", "megxl-words", "eeg2meg", "classifier", "labram"]
few = settings(max_examples=4)


@functools.cache
def loaded(family):
    if family == "labram":
        config = mt.LaBraMConfig(num_hidden_layers=1)
        model, extractor = mt.LaBraMModel(config), mt.LaBraMFeatureExtractor(window_seconds=2)
        return pipeline("meg-feature-extraction", model=model, feature_extractor=extractor)
    return pipeline(model=str(next(FIXTURES.glob(f"format_*/models/{family}-tiny"))))


@functools.cache
def recording():
    """At a rate that no model has, so that all of them resample."""
    raw = mne.io.read_raw(FIXTURES / "format_1/input_raw.fif", preload=True).set_annotations(None).resample(130)
    raw = mne.io.RawArray(np.tile(raw.get_data(), 4)[:, : 130 * 16], raw.info)
    raw._data *= 1 + 0.3 * np.random.default_rng(0).standard_normal(raw._data.shape)
    return raw


def results(family, data):
    """Return a row for each trial, of about unit size."""
    run, onsets = loaded(family), {} if isinstance(data, mne.BaseEpochs) else {"events": [2.0, 12.0]}
    if run.task == "meg-generation":
        found = run.score(data, events="none").get_data(reject_by_annotation="omit")
        return found.T.reshape(2 if onsets else len(data), -1) if found.shape[1] % 2 == 0 or not onsets else found
    if run.task == "meg-classification":
        return np.array([[*each["scores"].values()] for each in run(data, all_scores=True, **onsets)])
    if run.task == "meg-word-decoding":
        vocabulary = sorted(run.model.config.vocabulary)[:5]
        found = run(data, vocabulary=vocabulary, **onsets)
        return np.array([[each["scores"][each["words"].index(word)] for word in vocabulary] for each in found])
    if run.task == "eeg-to-meg":
        return run(data, seed=0, num_inference_steps=2).get_data() / run.feature_extractor.scales("meg")[1]
    return run(data)


def trials(order):
    values = np.stack([recording().get_data(start=130 * i, stop=130 * i + 281) for i in order])
    return mne.EpochsArray(values, recording().info, tmin=-0.6)


def assert_same(first, second):
    # A token at the edge of its bin may round either way.
    assert np.isfinite(first).all() and np.mean(np.abs(first - second) > 2e-3) < 0.01


# A word decoder reads each word among its neighbours, by design.
@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "megxl-words"])
@few
@given(st.lists(st.integers(0, 5), min_size=1, max_size=4))
def test_a_trials_result_does_not_depend_on_its_place(family, order):
    assert_same(results(family, trials(order)), results(family, trials(range(6)))[order])


@pytest.mark.parametrize("family", FAMILIES)
@few
@given(st.integers(0, 99), st.booleans())
def test_offsets_change_nothing(family, seed, epoched):
    data = trials(range(3)) if epoched else recording()
    moved = data.copy()
    sizes = recording().get_data().std(axis=1, keepdims=True)
    moved._data += 300 * sizes * np.random.default_rng(seed).standard_normal((*moved._data.shape[:-1], 1))
    assert_same(results(family, moved), results(family, data))


@pytest.mark.parametrize("family", FAMILIES)
@few
@given(st.sampled_from([None, 1, 8]), st.integers(300, 900), st.sampled_from([0.0, np.nan, 1e-3]))
def test_what_a_bad_stretch_holds_changes_nothing(family, channel, start, value):
    marked, rows = recording().copy(), slice(None) if channel is None else channel
    start += 300 * (channel is None)  # a trial that is bad in all channels has no result
    names = None if channel is None else [[marked.ch_names[channel]]]
    marked.set_annotations(mne.Annotations([start / 130], [1.0], "BAD_test", ch_names=names))
    other = marked.copy()
    other._data[rows, start : start + 130] = value
    assert_same(results(family, other), results(family, marked))
    if channel is not None:  # nor whether it is marked or found
        assert_same(results(family, other.set_annotations(None)), results(family, marked))


@contextmanager
def same_random_state():
    def state():
        return random.getstate(), np.random.get_state()[1:3], torch.get_rng_state().numpy()  # noqa: NPY002

    before = state()
    yield
    np.testing.assert_equal(state(), before)


@pytest.mark.parametrize("family", FAMILIES[:-1])
def test_loading_and_running_leave_the_global_random_state(family):
    with same_random_state():
        loaded.__wrapped__(family)
        results(family, recording())


def test_fitting_scoring_and_generating_leave_the_global_random_state(tmp_path):
    raw, seed = small_raw(20, 3, 100), np.int64(3)
    epochs = mne.Epochs(raw, tmin=0, tmax=0.5, baseline=None, preload=True)
    with same_random_state():
        mt.from_preset("wavenet-tiny", raw, seed=seed)
        mt.prepare("flatgpt2-tiny", raw, tmp_path / "set", seed=seed, settings={"num_buckets": 2, "codebook_size": 4})
        mt.train("gpt2meg-tiny", raw, tmp_path / "a", max_steps=np.int32(1), seed=seed, settings=QUICK)
        mt.evaluate(tmp_path / "a", raw, duration=np.float32(2), prompts=np.int64(0), seed=seed)
        generator = pipeline(model=str(tmp_path / "a"))
        first, second = (generator(duration=0.1).get_data() for _ in range(2))
        generator.epochs({"left": np.int64(1)}, tmax=0.1, seed=seed, top_k=np.int64(9))
        mt.compare(raw, small_raw(10, 3, 100, 1), seed=seed)
        AutoModelForSequenceClassification.from_pretrained(tmp_path / "a", num_labels=2)
        mt.MEGClassifier(settings={"max_steps": np.int64(1)}, seed=seed).fit(epochs, epochs.events[:, 2]).predict(
            epochs
        )
    assert not np.array_equal(first, second)
    assert type(mt.GPT2MEGConfig(num_channels=np.int64(3)).num_channels) is int
