import json

import mne
import numpy as np
import pytest
from eeg2meg_cases import SETTINGS, paired_raw, trained_generator
from hypothesis import given
from hypothesis import strategies as st
from launching import launch
from small_data import saved

from meg_transformers import DataWarning, InputError, train
from meg_transformers.data.pieces import spread_pieces

PLAIN = SETTINGS | {"use_waveform": False, "use_linear_map": False, "eval_steps": 100}


def summary(folder):
    return json.loads((folder / "training.json").read_text())


def test_the_plain_model_learns_from_true_pairs_only(tmp_path):
    with pytest.warns(DataWarning, match="encoder is not pre-trained"):
        true = train("eeg2meg-tiny", paired_raw(60), tmp_path / "true", max_steps=200, settings=PLAIN).scores[0]
    false = train("eeg2meg-tiny", paired_raw(60, eeg_seed=5), tmp_path / "false", max_steps=200, settings=PLAIN)
    assert true.baseline > 0.7 and true.value > 0.8 * true.baseline
    assert abs(false.scores[0].value) < 0.15
    assert "encoder is not pre-trained" in (tmp_path / "true" / "README.md").read_text()


def test_the_default_model_keeps_up_with_ridge_and_its_splits_lie_apart():
    record = summary(trained_generator()[0])
    assert record["scores"][0]["value"] > record["scores"][0]["baseline"] - 0.01
    assert record["seen"][0]["spans"] == {"train": [[0, 8000]], "validation": [[8096, 10000]], "test": [[10096, 20000]]}


def test_trials_shorter_than_a_window_are_held_out_whole(tmp_path):
    epochs = mne.make_fixed_length_epochs(paired_raw(12), 0.3, preload=True)
    epochs.info["bads"] = ["Cz"]
    settings = SETTINGS | {"band_weighting": "inverse_power"}
    trained = train("eeg2meg-tiny", epochs, tmp_path / "model", max_steps=5, settings=settings)
    spans = {name: np.array(found) for name, found in summary(tmp_path / "model")["seen"][0]["spans"].items()}
    assert [np.diff(found).sum() / 60 for found in spans.values()] == [32, 4, 4]
    assert not any((found % 60).any() for found in spans.values())
    assert trained.scores[0].value > 0.6 and trained.model.config.num_electrodes == 11
    assert trained.model.band_weights[4] > 3 * trained.model.band_weights[2]  # the data's power is at 10 Hz


def test_fine_tuning_moves_the_linear_map_to_the_new_data(tmp_path):
    flipped = paired_raw(seed=2).apply_function(lambda values: -values, "eeg")
    assert train(trained_generator()[0], flipped, tmp_path / "model", max_steps=2).scores[0].baseline > 0.7


@pytest.mark.parametrize(("kept", "message"), [("meg", "has no EEG channels"), ("eeg", "has no MEG channels")])
def test_training_needs_both_kinds(kept, message, tmp_path):
    with pytest.raises(InputError, match=message):
        train("eeg2meg-tiny", paired_raw(5).pick(kept), tmp_path / "model")


@given(st.lists(st.integers(20, 900), min_size=1, max_size=5), st.integers(1, 5000))
def test_pieces_stay_within_their_spans_and_never_overlap(lengths, samples):
    pieces = spread_pieces(np.array([(index, 7, 7 + length) for index, length in enumerate(lengths)]), 96, samples)
    covered = [(index, sample) for index, start, stop in pieces for sample in range(start, stop)]
    assert covered and len(covered) == len(set(covered))
    assert all(7 <= sample < 7 + lengths[index] for index, sample in covered)


def test_the_example_trains_on_two_processes(tmp_path):
    flags = [f"--set={name}={json.dumps(value)}" for name, value in SETTINGS.items()]
    data = saved(paired_raw(), tmp_path / "paired_raw.fif")
    printed = launch(tmp_path, ("train_eeg2meg.py", "--data", data, "--max-steps", 4, *flags))
    assert printed.count("Held-out Pearson r of one draw") == 1
    assert len(list(tmp_path.glob("run.checkpoints/checkpoint-4/rng_state_*.pth"))) == 2
