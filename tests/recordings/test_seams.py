import json
import shutil

import edfio
import mne
import numpy as np
import pandas as pd
import pytest

from meg_transformers import DataWarning, InputError
from meg_transformers.recordings import seams
from meg_transformers.recordings.finding import read_recording
from meg_transformers.recordings.preprocess import preprocess
from meg_transformers.recordings.preprocessing import Preprocessing

pytestmark = pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")

EEG = np.random.default_rng(0).standard_normal((2, 2000)) * 10  # µV, for 20 s
HALVES = [[0, 1000], [1000, 2000]]


def eeg(*annotations):
    raw = mne.io.RawArray(EEG * 1e-6, mne.create_info(["Fz", "Cz"], 100, "eeg"))
    return raw.set_annotations(mne.Annotations(*zip(*annotations, strict=True)) if annotations else None)


def events_of(recording):
    return list(zip(recording.events.onsets.round(6).tolist(), recording.events.labels, strict=True))


def in_bids(root):
    (root / "sub-01/eeg").mkdir(parents=True)
    eeg().export(root / "sub-01/eeg/sub-01_task-a_eeg.edf")
    return root / "sub-01/eeg"


@pytest.mark.parametrize("label", ["boundary", "-99"])
def test_no_filter_crosses_an_eeglab_boundary(tmp_path, label):
    raw = eeg((2, 0, "go"), (9.995, 3, label))  # between two samples, and as long as what was cut out
    raw.apply_function(lambda x: x + 2e-3 * (np.arange(2000) >= 1000)).export(tmp_path / "cut.set")
    recording = read_recording(tmp_path / "cut.set")
    assert events_of(recording) == [(2, "go")] and recording.spans.tolist() == HALVES
    assert np.abs(preprocess(recording, Preprocessing()).read()).max() < 100e-6


@pytest.mark.parametrize("label", ["New Segment/", "DC Correction/", "Comment/boundary", "Comment/EDGE boundary"])
def test_brainvisions_breaks_are_seams(label):
    recording = read_recording(eeg((2, 0, "go"), (10, 0.01, label)))
    assert events_of(recording) == [(2, "go")] and recording.spans.tolist() == HALVES


def test_a_new_gdf_segment_is_a_seam(tmp_path):
    raw = eeg((2, 0, "769"), (10, 0, "32766"))
    seams.annotate_file(raw, tmp_path / "a.gdf")
    recording = read_recording(raw)
    assert events_of(recording) == [(2, "769")] and recording.spans.tolist() == HALVES


@pytest.mark.parametrize("events", [None, "none"])
def test_biosemis_restart_bit_is_a_seam(tmp_path, events):
    status = np.full(2000, 2.0**20)
    status[1000:1200] += 2**16
    status[[200, 1100]] += 7
    lines = [edfio.BdfSignal(EEG[0], 100, label="Fz", physical_dimension="uV")]
    lines.append(edfio.BdfSignal(status, 100, label="Status", physical_range=(-(2**23), 2**23 - 1)))
    edfio.Bdf(lines).write(tmp_path / "a.bdf")
    recording = read_recording(tmp_path / "a.bdf", events=events)
    assert events_of(recording) == ([] if events else [(2, "7"), (11, "7")]) and recording.spans.tolist() == HALVES


@pytest.mark.parametrize("pause", [0, 5])
def test_the_events_of_a_discontinuous_edf_are_on_their_samples(tmp_path, pause):
    notes = [edfio.EdfAnnotation(onset, None, "go") for onset in (3, 12, 19)]
    content = edfio.Edf([edfio.EdfSignal(EEG[0], 100, label="Fz")], annotations=notes).to_bytes()
    for second in range(19, 9, -1):
        content = content.replace(b"+%d\x14" % second, b"+%d\x14" % (second + pause))
    (tmp_path / "a.edf").write_bytes(content.replace(b"EDF+C", b"EDF+D"))
    recording = read_recording(tmp_path / "a.edf")
    assert events_of(recording) == [(3, "go"), (12, "go"), (19, "go")]
    assert recording.spans.tolist() == (HALVES if pause else [[0, 2000]])
    if pause:
        with pytest.raises(InputError, match=r"EDF\+D.*Pass the file's path"):
            read_recording(mne.io.read_raw(tmp_path / "a.edf"))


@pytest.mark.parametrize(("jump", "spans"), [(0, [[0, 2000]]), (500, HALVES), (None, HALVES)])
def test_ctf_trials_are_seams_unless_the_clock_runs_on(jump, spans):
    clock = np.arange(2000.0) + (jump or 0) * (np.arange(2000) >= 1000)
    raw = mne.io.RawArray([EEG[0], clock], mne.create_info(["Fz", "UADC" if jump is None else "SCLK01-177"], 100))
    raw._raw_extras[0] |= {"n_samp": 2000, "res4_nsamp": 1000}  # as MNE's reader notes two trials
    assert read_recording(raw).spans.tolist() == spans


def test_bti_epochs_are_seams(shared):
    raw = read_recording(shared / "recordings/bti/c,rfDC", events="none").raw
    (epoch,) = raw._raw_extras[0]["epochs"]
    raw._raw_extras[0]["epochs"] = [epoch | {"pts_in_epoch": length} for length in (100, 205)]
    assert read_recording(raw, events="none").spans.tolist() == [[0, 100], [100, 305]]


@pytest.mark.parametrize("how", ["beside", "named", "frame", "words", "none"])
def test_a_discontinuity_row_is_a_seam_whatever_gives_the_conditions(tmp_path, how):
    table = in_bids(tmp_path) / "sub-01_task-a_events.tsv"
    table.write_text("onset\tduration\ttrial_type\tword\n2\t0\tgo\tboundary\n10\t4\tdiscontinuity\tn/a\n")
    options, labels = {
        "beside": ({}, ["go"]),
        "named": ({"events": shutil.copy(table, tmp_path / "own.tsv")}, ["go"]),
        "frame": ({"events": pd.read_csv(table, sep="\t")}, ["go"]),
        "words": ({"label_column": "word"}, ["boundary"]),
        "none": ({"events": "none"}, []),
    }[how]
    with pytest.warns(DataWarning, match=r"'discontinuity' \(1 in all\)"):
        recording = read_recording(tmp_path, **options)
    assert recording.events.labels == labels and recording.spans.tolist() == HALVES


def test_trials_in_a_continuous_file_are_seams_where_bids_says_so(tmp_path):
    (in_bids(tmp_path) / "sub-01_task-a_eeg.json").write_text(
        json.dumps({"RecordingType": "epoched", "EpochLength": 10})
    )
    assert read_recording(tmp_path).spans.tolist() == HALVES


@pytest.mark.parametrize("label", ["BADBLINK", "badblink", "badge"])
def test_annotations_mark_bad_data_as_in_mne(label):
    raw = eeg((2, 0, "go"), (5, 1, label))
    with pytest.warns(DataWarning, match=f"mark bad data.*'{label}'"):
        recording = read_recording(raw)
    kept = np.concatenate([raw.get_data()[:, start:stop] for start, stop in recording.spans], axis=1)
    np.testing.assert_array_equal(kept, raw.get_data(reject_by_annotation="omit"))
    assert recording.events.labels == ["go"] and kept.shape == (2, 1900)


@pytest.mark.parametrize("form", ["table", "frame", "tuples"])
def test_trials_and_words_that_begin_with_bad_are_kept(tmp_path, form):
    labels = ["bad", "bad_outcome", "edge_left", "bad.", "edge,", "BADGE"]
    rows = [(float(onset), 0.5, label) for onset, label in enumerate([*labels, "BAD_cough", "bad_blink"])]
    frame = pd.DataFrame(rows, columns=["onset", "duration", "trial_type"])
    frame.to_csv(tmp_path / "a.csv", index=False)
    events = {"table": tmp_path / "a.csv", "frame": frame, "tuples": rows}[form]
    with pytest.warns(DataWarning, match=r"'BAD_cough', 'bad_blink' \(2 in all\)"):
        recording = read_recording(eeg((7, 0.5, "bad_blink")), events=events)  # which mne-bids copies into its table
    assert recording.events.labels == labels
    assert recording.spans.tolist() == [[0, 600], [650, 700], [750, 2000]]
