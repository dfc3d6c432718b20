"""Find pops and bursts: times at which a channel departs from what the others predict of it."""

from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from meg_transformers.cleaning.bad_channels import FEWEST_CHANNELS
from meg_transformers.cleaning.groups import Group, bin_edges, bin_means
from meg_transformers.cleaning.marks import Mark
from meg_transformers.cleaning.spatial import SpatialModel
from meg_transformers.progress import track
from meg_transformers.recordings.bad_data import overlapping
from meg_transformers.recordings.spans import spread_evenly

POP, BURST = "BAD_pop", "BAD_burst"
_BLOCK_SECONDS, _BASELINE_BINS, _LEVEL_SECONDS = 20, 101, 240
# Amplitudes of what the others leave of a channel, over its usual level and over the channel's usual spread.
_SUSPECT = 2.5, 0.5
_BRIEF = (7.0, 2.0), (4.5, 3.0)  # either, for one bin
_LASTING = (3.5, 0.8), (2.8, 1.4)  # either, on average, for `_LASTING_BINS` or more
_LASTING_BINS, _BRIDGED_BINS, _TAIL_BINS = 10, 4, 3
_OWN_SHARE = 0.25  # of the channel's power at that time. A blink is large, but the others predict it.
_MOST_AT_ONCE = 0.25  # of the channels
_EVERYWHERE = 6.0, 1.5  # in the median channel


def find_transients(model: SpatialModel, group: Group) -> list[Mark]:
    """Return marks on single channels of a group, which are numbered within it, and on all where most are affected."""
    if model.learnt.sum() < FEWEST_CHANNELS:
        return []
    scanner, marks = _Scanner(model, group), []
    for span in group.recording.spans.tolist():
        parts = [scanner.suspects(*block) for block in track(scanner.blocks(*span), "Finding faults")]
        edges = np.append(np.concatenate([starts for starts, _, _ in parts]), span[1])
        offsets = np.cumsum([0, *(len(starts) for starts, _, _ in parts)])
        rows = np.vstack([found + np.array([0, at, 0, 0]) for (_, found, _), at in zip(parts, offsets, strict=False)])
        everywhere = np.concatenate([each for _, _, each in parts])
        for channel in np.unique(rows[:, 0]).astype(int).tolist():
            bins, powers, slow = rows[rows[:, 0] == channel, 1:].T
            for run in _runs(bins):
                if _is_fault(powers[run], bins[run], scanner.levels[channel]):
                    label = POP if np.average(slow[run], weights=powers[run]) > 0.5 else BURST
                    marks.append(Mark(label, (channel,), *_padded(bins[run], edges, _TAIL_BINS if label == POP else 1)))
        bins = np.flatnonzero(everywhere)
        marks += [Mark(BURST, (), *_padded(bins[run], edges, 1)) for run in _runs(bins)]
    return marks


def _runs(bins: np.ndarray) -> Iterator[slice]:
    """Yield the runs of rising bins, across short breaks."""
    edges = [0, *(np.flatnonzero(np.diff(bins) > 1 + _BRIDGED_BINS) + 1).tolist(), len(bins)]
    return (slice(first, last) for first, last in pairwise(edges) if last > first)


def _padded(bins: np.ndarray, edges: np.ndarray, after: int) -> tuple[int, int]:
    return int(edges[max(0, int(bins[0]) - 1)]), int(edges[min(len(edges) - 1, int(bins[-1]) + 1 + after)])


def _least_power(limits: tuple[float, float], level: np.ndarray | float) -> np.ndarray:
    return np.maximum(limits[0] ** 2 * level, limits[1] ** 2)


def _is_fault(powers: np.ndarray, bins: np.ndarray, level: float) -> bool:
    brief, lasting = (min(_least_power(limits, level) for limits in either) for either in (_BRIEF, _LASTING))
    length = max(bins[-1] - bins[0] + 1, _LASTING_BINS)
    return bool(powers.max() > brief or (len(bins) >= _LASTING_BINS / 2 and powers.sum() / length > lasting))


class _Bins(NamedTuple):
    """A block's bins: their `edges`, its `values` without drift, and which channels are `good` in each."""

    edges: np.ndarray
    values: np.ndarray
    good: np.ndarray


class _Scanner:
    """Measures, bin by bin, what the other channels leave of each.

    Attributes:
        levels: The usual power of that, in units of each channel's variance.
    """

    def __init__(self, model: SpatialModel, group: Group) -> None:
        self.model, self.group = model, group
        self.diagonal = np.where(model.learnt, model.precision(model.learnt).diagonal(), 1)
        places = [block for span in group.recording.spans.tolist() for block in self.blocks(*span)]
        wanted = round(_LEVEL_SECONDS * group.sfreq / np.mean(np.diff(places)))
        powers = np.hstack(
            [self._powers(self._bins(*places[i], model.group)) for i in spread_evenly(len(places), wanted)]
        )
        powers[np.isnan(powers).all(1)] = 1
        # A fault may fill half of the time, so the median is capped by a lower quantile.
        low, middle = np.nanquantile(powers, [0.15, 0.5], axis=1)
        self.levels = np.minimum(middle, 3 * low).clip(1e-12)

    def blocks(self, start: int, stop: int) -> list[tuple[int, int]]:
        """Cut a span into about equal blocks."""
        count = max(1, round((stop - start) / self.group.sfreq / _BLOCK_SECONDS))
        return list(pairwise(np.linspace(start, stop, count + 1).astype(int).tolist()))

    def _bins(self, start: int, stop: int, group: Group) -> _Bins:
        edges, values = bin_edges(stop - start, self.group.sfreq), self.group.read(start, stop)
        means, good = bin_means(values, edges), self.model.learnt[:, None].repeat(len(edges) - 1, 1)
        for channel, first, last in overlapping(group.stretches, start, stop) - [0, start, start]:
            good[channel] &= (edges[1:] <= first) | (edges[:-1] >= last)
        for row, kept in () if self.model.fast else zip(means, good, strict=True):
            if kept.any() and not kept.all():
                row[~kept] = np.interp(np.flatnonzero(~kept), np.flatnonzero(kept), row[kept])
            # A running median follows drift and lasting steps, but no pop.
            row[:] = median_filter(row, _BASELINE_BINS) if len(row) > _BASELINE_BINS else np.median(row)
        values -= means.repeat(np.diff(edges), 1)
        values /= self.model.unit[:, None]
        return _Bins(edges, values.clip(-1e4, 1e4, values), good)

    def _powers(self, bins: _Bins) -> np.ndarray:
        """Return the residuals' power `(channels, bins)`, or NaN where a channel is known to be bad."""
        powers = np.full(bins.good.shape, np.nan)
        changes = np.flatnonzero(np.diff(bins.good).any(0)) + 1
        for first, last in pairwise([0, *changes.tolist(), len(bins.edges) - 1]):
            if (good := bins.good[:, first]).sum() >= max(FEWEST_CHANNELS, self.model.learnt.sum() / 2):
                precision, edges = self.model.precision(good)[good], bins.edges[first : last + 1]
                residuals = precision / precision[:, good].diagonal()[:, None] @ bins.values[:, edges[0] : edges[-1]]
                powers[good, first:last] = bin_means(np.square(residuals, residuals), edges - edges[0])
        return powers

    def suspects(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the bins' first samples; rows of `(channel, bin, power, slow share)`; and where most are faulty."""
        bins, rows = self._bins(start, stop, self.group), []
        everywhere, limits = np.zeros(bins.good.shape[1], bool), _least_power(_SUSPECT, self.levels)
        precision = cache(lambda good: self.model.precision(np.frombuffer(good, bool)))
        for index in np.flatnonzero((self._powers(bins) > limits[:, None]).any(0)).tolist():
            values, good = bins.values[:, slice(*bins.edges[index : index + 2])], bins.good[:, index].copy()
            found, everywhere[index] = self._culprits(values, precision(good.tobytes()), good)
            rows += [(channel, index, power, slow) for channel, power, slow in found]
        return start + bins.edges[:-1], np.reshape(rows, (-1, 4)), everywhere

    def _culprits(
        self, values: np.ndarray, precision: np.ndarray, good: np.ndarray
    ) -> tuple[list[tuple[int, float, float]], bool]:
        """Take the worst channel out, again and again, since its fault also shows in its neighbours' residuals."""
        scores, own, most = precision @ values, np.square(values).mean(1), _MOST_AT_ONCE * good.sum()
        diagonal, taken = np.where(good, precision.diagonal(), 1), np.zeros((0, len(good)))
        found: list[tuple[int, float, float]] = []
        while True:
            power = np.square(scores).mean(1) / np.square(diagonal)
            # A channel that has lost a neighbour is harder to predict, and so are all during a movement.
            levels = self.levels * self.diagonal / diagonal
            common = max(1.0, float(np.median((power / levels)[good])))
            suspect = good & (power > _least_power(_SUSPECT, common * levels)) & (power > _OWN_SHARE * own)
            if not suspect.any() or len(found) >= most:
                everywhere = common > _EVERYWHERE[0] ** 2 and np.median(power[good]) > _EVERYWHERE[1] ** 2
                # Only now is `common` free of what the faults leak into the others.
                return [(channel, size / common, slow) for channel, size, slow in found], bool(everywhere)
            channel = int(np.where(suspect, power * diagonal, 0).argmax())
            found.append((channel, power[channel], (scores[channel].mean() / diagonal[channel]) ** 2 / power[channel]))
            column = (precision[channel] - taken[:, channel] @ taken) / np.sqrt(diagonal[channel])
            scores = scores - np.outer(column / np.sqrt(diagonal[channel]), scores[channel])
            taken, good[channel] = np.vstack([taken, column]), False
            diagonal = np.where(good, diagonal - np.square(column), 1)
