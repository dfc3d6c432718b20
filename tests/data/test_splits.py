import itertools

import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from meg_transformers import InputError
from meg_transformers.data.splits import SplitSettings
from meg_transformers.recordings.events import Events
from meg_transformers.recordings.finding import read_recording
from meg_transformers.recordings.preprocess import preprocess
from meg_transformers.recordings.preprocessing import Preprocessing
from meg_transformers.recordings.seen import SPLITS
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import as_spans, subtract
from meg_transformers.tasks.eeg_to_meg.splits import PairedSplit

pytestmark = pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")


def signal(length, holes=(), subject=None, digest="a", events=None):
    spans = subtract(as_spans([(0, length)]), holes)
    return Signal("a.fif", subject, None, None, 100, (1, 50), length, spans, events or Events(), digest, None)


def samples(spans):
    return np.concatenate([np.zeros(0, int), *(np.arange(*span) for span in spans)])


@given(
    st.integers(2000, 6000),
    st.lists(st.tuples(st.integers(0, 2000), st.integers(0, 100)), max_size=6),
    st.integers(5, 100),
    st.floats(0.05, 0.5),
)
def test_time_blocks_lie_a_window_apart_and_avoid_bad_data(length, holes, window, share):
    recording = signal(length, [(start, start + size) for start, size in holes])
    (parts,) = SplitSettings(window, held_out=share).apply([recording])
    used = [samples(parts[name]) for name in SPLITS if len(parts[name])]
    assert len(used) >= 2
    for earlier, later in zip(used, used[1:], strict=False):  # noqa: RUF007
        assert later.min() - earlier.max() > window
    for start, stop in np.concatenate(list(parts.values())):
        assert stop - start >= window
        assert ((recording.spans[:, 0] <= start) & (stop <= recording.spans[:, 1])).any()


def test_the_gaps_come_out_of_the_held_out_share():
    (parts,) = SplitSettings(65).apply([signal(2400)])
    assert {name: spans.tolist() for name, spans in parts.items()} == {
        "train": [[0, 1920]],
        "validation": [[1985, 2160]],
        "test": [[2225, 2400]],
    }


@given(
    st.lists(st.sampled_from("abcde"), min_size=2, max_size=12).filter(lambda names: len(set(names)) > 1),
    st.integers(0, 9),
)
@pytest.mark.parametrize("by", ["subject", "recording"])
def test_a_group_lies_in_one_split_whatever_the_order(by, subjects, seed):
    signals = [signal(500, subject=name, digest=str(index)) for index, name in enumerate(subjects)]

    def homes(ordered):
        pairs = zip(ordered, SplitSettings(50, by, seed=seed).apply(ordered), strict=True)
        return {
            (s.subject if by == "subject" else s.digest, name)
            for s, parts in pairs
            for name in SPLITS
            if len(parts[name])
        }

    found = homes(signals)
    assert len(found) == len(dict(found)) and {"train", "validation"} <= {name for _, name in found}
    assert homes(signals[::-1]) == found


@given(st.permutations(list("abcde") * 3), st.integers(0, 9), st.sampled_from([0.5, 1.2]))
def test_a_held_out_stimulus_is_never_on_in_training(labels, seed, duration):
    events = Events.create(1.0 + np.arange(15), np.full(15, duration), labels)
    (parts,) = SplitSettings(20, "stimulus", 0.4, seed).apply([signal(1700, events=events)])
    shown = {
        name: {
            label
            for onset, label in zip(events.onsets, labels, strict=True)
            if np.isin(np.arange(100 * duration) + 100 * onset, samples(spans)).any()
        }
        for name, spans in parts.items()
    }
    assert sorted(label for own in shown.values() for label in own) == list("abcde")
    assert all(shown.values())


@pytest.mark.parametrize(
    ("length", "by", "message"),
    [
        (40, "time", "a.fif.*window of 0.65 s"),
        (150, "time", "a.fif.*too short.*1.95 s"),
        (900, "subject", "at least two"),
    ],
)
def test_too_little_data_is_explained(length, by, message):
    with pytest.raises(InputError, match=message):
        SplitSettings(65, by).apply([signal(length)])


NOISE = mne.io.RawArray(np.random.default_rng(0).standard_normal((1, 4000)) * 1e-5, mne.create_info(["Cz"], 100, "eeg"))
UNFILTERED = Preprocessing(l_freq=None, h_freq=None)


def cut(starts, raw=NOISE):
    events = np.column_stack([starts, np.zeros(len(starts), int), np.array(starts) // 400 + 1])
    return mne.Epochs(raw, events, tmin=0, tmax=0.99, baseline=None, preload=True, verbose="error")


def split_epochs(epochs, split, preprocessing=UNFILTERED):
    recording = preprocess(read_recording(epochs), preprocessing)
    return recording, split.apply([recording])[0]


@settings(max_examples=25)
@given(
    st.lists(st.integers(30, 120), min_size=32, max_size=32).map(np.cumsum).flatmap(lambda s: st.permutations(list(s))),
    st.sampled_from([SplitSettings(20), SplitSettings(20, "stimulus", 0.4), PairedSplit(50)]),
    st.booleans(),
)
def test_overlapping_epochs_in_any_order_share_no_sample_between_splits(starts, split, as_array):
    epochs = cut(starts)
    if as_array:
        epochs = mne.EpochsArray(epochs.get_data(), epochs.info, epochs.events, verbose="error")
    recording, parts = split_epochs(epochs, split)
    # No value of the noise occurs twice, so a value tells which sample it is.
    values = [set(recording.read()[0, samples(parts[name])].tolist()) for name in SPLITS]
    assert values[0] and values[1] and sum(map(len, values)) == len(set.union(*values))
    if split.by == "time":
        assert len(values[0]) > 0.6 * len(np.unique(epochs.get_data()))


def test_overlap_shows_in_epochs_that_were_decimated_saved_and_resampled(tmp_path):
    starts = np.arange(0, 3800, 63)[::-1]
    cut(starts, NOISE.copy().filter(None, 10)).decimate(2).save(tmp_path / "a-epo.fif")
    _, parts = split_epochs(tmp_path / "a-epo.fif", SplitSettings(10, "stimulus", 0.4), Preprocessing(37.0, None, None))
    at = [np.divmod(samples(parts[name]), 37) for name in SPLITS]
    seconds = [starts[epoch] / 100 + offset / 37 for epoch, offset in at]
    assert min(np.abs(np.subtract.outer(a, b)).min() for a, b in itertools.combinations(seconds, 2)) > 0.99 / 37


@pytest.mark.parametrize("step", [1, 10, 100, 250])
def test_made_up_samples_cut_nothing(step):
    events = np.column_stack([step * np.arange(40), np.zeros(40, int), np.ones(40, int)])
    epochs = mne.EpochsArray(NOISE.get_data().reshape(40, 1, 100), NOISE.info, events)
    _, parts = split_epochs(epochs, PairedSplit(50))
    assert sum(len(samples(spans)) for spans in parts.values()) == 4000


@pytest.mark.filterwarnings("error::meg_transformers.DataWarning")
def test_epochs_that_only_touch_are_left_whole():
    _, parts = split_epochs(cut(np.arange(0, 4000, 100)), PairedSplit(50))
    assert sum(len(samples(spans)) for spans in parts.values()) == 4000
