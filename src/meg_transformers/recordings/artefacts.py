"""Blinks and heartbeats as events that each add a template: find them, take them out, and draw new ones."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import find_peaks

from meg_transformers.recordings.events import Events
from meg_transformers.recordings.marks import ARTEFACT
from meg_transformers.recordings.spans import as_spans, blocks, intersect

if TYPE_CHECKING:
    from meg_transformers.recordings.signal import Signal


@dataclass(frozen=True)
class Shape:
    """The time scales of one kind of artefact, in seconds.

    Attributes:
        band: The widths of the two Gaussians whose difference filters the signal before peaks are sought.
        before: How far the template reaches before its peak, and `after` how far after it.
        refractory: The least time between two.
        duration: That of its annotation, which is centred on the peak.
    """

    band: tuple[float, float]
    before: float
    after: float
    refractory: float
    duration: float

    def filtered(self, values: np.ndarray, sfreq: float) -> np.ndarray:
        """Filter the last axis."""
        fine, coarse = (gaussian_filter1d(values, width * sfreq, truncate=3) for width in self.band)
        return fine - coarse

    def peaks(self, source: np.ndarray, sfreq: float, threshold: float) -> np.ndarray:
        """Return the samples of a filtered source's peaks."""
        return find_peaks(source, threshold, distance=max(1, round(self.refractory * sfreq)))[0]


SHAPES = {"blink": Shape((0.02, 0.3), 0.6, 0.8, 0.25, 0.4), "heartbeat": Shape((0.008, 0.04), 0.25, 0.45, 0.35, 0.1)}


@dataclass(frozen=True, eq=False)
class Artefact:
    """One subject's blinks or heartbeats. It holds averages and quantiles, and no single event.

    Attributes:
        kind: A key of `SHAPES`.
        sfreq: The rate in Hz.
        unmixing: From channels in SI units to a source whose filtered peaks are the heights, `(channels,)`.
        threshold: The least height.
        patterns: With `courses` `(rank, lags)`, the template of height 1 in SI units: `(channels, rank)`.
        heights: Evenly spaced quantiles. Likewise `intervals`, in seconds.
    """

    kind: str
    sfreq: float
    unmixing: np.ndarray
    threshold: float
    patterns: np.ndarray
    courses: np.ndarray
    heights: np.ndarray
    intervals: np.ndarray

    def find(self, signal: "Signal", start: int, stop: int) -> "Occurrences":
        """Return those whose peaks lie in samples `[start, stop)` of a signal's spans."""
        shape, peaks, heights = SHAPES[self.kind], [np.zeros(0, int)], [np.zeros(0)]
        margin = round((3 * shape.band[1] + shape.refractory) * self.sfreq)
        for span in intersect(signal.spans, as_spans([(start - margin, stop + margin)])):
            source = np.concatenate([self.unmixing @ signal.read(*block) for block in blocks(span[None], 10_000)])
            found = shape.peaks(source := shape.filtered(source, self.sfreq), self.sfreq, self.threshold)
            found = found[(found >= start - span[0]) & (found < stop - span[0])]
            peaks.append(found + span[0])
            heights.append(source[found])
        return Occurrences(self, np.concatenate(peaks), np.concatenate(heights))

    def around(self, signal: "Signal", start: int, stop: int) -> "Occurrences":
        """Return those that add anything to samples `[start, stop)`."""
        return self.find(signal, start - self.courses.shape[1], stop + self.courses.shape[1])

    def draw(self, length: int, random: np.random.Generator) -> "Occurrences":
        """Draw new ones for so many samples, with intervals and heights like those that were seen."""

        def like(quantiles: np.ndarray, count: int) -> np.ndarray:
            return np.interp(random.random(count), np.linspace(0, 1, len(quantiles)), quantiles)

        intervals = like(self.intervals, 2 + int(length / self.sfreq / self.intervals[0]))
        peaks = np.rint((np.cumsum(intervals) - random.random() * intervals[0]) * self.sfreq).astype(int)
        return Occurrences(self, peaks := peaks[peaks < length], like(self.heights, len(peaks)))


@dataclass(frozen=True, eq=False)
class Occurrences:
    """The samples at which an artefact peaks, in order, and its height at each."""

    artefact: Artefact
    peaks: np.ndarray
    heights: np.ndarray

    def values(self, start: int, stop: int) -> np.ndarray:
        """Return what they add to samples `[start, stop)`, `(channels, time)` in SI units."""
        artefact, lags = self.artefact, self.artefact.courses.shape[1]
        firsts = self.peaks - round(SHAPES[artefact.kind].before * artefact.sfreq) - start + lags
        sources = np.zeros((len(artefact.courses), stop - start + 2 * lags), np.float32)
        for index in range(*np.searchsorted(firsts, [0, stop - start + lags])):
            sources[:, firsts[index] : firsts[index] + lags] += self.heights[index] * artefact.courses
        return artefact.patterns @ sources[:, lags:-lags]

    def notes(self, length: int) -> Iterator[tuple[float, float, str]]:
        """Yield each one's onset, duration and label, within a recording of so many samples."""
        kind, sfreq = self.artefact.kind, self.artefact.sfreq
        half = SHAPES[kind].duration / 2
        for seconds in (self.peaks / sfreq).tolist():
            yield (onset := max(0, seconds - half)), min(seconds + half, length / sfreq) - onset, f"{ARTEFACT}/{kind}"


def with_notes(events: Events, occurrences: Sequence[Occurrences], length: int) -> Events:
    """Return the events of a recording of so many samples, and an annotation for each blink and heartbeat."""
    notes = [note for each in occurrences for note in each.notes(length)]
    rows = [*zip(events.onsets, events.durations, events.labels, strict=True), *notes]
    return Events.create(*zip(*rows, strict=True)) if notes else events
