import datetime

import mne
import numpy as np
import pandas as pd
import pytest
from eeg2meg_cases import ELECTRODES, paired_raw, pearson, trained_generator
from scipy.signal import welch
from small_data import saved
from transformers import pipeline

from meg_transformers import DataWarning, EEG2MEGFeatureExtractor, InputError, evaluate


@pytest.fixture(scope="module")
def synthesizer():
    return pipeline("eeg-to-meg", model=str(trained_generator()[0]))


@pytest.fixture
def raw():
    return paired_raw(8, seed=1)


def filtered(raw):
    return raw.copy().pick("meg").filter(1, 50).get_data()


def test_a_mean_follows_the_real_meg_and_a_draw_has_its_power(synthesizer):
    raw = paired_raw(20, seed=1)
    before, eeg = raw.get_data(), raw.copy().pick("eeg")
    mean, draw = synthesizer(eeg, num_draws=4, seed=0), synthesizer(raw, seed=0)
    assert pearson(filtered(raw), mean.get_data()) > max(0.7, pearson(filtered(raw), draw.get_data()))
    spectra = [welch(values, 200, nperseg=100)[1][:, 1:21] for values in (draw.get_data(), filtered(raw))]
    assert np.abs(10 * np.log10(spectra[0] / spectra[1])).mean() < 1.5
    assert draw.ch_names == raw.ch_names[:12] and "Synthetic" in draw.info["description"]
    np.testing.assert_allclose(draw.info["chs"][5]["loc"], raw.info["chs"][5]["loc"], atol=1e-6)
    np.testing.assert_array_equal(draw.get_data(), synthesizer(eeg, seed=0).get_data())
    np.testing.assert_array_equal(raw.get_data(), before)


@pytest.mark.parametrize("sfreq", [128.0, 600.615])
def test_the_inputs_rate_timing_and_annotations_are_kept(synthesizer, raw, sfreq):
    raw.resample(sfreq).set_meas_date(datetime.datetime(2020, 1, 2, tzinfo=datetime.UTC))
    raw.annotations.append(4.21, 0.33, "BAD_blink")
    raw.crop(tmin=0.7)
    meg = synthesizer(raw, num_draws=2, seed=0)
    assert (meg.first_samp, meg.n_times, meg.info["sfreq"]) == (raw.first_samp, raw.n_times, sfreq)
    assert meg.info["meas_date"] is None and list(meg.annotations.description) == list(raw.annotations.description)
    np.testing.assert_allclose(meg.annotations.onset, raw.annotations.onset, atol=1e-5)
    late = slice(round(4 * sfreq), None)
    fits = {lag: pearson(filtered(raw)[:, late], np.roll(meg.get_data(), lag, 1)[:, late]) for lag in (-1, 0, 1)}
    assert max(fits, key=fits.get) == 0


def test_order_reference_and_extra_electrodes_change_nothing(synthesizer, raw):
    expected = synthesizer(raw, seed=0).get_data()
    extra = mne.io.RawArray(1e-4 * np.sin(raw.times * 50)[None], mne.create_info(["C3"], 200.0, "eeg"))
    other = raw.copy().pick("eeg").add_channels([extra]).set_eeg_reference(["C3"]).rename_channels(str.upper)
    other = other.apply_function(lambda values: values + extra.get_data()[0] / 2).reorder_channels(other.ch_names[::-1])
    assert pearson(expected, synthesizer(other, seed=0).get_data()) > 0.9999


def test_epochs_give_epochs(synthesizer, raw):
    events, names = mne.events_from_annotations(raw.resample(250))
    metadata = pd.DataFrame({"number": range(len(events))})
    epochs = mne.Epochs(raw.filter(1, 50), events, names, -0.1, 0.5, baseline=None, metadata=metadata)
    meg = synthesizer(epochs, num_draws=2, seed=0)
    assert meg.event_id == names and meg.metadata.equals(metadata)
    np.testing.assert_array_equal(meg.events, events)
    np.testing.assert_allclose(meg.times, epochs.times)
    assert pearson(np.hstack(epochs.get_data("meg")), np.hstack(meg.get_data())) > 0.7


def test_triggers_become_annotations(synthesizer, raw):
    triggers = np.zeros((1, raw.n_times))
    triggers[0, 300:310] = 7
    stim = mne.io.RawArray(triggers, mne.create_info(["STI 014"], 200.0, "stim"))
    meg = synthesizer(raw.set_annotations(None).add_channels([stim], force_update_info=True))
    assert (list(meg.annotations.description), meg.annotations.onset.tolist()) == (["7"], [1.5])


def test_a_missing_electrode_is_interpolated_and_reported(synthesizer, raw):
    with pytest.warns(DataWarning, match=r"\('F7'\). They are interpolated"):
        meg = synthesizer(raw.copy().drop_channels("F7"), num_draws=2, seed=0)
    assert pearson(filtered(raw), meg.get_data()) > 0.6


def test_another_cap_is_mapped_by_its_positions(synthesizer, tmp_path):
    names = ["AF7", "AF8", "AFz", "FT7", "FC3", "FC4", "FT8", "CPz", "TP7", "P3", "P4", "TP8", "O1", "O2"]
    raw = paired_raw(8, seed=1, electrodes=names)
    raw.rename_channels({name: f"E{number}" for number, name in enumerate(names)})
    raw["E2"], raw.info["bads"] = 1e-2 * np.random.default_rng(0).standard_normal(raw.n_times), ["E2"]
    with pytest.warns(DataWarning, match="another cap.*13 electrodes are mapped"):
        assert pearson(filtered(raw), synthesizer(raw, num_draws=2, seed=0).get_data()) > 0.7
        scores = evaluate(trained_generator()[0], raw, num_draws=2, scored_seconds=2, output=tmp_path / "r")["pearson"]
        assert min(scores["value"], scores["floor"]) > 0.7
        assert "comes from another cap" in (tmp_path / "r/metrics.json").read_text()
        for channel in raw.info["chs"][12:]:
            channel["loc"][:2] = channel["loc"][1::-1].copy()
        assert pearson(filtered(raw), synthesizer(raw, num_draws=2, seed=0).get_data()) < 0.5
    with pytest.raises(InputError, match="need positions, and 0 have one"):
        synthesizer(raw.set_montage(None))


def test_numbered_electrodes_in_other_places_are_mapped_and_not_matched_by_name():
    raw, shuffled = paired_raw(4), paired_raw(4)
    raw.rename_channels({name: f"EEG {number:03d}" for number, name in enumerate(ELECTRODES)})
    shuffled.rename_channels({name: f"EEG {number:03d}" for number, name in enumerate(ELECTRODES[::-1])})
    extractor = EEG2MEGFeatureExtractor().fit(raw)
    with pytest.warns(DataWarning, match="same names, but lie about.*mapped"):
        np.testing.assert_allclose(extractor(shuffled).input_values, extractor(raw).input_values, atol=0.05)
    with pytest.raises(InputError, match="no positions to tell its cap by"):
        extractor(shuffled.set_montage(None))


def test_wrong_input_gets_a_clear_message(synthesizer, raw):
    with pytest.raises(InputError, match="has no EEG channels"):
        synthesizer(raw.copy().pick("meg"))
    with pytest.raises(InputError, match="another cap.*9 of the model's 12"):
        synthesizer(raw.copy().drop_channels(raw.ch_names[-9:]))
    with pytest.raises(InputError, match="Did you mean 'num_draws'"):
        synthesizer(raw, num_draw=2)
    with pytest.raises(InputError, match="their unit is another"):
        synthesizer(raw.copy().apply_function(lambda values: 1e6 * values, "eeg"))
    for channel in raw.info["chs"][12:]:
        channel["loc"][:2] *= -1
    with pytest.raises(InputError, match="same names, but lie about"):
        synthesizer(raw)


def test_the_extractor_and_generate_do_what_the_pipeline_does(synthesizer, raw):
    extractor = synthesizer.feature_extractor
    meg = extractor.decode(synthesizer.model.generate(**extractor(raw, return_tensors="pt"), seed=0)[0])
    np.testing.assert_allclose(meg.get_data(), synthesizer(raw, seed=0).get_data(), atol=1e-17)


def test_the_command(cli, synthesizer, raw, tmp_path):
    command = ["synthesize", trained_generator()[0], saved(raw, tmp_path / "eeg_raw.fif"), "--draws", 2, "--output"]
    assert cli(*command, tmp_path / "meg_raw.fif", "--scheduler", "dpm-solver")[0] == 0
    expected = synthesizer(raw, num_draws=2, seed=0, scheduler="dpm-solver").get_data()
    assert pearson(expected, mne.io.read_raw(tmp_path / "meg_raw.fif").get_data()) > 0.9999
    for name, message in (
        ("meg_raw.fif", "--overwrite"),
        ("meg-epo.fif", "ends in _raw.fif"),
        ("epo.fif", "ends in _raw.fif"),
    ):
        status, printed = cli(*command, tmp_path / name)
        assert status != 0 and message in " ".join(printed.split())
