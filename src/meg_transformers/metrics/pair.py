"""A real and a generated recording on one footing, with the stretches that give ceilings and floors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import TypeVar

import numpy as np

from meg_transformers.metrics.connectivity import covariance
from meg_transformers.metrics.samples import Samples
from meg_transformers.metrics.spectra import Band
from meg_transformers.metrics.surrogates import Surrogate
from meg_transformers.recordings import spans
from meg_transformers.recordings.sensors import Sensors

Side = TypeVar("Side")
_COMPONENTS = 64


@dataclass(frozen=True, eq=False)
class Stretch:
    """Samples with their events.

    Attributes:
        data: `(channels, time)`, in units of the real channels' standard deviations.
        onsets: `(events,)` in samples.
        labels: `(events,)` the conditions.
        seams: The samples at which separate pieces were joined.
    """

    data: Samples
    onsets: np.ndarray
    labels: np.ndarray
    seams: np.ndarray

    def __len__(self) -> int:
        return self.data.shape[1]

    def cut(self, start: int, stop: int) -> "Stretch":
        """Return the samples from `start` to `stop`, without copying them."""
        kept = (self.onsets >= start) & (self.onsets < stop)
        seams = self.seams[(self.seams > start) & (self.seams < stop)]
        data = self.data[:, start:stop] if isinstance(self.data, np.ndarray) else self.data.between(start, stop)
        return Stretch(data, self.onsets[kept] - start, self.labels[kept], seams - start)

    def with_events(self, kept: np.ndarray) -> "Stretch":
        """Keep the events that an index array or a boolean mask selects, and all samples."""
        return replace(self, onsets=self.onsets[kept], labels=self.labels[kept])

    def blocks(self, shortest: int) -> Iterator[np.ndarray]:
        """Divide the samples into up to ten equal blocks of at least `shortest` samples, for resampling."""
        count = int(np.clip(len(self) // shortest, 1, 10))
        edges = (index * (len(self) // count) + min(index, len(self) % count) for index in range(count + 1))
        return (self.data[:, start:stop] for start, stop in pairwise(edges))

    def windows(self, length: int) -> np.ndarray:
        """Return the first samples of as many separate windows as fit, with none across a seam."""
        pieces = spans.as_spans(pairwise([0, *self.seams, len(self)]))
        return np.array([first for first, _ in spans.windows(pieces, length)], int)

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
        return self.with_events(kept)

    def trials(self, channels: np.ndarray | list[int], length: int, before: int = 0) -> np.ndarray:
        """Return `(trials, channels, before + length)` around each onset."""
        rows = np.array(channels)
        return np.array([self.data[rows, onset - before : onset + length] for onset in self.onsets])

    def response(self, length: int, power: int = 1, before: int = 0) -> np.ndarray:
        """Return the mean over trials of the samples to a power, `(channels, before + length)`."""
        total = np.zeros((len(self.data), before + length))
        for onset in self.onsets:
            total += self.data[:, onset - before : onset + length] ** power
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
        reference: What figures call the real side: `"real"` or `"simulated"`.
        dead: Channels that are left out because the generator made them flat or not finite.
    """

    real: Stretch
    generated: Stretch
    sensors: Sensors
    scale: np.ndarray
    sfreq: float
    band: Band
    notes: list[str]
    seed: int = 0
    reference: str = "real"
    dead: tuple[str, ...] = ()

    def named(self, real: Side, generated: Side) -> dict[str, Side]:
        """Put something of each side under the name that figures give that side."""
        return {self.reference: real, "generated": generated}

    @property
    def sides(self) -> dict[str, Stretch]:
        """Both recordings by name."""
        return self.named(self.real, self.generated)

    @cached_property
    def whitener(self) -> np.ndarray:
        """`(components, channels)` onto the real data's leading principal components, of which strong ones shrink."""
        matrix = np.mean([covariance(block) for block in self.real.blocks(round(60 * self.sfreq))], axis=0)
        variances, vectors = np.linalg.eigh(matrix)
        return (vectors / np.sqrt(variances + 1)).T[::-1][:_COMPONENTS].astype(np.float32)

    @cached_property
    def halves(self) -> tuple[Stretch, Stretch]:
        """Two separate stretches of the real data, as long as the generated data if there is enough."""
        middle = len(self.real) // 2
        length = min(middle, len(self.generated))
        return self.real.cut(0, length), self.real.cut(middle, middle + length)

    @cached_property
    def trial_halves(self) -> tuple[Stretch, Stretch]:
        """The `halves`; or, if one lacks a condition as in sorted epochs, each condition's earlier and later trials."""
        earlier, later = np.zeros((2, len(self.real.onsets)), bool)
        lacking = False
        for name in np.unique(self.real.labels):
            class_rows = np.flatnonzero(self.real.labels == name)
            count = min(len(class_rows) // 2, (self.generated.labels == name).sum())
            earlier[class_rows[:count]] = later[class_rows[len(class_rows) // 2 :][:count]] = True
            lacking |= count >= 4 and any(name not in half.labels for half in self.halves)
        return (self.real.with_events(earlier), self.real.with_events(later)) if lacking else self.halves

    @property
    def seconds(self) -> float:
        """The length of the shortest stretch that a score rests on."""
        return len(self.halves[0]) / self.sfreq

    def surrogate(self, make: Surrogate) -> Stretch:
        """Return a surrogate of the second half, to be scored against the first."""
        second = self.halves[1]
        return replace(second, data=make(second.data, np.random.default_rng(self.seed)))

    def piece_length(self) -> int:
        """Return the usual samples between two seams, on the side that has fewer: an epoch, or a whole recording."""
        return int(min(np.median(np.diff([0, *side.seams, len(side)])) for side in self.sides.values()))

    def trial_length(self) -> int:
        """Return the samples in a trial: 1 s, or what most events have room for, as in short epochs."""
        rooms = [np.median(side.room()[1]) for side in self.sides.values() if len(side.onsets)]
        return int(min([round(self.sfreq), *rooms]))

    def baseline_length(self) -> int:
        """Return the samples before an onset that belong to a trial: 0.25 s, or what most events have room for."""
        rooms = [np.median(side.room()[0]) for side in self.sides.values() if len(side.onsets)]
        return int(min([round(0.25 * self.sfreq), *rooms]))

    def shared_conditions(self, fewest: int) -> list[str]:
        """List the conditions with at least `fewest` whole trials on both sides, the most frequent first."""
        real, generated = (side.with_trials(0, self.trial_length()).labels for side in self.sides.values())
        counts = {str(name): min((real == name).sum(), (generated == name).sum()) for name in np.unique(real)}
        return [name for name in sorted(counts, key=lambda name: -counts[name]) if counts[name] >= fewest]
