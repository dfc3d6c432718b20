"""What we write describes itself truly. MNE's forward model, dipole fit and event finder are the judges."""

import datetime
import pickle
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from small_data import saved, small_raw
from tiny_runs import SETTINGS, recording
from transformers import pipeline

import meg_transformers
from meg_transformers import DataWarning, GPT2MEGFeatureExtractor, InputError
from meg_transformers.evaluation.alignment import read_pair
from meg_transformers.recordings.finding import read_recording
from meg_transformers.simulation import simulate

pytestmark = pytest.mark.filterwarnings("ignore:The data is too little")
MODELS = Path(__file__).parents[2] / "fixtures/format_1/models"
DIPOLE = mne.Dipole([0.0], [[0.035, 0.01, 0.08]], [2e-8], [[0.0, 1.0, 0.0]], [1.0])
SECRETS = ("Doe", "1999", "patient-7")


def generator_of(data, folder, preset="repeat", **settings):
    settings |= SETTINGS[preset] | ({"max_steps": 1} if "gpt" in preset else {})
    meg_transformers.train(preset, data, folder / "model", settings=settings)
    return pipeline("meg-generation", model=str(folder / "model"))


def head(eeg=False):
    return mne.make_sphere_model((0, 0, 0.04), 0.09 if eeg else None)


def field(info, eeg=False):
    """The dipole's field as these sensors would measure it, after compensation and all projectors."""
    forward = mne.make_forward_dipole(DIPOLE, head(eeg), info)[0]
    evoked = mne.EvokedArray(np.zeros((info["nchan"], 1)), info)
    evoked.data[mne.pick_channels(info.ch_names, forward.ch_names, ordered=True)] = 2e-8 * forward["sol"]["data"]
    return evoked.apply_proj()


def error_in_mm(measured, info, eeg=False):
    evoked = mne.EvokedArray(measured.get_data(info.ch_names), info)
    covariance = mne.make_ad_hoc_cov(info)
    found = mne.fit_dipole(evoked, covariance, head(eeg), min_dist=0, tol=1e-6)[0]
    return 1000 * np.linalg.norm(found.pos - DIPOLE.pos)


def with_secrets(raw):
    raw.info["subject_info"] = {"last_name": SECRETS[0]}
    raw.info["experimenter"] = raw.info["description"] = SECRETS[0]
    for projector in raw.info["projs"]:
        projector["desc"] = SECRETS[2]
    return raw.set_meas_date(datetime.datetime(1999, 1, 2, tzinfo=datetime.UTC))


def assert_nothing_private(folder):
    info = mne.io.read_info(folder / "out_raw.fif")
    assert not (info["subject_info"] or info["meas_date"] or info["dig"] or info["experimenter"])
    for path in (folder / "out_raw.fif", folder / "model/preprocessor_config.json"):
        assert SECRETS[2].encode() not in path.read_bytes() and f'"{SECRETS[0]}'.encode() not in path.read_bytes()
    assert not any(secret in str(info) for secret in SECRETS)


def test_a_projected_dipole_is_found_from_each_subjects_generated_info(tmp_path):
    raws = {name: simulate(duration=6, sfreq=100, subject=int(name)).raw.pick("mag") for name in ("1", "2")}
    for raw in raws.values():
        with_secrets(raw.add_proj(mne.compute_proj_raw(raw, n_mag=4)))
    generator_of(raws, tmp_path).to_file(tmp_path / "out_raw.fif", duration=0.1, subject="2")
    measured, generated = field(raws["2"].info), mne.io.read_raw_fif(tmp_path / "out_raw.fif").info
    assert len(generated["projs"]) == 4 and all(projector["active"] for projector in generated["projs"])
    assert error_in_mm(measured, generated) < 1
    assert_nothing_private(tmp_path)
    with generated._unlock():
        generated["projs"] = []
    assert error_in_mm(measured, generated) > 2


@pytest.mark.parametrize("average_reference", [True, False])
def test_preprocessed_data_lists_what_was_applied_to_it(average_reference):
    raw = recording(duration=4)
    raw.add_proj(mne.compute_proj_raw(raw, n_mag=0, n_grad=1, n_eeg=0))
    raw.set_eeg_reference(["Cz", "Pz"])
    seen = GPT2MEGFeatureExtractor(channel_type="meg+eeg", average_reference=average_reference).preprocess(raw)
    assert [projector["active"] for projector in seen.info["projs"]] == [True] * (1 + average_reference)
    assert bool(seen.info["custom_ref_applied"]) != average_reference
    expected = raw.copy().set_eeg_reference(projection=True) if average_reference else raw
    ours, theirs = (mne.io.RawArray(np.eye(12), each.info) for each in (seen, expected))
    for projector in ours.info["projs"]:
        projector["active"] = False
    np.testing.assert_allclose(ours.apply_proj().get_data(), theirs.apply_proj().get_data(), atol=1e-6)


def test_recordings_with_different_projectors_keep_the_shared_ones_and_say_so(tmp_path):
    raws = [small_raw(seconds=10, seed=seed) for seed in (0, 1)]
    shared = mne.compute_proj_raw(raws[0], n_mag=1, n_grad=0)
    for raw in raws:
        raw.add_proj(shared + mne.compute_proj_raw(raw, stop=1.5, n_mag=0, n_grad=1))
    with pytest.warns(DataWarning, match="different projectors"):
        (kept,) = generator_of(raws, tmp_path)(duration=0.1).info["projs"]
    np.testing.assert_allclose(kept["data"]["data"], shared[0]["data"]["data"], atol=1e-6)


def test_a_helmets_projectors_are_not_applied_to_a_few_channels():
    raw = small_raw(seconds=4, channels=90).pick("mag")
    plain = GPT2MEGFeatureExtractor().preprocess(raw).get_data()
    raw.add_proj(mne.compute_proj_raw(raw, n_mag=3))
    for picks in ([0, 1, 2, 3], [0, 14, 29], [5]):
        with pytest.warns(DataWarning, match="projectors.*are not applied"):
            few = GPT2MEGFeatureExtractor().preprocess(raw.copy().pick(picks))
        np.testing.assert_allclose(few.get_data(), plain[picks], atol=1e-18)
        assert not few.info["projs"]
    with pytest.warns(DataWarning, match="not listed for these few"):
        few = GPT2MEGFeatureExtractor(channels=raw.ch_names[:3]).preprocess(raw)
    np.testing.assert_array_equal(mne.make_fixed_length_epochs(few, 4.0).get_data()[0], few.get_data())


def test_fine_tuning_on_other_projectors_is_noticed():
    extractor, raw = GPT2MEGFeatureExtractor().fit(small_raw(seconds=4)), small_raw(seconds=4, seed=1)
    with pytest.warns(DataWarning, match="different projectors"):
        extractor.extend([extractor.load(raw.add_proj(mne.compute_proj_raw(raw, n_mag=1, n_grad=0)))])


def test_a_compensated_dipole_is_found_from_generated_ctf_data(shared, tmp_path):
    info = mne.io.read_raw_fif(shared / "recordings/ctf/grade3_raw.fif").pick(["meg", "ref_meg"]).info
    noise = 1e-13 * np.random.default_rng(0).standard_normal((info["nchan"], 2400))
    third = with_secrets(mne.io.RawArray(noise, info))
    uncompensated = third.copy().apply_gradient_compensation(0)
    generator = generator_of(uncompensated, tmp_path, "ar-tiny", order=2)
    generator.to_file(tmp_path / "out_raw.fif", duration=2, seed=0)
    generated = mne.io.read_raw_fif(tmp_path / "out_raw.fif")
    assert generated.compensation_grade == 3 and generated.ch_names[:274] == generator.feature_extractor.channel_names
    measured = field(third.info)
    assert error_in_mm(measured, generated.info) < 1
    np.testing.assert_allclose(field(generated.info).get_data("mag"), measured.get_data("mag"), atol=1e-17)
    without = field(generated.copy().pick(range(274)).info).get_data("mag")
    assert np.linalg.norm(without - measured.get_data("mag")) > 0.01 * np.linalg.norm(without)
    assert_nothing_private(tmp_path)

    with pytest.warns(DataWarning, match="forward model.*would be wrong"):
        decoded = generator.feature_extractor.decode(np.random.default_rng(0).integers(256, size=(274, 200)))
    for other in (generated, decoded):
        pairs = [read_pair(real, other)[0] for real in (uncompensated, third)]
        assert len(pairs[0].sensors) == 274
        np.testing.assert_allclose(pairs[0].real.data, pairs[1].real.data, atol=1e-4)


def test_the_band_is_what_is_left_of_the_training_data(tmp_path):
    generator = generator_of(raw := small_raw(seconds=10).filter(2, 20), tmp_path)
    for info in (generator(duration=0.1).info, generator.feature_extractor.preprocess(raw).info):
        assert (info["highpass"], info["lowpass"]) == (2, 20)


def test_trigger_codes_come_back_and_the_duration_covers_the_events(tmp_path, cli):
    generator = generator_of(small_raw(seconds=10, channels=2, labels=("1", "3", "32")), tmp_path, "gpt2meg-tiny")
    events = [(0.5, 0.5, "32"), (1.0, 0.5, "3"), (1.5, 0.5, "3"), (10.2, 0.3, "1")]
    generated = generator(events=events, seed=0)
    assert generated.n_times == 1150 and list(generated.annotations.description) == ["32", "3", "3", "1"]
    assert mne.find_events(generated).tolist() == [[50, 0, 32], [100, 0, 3], [150, 0, 3], [1020, 0, 1]]
    generator.to_file(tmp_path / "out_raw.fif", events=events[:3], duration=2, seed=0)
    np.testing.assert_array_equal(
        mne.find_events(mne.io.read_raw(tmp_path / "out_raw.fif")), mne.find_events(generated)[:3]
    )
    dense = [(index / 4, label) for index, label in enumerate("11131113")]
    again = generator(events=dense, duration=2)
    assert read_recording(again).events.labels == list("11131113")
    assert read_recording(again, events="triggers").events.labels == list("1131113")
    assert generator(duration=0.1).ch_names == generator.feature_extractor.channel_names
    assert "Wrote 10 s" in cli("generate", MODELS / "repeat", "--output", tmp_path / "usual_raw.fif")[1]


def test_an_earlier_model_says_once_what_it_cannot_know():
    generator = pipeline("meg-generation", model=str(MODELS / "ar-tiny"))
    with pytest.warns(DataWarning, match="saved without the projectors") as caught:
        generated = [generator(duration=0.1) for _ in range(2)]
    assert len(caught) == 1 and generated[1].info["projs"] == []


def test_epochs_can_stay_epochs():
    raw = small_raw(seconds=12, sfreq=250, response=30)
    epochs = mne.Epochs(raw, *mne.events_from_annotations(raw), tmin=-0.204, tmax=0.7, baseline=None)
    epochs.metadata = pd.DataFrame({"trial": range(len(epochs.events))})
    extractor = GPT2MEGFeatureExtractor(l_freq=None, h_freq=None)
    found = extractor.preprocess_epochs(epochs)
    assert isinstance(extractor.preprocess(epochs), mne.io.BaseRaw) and found.info["sfreq"] == 100
    assert found.event_id == epochs.event_id and found.metadata.equals(epochs.metadata) and found.tmin == -0.2
    np.testing.assert_array_equal(found.events, epochs.events)
    expected = np.stack([np.interp(found.times, epochs.times, trial[0]) for trial in epochs.get_data()])
    fits = {lag: np.abs(np.roll(found.get_data()[:, 0], lag, 1) - expected).mean() for lag in (-1, 0, 1)}
    assert fits[0] < 0.5 * min(fits[-1], fits[1])
    with pytest.raises(InputError, match="is continuous"):
        extractor.preprocess_epochs(raw)


@pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")
@pytest.mark.parametrize("kind", ["array", "referenced", "epochs", "file"])
def test_synthetic_meg_joins_its_eeg(kind, tmp_path):
    eeg = recording(duration=3, subject=2).pick("eeg")
    if kind == "array":
        eeg = mne.io.RawArray(eeg.get_data(), mne.create_info(eeg.ch_names, 100.0, "eeg"))
    elif kind == "epochs":
        eeg = mne.make_fixed_length_epochs(eeg, 1.5, preload=True)
    else:
        with_secrets(eeg.filter(0.3, 35)).info["line_freq"] = 60
        if kind == "referenced":
            eeg.set_eeg_reference()
        with eeg.info._unlock():
            eeg.info["acq_pars"] = SECRETS[0]
    if kind == "file":
        eeg = mne.io.read_raw(saved(eeg, tmp_path / "eeg_raw.fif"), preload=True)
    meg = pipeline("eeg-to-meg", model=str(MODELS / "eeg2meg-tiny"))(eeg, seed=0, num_inference_steps=1)
    assert "Synthetic" in meg.info["description"] and SECRETS[0].encode() not in pickle.dumps(meg.info)
    if kind == "file":
        meg = mne.io.read_raw(saved(meg, tmp_path / "meg_raw.fif"), preload=True)
    np.testing.assert_array_equal(eeg.copy().add_channels([meg.copy()]).get_data("meg"), meg.get_data())
