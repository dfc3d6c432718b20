"""Surrogates: `(channels, time)` data that lacks just what one metric looks for.

References:
    Prichard and Theiler (1994). Generating surrogate data for time series with several simultaneously measured
    variables.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft

from meg_transformers.metrics.samples import Samples, empty_samples

Surrogate = Callable[[Samples, np.random.Generator], Samples]


def white_noise(data: Samples, rng: np.random.Generator) -> Samples:
    """Keep each channel's variance, and nothing else."""
    return _by_channel(data, lambda _, values: rng.standard_normal(len(values), np.float32) * values.std())


def shifted_channels(data: Samples, rng: np.random.Generator) -> Samples:
    """Roll each channel by its own lag, which keeps its dynamics and parts it from the others."""
    lags = rng.permutation(len(data)) * data.shape[1] // len(data)
    return _by_channel(data, lambda channel, values: np.roll(values, lags[channel]))


def random_phases(data: Samples, rng: np.random.Generator) -> Samples:
    """Add one set of random phases to all channels, which keeps spectra and covariance and dissolves bursts."""
    length = data.shape[1]
    turns = np.exp(2j * np.pi * rng.random(length // 2 + 1))
    turns[[0, -1] if length % 2 == 0 else [0]] = 1
    return _by_channel(data, lambda _, values: fft.irfft(fft.rfft(values) * turns, length))


def fading(data: Samples, rng: np.random.Generator) -> Samples:
    """Let the amplitude fall steadily to a quarter."""
    gains = np.linspace(1, 0.25, data.shape[1], dtype=np.float32)
    return _by_channel(data, lambda _, values: values * gains)


def _by_channel(data: Samples, change: Callable[[int, np.ndarray], np.ndarray]) -> Samples:
    result = np.empty_like(data) if isinstance(data, np.ndarray) else empty_samples(*data.shape)
    for channel in range(len(data)):
        result[channel] = change(channel, data[channel])
    return result
