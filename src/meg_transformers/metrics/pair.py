"""A real and a generated recording on one footing, with the stretches that give ceilings and floors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from meg_transformers.metrics.spectra import Band
from meg_transformers.recordings.sensors import Sensors


@dataclass(frozen=True, eq=False)
class Stretch:
    """Samples with their events.

    Attributes:
        data: `(channels, time)`, in units of the real channels' standard deviations.
        onsets: `(events,)` in samples.
        labels: `(events,)` the conditions.
        seams: The samples at which separate pieces were joined.
    """

    data: np.ndarray
    onsets: np.ndarray
    labels: np.ndarray
    seams: np.ndarray

    def __len__(self) -> int:
        return self.data.shape[1]

    def cut(self, start: int, stop: int) -> "Stretch":
        """Return the samples from `start` to `stop`, without copying them."""
        kept = (self.onsets >= start) & (self.onsets < stop)
        seams = self.seams[(self.seams > start) & (self.seams < stop)]
        return Stretch(self.data[:, start:stop], self.onsets[kept] - start, self.labels[kept], seams - start)

    def blocks(self, shortest: int) -> list[np.ndarray]:
        """Divide the samples into up to ten equal blocks of at least `shortest` samples, for resampling."""
        return np.array_split(self.data, int(np.clip(len(self) // shortest, 1, 10)), axis=1)

    def room(self) -> tuple[np.ndarray, np.ndarray]:
        """Return how many unbroken samples lie before each onset, and from it on."""
        edges = np.r_[0, self.seams, len(self)]
        piece = np.searchsorted(edges, self.onsets, side="right")
        return self.onsets - edges[piece - 1], edges[piece] - self.onsets

    def with_trials(self, before: int, after: int, conditions: list[str] | None = None) -> "Stretch":
        """Keep the events of these conditions that have room for a trial."""
        behind, ahead = self.room()
        kept = (behind >= before) & (ahead >= after)
        if conditions is not None:
            kept &= np.isin(self.labels, conditions)
        return replace(self, onsets=self.onsets[kept], labels=self.labels[kept])

    def trials(self, channels: np.ndarray | list[int], length: int) -> np.ndarray:
        """Return `(trials, channels, length)` from each onset on."""
        return self.data[np.array(channels)[:, None], self.onsets[:, None, None] + np.arange(length)]

    def response(self, length: int, power: int = 1) -> np.ndarray:
        """Return the mean over trials of the samples to a power, `(channels, length)`."""
        total = np.zeros((len(self.data), length))
        for onset in self.onsets:
            total += self.data[:, onset : onset + length] ** power
        return total / max(1, len(self.onsets))


@dataclass(frozen=True, eq=False)
class Pair:
    """Two recordings with the same channels, rate, band and scale.

    Attributes:
        real: The real data.
        generated: The generated data.
        sensors: The channels of both.
        scale: `(channels,)` the real standard deviations in SI units, by which both were divided.
        sfreq: The rate in Hz.
        band: The frequencies that are compared.
        notes: What was done to align the two.
        seed: For surrogates and models.
    """

    real: Stretch
    generated: Stretch
    sensors: Sensors
    scale: np.ndarray
    sfreq: float
    band: Band
    notes: list[str]
    seed: int = 0

    @property
    def sides(self) -> dict[str, Stretch]:
        """Both recordings by name."""
        return {"real": self.real, "generated": self.generated}

    @cached_property
    def halves(self) -> tuple[Stretch, Stretch]:
        """Two separate stretches of the real data, as long as the generated data if there is enough."""
        middle = len(self.real) // 2
        length = min(middle, len(self.generated))
        return self.real.cut(0, length), self.real.cut(middle, middle + length)

    @property
    def seconds(self) -> float:
        """The length of the shortest stretch that a score rests on."""
        return len(self.halves[0]) / self.sfreq

    def surrogate(self, make: Callable[[np.ndarray, np.random.Generator], np.ndarray]) -> Stretch:
        """Return a surrogate of the second half, to be scored against the first."""
        second = self.halves[1]
        return replace(second, data=make(second.data, np.random.default_rng(self.seed)))

    def trial_length(self) -> int:
        """Return the samples in a trial: 1 s, or what most events have room for, as in short epochs."""
        rooms = [np.median(side.room()[1]) for side in self.sides.values() if len(side.onsets)]
        return int(min([round(self.sfreq), *rooms]))

    def shared_conditions(self, fewest: int) -> list[str]:
        """List the conditions with at least `fewest` whole trials on both sides, the most frequent first."""
        real, generated = (side.with_trials(0, self.trial_length()).labels for side in self.sides.values())
        counts = {str(name): min((real == name).sum(), (generated == name).sum()) for name in np.unique(real)}
        return [name for name in sorted(counts, key=lambda name: -counts[name]) if counts[name] >= fewest]
