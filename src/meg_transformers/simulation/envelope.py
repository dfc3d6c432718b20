"""A speech envelope, and the auditory cortices' linear response to it."""

import numpy as np
from scipy import ndimage, signal

from meg_transformers.simulation.brain import Brain
from meg_transformers.simulation.ongoing import ongoing_spread
from meg_transformers.simulation.tasks import Responses

CHANNEL = "envelope"
_SYLLABLES_PER_SECOND = 4.0
_SYLLABLE_WIDTH = 0.025  # seconds: the standard deviation of its rise and fall


class Envelope:
    """Syllables of random loudness at random times. The response's spread is `snr` times the ongoing activity's.

    Attributes:
        values: `(time,)`, without a unit, and never below zero.
        kernel: The field `(MEG and EEG channels, lags)` after one sample of 1, in SI units.
    """

    def __init__(self, listener: Brain, snr: float, length: int, entropy: list[int]) -> None:
        sfreq, rng = listener.info["sfreq"], np.random.default_rng([*entropy, 5])
        rate, width = _SYLLABLES_PER_SECOND / sfreq, _SYLLABLE_WIDTH * sfreq
        syllables = np.zeros(length, np.float32)
        times = rng.integers(length, size=round(rate * length))
        syllables[times] = rng.exponential(size=len(times)) * width * np.sqrt(2 * np.pi)
        self.values = ndimage.gaussian_filter1d(syllables, width)
        kernel = Responses(listener, 1).field("onset")
        # By Campbell's theorem, from the response to one syllable; a loudness has a mean square of 2.
        syllable = signal.windows.gaussian(2 * round(4 * width) + 1, width)
        spread = np.sqrt(2 * rate * np.square(signal.fftconvolve(kernel, syllable[None], axes=1)).sum(1))
        meg = [kind != "eeg" for kind in listener.info.get_channel_types()[:-1]]
        self.kernel = kernel * snr / np.sort((spread / ongoing_spread(listener))[meg])[-20:].mean()

    def block(self, start: int, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the response `(MEG and EEG channels, size)` and the envelope `(size,)` from sample `start` on."""
        times = np.arange(start - self.kernel.shape[1] + 1, start + size)
        values = self.values.take(times, mode="clip") * (times >= 0)
        return signal.fftconvolve(values[None], self.kernel, axes=1)[:, self.kernel.shape[1] - 1 : len(times)], values[
            -size:
        ]
