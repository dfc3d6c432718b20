import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from meg_transformers import InputError
from meg_transformers.data.splits import SPLITS, SplitSettings
from meg_transformers.recordings.events import Events
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import as_spans, subtract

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
