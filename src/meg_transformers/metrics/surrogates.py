"""Surrogates: `(channels, time)` data that lacks just what one metric looks for."""

import numpy as np
from scipy import fft


def white_noise(data: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Keep each channel's variance, and nothing else."""
    return rng.standard_normal(data.shape, np.float32) * data.std(axis=1, keepdims=True)


def shifted_channels(data: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Roll each channel by its own lag, which keeps its dynamics and parts it from the others."""
    lags = rng.permutation(len(data)) * data.shape[1] // len(data)
    return np.stack([np.roll(channel, lag) for channel, lag in zip(data, lags, strict=True)])


def random_phases(data: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Add one set of random phases to all channels, which keeps spectra and covariance and dissolves bursts."""
    length = data.shape[1]
    turns = np.exp(2j * np.pi * rng.random(length // 2 + 1))
    turns[[0, -1] if length % 2 == 0 else [0]] = 1
    result = np.empty_like(data)
    for start in range(0, len(data), 16):
        result[start : start + 16] = fft.irfft(fft.rfft(data[start : start + 16]) * turns, length)
    return result


def fading(data: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Let the amplitude fall steadily to a quarter."""
    return data * np.linspace(1, 0.25, data.shape[1], dtype=data.dtype)
