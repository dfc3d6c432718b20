"""Bad data in some channels for a part of the time, and channels that are no electrodes."""

import mne
import numpy as np
import pytest
from small_data import saved, small_raw

import meg_transformers as mt
from meg_transformers import DataWarning
from meg_transformers.recordings import quality
from meg_transformers.recordings.preprocess import preprocess
from meg_transformers.recordings.preprocessing import Preprocessing

pytestmark = pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")
NAMES = ["Fz", "Cz", "Pz", "Oz", "C3", "C4"]


def signal_of(raw, **settings):
    return preprocess(mt.Source(raw).read(), Preprocessing(**settings))


def eeg(*extra, seconds=40):
    values = 1e8 * small_raw(seconds, 18, 100).get_data("mag")
    info = mne.create_info([*NAMES, *(name for name, _ in extra)], 100, "eeg")
    return mne.io.RawArray(np.vstack([values, *(row for _, row in extra)]), info)


@pytest.mark.parametrize("value", [0.0, 3e-3, np.nan, np.inf, "faint"])
def test_a_dead_stretch_is_found_across_blocks_and_sets_no_scale(value, monkeypatch):
    monkeypatch.setattr(quality, "_SCAN_SAMPLES", 333)
    raw, clean = eeg(), mt.GPT2MEGFeatureExtractor().fit(eeg().crop(0, 10))
    raw._data[2, 1000:] = 1e-3 * raw._data[2, 1000:] if value == "faint" else value
    with pytest.warns(DataWarning, match="for a part of the time.*'Pz' \\(30 s"):
        extractor = mt.GPT2MEGFeatureExtractor().fit(raw)
    assert signal_of(raw).bad_stretches.tolist() == [[2, 1000, 4000]]
    assert extractor.iqr[0, 2] == pytest.approx(clean.iqr[0, 2], rel=0.02)


def test_a_bad_stretch_enters_no_loss_and_stays_annotated(tmp_path):
    raw = eeg()
    raw._data[2, 1000:2000] = 0
    data = mt.prepare("gpt2meg-tiny", raw, tmp_path / "set")
    assert data.good(0, 0, 1000).all() and np.flatnonzero(~data.good(0, 900, 1100)).tolist() == [2]
    config = mt.GPT2MEGConfig(max_position_embeddings=100, loss_window=100)
    masks = data.extractor.as_dataset(raw, config)["channel_mask"][:]
    assert masks[:, 2].tolist() == [not 9 <= second < 20 for second in range(len(masks))] and masks[:, 3].all()
    again = signal_of(saved(data.extractor.preprocess(raw), tmp_path / "again_raw.fif"))
    assert again.bad_stretches.tolist() == [[2, 1000, 2000]] and again.spans.tolist() == [[0, 4000]]


def test_jointmeg_keeps_its_rank_and_amplitude_when_an_electrode_dies():
    raw = eeg()
    real = mt.JointMEGFeatureExtractor().preprocess(raw).get_data().std(1)
    raw._data[2, 1000:] = 0
    model, extractor = mt.from_preset("jointmeg-tiny", raw, settings={"ar_order": 16})
    made = extractor.decode(model.generate(np.zeros((1, 6, 1)), max_new_tokens=1500, seed=0)[0]).get_data().std(1)
    assert model.config.rank == 6 and made == pytest.approx(real, rel=0.25)


@pytest.mark.parametrize("reference", [False, True])
def test_the_others_are_cleaned_as_mne_does_without_the_bad_channel(reference):
    raw = eeg()
    raw.add_proj([] if reference else mne.compute_proj_raw(raw, n_eeg=1))
    without = raw.copy()
    without.info["bads"] = ["Pz"]
    raw._data[2, 1000:2000] = np.nan
    found, expected = (signal_of(each, average_reference=reference).read(1000, 2000) for each in (raw, without))
    np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize("value", [0.0, np.nan])
def test_a_gap_in_all_channels_is_left_out_and_the_rest_is_used(value):
    raw = eeg()
    raw._data[:, 2000:2005] = value
    assert signal_of(raw).spans.tolist() == [[0, 2000], [2005, 4000]] and signal_of(raw).good.all()
    assert np.isfinite(mt.compare(raw, eeg(seconds=10))["amplitude"]["value"])
    epochs = mne.make_fixed_length_epochs(eeg(), 1, preload=True)
    epochs._data[5] = value
    assert mt.GPT2MEGFeatureExtractor().preprocess_epochs(epochs).selection.tolist() == [*range(5), *range(6, 40)]


def test_pulses_without_noise_are_no_dropouts():
    values = np.zeros((2, 1000))
    values[:, 500:520] = 1e-5 * np.hanning(20)
    assert signal_of(mne.io.RawArray(values, mne.create_info(NAMES[:2], 100, "eeg"))).spans.tolist() == [[0, 1000]]


RANDOM, TIME = np.random.default_rng(0), np.arange(4000)
NOISE, PULSES = 1e-5 * RANDOM.standard_normal(4000), (TIME % 200 < 10) * (1 + TIME // 200 % 2)
BY_NAME = ["MARKER", "Event marker", "TRG", "COUNTER", "GYROX", "HEO", "VEO", "SaO2", "Pulse", "DC01", "ACC_X", "EOG1"]
BY_VALUES = {"X1": 1e-6 * PULSES, "X2": 1e-6 * (TIME % 128), "X3": 1e-3 * PULSES + 0.1 * NOISE, "X4": 1e6 * NOISE}


@pytest.mark.parametrize(("name", "values"), [*((name, NOISE) for name in BY_NAME), *BY_VALUES.items()])
def test_an_auxiliary_channel_is_left_out_and_named_unless_it_is_asked_for(name, values):
    raw = eeg((name, values))
    with pytest.warns(DataWarning, match=f"'{name}' have the type EEG"):
        assert signal_of(raw).sensors.names == NAMES
    assert signal_of(raw, channels=["Fz", name]).sensors.names == ["Fz", name]
    assert set(raw.get_channel_types()) == {"eeg"}


def test_electrodes_of_any_name_stay():
    names = ["X1", "A2-A1", "M1", "E12", "CPz", "TP9"]
    assert signal_of(eeg(*((name, NOISE) for name in names))).sensors.names == NAMES + names
