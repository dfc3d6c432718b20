"""No design of a study puts one sample on two sides, in any task. Each sample's true time is tracked beside it."""

import itertools

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from small_data import small_raw

from meg_transformers import InputError
from meg_transformers.recordings.cache import preprocess_all
from meg_transformers.recordings.seen import SPLITS
from meg_transformers.tasks.eeg_to_meg.splits import PairedSplit
from meg_transformers.training.recipe import load_recipe

pytestmark = pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")

RATE, SECONDS, EPOCH = 100, 60, 120
SAME_INPUT = {"sampling_rate": RATE, "l_freq": None, "h_freq": None}


def source(subject):
    raw = small_raw(SECONDS, channels=6, sfreq=RATE, seed=subject, labels=())
    return raw, subject * 10**6 + np.arange(raw.n_times)


@st.composite
def epoched(draw, subject):
    """Give epochs, and the true time of each of their samples."""
    (raw, times), random = source(subject), np.random.default_rng(draw(st.integers(0, 99)))
    starts = np.arange(0, raw.n_times - EPOCH, draw(st.sampled_from([50, 90, 115, 130])))
    block = draw(st.sampled_from([1, 4]))
    labels = np.repeat(random.permutation(np.arange(len(starts)) % 2), block)[: len(starts)] + 1
    events = np.column_stack([starts, 0 * starts, labels])
    epochs = mne.Epochs(raw, events, None, 0, (EPOCH - 1) / RATE, draw(st.sampled_from([None, (0, 0.2)])), preload=True)
    order, kind = np.arange(len(starts)), draw(st.sampled_from(["as cut", "shuffled", "concatenated", "rebuilt"]))
    if kind == "concatenated":
        halves = np.array_split(random.permutation(order), 2)
        epochs, order = (
            mne.concatenate_epochs([epochs[np.sort(x)] for x in halves]),
            np.concatenate([*map(np.sort, halves)]),
        )
    elif kind != "as cut":
        epochs = epochs[order := random.permutation(order)]
    if kind == "rebuilt":
        epochs = mne.EpochsArray(
            epochs.get_data(), epochs.info, np.column_stack([np.arange(len(order)), epochs.events[:, 1:]])
        )
    return [(epochs, times[starts[order, None] + np.arange(EPOCH)].ravel())]


@st.composite
def continuous(draw, subject, words):
    """Give a recording with events, and maybe a copy."""
    (raw, times), random = source(subject), np.random.default_rng(subject)
    onsets = np.arange(0.5, SECONDS - 1, 0.3 if words else draw(st.sampled_from([0.6, 1.0])))
    labels = random.choice(list("abcdefgh" if words else "ab"), len(onsets))
    raw.set_annotations(mne.Annotations(onsets, 0.2, labels))
    kind, first = draw(st.sampled_from(["none", "cropped", "filtered", "picked"])), draw(st.integers(1, 2000))
    if kind == "none":
        return [(raw, times)]
    copy = raw.copy().crop(first / RATE, (first + 3000) / RATE)
    copy = copy.filter(2, 35) if kind == "filtered" else copy.pick(range(1, 6)) if kind == "picked" else copy
    return [(raw, times), (copy, times[first : first + copy.n_times])]


@st.composite
def study(draw, words=False):
    """Give each recording with its subject's name and its true times. A copy may lie under another name."""
    recordings = []
    for subject in range(draw(st.sampled_from([1, 4]))):
        own = draw(continuous(subject, words) if words or draw(st.booleans()) else epoched(subject))
        recordings += [(f"{subject}{'b' * row * draw(st.booleans())}", *each) for row, each in enumerate(own)]
    return recordings


def true_times_by_split(recordings, recipe, rule, folder):
    sources = [recipe.extractor.find({name: data})[0] for name, data, _ in recordings]
    alone = [preprocess_all([each], recipe.extractor.preprocessing, folder)[0] for each in sources]
    try:
        split = rule.apply(alone)
    except InputError:
        assume(False)
    before, after = split.margins
    return [
        {
            time
            for (*_, times), part, signal in zip(recordings, split, alone, strict=True)
            for start, stop in part[name]
            for first, last in signal.spans  # no example reads across a seam
            if first < stop and start < last
            for time in times[max(first, start - before) : min(last, stop + after)].tolist()
        }
        for name in SPLITS
    ]


@pytest.mark.parametrize(
    ("preset", "changes"),
    [
        ("gpt2meg-tiny", {}),
        ("biocodec-tiny", {"segment_seconds": 0.48}),
        ("eeg2meg-tiny", {}),
        ("classifier-tiny", {"tmin": 0.0, "tmax": 1.2}),
        ("classifier-tiny", {"level": "frame", "window_seconds": 1.0, "context_seconds": 0.3}),
        ("megxl-words-tiny", {"words_per_input": 4}),
    ],
)
@settings(max_examples=8, deadline=None, derandomize=True)
@given(data=st.data())
def test_no_sample_lies_on_two_sides(tmp_path_factory, preset, changes, data):
    recordings = data.draw(study(words="words" in preset))
    by = data.draw(st.sampled_from([{}, {"split": "subject"}, {"split": "recording"}][: 3 if recordings[3:] else 1]))
    recipe = load_recipe(preset.replace("eeg2meg", "gpt2meg"), SAME_INPUT | changes | by)
    rule = recipe.task.split(recipe, data.draw(st.integers(0, 9)))
    rule = PairedSplit(**vars(rule)) if "eeg2meg" in preset else rule
    sides = true_times_by_split(recordings, recipe, rule, tmp_path_factory.mktemp("signals"))
    assert sides[0] and sides[1]
    assert not any(first & second for first, second in itertools.combinations(sides, 2))


def test_pooled_epochs_are_split_by_the_subjects_in_their_metadata(tmp_path):
    values = np.random.default_rng(0).standard_normal((60, 4, 100)) * 1e-5
    metadata = pd.DataFrame({"Participant ID": [f"sub-{index % 5}" for index in range(60)]})
    epochs = mne.EpochsArray(values, mne.create_info(4, 100.0, "eeg"), metadata=metadata)
    epochs.save(tmp_path / "pooled-epo.fif")
    recipe = load_recipe("gpt2meg-tiny")
    for data in (epochs, tmp_path / "pooled-epo.fif"):
        signals = preprocess_all(recipe.extractor.find(data), recipe.extractor.preprocessing, tmp_path / "signals")
        assert [(each.subject, len(each.events)) for each in signals] == [(str(index), 12) for index in range(5)]
    epochs.metadata.iloc[3, 0] = None
    with pytest.raises(InputError, match="1 epochs .* could be anyone's"):
        preprocess_all(recipe.extractor.find(epochs), recipe.extractor.preprocessing, tmp_path / "signals")
