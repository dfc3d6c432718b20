"""`clean` finds planted faults, and leaves the rest alone."""

import json

import mne
import numpy as np
import pytest
from jointmeg_cases import closed_form
from scalp import NAMES, peaks_of, scalp_raw, share_near
from small_data import saved

from meg_transformers import DataWarning, InputError, clean

pytestmark = pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")
BLINKS = np.cumsum(np.random.default_rng(0).uniform(1, 3.4, 16))


@pytest.fixture(scope="module")
def pair():
    truth, random = scalp_raw(blinks=BLINKS), np.random.default_rng(1)
    raw = truth.copy()
    row = dict(zip(NAMES, raw._data, strict=True))
    row["C3"][:], row["P4"][:] = 0, row["P4"] + random.normal(0, 3e-5, raw.n_times)
    row["F4"][1000:1150] += 2e-4 * np.exp(-np.arange(150) / 25)
    row["T7"][2000:2150] += random.normal(0, 5e-5, 150)
    row["Oz"][3000:3300] = row["Oz"][3000]
    return raw, truth


def faults_in(raw, prefix):
    notes = [each for each in raw.annotations if each["description"].startswith(prefix)]
    return {(x["description"].removeprefix(prefix), *x["ch_names"]): x["onset"] - raw.first_time for x in notes}


def test_annotate_marks_each_kind_of_fault_and_changes_no_sample(pair):
    raw = pair[0]
    found = closed_form("jointmeg-tiny", scalp_raw(seed=1)).annotate(raw)
    assert sorted(found.info["bads"]) == ["C3", "P4"] and not raw.info["bads"] and not len(raw.annotations)
    expected = {("pop", "F4"): 10, ("burst", "T7"): 20, ("dropout", "Oz"): 30}
    assert faults_in(found, "BAD_") == pytest.approx(expected, abs=0.25)
    blinks = peaks_of(found, "blink")
    assert len(blinks) == len(BLINKS) and share_near(blinks, BLINKS, 0.05) == 1
    np.testing.assert_array_equal(found.get_data(), raw.get_data())


def test_the_faults_go_and_the_blinks_stay(pair):
    raw, truth = pair
    cleaned, spoilt = clean(raw), raw.get_data() != truth.get_data()
    left = (cleaned.get_data() - truth.get_data()).var(1) / truth.get_data().var(1)
    assert left.max() < 0.1 and not cleaned.info["bads"] and not faults_in(cleaned, "BAD_")
    assert (cleaned.get_data() != raw.get_data())[~spoilt].mean() < 0.002
    np.testing.assert_array_equal(cleaned.get_data("Fp1"), truth.get_data("Fp1"))


def test_a_good_recording_or_a_cleaned_one_is_left_as_it_is(pair):
    for raw in (scalp_raw(20, seed=5), clean(pair[0])):
        again = clean(raw)
        assert np.array_equal(again.get_data(), raw.get_data()) and again.annotations.count() == raw.annotations.count()


def test_epochs_are_cleaned_where_their_faults_are(pair):
    epochs, truth = (mne.make_fixed_length_epochs(each, 4, preload=True) for each in pair)
    cleaned = clean(epochs)
    assert ((cleaned.get_data() - truth.get_data()).var((0, 2)) / truth.get_data().var((0, 2))).max() < 0.1
    assert np.flatnonzero((cleaned.get_data("F4") != epochs.get_data("F4")).any((1, 2))).tolist() == [2]


def test_the_bad_channels_of_the_real_recording_are_found_unmarked(sample_path):
    raw = mne.io.read_raw(sample_path)
    raw.info["bads"] = []
    cleaned = clean(raw)
    filled = {key[1] for key in faults_in(cleaned, "repaired/") if key[0] == "channel"}
    assert filled == {"MEG 2443", "EEG 053"}
    beats = (mne.preprocessing.find_ecg_events(raw)[0][:, 0] - raw.first_samp) / raw.info["sfreq"]
    assert share_near(beats, peaks_of(cleaned, "heartbeat"), 0.08) > 0.85


def test_the_command_writes_what_python_returns_and_a_report(pair, cli, tmp_path):
    raw = pair[0].copy().rename_channels({"C3": "<b>$C3$"})
    status, printed = cli("clean", saved(raw, tmp_path / "a_raw.fif"), "-o", tmp_path / "b_raw.fif")
    assert not status and "1 × pop" in printed
    written, expected = mne.io.read_raw(tmp_path / "b_raw.fif"), clean(tmp_path / "a_raw.fif")
    np.testing.assert_allclose(written.get_data(), expected.get_data(), atol=1e-12)
    assert faults_in(written, "repaired/") == pytest.approx(faults_in(expected, "repaired/"), abs=1e-3)
    assert (written.first_samp, written.info["meas_date"]) == (raw.first_samp, raw.info["meas_date"])
    page = (tmp_path / "b_raw_report/report.html").read_text()
    assert page.count("</figcaption>") == 3 and "<b>$C3$" not in page
    share = json.loads((tmp_path / "b_raw_report/metrics.json").read_text())["details"]["filled_share"]
    assert share == pytest.approx((expected.get_data() != raw.get_data()).mean(), rel=0.02)
    for output, message in {"a_raw.fif": "would destroy the input", "c-epo.fif": "_raw.fif"}.items():
        status, printed = cli("clean", tmp_path / "a_raw.fif", "-o", tmp_path / output, "--overwrite")
        assert status and message in printed


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda raw: raw.set_annotations(mne.Annotations(0, 5, "BAD_all")), "annotated as bad"),
        (lambda raw: raw.apply_hilbert(), "complex"),
        (lambda raw: raw.set_channel_types(dict.fromkeys(NAMES, "misc"), on_unit_change="ignore"), "JointMEG"),
    ],
)
def test_what_cannot_be_cleaned_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        clean(change(scalp_raw(5)))


@pytest.mark.parametrize("channels", [1, 3, 5])
@pytest.mark.parametrize("seconds", [0.05, 1.5, 12])
def test_too_few_channels_or_samples_to_judge_by_are_left_as_they_are(channels, seconds, tmp_path):
    raw = scalp_raw(seconds, names=NAMES[7:][:channels])
    np.testing.assert_array_equal(clean(raw, report=tmp_path / "report").get_data(), raw.get_data())


def test_the_reference_electrode_stays_zero_and_good():
    for raw in (scalp_raw(20).set_eeg_reference(["Cz"]), mne.add_reference_channels(scalp_raw(20), "REF")):
        cleaned = clean(raw)
        assert np.array_equal(cleaned.get_data(), raw.get_data()) and not cleaned.info["bads"]


def test_a_fault_in_an_average_reference_is_gone_after_the_step_that_is_named():
    truth, raw = scalp_raw(20).set_eeg_reference(), scalp_raw(20)
    raw._data[5] += np.random.default_rng(0).normal(0, 1e-4, raw.n_times)
    with pytest.warns(DataWarning, match="set_eeg_reference"):
        cleaned = clean(raw.set_eeg_reference())
    assert (cleaned.set_eeg_reference().get_data() - truth.get_data()).var() < 0.01 * truth.get_data().var()


def test_a_pop_in_a_baseline_leaves_no_offset_and_the_file_keeps_its_precision(pair, cli, tmp_path):
    events = mne.make_fixed_length_events(pair[0], start=2.5, duration=4)
    epochs, truth = (mne.Epochs(each, events, tmin=-0.6, tmax=2, preload=True) for each in pair)
    epochs.save(tmp_path / "a-epo.fif", fmt="double")
    assert not cli("clean", tmp_path / "a-epo.fif", "-o", tmp_path / "b-epo.fif")[0]
    cleaned = mne.read_epochs(tmp_path / "b-epo.fif")
    assert np.abs(cleaned.get_data()[..., :61].mean(-1)).max() < 1e-12
    assert np.square(cleaned.get_data("F4") - truth.get_data("F4")).mean() < 0.02 * truth.get_data("F4").var()
    np.testing.assert_array_equal(cleaned.get_data("Fp1"), epochs.get_data("Fp1"))


def test_marks_keep_their_extras_and_those_of_dropped_channels_are_ignored():
    raw = scalp_raw(20)
    raw.annotations.append(raw.first_time + 2, 1, "BAD_mine", [["C3"]], extras=[{"by": "eye"}])
    assert [(x["description"], dict(x["extras"])) for x in clean(raw).annotations] == [("repaired/mine", {"by": "eye"})]
    epochs = mne.make_fixed_length_epochs(raw, 2, preload=True, reject_by_annotation=False).drop_channels("C3")
    np.testing.assert_array_equal(clean(epochs).get_data(), epochs.get_data())
