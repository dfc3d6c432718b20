"""Faults to plant in simulated data, each with the metrics that are meant to catch it."""

from dataclasses import dataclass
from functools import cached_property

import mne
import numpy as np
from scipy import signal

from meg_transformers.simulation import simulate


@dataclass
class Draw:
    """A simulated recording at 100 Hz, as the parts that it is the sum of. Another seed is the same subject again."""

    seed: int
    duration: float
    channels: slice
    subject: int = 1
    snr: float = 1.0

    def _simulate(self, seed, snr):
        raw = simulate(duration=self.duration, sfreq=100, subject=self.subject, seed=seed, snr=snr).raw
        return raw.pick(raw.ch_names[self.channels])

    @cached_property
    def simulated(self):
        return self._simulate(self.seed, self.snr)

    @cached_property
    def evoked(self):
        return self.simulated.get_data() - self._simulate(self.seed, 0).get_data()

    def unrelated_background(self):
        """Ongoing activity whose alpha is blocked by another recording's stimuli."""
        return self._simulate(self.seed + 100, 0).get_data()

    def rhythm(self, coupled=True):
        """Two beta sources, of which one follows the other by a quarter of a cycle. The simulator has no such pair."""
        data = self.simulated.get_data()
        noise = np.random.default_rng([self.subject, self.seed]).normal(size=(2, data.shape[1]))
        first, other = signal.sosfilt(signal.butter(2, (24, 28), "bandpass", fs=100, output="sos"), noise)
        fields = np.random.default_rng(self.subject).normal(size=(len(data), 2)) * np.median(data.std(axis=1))
        return 0.7 * fields @ [first, np.roll(first if coupled else other, 1)]

    @cached_property
    def data(self):
        return self.simulated.get_data() + self.rhythm()

    @cached_property
    def raw(self):
        return mne.io.RawArray(self.data, self.simulated.info).set_annotations(self.simulated.annotations)


def _white_noise(draw, real, rng):
    data = draw.data
    return rng.normal(size=data.shape) * data.std(axis=1, keepdims=True)


def _shifted(draw, real, rng):
    data = draw.data
    return np.stack([np.roll(channel, rng.integers(data.shape[1])) for channel in data])


def _no_alpha(draw, real, rng):
    data = draw.data
    # Bring 7 to 13 Hz down to the line between its neighbours, channel by channel.
    frequencies, power = signal.welch(data, 100, nperseg=200)
    outside = (frequencies <= 6.5) | (frequencies >= 13)
    gains = [np.sqrt(np.interp(frequencies, frequencies[outside], row[outside]) / row) for row in power]
    fine = np.fft.rfftfreq(data.shape[1], 1 / 100)
    return np.fft.irfft(np.fft.rfft(data) * [np.interp(fine, frequencies, gain) for gain in gains], data.shape[1])


def _random_phases(draw, real, rng):
    data = draw.data
    spectrum = np.fft.rfft(data)
    return np.fft.irfft(spectrum * np.exp(2j * np.pi * rng.random(spectrum.shape[1])), data.shape[1])


def _one_loud_channel(draw, real, rng):
    return draw.data * np.r_[3, np.ones(len(draw.data) - 1)][:, None]


def _no_induced(draw, real, rng):
    return draw.unrelated_background() + draw.evoked + draw.rhythm()


def _late(draw, real, rng):
    return draw.data - draw.evoked + np.roll(draw.evoked, 3, axis=1)


def _no_lag(draw, real, rng):
    return draw.data - draw.rhythm() + draw.rhythm(coupled=False)


def _fading(draw, real, rng):
    return draw.data * np.linspace(1, 0.3, draw.data.shape[1])


# name: (the change, metrics that must catch it, metrics that must not be misled by it)
FAULTS = {
    "white noise": (_white_noise, ["spectrum", "spectral_shape", "two_sample"], []),
    "channels shifted apart": (_shifted, ["covariance", "coherence"], ["spectrum", "amplitude"]),
    "missing alpha peak": (_no_alpha, ["band_power"], ["replay"]),
    "phase-randomised bursts": (_random_phases, ["bursts", "matched_states"], ["spectrum", "covariance"]),
    "swapped conditions": (
        None,
        ["evoked_conditions", "evoked_specificity", "usefulness"],
        ["evoked_mean", "spectrum"],
    ),
    "double amplitude": (lambda draw, *_: 2 * draw.data, ["amplitude", "spectrum"], ["spectral_shape", "coherence"]),
    "one loud channel": (_one_loud_channel, ["amplitude"], ["spectral_shape"]),
    "fading rollout": (_fading, ["drift"], ["spectral_shape"]),
    "copy of the training data": (lambda _, real, __: np.roll(real.data, 1234, axis=1), ["replay"], ["spectrum"]),
    "responses at half size": (lambda draw, *_: draw.data - draw.evoked / 2, ["evoked_size"], ["evoked_latency"]),
    "responses at double size": (lambda draw, *_: draw.data + draw.evoked, ["evoked_size"], ["evoked_latency"]),
    "responses 30 ms late": (_late, ["evoked_latency"], ["evoked_size"]),
    "no induced responses": (_no_induced, ["induced_power"], ["evoked_size"]),
    "lagged coupling removed": (_no_lag, ["lagged_connectivity"], ["spectrum"]),
}


def plant(name, real, second):
    """Return the recording of the `Draw` called `second`, with the fault."""
    change, data, events = FAULTS[name][0], second.data, second.raw.annotations.copy()
    if change is None:
        names = sorted(set(events.description))
        events.rename(dict(zip(names, names[1:] + names[:1], strict=True)))
    else:
        data = change(second, real, np.random.default_rng(0))
    return mne.io.RawArray(data, second.raw.info).set_annotations(events)
