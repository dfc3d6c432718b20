"""The classifier's splits, labels and intervals, on signals that hold no more than these need."""

import warnings
from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binomtest
from sklearn import metrics
from sklearn.feature_selection import f_classif

from meg_transformers import ClassifierFeatureExtractor, DataWarning, InputError, Source
from meg_transformers.metrics.labels import balanced_accuracy, estimate, explained_variance, mean_error, r_squared
from meg_transformers.recordings.events import Events
from meg_transformers.recordings.preprocess import preprocess
from meg_transformers.recordings.sensors import Sensors
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import as_spans, inside
from meg_transformers.tasks.classification.splits import LabelSplit

INFO = mne.create_info(["Cz"], 100.0, "eeg")
SENSORS = Sensors.from_info(INFO)


def signal(labels, onsets=None, level="trial", subject="01", seconds=None):
    onsets = np.arange(len(labels)) + 1.0 if onsets is None else onsets
    length = round(100 * (seconds or onsets[-1] + 2))
    events = Events.create(onsets, np.full(len(labels), 0.4), ["event"] * len(labels), {level: list(labels)})
    facts = subject, SENSORS, np.ones(1, bool), 100.0, (0.5, 45.0), length, as_spans([(0, length)]), events
    return Signal(f"sub-{subject}", *facts, digest=subject, storage=np.zeros(0))


def split(signals, by="auto", seed=0, **settings):
    labelling = ClassifierFeatureExtractor(**settings).labelling
    return LabelSplit(1, by, 0.4, seed, labelling=labelling).apply(signals)


def people(labels):
    return [signal([label], [0.0], "recording", f"{index:02d}", 6) for index, label in enumerate(labels)]


def sides(parts):
    return [[name for name, spans in part.items() if len(spans)] for part in parts]


@given(st.lists(st.tuples(st.integers(20, 150), st.sampled_from("ab")), min_size=20, max_size=60), st.booleans())
def test_no_two_splits_share_a_sample_and_each_has_every_class(trials, in_blocks):
    steps, labels = zip(*trials, strict=True)
    starts, labels = np.cumsum(steps), np.array(sorted(labels) if in_blocks else labels)
    try:
        (parts,) = split([signal(labels.tolist(), starts / 100)], "time", tmin=0, tmax=0.6)
    except InputError as error:
        assert min((labels == name).sum() for name in "ab") < 15, error
        return
    uses = np.zeros(starts[-1] + 200, int)
    for start, stop in np.concatenate(list(parts.values())):
        uses[start:stop] += 1
    members = {name: inside(starts, spans, 60) for name, spans in parts.items()}
    assert uses.max() == 1 and all(set(labels[own]) == {"a", "b"} for own in members.values())
    for name in "ab":  # the test holds each class's last trials
        assert starts[members["train"] & (labels == name)].max() < starts[members["test"] & (labels == name)].max()


@given(st.integers(3, 9), st.integers(3, 9), st.integers(0, 99))
def test_labelled_subjects_stay_whole_and_each_split_has_every_class(first, second, seed):
    labels = ["patient"] * first + ["control"] * second
    found = sides(split(people(labels), seed=seed, target="group"))
    assert {len(each) for each in found} == {1} and len(
        {(*each, x) for each, x in zip(found, labels, strict=True)}
    ) == 6


def test_held_out_numbers_span_their_range():
    found = sides(split(people(map(str, range(20, 60))), target="age"))
    tested = [age for age, each in zip(range(20, 60), found, strict=True) if each == ["test"]]
    assert len(tested) == 8 and max(np.diff([19, *tested, 60])) <= 7


def test_a_gap_parts_the_test_from_the_other_frames():
    (parts,) = split([signal(["speech"] * 60, level="frame")], target="speech")
    assert parts["test"][0, 0] - parts["validation"][-1, 1] >= 200 and parts["test"][-1, 1] == 6200


@pytest.mark.parametrize("made_up", [False, True])
def test_epochs_that_overlap_or_may_are_kept_from_the_test(made_up):
    raw = mne.io.RawArray(1e-5 * np.random.default_rng(0).standard_normal((1, 2000)), INFO)
    epochs = mne.Epochs(raw, np.c_[50 + 60 * np.arange(30), [0] * 30, [1, 2] * 15], tmax=0.7, preload=True)
    epochs = mne.EpochsArray(epochs.get_data(), INFO, np.c_[range(30), epochs.events[:, 1:]]) if made_up else epochs
    extractor = ClassifierFeatureExtractor()
    (parts,) = split([preprocess(extractor.find(epochs)[0].read(), extractor.preprocessing)])
    found = {name: (spans[:, 0] // len(epochs.times)).tolist() for name, spans in parts.items()}
    assert found["test"] == [*range(24, 30)] and max(found["validation"]) == 22


def test_labels_that_follow_the_subject_hold_subjects_out_or_are_refused():
    signals = [signal("ab"[index % 2] * 12, subject=str(index)) for index in range(6)]
    assert {len(each) for each in sides(split(signals))} == {1}
    with pytest.raises(InputError, match='subject predicts the label.*"split": "time"'):
        split(signals[:2])
    assert {len(each) for each in sides(split(signals, "time"))} == {3}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        split([signal("ab" * 8, subject=name) for name in "12"])


def test_classes_that_differ_only_in_spelling_are_refused():
    with pytest.raises(InputError, match="differ only in spelling"):
        split([signal(["Patient", "patient.", "control"] * 9)])


def test_missing_labels_are_counted():
    with pytest.warns(DataWarning, match="2 events have no 'answer'"):
        split([signal([*"ab" * 9, None, None])], target="answer")


@pytest.mark.parametrize(
    ("signals", "settings", "message"),
    [
        ([signal("a" * 20)], {}, "Every trial has the label 'a'"),
        ([signal("ab" * 9 + "cc")], {}, "3 trials of each class, but 'c' has 2"),
        ([signal([None] * 9)], {"target": "answer"}, "'answer' is missing for every trial"),
        ([signal([], [], seconds=9)], {}, "has no events"),
        ([signal(["1.5", "2", "fast"] * 5)], {"target": "rt", "label_type": "numbers"}, "include 'fast'"),
        ([signal("ab" * 9)], {"tmax": 100}, "No labelled trial"),
        (people([*map(str, range(20, 31)), "89+"]), {"target": "age"}, r"as numbers, but include '89\+'"),
        (people("aaabb"), {"target": "group"}, "3 subjects of each class, but 'b' has 2"),
        (people(["21", "34", "45", "52"]), {"target": "age"}, "needs 6 subjects, but the data has 4"),
        (people("aaabbb"), {"target": "group", "by": "time"}, "subjects that training has seen"),
        (
            [replace(each, digest="same") for each in people("aaabbb")],
            {"target": "group"},
            "the data has 1, where copies count as one",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")
def test_labels_that_cannot_be_split_are_explained(signals, settings, message):
    with pytest.raises(InputError, match=message):
        split(signals, **settings)


@pytest.mark.parametrize(
    ("labels", "kind"), [("121212", "classes"), ("123" * 4, "classes"), ("13579", "numbers"), ("12x34", "classes")]
)
def test_codes_are_told_from_measurements(labels, kind):
    assert ClassifierFeatureExtractor(target="x").labelling.resolve([signal(labels)]).label_type == kind


@pytest.mark.parametrize(
    "text",
    [
        "participant_id\tAge\nsub-01\t23.5\n",
        "Our study\nparticipant_id;age\r\n01;23,5\r\n",
        "participant_id,age\n1,23.5",
    ],
)
def test_a_recordings_label_comes_from_the_table_above_it(text, tmp_path):
    (tmp_path / "sub-01").mkdir()
    mne.io.RawArray(np.zeros((1, 10)), INFO).save(tmp_path / "sub-01/rest_raw.fif")
    (tmp_path / "participants.tsv").write_text(text)
    (source,) = ClassifierFeatureExtractor(target="age").find(tmp_path)
    assert source.read().events.columns == {"recording": ["23.5"]}
    (opened,) = ClassifierFeatureExtractor(target="age").find(mne.io.read_raw(tmp_path / "sub-01/rest_raw.fif"))
    assert (opened.read().subject, opened.participant) == ("01", ("23.5",))
    (tmp_path / "participants.tsv").write_text(text.replace("23", "24"))
    assert ClassifierFeatureExtractor(target="age").find(tmp_path)[0].stamp() != source.stamp()
    with pytest.raises(InputError, match="Did you mean 'age'"):
        ClassifierFeatureExtractor(target="agee").find([tmp_path, mne.io.RawArray(np.zeros((1, 10)), INFO)])


def labelled(cells, as_epochs=False, **settings):
    """An extractor, and a recording that it has read, whose column `x` holds the cells."""
    table = pd.DataFrame({"onset": np.arange(len(cells)), "trial_type": "event", "x": cells})
    values = 1e-5 * np.random.default_rng(0).standard_normal((len(cells), 1, 100))
    data = Source(mne.io.RawArray(np.hstack(values), INFO), table)
    extractor = ClassifierFeatureExtractor(target="x", l_freq=None, **settings)
    return extractor, extractor.find(mne.EpochsArray(values, INFO, metadata=table) if as_epochs else data)[0].read()


@pytest.mark.parametrize(
    ("cells", "settings", "expected"),
    [
        (["ba", "na", "NA", "n/a"], {}, ["ba", "na", None, None]),
        (["ba", "na", "NA", "n/a"], {"as_epochs": True}, ["ba", "na", None, None]),
        (["1.50", "na", "3.0", "3"], {}, ["1.5", None, "3", "3"]),
        (["1.1", "1.10", "2.1"], {}, ["1.1", "1.10", "2.1"]),
        (["a/l/loud", "a/r/loud", "v/l"], {"classes": {"x": ["a/l"], "y": ["*"]}}, ["x", "y", "y"]),
    ],
)
@pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")
def test_cells_are_read_as_they_were_meant(cells, settings, expected):
    assert labelled(cells, **settings)[1].events.columns["trial"] == expected


@pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")
def test_classes_that_are_misspelt_or_overlap_are_refused():
    extractor, recording = labelled(["old", "new", "house"], classes={"face": ["old", "nwe"], "other": ["*"]})
    with pytest.raises(InputError, match="classes names 'nwe'"):
        extractor.fit_signals([preprocess(recording, extractor.preprocessing)])
    with pytest.raises(InputError, match="'a/l' into 'a', 'l' at once"):
        labelled(["a/l", "v/r"], classes=["a", "l"])
    codes = [str(code) for code in range(12)]
    labelling = ClassifierFeatureExtractor(target="x", classes=codes).labelling
    assert labelling.resolve([signal(codes * 3)]).label_names == codes


def test_scores_and_intervals_agree_with_scikit_learn_and_scipy():
    random = np.random.default_rng(0)
    truth, guess, values = random.choice(3, 60, p=[0.6, 0.3, 0.1]), random.choice(3, 60), random.normal(size=(60, 2))
    assert balanced_accuracy(truth, guess) == pytest.approx(metrics.balanced_accuracy_score(truth, guess))
    assert r_squared(*values.T) == pytest.approx(metrics.r2_score(*values.T))
    assert mean_error(*values.T) == pytest.approx(metrics.mean_absolute_error(*values.T))
    f = f_classif(values, truth)[0]
    np.testing.assert_allclose(explained_variance(values, truth), 2 * (f - 1) / (2 * f + 57))
    # Six subjects, all right, are little evidence however many trials each has.
    labels, subjects = np.repeat([0, 1], 30), np.repeat(range(6), 10)
    expected = binomtest(6, 6).proportion_ci(method="wilson")
    assert estimate(balanced_accuracy, labels, labels, subjects).interval == pytest.approx(tuple(expected))
