import struct

import edfio
import mne
import numpy as np
import pytest
from scipy.io import savemat
from small_data import small_raw

from meg_transformers import DataWarning, InputError, Source
from meg_transformers.recordings.finding import read_recording
from meg_transformers.recordings.preprocess import preprocess
from meg_transformers.recordings.preprocessing import Preprocessing
from meg_transformers.recordings.survey import survey

VALUES = np.random.default_rng(0).standard_normal((2, 2000))


@pytest.mark.parametrize("as_object", [False, True])
def test_an_edf_of_mixed_rates_is_read_as_with_preload(tmp_path, as_object):
    lines = [edfio.EdfSignal(VALUES[0, :1000], 100, label="Fz"), edfio.EdfSignal(VALUES[1], 200, label="ECG")]
    edfio.Edf(lines).write(tmp_path / "a.edf")
    given = mne.io.read_raw(tmp_path / "a.edf") if as_object else tmp_path / "a.edf"
    expected = mne.io.read_raw(tmp_path / "a.edf", preload=True).get_data(start=750, stop=1300)
    np.testing.assert_array_equal(read_recording(given).raw.get_data(start=750, stop=1300), expected)
    assert not getattr(given, "preload", False)


@pytest.mark.parametrize("trials", [1, 4])
def test_fieldtrip_data_is_read_under_any_variable_name(tmp_path, trials):
    trial, time = np.empty(trials, object), np.empty(trials, object)
    for index, values in enumerate(np.split(VALUES, trials, axis=1)):
        trial[index], time[index] = values, np.arange(2000 // trials) / 200
    fields = {"label": np.array(["Fz", "EOG"], object), "trial": trial, "time": time, "fsample": 200.0}
    savemat(tmp_path / "a.mat", {"cleaned": fields})
    recording = read_recording(tmp_path / "a.mat")
    np.testing.assert_array_equal(recording.raw.get_data(), VALUES)
    assert len(recording.spans) == trials and recording.raw.get_channel_types() == ["eeg", "eog"]


def test_an_egi_file_is_read(tmp_path):
    # Version 4 (floats), the date, then rate, channels, gain, bits, range, samples and event codes.
    header = struct.pack(">i6hi5hih", 4, 2020, 1, 1, 0, 0, 0, 0, 250, 2, 1, 0, 0, 2000, 0)
    (tmp_path / "a.raw").write_bytes(header + VALUES.T.astype(">f4").tobytes())
    np.testing.assert_allclose(read_recording(tmp_path / "a.raw").raw.get_data(), VALUES * 1e-6, rtol=1e-6)


def test_a_sound_file_of_another_kind_gets_the_true_reason(tmp_path):
    savemat(tmp_path / "a.mat", {"scores": VALUES})
    with pytest.raises(InputError, match="FieldTrip structure") as caught:
        read_recording(tmp_path / "a.mat")
    assert "damaged" not in str(caught.value)


@pytest.mark.filterwarnings("error::meg_transformers.DataWarning")
def test_femtotesla_stored_as_tesla_is_reported_wherever_data_is_read():
    raw = small_raw(seconds=4, channels=3).pick("mag")
    preprocess(read_recording(raw), Preprocessing())
    raw.apply_function(lambda values: values * 1e15)
    with pytest.warns(DataWarning, match=r"mag channels vary by 2\.\de\+02.*Check their unit"):
        preprocess(read_recording(raw), Preprocessing())
    assert sum("Check their unit" in text for text in survey([Source(raw)])["recordings"][0]["warnings"]) == 1
