"""Recordings of a few channels with a known structure, and settings that train on them in a second."""

import functools

import mne
import numpy as np
from scipy.signal import lfilter

QUICK = {"eval_steps": 10, "validation_windows": 8, "disable_tqdm": True, "bf16": False}


@functools.cache
def _helmet():
    return mne.channels.read_meg_canonical_info("neuromag")


def small_raw(seconds=30.0, channels=12, sfreq=200.0, seed=0, labels=("left", "right"), response=3.0):
    """Correlated 10 Hz resonators. Each second a stimulus pushes all channels up (odd labels) or down (even ones)."""
    random = np.random.default_rng(seed)
    length = round(seconds * sfreq)
    noise = (
        random.standard_normal((channels, length))
        + np.repeat(random.standard_normal((2, length)), -(-channels // 2), 0)[:channels]
    )
    radius = 0.9 ** (100 / sfreq)
    values = lfilter([1], [1, -2 * radius * np.cos(2 * np.pi * 10 / sfreq), radius**2], noise)
    values = values / values.std(axis=1, keepdims=True) + 0.2 * random.standard_normal(values.shape)
    onsets = np.arange(1.0, seconds - 1) if labels else np.zeros(0)
    order = random.permutation(np.resize(np.arange(len(labels)), len(onsets)))
    bump = response * np.sin(2 * np.pi * np.arange(round(0.3 * sfreq)) / (0.3 * sfreq))
    for onset, index in zip(onsets, order, strict=True):
        values[:, round((onset + 0.05) * sfreq) :][:, : len(bump)] += (-1) ** index * bump
    helmet = mne.pick_info(_helmet(), range(channels))
    info = mne.create_info(helmet.ch_names, sfreq, helmet.get_channel_types())
    for ours, theirs in zip(info["chs"], helmet["chs"], strict=True):
        ours["loc"][:] = theirs["loc"]
    scales = [2e-13 if kind == "mag" else 5e-12 for kind in info.get_channel_types()]
    raw = mne.io.RawArray(values * np.array(scales)[:, None], info)
    return raw.set_annotations(mne.Annotations(onsets, 0.5, [labels[index] for index in order]))


def saved(raw, path, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    raw.save(path, fmt="double", overwrite=True, **options)
    return path


def contents(folder):
    """Every file below a folder, with its bytes."""
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def cut_short(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
