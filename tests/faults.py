"""Faults to plant in simulated data, each with the metrics that are meant to catch it."""

import mne
import numpy as np
from scipy import signal


def _white_noise(data, real, rng):
    return rng.normal(size=data.shape) * data.std(axis=1, keepdims=True)


def _shifted(data, real, rng):
    return np.stack([np.roll(channel, rng.integers(data.shape[1])) for channel in data])


def _no_alpha(data, real, rng):
    # Bring 7 to 13 Hz down to the line between its neighbours, channel by channel.
    frequencies, power = signal.welch(data, 100, nperseg=200)
    outside = (frequencies <= 6.5) | (frequencies >= 13)
    gains = [np.sqrt(np.interp(frequencies, frequencies[outside], row[outside]) / row) for row in power]
    fine = np.fft.rfftfreq(data.shape[1], 1 / 100)
    return np.fft.irfft(np.fft.rfft(data) * [np.interp(fine, frequencies, gain) for gain in gains], data.shape[1])


def _random_phases(data, real, rng):
    spectrum = np.fft.rfft(data)
    return np.fft.irfft(spectrum * np.exp(2j * np.pi * rng.random(spectrum.shape[1])), data.shape[1])


# name: (the change, metrics that must catch it, metrics that must not be misled by it)
FAULTS = {
    "white noise": (_white_noise, ["spectrum", "spectral_shape"], []),
    "channels shifted apart": (_shifted, ["covariance", "coherence"], ["spectrum", "amplitude"]),
    "missing alpha peak": (_no_alpha, ["band_power"], ["replay"]),
    "phase-randomised bursts": (_random_phases, ["bursts", "matched_states"], ["spectrum", "covariance"]),
    "swapped conditions": (None, ["evoked_conditions", "evoked_specificity"], ["evoked_mean", "spectrum"]),
    "double amplitude": (lambda data, *_: 2 * data, ["amplitude", "spectrum"], ["spectral_shape", "coherence"]),
    "fading rollout": (lambda data, *_: data * np.linspace(1, 0.3, data.shape[1]), ["drift"], ["spectral_shape"]),
    "copy of the training data": (lambda data, real, _: np.roll(real, 1234, axis=1), ["replay"], ["spectrum"]),
}


def plant(name, real, second_draw):
    """Return a copy of `second_draw` with the fault. Both recordings hold only MEG, at 100 Hz."""
    change = FAULTS[name][0]
    data, events = second_draw.get_data(), second_draw.annotations.copy()
    if change is None:
        names = sorted(set(events.description))
        events.rename(dict(zip(names, names[1:] + names[:1], strict=True)))
    else:
        data = change(data, real.get_data(), np.random.default_rng(0))
    return mne.io.RawArray(data, second_draw.info).set_annotations(events)
