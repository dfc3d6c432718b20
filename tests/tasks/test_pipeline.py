"""What all pipelines do alike, on the stored models of every family."""

from pathlib import Path

import mne
import pytest
from transformers import pipeline

import meg_transformers
from meg_transformers import InputError

pytestmark = pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")
STORED = Path(__file__).parents[1] / "fixtures/format_1"
RECORDING = STORED / "input_raw.fif"
MODELS = {
    "meg-generation": "gpt2meg-tiny",
    "eeg-to-meg": "eeg2meg-tiny",
    "meg-word-decoding": "megxl-words-tiny",
    "meg-feature-extraction": "megxl-tiny",
}


def load(task):
    return pipeline(task, model=str(STORED / "models" / MODELS[task]))


@pytest.mark.parametrize("task", MODELS)
def test_a_misspelt_option_is_named(task):
    with pytest.raises(InputError, match="'stim_chanel'"):
        load(task)(RECORDING, stim_chanel="STI 014")


@pytest.mark.parametrize("task", list(MODELS)[1:])
def test_a_missing_recording_is_asked_for(task):
    with pytest.raises(InputError, match="needs a recording"):
        load(task)()


def test_training_suggests_the_option_that_was_meant(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'label_column'"):
        meg_transformers.train("gpt2meg-tiny", RECORDING, tmp_path / "run", label_colum="kind")


def test_epochs_give_a_row_each_however_they_are_handed_over():
    epochs = mne.make_fixed_length_epochs(mne.io.read_raw(RECORDING).crop(tmax=7), 2, preload=True)
    assert len(load("meg-feature-extraction")(meg_transformers.Source(epochs))) == len(epochs) == 3


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_vocabulary_is_read_in_any_encoding(encoding, tmp_path):
    decoder = load("meg-word-decoding")
    decoder.model.config.vocabulary[0] = "café"
    words = decoder.model.config.vocabulary[:3]
    (tmp_path / "words.txt").write_bytes("\r\n".join(words).encode(encoding))
    assert sorted(decoder(RECORDING, events=[3.0], vocabulary=tmp_path / "words.txt")[0]["words"]) == sorted(words)
