import hashlib

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.preprocessing import robust_scale

from meg_transformers import DataWarning, InputError, MEGXLFeatureExtractor
from meg_transformers.models.megxl.words import Words
from meg_transformers.recordings.spans import inside
from meg_transformers.simulation import simulate
from meg_transformers.tasks.words.splits import WordSplit
from meg_transformers.training.recipe import load_recipe


@pytest.fixture(scope="module")
def raw():
    """Seven minutes of noise on three real sensors: as long as MEG-MASC's story."""
    info = mne.pick_info(simulate(duration=1, sfreq=50).raw.info, [0, 1, 2])
    return mne.io.RawArray(1e-12 * np.random.default_rng(0).normal(size=(3, 21000)), info)


@pytest.fixture(scope="module")
def story(raw, shared):
    path = shared / "recordings" / "events" / "meg-masc_events.tsv"
    table = pd.read_csv(path, sep="\t", keep_default_na=False).query("kind == 'word'")
    return MEGXLFeatureExtractor(word_head="pooled").read(raw, events=path), table


def owners(signal, by):
    words = MEGXLFeatureExtractor(word_head="pooled").words(signal)
    (parts,) = WordSplit(150, by, 0.4).apply([signal])
    return words, {name: inside(words.starts, spans) for name, spans in parts.items()}


def test_meg_masc_is_read_as_it_is(story):
    signal, table = story
    words = MEGXLFeatureExtractor(word_head="pooled").usable_words(signal)
    spoken = table[table.word.str.lower() != "silence"]
    assert words.texts.tolist() == spoken.word.str.lower().tolist()
    np.testing.assert_allclose(words.onsets, spoken.onset)


def test_no_sentence_lies_in_two_splits(story):
    words, splits = owners(story[0], "sentence")
    uses = np.sum(list(splits.values()), axis=0)
    held_out = words.starts[splits["validation"] | splits["test"]]
    touching = np.abs(words.starts[:, None] - held_out).min(axis=1) < 150
    assert uses.max() == 1 and uses[~touching].all()
    sentences = [set(words.sentences[chosen]) for chosen in splits.values()]
    assert all(sentences) and sum(map(len, sentences)) == len(set.union(*sentences)) > 40


@pytest.mark.parametrize("lost", [0, 1, 300])
def test_without_sentences_a_lost_word_changes_only_the_runs_around_it(raw, story, lost):
    extractor = load_recipe("megxl-words-tiny").extractor
    events = [(1 + 0.3 * index, 0, word) for index, word in enumerate(extractor.words(story[0]).texts)]
    whole, lacking = (
        extractor.words(extractor.read(raw, events=each)).sentences
        for each in (events, events[:lost] + events[lost + 1 :])
    )
    assert (np.delete(whole, lost) != lacking).sum() <= 4 * extractor.words_per_input
    assert 6 < len(whole) / np.count_nonzero(np.diff(whole)) < 10
    stored = MEGXLFeatureExtractor(word_head="pooled", words_per_input=8)
    assert not (np.flatnonzero(np.diff(stored.words(stored.read(raw, events=events)).sentences)) % 8 - 7).any()


def test_groups_follow_the_papers_hash(story):
    words, splits = owners(story[0], "group")
    whole = len(words) // 50 * 50
    for first in range(0, whole, 50):
        text = "42:" + " ".join(words.texts[first : first + 50])
        draw = int(hashlib.sha256(text.encode()).hexdigest(), 16) % 10**6 / 10**6
        side = "train" if draw < 0.6 else "validation" if draw < 0.8 else "test"
        assert [name for name, chosen in splits.items() if chosen[first : first + 50].any()] == [side]
        assert side != "test" or splits[side][first : first + 50].all()  # the others lose the words that touch it
    assert not any(chosen[whole:].any() for chosen in splits.values())


def test_a_split_by_time_shares_no_sample(story):
    words, splits = owners(story[0], "time")
    assert words.starts[splits["train"]].max() + 150 <= words.starts[splits["validation"]].min()
    assert words.starts[splits["validation"]].max() + 150 <= words.starts[splits["test"]].min()


@given(st.integers(1, 40), st.integers(2, 12))
def test_groups_hold_each_word_once(count, size):
    index = np.arange(count)
    groups = list(Words(index, index, index, index).groups(size))
    assert all(len(group) == size for group, _ in groups)
    assert np.concatenate([group.texts[own] for group, own in groups]).tolist() == index.tolist()


def test_a_words_window_runs_from_half_a_second_before_it(raw):
    extractor = MEGXLFeatureExtractor(word_head="pooled", words_per_input=2, l_freq=None, h_freq=None)
    events = [(0.2, 0, "early"), (1.64, 0, "One"), (1.9, 0, "sp"), (2.019, 0, "two"), (419, 0, "late")]
    with pytest.warns(DataWarning, match="2 of 4 words are left out"):
        inputs = extractor(raw, events=events)
    windows = [robust_scale(raw.get_data()[:, start : start + 150], axis=1) for start in (57, 75)]
    np.testing.assert_allclose(inputs.input_values[0], np.hstack(windows), atol=1e-4)


def test_unusable_input_is_explained(raw):
    extractor = MEGXLFeatureExtractor(word_head="pooled")
    with pytest.raises(InputError, match="has no words"):
        extractor(raw)
    with pytest.raises(InputError, match="No word's window"):
        extractor(raw, events=[(419.0, 0, "late")])
    with pytest.raises(InputError, match="too few words for a split"), pytest.warns(DataWarning, match="sequence_id"):
        WordSplit(150, "sentence").apply([extractor.read(raw, events=[(5.0, 0, "alone")])])
    with pytest.raises(InputError, match="no sensor positions for 'a'"):
        MEGXLFeatureExtractor()(mne.io.RawArray(raw.get_data(), mne.create_info(["a", "b", "c"], 50, "mag")))


@pytest.mark.parametrize(("path", "channels"), [("ctf/grade3_raw.fif", 274), ("kit/test.sqd", 157)])
def test_axial_gradiometers_are_no_magnetometers(shared, path, channels):
    inputs = MEGXLFeatureExtractor()(shared / "recordings" / path)
    assert inputs.sensor_types.shape == (1, channels) and not inputs.sensor_types.any()
    assert np.square(inputs.sensor_positions).sum(-1).mean() == pytest.approx(1 / 3)
