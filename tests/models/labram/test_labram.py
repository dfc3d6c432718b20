import argparse
import json
import runpy
from pathlib import Path

import mne
import numpy as np
import pytest
import torch
from authors_steps import labram_input
from eeg2meg_cases import CASES, SETTINGS, paired_raw
from transformers import AutoFeatureExtractor, AutoModel

from meg_transformers import DataWarning, InputError, train
from meg_transformers.models.labram import LaBraMConfig, LaBraMFeatureExtractor, LaBraMModel
from meg_transformers.models.labram.convert_labram import load_original
from meg_transformers.models.labram.electrodes import ELECTRODES, electrode_ids
from meg_transformers.recordings.sensors import Sensors


@pytest.fixture(scope="module")
def original(shared):
    return runpy.run_path(shared / "parity" / "stand_ins.py")["checkpoint"]("labram")


def named(*names):
    return Sensors.from_info(mne.create_info(list(names), 200.0, "eeg"))


def test_the_converted_stand_in_matches_the_authors_code(original, shared, cli, tmp_path, monkeypatch):
    torch.save(original | {"args": argparse.Namespace(lr=1), "epoch": np.int64(3)}, tmp_path / "labram-base.pth")
    assert cli("convert", "labram", tmp_path / "labram-base.pth", "--output", tmp_path / "labram")[0] == 0
    model = AutoModel.from_pretrained(tmp_path / "labram")
    truth = {name: torch.tensor(array) for name, array in np.load(shared / "parity" / "labram.npz").items()}
    expected = truth.pop("last_hidden_state")
    torch.testing.assert_close(model(**truth).last_hidden_state, expected, atol=2e-5, rtol=0)
    assert (model.num_parameters(), len(model.state_dict())) == (5_819_936, 221)
    extractor = AutoFeatureExtractor.from_pretrained(tmp_path / "labram")
    for file in ("neuromag/sample_raw.fif", "eeg/test.vhdr"):  # neither states its mains frequency
        raw = mne.io.read_raw(shared / "recordings" / file).pick("eeg").pick(range(20))
        np.testing.assert_allclose(extractor(raw).input_values, labram_input(raw), atol=1e-5)
    monkeypatch.chdir(tmp_path / "labram")
    paired_raw(5).save("my_raw.fif")
    exec(Path("README.md").read_text().split("```")[1].removeprefix("python"), variables := {})
    assert variables["features"].shape == (1, 12, 4, 200)


def test_a_missing_tensor_is_an_error_and_an_extra_one_is_reported(original, tmp_path):
    weights, path = dict(original["model"]), tmp_path / "labram.pth"
    torch.save({"model": weights | {"logit_scale": torch.ones(1), "other": torch.ones(1)}}, path)
    with pytest.warns(DataWarning, match="skipped: 'other'."):
        load_original(path)
    del weights["student.norm.bias"]
    torch.save({"model": weights}, path)
    with pytest.raises(InputError, match="Missing: 'student.norm.bias'"):
        load_original(path)


@pytest.mark.parametrize(("samples", "highest"), [(40, 42), (17 * 16, 42), (0, 42), (48, 129), (48, 0)])
def test_broken_patches_and_unknown_ids_are_refused(samples, highest):
    with pytest.raises(ValueError, match="whole patches|must lie in 1 to 128"):
        CASES["LaBraMModel"]()[0](torch.zeros(1, 2, samples), torch.tensor([[1, highest]]))


def test_ids_come_from_names():
    names = {"Fp1": 1, "AF10": 14, "FT7": 27, "EEG Cz-REF": 42, "T7": 38, "T3": 89, "tp10-le": 58, "Oz": 82}
    names |= {"CFC1": 97, "CCP8": 112, "FTT9h": 115, "P8-O2": 128}
    assert electrode_ids(named(*names)).tolist() == list(names.values())
    assert len(set(ELECTRODES)) == 128
    with pytest.raises(InputError, match="bipolar"):
        electrode_ids(named("Cz", "F3-C3"))
    with pytest.raises(InputError, match="'EEG 001' have neither"):
        electrode_ids(named("Cz", "EEG 001"))


def test_numbered_electrodes_get_the_nearest_place():
    info = paired_raw(3).pick("eeg").info
    expected = electrode_ids(Sensors.from_info(info))
    mne.rename_channels(info, {name: f"EEG {number:03d}" for number, name in enumerate(info.ch_names)})
    np.testing.assert_array_equal(electrode_ids(Sensors.from_info(info)), expected)


def test_the_extractor_gives_units_of_100_microvolts_without_bad_electrodes():
    wave = 50e-6 * np.sin(2 * np.pi * 10 * np.arange(4500) / 500)
    raw = mne.io.RawArray(np.tile(wave, (3, 1)), mne.create_info(["Cz", "Pz", "Fz"], 500.0, "eeg"))
    raw.info["bads"] = ["Pz"]
    inputs = LaBraMFeatureExtractor()(raw)
    assert inputs["input_values"].shape == (2, 2, 800)
    assert inputs["input_values"].std() == pytest.approx(0.5 / 2**0.5, rel=0.02)
    assert inputs["electrode_ids"].tolist() == [[42, 20]] * 2


def test_the_generator_keeps_a_pretrained_encoder_frozen_and_inside_its_folder(tmp_path):
    encoder = LaBraMModel(LaBraMConfig(hidden_size=48, num_hidden_layers=1, num_attention_heads=2, intermediate_size=8))
    encoder.save_pretrained(tmp_path / "labram")
    LaBraMFeatureExtractor().save_pretrained(tmp_path / "labram")
    settings = SETTINGS | {"encoder": str(tmp_path / "labram")}
    train("eeg2meg-tiny", paired_raw(), tmp_path / "model", max_steps=3, settings=settings)
    model = AutoModel.from_pretrained(tmp_path / "model")
    torch.testing.assert_close(model.conditioner.encoder.state_dict(), encoder.state_dict(), atol=0, rtol=0)
    assert model.conditioner.electrode_ids[[0, 6]].tolist() == [1, 42]
    assert "not pre-trained" not in (tmp_path / "model" / "README.md").read_text()
    assert json.loads((tmp_path / "model" / "training.json").read_text())["arguments"]["encoder"] is None
