"""Slow rhythms: ongoing activity whose structure spans many seconds, and which all subjects share."""

import numpy as np

from meg_transformers.simulation.brain import Brain
from meg_transformers.simulation.ongoing import BACKGROUND_MOMENT, BLOCK_SECONDS

CYCLE = (3.0, 6.0, 4.0, 7.0, 5.0)  # Hz, in the order in which every subject visits them
_VISIT_SECONDS = (4.0, 8.0)


class SlowRhythms:
    """All background dipoles oscillate at one frequency, which steps through `CYCLE`.

    Each dipole has its own amplitude and phase, which drift over `BLOCK_SECONDS`. So no spatial filter removes the
    rhythm, but the seconds around a moment predict it.

    Attributes:
        edges: `(visits + 1,)` the times in seconds at which the frequency changes, from 0 to past the end.
        frequencies: `(visits,)` in Hz.
    """

    def __init__(self, brain: Brain, size: float, duration: float, entropy: list[int]) -> None:
        """Make a rhythm whose root mean square is `size` times that of the 1/f background."""
        self._sfreq, self._entropy = brain.info["sfreq"], entropy
        self._gain = size * BACKGROUND_MOMENT * brain.gain[:, brain.indices("background")]
        rng = np.random.default_rng([*entropy, 3])
        first = rng.integers(len(CYCLE))
        lengths = rng.uniform(*_VISIT_SECONDS, int(duration / _VISIT_SECONDS[0]) + 1)
        self.edges = np.r_[0, np.cumsum(lengths)]
        self.frequencies = np.take(CYCLE, first + np.arange(len(lengths)), mode="wrap")
        self._turns = np.r_[0, np.cumsum(lengths * self.frequencies)]

    def block(self, number: int) -> np.ndarray:
        """Return one block of `BLOCK_SECONDS` as (MEG and EEG channels, time), in SI units."""
        size = round(BLOCK_SECONDS * self._sfreq)
        progress = np.arange(size) / size
        carrier = np.exp(2j * np.pi * np.interp((number + progress) * size / self._sfreq, self.edges, self._turns))
        # The squares of the two fades sum to one, so the power is steady.
        fades = np.array([np.cos(np.pi / 2 * progress), np.sin(np.pi / 2 * progress)])
        return (np.column_stack([self._field(number), self._field(number + 1)]) @ (fades * carrier)).real

    def _field(self, number: int) -> np.ndarray:
        """Return each channel's amplitude and phase at the start of a block, as a complex number."""
        draws = np.random.default_rng([*self._entropy, 4, number]).standard_normal((self._gain.shape[1], 2))
        return self._gain @ draws @ np.array([1, 1j])
