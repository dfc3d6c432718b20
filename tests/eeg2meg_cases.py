"""Very small EEG-to-MEG models, inputs for them, and recordings whose MEG is a known function of their EEG."""

import functools
import tempfile
import warnings
from pathlib import Path

import mne
import numpy as np
import torch
from small_data import QUICK, saved, small_raw

from meg_transformers.models.eeg2meg import EEG2MEGConfig, EEG2MEGModel
from meg_transformers.models.labram import LaBraMConfig, LaBraMModel
from meg_transformers.training.train import train

ENCODER = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16}
SIZES = {"window_length": 96, "encoder_config": ENCODER, "token_size": 16, "codes_per_token": 8, "codebook_size": 32}
SIZES |= {"latent_size": 8, "hidden_size": 16, "num_hidden_layers": 1, "num_inference_steps": 10}
SETTINGS = QUICK | SIZES | {"scored_seconds": 4.0}
ELECTRODES = ["Fp1", "Fp2", "F7", "Fz", "F8", "T7", "Cz", "T8", "P7", "Pz", "P8", "Oz"]


def small_generator(**changes):
    return EEG2MEGModel(EEG2MEGConfig(**SIZES | {"num_electrodes": 5, "num_channels": 10} | changes))


def _generator_case():
    inputs = {"input_values": torch.randn(2, 5, 96), "labels": torch.randn(2, 10, 96)}
    inputs |= {"timesteps": torch.tensor([100, 700]), "noise": torch.randn(2, 8, 96)}
    return small_generator(freeze_encoder=False), inputs


def _encoder_case():
    inputs = {"input_values": torch.randn(2, 3, 48), "electrode_ids": torch.tensor([[1, 3, 42]] * 2)}
    return LaBraMModel(LaBraMConfig(**ENCODER)), inputs


CASES = {"EEG2MEGModel": _generator_case, "LaBraMModel": _encoder_case}


def paired_raw(seconds=30.0, seed=0, eeg_seed=None, electrodes=ELECTRODES, **options):
    """12 sensors, and 12 electrodes that see a smooth mix of six of them. Another `eeg_seed` unties the two."""
    raw = small_raw(seconds, seed=seed, **options)
    source = (raw if eeg_seed is None else small_raw(seconds, seed=eeg_seed, labels=())).get_data()[::2]
    info = mne.create_info(electrodes, raw.info["sfreq"], "eeg").set_montage("colin27_1005")
    x, y, z = 12 * np.array([channel["loc"][:3] for channel in info["chs"]]).T
    values = np.column_stack([x, y, z, x * y, x * x - y * y, y * z]) @ (source / source.std(axis=1, keepdims=True))
    values += 0.1 * np.random.default_rng(seed).standard_normal(values.shape)
    return raw.add_channels([mne.io.RawArray(1e-5 * values, info)], force_update_info=True)


def pearson(real, guess):
    return np.mean([np.corrcoef(a, b)[0, 1] for a, b in zip(real, guess, strict=True)])


@functools.cache
def _trained():
    scratch = tempfile.TemporaryDirectory()
    data = saved(paired_raw(100), Path(scratch.name, "paired_raw.fif"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        train("eeg2meg-tiny", data, data.with_name("model"), max_steps=40, settings=SETTINGS | {"held_out": 0.6})
    return scratch, data


def trained_generator():
    """The folder of a generator trained on the first 40 s of a 100 s `paired_raw`, and that recording's file."""
    data = _trained()[1]
    return data.with_name("model"), data
