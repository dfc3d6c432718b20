import mne
import numpy as np
import pytest
from small_data import saved, small_raw

from meg_transformers import DataWarning, GPT2MEGFeatureExtractor, InputError
from meg_transformers.recordings import filtering
from meg_transformers.recordings.finding import read_recording
from meg_transformers.recordings.preprocess import preprocess
from meg_transformers.recordings.preprocessing import Preprocessing


def signal_of(data, path=None, **settings):
    return preprocess(read_recording(data), Preprocessing(**settings), path)


def assert_close(found, expected, tolerance=1e-5):
    scale = expected.std(axis=1, keepdims=True)
    np.testing.assert_allclose(found / scale, expected / scale, atol=tolerance)


def tones(sfreq, seconds, *frequencies):
    times = np.arange(round(seconds * sfreq)) / sfreq
    values = 1e-5 * sum(np.sin(2 * np.pi * frequency * times) for frequency in frequencies)
    return mne.io.RawArray(values[None], mne.create_info(["Cz"], sfreq, "eeg"))


def test_blocks_on_disk_equal_mne_on_the_whole_recording(tmp_path, monkeypatch):
    raw = small_raw(seconds=90, channels=3, sfreq=500)
    raw.info["line_freq"] = 50
    monkeypatch.setattr(filtering, "BLOCK_VALUES", 1000)
    expected = raw.copy().filter(1, 50).notch_filter(50).resample(100, method="polyphase").get_data()
    assert_close(signal_of(raw, tmp_path / "signal").read()[:, 20:-20], expected[:, 20:-20])


def test_projectors_are_applied_before_channels_are_picked(sample_path):
    raw = mne.io.read_raw_fif(sample_path).crop(0, 5).load_data()
    assert not raw.proj
    assert_close(signal_of(raw).read(), signal_of(raw.copy().apply_proj()).read(), 1e-4)
    assert np.abs(signal_of(raw).read() - signal_of(raw.copy().del_proj()).read()).max() > 1e-13


def test_signal_and_events_do_not_drift_apart_in_an_hour():
    sfreq = 600.614990234375
    raw = tones(sfreq, 3600, 0)
    raw._data[0, (sample := round(3590 * sfreq)) - 12 : sample + 13] = 1e-5 * np.hanning(25)
    raw.set_annotations(mne.Annotations([sample / sfreq], [0], ["click"]))
    signal = signal_of(raw, l_freq=None)
    near = np.arange(358_990, 359_011)
    centre = (near * signal.read()[0, near]).sum() / signal.read()[0, near].sum()
    assert centre == pytest.approx(100 * signal.events.onsets[0], abs=0.05)


def test_a_low_rate_narrows_the_band():
    with pytest.warns(DataWarning, match="band ends at 45 Hz"):
        signal = GPT2MEGFeatureExtractor().load(tones(90, 20, 10))
    assert (signal.band, signal.length) == ((1, 45), 2000)
    assert_close(signal.read(500, 1500), tones(100, 20, 10).get_data()[:, 500:1500], 0.02)


@pytest.mark.parametrize("line", [50, 60])
def test_line_noise_is_taken_from_the_file_or_the_option(line):
    raw, clean = tones(600, 30, 10, line), tones(200, 30, 10).get_data()[:, 2000:4000]

    def error(**options):
        signal = preprocess(read_recording(raw, **options), Preprocessing(sampling_rate=200, h_freq=80))
        return np.abs(signal.read(2000, 4000) - clean).max() / 1e-5

    assert error() > 0.9 and error(line_freq=line) < 0.02
    raw.info["line_freq"] = line
    assert error(line_freq=110 - line) < 0.02


def test_an_artefact_in_a_bad_stretch_does_not_ring_into_the_good_data():
    raw = small_raw(seconds=12)
    raw.annotations.append(5, 1, "BAD_jump")
    spoiled = raw.copy()
    spoiled._data[:, 1000:1100], spoiled._data[0, 1150] = 1e-6, np.nan
    first, second = signal_of(raw), signal_of(spoiled)
    assert second.good.all() and second.spans.tolist() == [[0, 500], [600, 1200]]
    np.testing.assert_array_equal(
        np.delete(first.read(), range(500, 600), 1), np.delete(second.read(), range(500, 600), 1)
    )


@pytest.mark.parametrize(
    ("value", "where", "word"),
    [(0.0, slice(None), "flat"), (np.nan, slice(None), "NaN"), (np.inf, slice(None), "infinity")],
)
def test_a_broken_channel_is_named_and_treated_as_bad(value, where, word):
    raw = small_raw(seconds=6)
    raw._data[3, where] = value
    with pytest.warns(DataWarning, match=f"{word}.*{raw.ch_names[3]}"):
        signal = signal_of(raw)
    assert np.flatnonzero(~signal.good).tolist() == [3] and np.isfinite(signal.read()).all()


def test_detection_finds_the_samples_known_bad_channel(sample_path):
    with pytest.warns(DataWarning, match="noisy.*MEG 2443"):
        signal = signal_of(sample_path, detect_bad_channels=True)
    assert np.array(signal.sensors.names)[~signal.good].tolist() == ["MEG 2443"]


def test_ctf_grades_are_brought_to_one(shared):
    raw = mne.io.read_raw_fif(shared / "recordings/ctf/grade3_raw.fif", preload=True)
    other = raw.copy().apply_gradient_compensation(0)
    expected, found = signal_of(raw), signal_of(other)
    assert found.sensors.compensation_grade == 3
    assert_close(found.read(), expected.read(), 1e-3)
    with pytest.raises(InputError, match="grade 0, but grade 3 is needed"):
        signal_of(other.pick("mag")).align(expected.sensors)


def test_a_missing_channel_is_interpolated_and_reported(shared):
    raw = mne.io.read_raw(shared / "recordings/kit/test.sqd", preload=True)
    whole = signal_of(raw)
    with pytest.warns(DataWarning, match="MEG 006.*interpolated"):
        repaired = GPT2MEGFeatureExtractor(sensors=whole.sensors).load(raw.drop_channels("MEG 006"))
    assert not repaired.good[5]
    assert np.corrcoef(repaired.read()[5], whole.read()[5])[0, 1] > 0.9


@pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")
@pytest.mark.parametrize(
    ("other", "reason"), [("bti/c,rfDC", "positions differ"), ("ctf/grade3_raw.fif", "0 names match")]
)
def test_another_helmet_is_refused_even_with_the_same_names(shared, other, reason):
    kit = signal_of(shared / "recordings/kit/test.sqd")
    with pytest.raises(InputError, match=f"another helmet.*{reason}"):
        signal_of(shared / "recordings" / other).align(kit.sensors)


def test_electrodes_get_standard_positions_where_names_allow():
    values = small_raw(seconds=5, channels=3).get_data() * 1e7
    named, unnamed = (
        signal_of(mne.io.RawArray(values, mne.create_info(names, 200, "eeg"))).sensors
        for names in (["EEG FP1-REF", "T3", "oz"], ["A", "B", "C"])
    )
    assert named.positions[0, 1] > 0.05 and named.positions[1, 0] < -0.05 and named.positions[2, 1] < -0.05
    assert not unnamed.located.any()


def test_a_recording_without_meg_or_eeg_is_refused():
    with pytest.raises(InputError, match="no MEG or EEG channels, only 'eog', 'misc'"):
        signal_of(mne.io.RawArray(np.ones((2, 500)), mne.create_info(["a", "b"], 100, ["eog", "misc"])))


@pytest.mark.filterwarnings("ignore")
def test_ica_cleaning_equals_mne_and_is_saved_with_the_extractor(tmp_path):
    raw = small_raw(seconds=20, sfreq=100).filter(1, None)
    raw.info["subject_info"] = {"his_id": "patient-4711"}
    ica = mne.preprocessing.ICA(6, random_state=0, max_iter=30).fit(raw)
    ica.save(tmp_path / "a-ica.fif")
    GPT2MEGFeatureExtractor(ica=tmp_path / "a-ica.fif", ica_exclude=[0, 3]).fit(raw).save_pretrained(tmp_path)
    found = GPT2MEGFeatureExtractor.from_pretrained(tmp_path).preprocess(saved(raw, tmp_path / "a_raw.fif"))
    expected = ica.apply(raw.copy(), exclude=[0, 3]).get_data()
    assert_close(np.diff(found.get_data()), np.diff(expected), 1e-4)  # MNE adds the fitted mean back
    text = (tmp_path / "preprocessor_config.json").read_text()
    assert "4711" not in text and str(tmp_path) not in text
    with pytest.raises(InputError, match="components 0 to 5"):
        GPT2MEGFeatureExtractor(ica=ica, ica_exclude=[9])
