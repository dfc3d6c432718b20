"""Activity that no stimulus evokes: 1/f background, bursts that follow a hidden state, and noise."""

from bisect import bisect

import numpy as np
from scipy import fft

from meg_transformers.simulation.brain import STATE_NAMES, Brain

BLOCK_SECONDS = 5.0
_STEP_SECONDS = 0.02
_MEAN_LIFETIMES = np.array([0.5, 0.7, 0.4, 0.4])  # seconds, in the order of STATE_NAMES
BACKGROUND_MOMENT = 9e-9  # A·m, root mean square below 100 Hz
_BURST_MOMENTS = (42e-9, 26e-9, 26e-9)
_NOISE_DENSITY = {"mag": 3e-15, "grad": 1.5e-13, "eeg": 5e-8}  # T, T/m or V per √Hz


def draw_states(suppressed: np.ndarray, sfreq: float, rng: np.random.Generator) -> np.ndarray:
    """Draw the Markov chain of brain states, one per sample.

    Args:
        suppressed: (time,) where a stimulus blocks alpha: bursts end early there, and none starts.
        sfreq: Sampling rate in Hz.
        rng: The source of chance.
    """
    count = len(STATE_NAMES)
    leave = _STEP_SECONDS / _MEAN_LIFETIMES
    free = np.where(np.eye(count), 1 - leave[:, None], leave[:, None] / (count - 1))
    blocked = free.copy()
    blocked[:, 1] = 0
    blocked[1] = [0.2, 0.8, 0, 0]
    thresholds = [np.cumsum(table / table.sum(1, keepdims=True), 1)[:, :-1].tolist() for table in (free, blocked)]
    step = max(1, round(_STEP_SECONDS * sfreq))
    inputs = suppressed[::step].tolist()
    path = [0]
    for is_blocked, draw in zip(inputs, rng.random(len(inputs)).tolist(), strict=True):
        path.append(bisect(thresholds[is_blocked][path[-1]], draw))
    return np.repeat(np.array(path[1:], dtype=np.int8), step)[: len(suppressed)]


def ongoing_spread(brain: Brain) -> np.ndarray:
    """Return the usual standard deviation of the ongoing brain activity in each channel."""
    variance = (brain.gain[:, brain.indices("background")] ** 2).sum(1) * BACKGROUND_MOMENT**2
    for state, moment in zip(STATE_NAMES[1:], _BURST_MOMENTS, strict=True):
        variance += (brain.gain[:, brain.indices(state)] ** 2).sum(1) * moment**2 / len(STATE_NAMES)
    return np.sqrt(variance)


class Ongoing:
    """Renders any block of a recording on its own, so that memory does not grow with the duration."""

    def __init__(self, brain: Brain, states: np.ndarray, line_freq: float | None, entropy: list[int]):
        self.sfreq = brain.info["sfreq"]
        self.block_size = round(BLOCK_SECONDS * self.sfreq)
        self._states, self._entropy = states, entropy
        self._line_freq = line_freq if line_freq and line_freq < self.sfreq / 2 else None
        sources = brain.indices("background", *STATE_NAMES[1:])
        roles = [brain.sources[index].role for index in sources]
        self._gain = brain.gain[:, sources].astype(np.float32)
        self._source_states = np.array([STATE_NAMES.index(role) if role != "background" else 0 for role in roles])
        self._amplitudes = self._spectra(brain)[self._source_states].astype(np.float32)
        self._density = np.array([_NOISE_DENSITY[kind] for kind in brain.info.get_channel_types()[:-1]])
        self._line_pickup = 4 * self._density * np.random.default_rng(2).normal(size=len(self._density))
        self._frames: dict[int, np.ndarray] = {}

    def block(self, number: int) -> np.ndarray:
        """Return one block as (MEG and EEG channels, `block_size`), in SI units."""
        size = self.block_size
        self._frames = {n: self._frames[n] if n in self._frames else self._frame(n) for n in (number, number + 1)}
        moments = self._frames[number][:, size:] + self._frames[number + 1][:, :size]
        ramp = np.hanning(2 * max(1, round(0.02 * self.sfreq)) + 1)
        samples = np.arange(number * size - len(ramp) // 2, (number + 1) * size + len(ramp) // 2)
        states = self._states.take(samples, mode="clip")
        for state in range(1, len(STATE_NAMES)):
            moments[self._source_states == state] *= np.convolve(states == state, ramp / ramp.sum(), "valid")
        noise = np.random.default_rng([*self._entropy, 1, number]).standard_normal((len(self._gain), size), np.float32)
        signal = self._gain @ moments + noise * (self._density * np.sqrt(self.sfreq / 2))[:, None]
        if self._line_freq:
            times = (number * size + np.arange(size)) / self.sfreq
            signal += np.outer(self._line_pickup, np.sin(2 * np.pi * self._line_freq * times + 0.7))
        return signal

    def _frame(self, number: int) -> np.ndarray:
        """Draw two blocks of coloured noise. The squares of overlapping sine windows sum to one."""
        rng = np.random.default_rng([*self._entropy, 0, number])
        spectrum = rng.standard_normal((*self._amplitudes.shape, 2), np.float32).view(np.complex64)[..., 0]
        length = 2 * self.block_size
        window = np.sin(np.pi * (np.arange(length, dtype=np.float32) + 0.5) / length)
        return fft.irfft(spectrum * self._amplitudes, length, norm="forward") * window

    def _spectra(self, brain: Brain) -> np.ndarray:
        """Return the Fourier amplitudes of the background and of each rhythm."""
        frequencies = fft.rfftfreq(2 * self.block_size, 1 / self.sfreq)
        densities = [BACKGROUND_MOMENT**2 / np.log(101) / (1 + frequencies)]
        peaks = ((brain.alpha_frequency, 1.0), (brain.beta_frequency, 2.0), (brain.beta_frequency, 2.0))
        for (centre, width), moment in zip(peaks, _BURST_MOMENTS, strict=True):
            bell = np.exp(-0.5 * ((frequencies - centre) / width) ** 2) / (width * np.sqrt(2 * np.pi))
            densities.append(moment**2 * bell)
        return np.sqrt(np.array(densities) * (frequencies > 0) * frequencies[1] / 4)
