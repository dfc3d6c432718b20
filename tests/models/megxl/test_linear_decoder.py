"""The linear decoders, on words whose responses are drawn here, so that the truth is known."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from megxl_helpers import small_config
from sklearn.linear_model import Ridge
from transformers import AutoModel

from meg_transformers import MEGXLFeatureExtractor, MEGXLForWordDecoding
from meg_transformers.metrics.words import balanced_top_accuracy
from meg_transformers.models.biocodec.scaling import scale_segments
from meg_transformers.models.megxl.fitting import cross_validated, fit_word_decoders, scores_of
from meg_transformers.models.megxl.groups import Group, word_ids
from meg_transformers.models.megxl.linear_decoder import LinearDecoder, LinearLayout, describe_sensors
from meg_transformers.simulation import simulate

WORDS = [f"word{number}" for number in range(20)]
EXTRACTOR = MEGXLFeatureExtractor(word_head="pooled", segment_seconds=0.96, word_lead_seconds=0.24, window_scales=True)
CHANNELS = 16


def make_groups(count, seed=0, helmet=0):
    """Each word has its own pattern and all share one time course, under three sources of noise five times as large."""
    fixed, random = np.random.default_rng(helmet), np.random.default_rng([helmet, seed])
    patterns, mixing = fixed.normal(size=(len(WORDS), CHANNELS)), 5 * fixed.normal(size=(CHANNELS, 3))
    sensors = {
        name: fixed.normal(size=(CHANNELS, 3)).astype("f") for name in ("sensor_positions", "sensor_orientations")
    }
    sensors |= {"sensor_types": np.zeros(CHANNELS, int), "channel_mask": np.ones(CHANNELS, bool)}
    course = np.pad(np.sin(np.arange(12) * np.pi / 6), (16, 20))
    groups = []
    for labels in random.integers(len(WORDS), size=(count, 20)):
        windows = 0.4 * patterns[labels, :, None] * course + mixing @ random.normal(size=(20, 3, 48))
        windows += random.normal(size=windows.shape)
        inputs = sensors | {"input_values": scale_segments(np.hstack(windows), 48)}
        inputs["window_scales"] = np.ptp(np.percentile(windows, [25, 75], axis=-1), axis=0).T.astype("f")
        numbers = np.arange(20)
        groups.append(Group(0, np.array(WORDS)[labels], numbers >= 0, numbers, numbers, inputs.copy))
    return groups


def changed(groups, change):
    return [replace(group, read=lambda group=group: change(group.read())) for group in groups]


def accuracy(decoder, groups):
    return balanced_top_accuracy(scores_of(decoder, groups, WORDS), word_ids(groups, WORDS), len(WORDS), top=1)


@pytest.fixture(scope="module")
def data():
    return make_groups(10), make_groups(10, seed=1), make_groups(20, seed=2)


@pytest.fixture(scope="module")
def fitted(data):
    return fit_word_decoders(*data[:2], WORDS, EXTRACTOR, low_rank=True)


def test_the_baseline_is_scikit_learns_ridge_on_white_components(data, monkeypatch):
    monkeypatch.setattr("meg_transformers.models.megxl.fitting._PENALTIES", (10.0,))
    (decoder,) = fit_word_decoders(*data[:2], WORDS, EXTRACTOR)
    training, validation, test = (
        torch.cat([decoder.components(group.batch())[0][0] for group in groups]).double().numpy() for groups in data
    )
    ridge = Ridge(10 * len(training) * training.var(0).mean()).fit(training, np.eye(20)[word_ids(data[0], WORDS)])
    reference = ridge.predict(validation)
    expected = (ridge.predict(test) - reference.mean(0)) / reference.std(0)
    np.testing.assert_allclose(scores_of(decoder, data[2], WORDS), expected, atol=1e-3)
    correlations = np.corrcoef(training.reshape(200, CHANNELS, -1).transpose(1, 0, 2).reshape(CHANNELS, -1))
    np.testing.assert_allclose(correlations, np.eye(CHANNELS), atol=0.02)


def test_low_rank_beats_ridge_and_neither_learns_shuffled_labels(data, fitted):
    ridge, low_rank = (accuracy(decoder, data[2]) for decoder in fitted)
    assert ridge > 0.4 and low_rank > ridge + 0.1
    random = np.random.default_rng(7)  # seed 0 would draw the true labels again
    shuffled = [[replace(group, words=random.choice(WORDS, 20)) for group in groups] for groups in data[:2]]
    assert max(accuracy(each, data[2]) for each in fit_word_decoders(*shuffled, WORDS, EXTRACTOR, low_rank=True)) < 0.1


def test_channels_may_be_reordered_or_bad_and_another_helmet_scores_nothing(data, fitted):
    decoder, test, order = fitted[1], data[2], np.random.default_rng(0).permutation(CHANNELS)
    reordered = changed(test, lambda inputs: {name: value[order] for name, value in inputs.items()})
    np.testing.assert_allclose(scores_of(decoder, reordered, WORDS), scores_of(decoder, test, WORDS), atol=1e-4)

    good = np.arange(CHANNELS) > 1
    zeroed = changed(test, lambda inputs: inputs | {"input_values": inputs["input_values"] * good[:, None]})
    masked = changed(zeroed, lambda inputs: inputs | {"channel_mask": good})
    assert accuracy(decoder, masked) > accuracy(decoder, zeroed) + 0.1

    other = make_groups(1, helmet=1)
    assert not decoder.reads(other[0].batch()) and not scores_of(decoder, other, WORDS).any()


@pytest.mark.parametrize("dropped", [24, 100, 200])
def test_sensors_are_found_although_dropping_some_moves_all_others(dropped):
    raw, other = (simulate(duration=4, sfreq=100, system=system).raw.pick("meg") for system in ("neuromag", "ctf"))
    kept = np.argsort([channel["loc"][1] for channel in raw.info["chs"]])[:-dropped]
    decoder = LinearDecoder(LinearLayout(WORDS, 306, 0, 1, 1), 48)
    decoder.sensors.copy_(describe_sensors(MEGXLFeatureExtractor()(raw, return_tensors="pt"))[0][0])
    channels, present = decoder.locate(MEGXLFeatureExtractor()(raw.pick(kept), return_tensors="pt"))
    assert present.sum() == len(kept) and channels[0, kept].tolist() == list(range(len(kept)))
    assert not decoder.reads(MEGXLFeatureExtractor()(other, return_tensors="pt"))


def test_one_decoder_serves_each_helmet_that_it_was_fitted_on(data):
    others = make_groups(10, helmet=1), make_groups(10, 1, helmet=1), make_groups(10, 2, helmet=1)
    _, decoder = fit_word_decoders(data[0] + others[0], data[1] + others[1], WORDS, EXTRACTOR, low_rank=True)
    assert min(accuracy(decoder, data[2]), accuracy(decoder, others[2])) > 0.2


def test_cross_validation_never_sees_the_words_that_it_scores(data):
    random = np.random.default_rng(7)  # seed 0 would draw the true labels again
    shuffled = [replace(group, words=random.choice(WORDS, 20)) for group in data[2]]
    real, chance = (
        balanced_top_accuracy(cross_validated(groups, [], WORDS, EXTRACTOR), word_ids(groups, WORDS), 20, top=1)
        for groups in (data[2], shuffled)
    )
    assert real > 0.2 and chance < 0.1
    assert cross_validated(data[2][:2], [], WORDS, EXTRACTOR) is None


def test_a_model_mixes_in_its_path_by_word_and_keeps_it_when_saved(data, fitted, tmp_path):
    vocabulary, batch = ["other", *WORDS[::-1]], data[2][0].batch()
    config = small_config(word_head="pooled", temporal_filters=2, word_samples=48, vocabulary=vocabulary)
    model = MEGXLForWordDecoding(config).eval()
    model.head.fit_targets(model.word_vectors)
    network = model(**batch).logits[0].detach().numpy()
    model.set_linear(*fitted, share=0.25)
    model.save_pretrained(tmp_path)
    expected = 0.75 * network + 0.25 * np.pad(scores_of(fitted[1], data[2][:1], WORDS)[:, ::-1], [(0, 0), (1, 0)])
    np.testing.assert_allclose(AutoModel.from_pretrained(tmp_path)(**batch).logits[0].detach(), expected, atol=1e-5)
