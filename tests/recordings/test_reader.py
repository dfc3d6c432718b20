import datetime
import json
import shutil

import mne
import mne_bids
import numpy as np
import pytest
from small_data import saved, small_raw

from meg_transformers import DataWarning, InputError, Source
from meg_transformers.recordings.finding import find_recordings, read_recording
from meg_transformers.recordings.names import match_names
from meg_transformers.recordings.preprocess import preprocess
from meg_transformers.recordings.preprocessing import Preprocessing

pytestmark = pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")

# system, modelled channels, rate
REAL_FILES = {
    "neuromag/sample_raw.fif": ("Neuromag", 306, 600.615),
    "ctf/grade3_raw.fif": ("CTF", 274, 480),
    "kit/test.sqd": ("KIT", 157, 1000),
    "bti/c,rfDC": ("BTi", 248, 1017.25),
    "eeg/test.edf": ("EEG", 136, 512),
    "eeg/test.bdf": ("EEG", 66, 2048),
    "eeg/test.vhdr": ("EEG", 26, 1000),
}


def signal_of(data, **options):
    return preprocess(read_recording(data, **options), Preprocessing())


@pytest.mark.parametrize("name", REAL_FILES)
def test_every_real_recording_is_read_without_its_auxiliary_channels(shared, name):
    recording = read_recording(shared / "recordings" / name)
    signal = preprocess(recording, Preprocessing())
    system, channels, sfreq = REAL_FILES[name]
    assert (signal.sensors.system, len(signal.sensors)) == (system, channels)
    assert recording.raw.info["sfreq"] == pytest.approx(sfreq, abs=1e-3)
    assert signal.length == pytest.approx(100 * recording.raw.n_times / sfreq, abs=1)
    assert np.isfinite(signal.read()).all() and signal.read().std(axis=1).min() > 0


def test_a_folder_gives_each_recording_once_and_no_sidecar(shared):
    found = {
        source.path.relative_to(shared / "recordings").as_posix() for source in find_recordings(shared / "recordings")
    }
    assert found == set(REAL_FILES)


@pytest.mark.parametrize("name", ["a_raw.fif.gz", "a.edf", "a.set", "A_RAW.FIF"])
def test_other_containers_give_the_same_signal(tmp_path, name):
    info = mne.create_info(["Fp1", "Fp2", "Cz", "Oz"], 200, "eeg")
    raw = mne.io.RawArray(small_raw(seconds=8, channels=4).get_data() * [[1e7], [1e7], [1e8], [1e7]], info)
    raw.set_annotations(mne.Annotations([2.0], [0.5], ["go"]))
    if "fif" in name.lower():
        saved(raw, tmp_path / name.lower()).rename(tmp_path / name)
    else:
        raw.export(tmp_path / name)
    found, expected = signal_of(tmp_path / name), signal_of(raw)
    np.testing.assert_allclose(found.read(), expected.read(), atol=1e-3 * np.abs(expected.read()).max())
    assert found.events.labels == ["go"] and found.events.onsets == pytest.approx([2.0])


@pytest.mark.parametrize(
    "spellings",
    [
        ("MEG 0113", "MEG0113", "meg0113"),
        ("MLC11-606", "MLC11-4408", "MLC11"),
        ("FP1", "Fp1", "EEG Fp1-REF"),
        ("T3", "T7"),
        ("L101_bz-s11", "L101_bz-s73", "L101_bz"),
    ],
)
def test_spellings_name_the_same_channel(spellings):
    for wanted in spellings:
        for available in spellings:
            assert match_names([wanted], ["MEG 0112", "MLC12-606", "Fp2", "T8", available, "L102_bz-s11"]) == [4]


def test_a_cap_with_both_t3_and_t7_keeps_them_apart():
    assert match_names(["T7", "T3"], ["T3", "T7"]) == [1, 0]


def test_an_array_needs_its_rate_and_names():
    raw = small_raw(seconds=8, labels=())
    with pytest.raises(InputError, match="sfreq=.*channel_names="):
        read_recording(raw.get_data())
    with pytest.raises(InputError, match=r"pass array\.T"):
        read_recording(raw.get_data().T, sfreq=200, channel_names=raw.ch_names)
    signal = signal_of(raw.get_data(), sfreq=200, channel_names=raw.ch_names)
    assert signal.sensors.types == raw.get_channel_types()
    np.testing.assert_array_equal(signal.read(), signal_of(raw).read())


def test_the_callers_object_is_not_changed(sample_path):
    raw = mne.io.read_raw_fif(sample_path).crop(0, 4).load_data()
    before, values = raw.copy(), raw.get_data()
    preprocess(read_recording(raw), Preprocessing(detect_bad_channels=True))
    np.testing.assert_array_equal(raw.get_data(), values)
    assert mne.utils.object_diff(raw.info, before.info) == ""


@pytest.mark.parametrize("on_disk", [False, True])
def test_epochs_are_separate_segments(tmp_path, on_disk):
    raw = small_raw(seconds=8)
    epochs = mne.Epochs(raw, tmin=-0.2, tmax=0.795, baseline=None, preload=True)
    spoiled = epochs.copy()
    spoiled._data[1] += 1e-9 * np.random.default_rng(0).standard_normal(spoiled._data[1].shape)
    first, second = (signal_of(saved(each, tmp_path / "a-epo.fif") if on_disk else each) for each in (epochs, spoiled))
    assert first.spans.tolist() == [[100 * i, 100 * (i + 1)] for i in range(6)]
    assert first.events.labels == list(raw.annotations.description)
    assert first.events.onsets == pytest.approx(0.2 + np.arange(6))
    np.testing.assert_array_equal(
        np.delete(first.read(), range(100, 200), 1), np.delete(second.read(), range(100, 200), 1)
    )


@pytest.mark.parametrize("dated", [False, True])
def test_events_stay_on_their_samples_after_cropping(tmp_path, dated):
    source = small_raw(seconds=10)
    raw = mne.io.RawArray(source.get_data(), source.info, first_samp=1234)
    if dated:
        raw.set_meas_date(datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC))
    raw.set_annotations(mne.Annotations([4.0, 6.0], [0.5, 1.0], ["go", "BAD_blink"])).crop(tmin=2.5)
    recording = read_recording(saved(raw, tmp_path / "a_raw.fif"))
    assert recording.events.onsets == pytest.approx([1.5])
    assert recording.spans.tolist() == [[0, 700], [900, 1500]]


@pytest.mark.parametrize("mark", ["BAD_muscle", "bad blink", "Bad", "EDGE boundary", "edge", "BadSegment"])
def test_marks_are_never_conditions(mark):
    raw = small_raw(seconds=6, labels=()).set_annotations(mne.Annotations([1, 3], [0.5, 0], ["face", mark]))
    recording = read_recording(raw)
    assert recording.events.labels == ["face"]
    assert recording.spans.tolist() == [[0, 600], [600, 1200]]


@pytest.mark.parametrize("naming", ["neuromag", "bids"])
def test_a_split_fif_is_one_recording(tmp_path, naming):
    raw = small_raw(seconds=150)
    saved(raw, tmp_path / "a_meg.fif", split_size="2MB", split_naming=naming)
    assert len(list(tmp_path.iterdir())) > 1
    (source,) = find_recordings(tmp_path)
    assert source.read().raw.n_times == raw.n_times
    assert len(find_recordings(sorted(tmp_path.iterdir()))) == 1


def test_a_numbered_run_is_not_taken_for_a_split(tmp_path):
    for name in ("run.fif", "run-1.fif"):
        saved(small_raw(seconds=3), tmp_path / name)
    assert len(find_recordings(tmp_path)) == 2


def test_maxshield_data_needs_consent(tmp_path):
    raw = small_raw(seconds=3)
    with raw.info._unlock():
        raw.info["maxshield"] = True
    path = saved(raw, tmp_path / "a_raw.fif")
    with pytest.raises(InputError, match="MaxShield.*allow_maxshield=True"):
        read_recording(path)
    assert read_recording(path, allow_maxshield=True).raw.n_times == 600


@pytest.mark.parametrize(
    ("damage", "message"),
    [(lambda b: b"", "empty"), (lambda b: b[: len(b) // 2], "truncated"), (lambda b: b"notes" * 100, "Cannot read")],
)
def test_a_damaged_file_is_named(tmp_path, damage, message):
    path = saved(small_raw(seconds=10), tmp_path / "broken_raw.fif")
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=message) as caught:
        signal_of(path)
    assert "broken_raw.fif" in str(caught.value)


def test_sizes_beyond_the_limits_are_refused():
    with pytest.raises(InputError, match="2,049 channels; the limit is 2,048"):
        read_recording(np.zeros((2049, 10)), sfreq=100, channel_names=[f"E{i}" for i in range(2049)])
    with pytest.raises(InputError, match="the limit is 86,400"):
        read_recording(np.zeros((1, 90_000)), sfreq=1, channel_names=["Cz"])


@pytest.fixture
def bids_root(tmp_path):
    for subject, session, run in [("01", "a", 1), ("01", "a", 2), ("02", "b", 1)]:
        raw = small_raw(seconds=6, seed=run)
        raw.info["line_freq"] = 60
        raw.annotations.append(4.2, 0.3, "BAD_cough")
        path = mne_bids.BIDSPath(subject, session, "look", run=run, datatype="meg", root=tmp_path / "bids")
        mne_bids.write_raw_bids(raw, path, allow_preload=True, format="FIF")
        mne_bids.mark_channels(path, ch_names=[raw.ch_names[2]], status="bad")
    saved(small_raw(seconds=3), tmp_path / "bids/derivatives/clean/sub-01_raw.fif")
    return tmp_path / "bids"


def test_a_bids_root_gives_subjects_runs_bads_and_events(bids_root):
    recordings = [source.read() for source in find_recordings(bids_root)]
    assert [recording.subject for recording in recordings] == ["01", "01", "02"]
    first = recordings[0]
    assert first.raw.info["bads"] == [first.raw.ch_names[2]] and first.line_freq == 60
    assert first.events.labels == list(small_raw(seconds=6, seed=1).annotations.description)
    assert first.spans.tolist() == [[0, 840], [900, 1200]]


def test_bids_tables_saved_by_a_spreadsheet_give_the_same(bids_root):
    clean = find_recordings(bids_root)[0].read()
    for table in bids_root.glob("sub-*/*/meg/*.tsv"):
        table.write_bytes(
            table.read_text("utf-8-sig")
            .replace("\n", "\r\n")
            .replace("\tbad", "\tBad")
            .replace("\t", ";")
            .encode("utf-16")
        )
    for sidecar in bids_root.glob("sub-*/*/meg/*_meg.json"):
        sidecar.write_text(json.dumps(json.loads(sidecar.read_bytes()) | {"PowerLineFrequency": 50}))
    with pytest.warns(DataWarning, match="mne-bids cannot read"):
        found = find_recordings(bids_root)[0].read()
    assert (found.raw.info["bads"], found.events.labels, found.line_freq) == (
        clean.raw.info["bads"],
        clean.events.labels,
        50,
    )


def test_bti_in_bids_is_found_with_its_sidecars(shared, tmp_path):
    folder = tmp_path / "sub-07/meg"
    shutil.copytree(shared / "recordings/bti", folder / "sub-07_task-rest_meg")
    (folder / "sub-07_task-rest_events.tsv").write_text("onset\tduration\ttrial_type\n0.1\t0\tgo\n")
    recording = read_recording(tmp_path)
    assert (recording.subject, recording.events.labels) == ("07", ["go"])


def test_one_events_file_cannot_serve_several_recordings():
    with pytest.raises(InputError, match="cannot describe 2 recordings"):
        find_recordings([small_raw(seconds=3), small_raw(seconds=3)], events=[(1, 0, "a")])


def test_a_stamp_changes_with_the_file_its_events_and_the_options(tmp_path):
    path = saved(small_raw(seconds=3), tmp_path / "a_raw.fif")
    stamps = [Source(path).stamp(), Source(path, subject="x").stamp()]
    assert Source(path).stamp() == stamps[0]
    (tmp_path / "a_events.tsv").write_text("onset\ttrial_type\n1\tgo\n")
    stamps.append(Source(path).stamp())
    stamps.append(Source(saved(small_raw(seconds=4), path)).stamp())
    assert len(set(stamps)) == 4


def test_a_stamp_follows_an_events_file_in_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    source, stamps = Source(small_raw(seconds=3), events="~/events.tsv"), set()
    for label in ("go", "stop"):
        (tmp_path / "events.tsv").write_text(f"onset\ttrial_type\n1\t{label}\n")
        stamps.add(source.stamp())
    assert len(stamps) == 2
