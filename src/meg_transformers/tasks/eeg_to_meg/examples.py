"""The EEG and MEG of a prepared data set, as examples for `Trainer` and as pieces to fit and score on."""

from collections.abc import Iterator

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from meg_transformers.data.pieces import spread_pieces
from meg_transformers.data.sampler import Draw, Sampler, Windows
from meg_transformers.data.store import PreparedData
from meg_transformers.models.batches import Example
from meg_transformers.models.eeg2meg import EEG2MEGConfig
from meg_transformers.models.eeg2meg.linear_map import REACH
from meg_transformers.models.eeg2meg.modeling_eeg2meg import pad_to
from meg_transformers.progress import track
from meg_transformers.recordings.spans import blocks

_RIDGE_SAMPLES = 4000
_GOLDEN_RATIO = (5**0.5 - 1) / 2


def read_eeg_and_meg(data: PreparedData, split: str, recording: int, start: int, stop: int) -> tuple[Tensor, Tensor]:
    """Return the scaled EEG and MEG of a stretch, each `(channels, time)`."""
    arrays = data.read(split, recording, start, stop)
    return torch.from_numpy(arrays["input_values"]), torch.from_numpy(arrays["labels"])


def _good_sensors(data: PreparedData, recording: int, start: int, stop: int) -> np.ndarray:
    """Say which MEG sensors hold a measurement throughout a stretch of a prepared recording."""
    return data.good(recording, start, stop)[data.extractor.sensors.is_meg]


def ridge_pieces(data: PreparedData) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield all training data in pieces: the EEG with the linear map's reach on both sides, and the MEG."""
    pieces = [(*span, *block) for span in data.spans("train") for block in blocks(span[None, 1:], _RIDGE_SAMPLES)]
    for recording, begin, end, start, stop in track(pieces, "Fitting the linear map"):
        first, last = max(begin, start - REACH), min(end, stop + REACH)
        eeg, meg = read_eeg_and_meg(data, "train", recording, first, last)
        yield F.pad(eeg, (int(first - start + REACH), int(stop + REACH - last))), meg[:, start - first : stop - first]


def crops(data: PreparedData, split: str, config: EEG2MEGConfig, count: int, seed: int) -> Sampler:
    """Draw `count` windows with their step and noise. Those of short trials are padded."""
    size = config.window_length
    windows = Windows(data.spans(split), size, keep_short=True)

    def make(draw: Draw) -> Example:
        recording, start, stop = windows[draw.item]
        eeg, meg = read_eeg_and_meg(data, split, recording, start, stop)
        return {
            "input_values": eeg if stop - start == size else pad_to(eeg, size),
            "labels": meg if stop - start == size else pad_to(meg, size),
            "channel_mask": _good_sensors(data, recording, start, stop),
            "padding_mask": np.arange(size) < stop - start,
            # Steps of the golden ratio spread every batch evenly over the noise levels.
            "timesteps": int((draw.index + 1) * _GOLDEN_RATIO % 1 * config.num_train_timesteps),
            "noise": draw.random.standard_normal((config.num_latents, size), np.float32),
        }

    return Sampler(make, len(windows), count, seed)


def spread_windows(
    data: PreparedData, split: str, config: EEG2MEGConfig, samples: int
) -> tuple[list[Tensor], list[Tensor], list[np.ndarray]]:
    """Return the EEG, the MEG and the good sensors of windows from all over a split."""
    pieces = spread_pieces(data.spans(split), config.window_length, max(1, samples))
    eeg, meg = zip(*(read_eeg_and_meg(data, split, *piece) for piece in pieces), strict=True)
    return list(eeg), list(meg), [_good_sensors(data, *piece) for piece in pieces]
