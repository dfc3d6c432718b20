"""Find pops and bursts: times at which a channel departs from what the others predict of it."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.ndimage import median_filter

from meg_transformers.cleaning.bad_channels import FEWEST_CHANNELS
from meg_transformers.cleaning.groups import Group
from meg_transformers.cleaning.marks import Mark
from meg_transformers.cleaning.spatial import SpatialModel
from meg_transformers.progress import track
from meg_transformers.recordings.bad_data import overlapping
from meg_transformers.recordings.spans import spread_evenly

POP, BURST = "BAD_pop", "BAD_burst"
_BIN_SECONDS, _BLOCK_SECONDS, _BASELINE_BINS, _LEVEL_SECONDS = 0.1, 20, 101, 240
# Amplitudes of what the others leave of a channel, over its usual level and over the channel's usual spread.
_SUSPECT = 2.5, 0.5
_BRIEF = 7.0, 2.0  # for one bin
_LASTING = 3.5, 0.8  # on average, for `_LASTING_BINS` or more
_LASTING_BINS, _BRIDGED_BINS = 10, 4
_OWN_SHARE = 0.25  # of the channel's power at that time. A blink is large, but the others predict it.
_MOST_AT_ONCE = 0.25  # of the channels
_EVERYWHERE = 6.0, 1.5  # in the median channel


def find_transients(model: SpatialModel, group: Group) -> list[Mark]:
    """Return marks on single channels of a group, which are numbered within it, and on all where most are affected."""
    if model.core.sum() < FEWEST_CHANNELS:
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
                    marks.append(Mark(label, (channel,), *_padded(bins[run], edges)))
        bins = np.flatnonzero(everywhere)
        marks += [Mark(BURST, (), *_padded(bins[run], edges)) for run in _runs(bins)]
    return marks


def _runs(bins: np.ndarray) -> Iterator[slice]:
    """Yield the runs of rising bins, across short breaks."""
    edges = [0, *(np.flatnonzero(np.diff(bins) > 1 + _BRIDGED_BINS) + 1).tolist(), len(bins)]
    return (slice(first, last) for first, last in pairwise(edges) if last > first)


def _padded(bins: np.ndarray, edges: np.ndarray) -> tuple[int, int]:
    return int(edges[max(0, int(bins[0]) - 1)]), int(edges[min(len(edges) - 1, int(bins[-1]) + 2)])


def _least_power(limits: tuple[float, float], level: np.ndarray | float) -> np.ndarray:
    return np.maximum(limits[0] ** 2 * level, limits[1] ** 2)


def _is_fault(powers: np.ndarray, bins: np.ndarray, level: float) -> bool:
    length = max(bins[-1] - bins[0] + 1, _LASTING_BINS)
    lasting = len(bins) >= _LASTING_BINS / 2 and powers.sum() / length > _least_power(_LASTING, level)
    return bool(lasting or powers.max() > _least_power(_BRIEF, level))


class _Scanner:
    """Measures, bin by bin, what the other channels leave of each.

    Attributes:
        levels: The usual power of that, in units of each channel's variance.
    """

    def __init__(self, model: SpatialModel, group: Group) -> None:
        self.model, self.group, self.size = model, group, max(2, round(_BIN_SECONDS * group.sfreq))
        self.precision = model.precision()
        self.diagonal = np.where(model.core, self.precision.diagonal(), 1)
        places = [block for span in self.group.recording.spans.tolist() for block in self.blocks(*span)]
        wanted = round(_LEVEL_SECONDS * self.group.sfreq / np.mean(np.diff(places)))
        measured = [self._measure(*places[index]) for index in spread_evenly(len(places), wanted)]
        powers = np.hstack([np.where(bad[model.core].any(0), np.nan, power) for *_, power, bad in measured])
        powers = powers[:, ~np.isnan(powers[0])] if not np.isnan(powers).all() else np.ones((len(powers), 1))
        # A fault may fill half of the time, so the median is capped by a lower quantile.
        low, middle = np.quantile(powers, [0.15, 0.5], axis=1)
        self.levels = np.minimum(middle, 3 * low).clip(1e-12)

    def blocks(self, start: int, stop: int) -> list[tuple[int, int]]:
        """Cut a span into about equal blocks."""
        count = max(1, round((stop - start) / self.group.sfreq / _BLOCK_SECONDS))
        return list(pairwise(np.linspace(start, stop, count + 1).astype(int).tolist()))

    def _measure(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return the bins' edges, the samples without drift and their product with the precision, and by channel and
        bin the residual's power and whether it is known to be bad."""
        edges = np.linspace(0, stop - start, max(1, (stop - start) // self.size) + 1).astype(int)
        values, sizes = self.group.read(start, stop) / self.model.unit[:, None], np.diff(edges)
        means = np.add.reduceat(values, edges[:-1], axis=1) / sizes
        bad = np.zeros(means.shape, bool)
        for channel, first, last in overlapping(self.group.stretches, start, stop) - [0, start, start]:
            bad[channel] |= (edges[1:] > first) & (edges[:-1] < last)
        for row, lost in zip(means, bad, strict=True):
            if lost.any() and not lost.all():
                row[lost] = np.interp(np.flatnonzero(lost), np.flatnonzero(~lost), row[~lost])
            # A running median follows drift and lasting steps, but no pop.
            row[:] = median_filter(row, _BASELINE_BINS) if len(row) > _BASELINE_BINS else np.median(row)
        values = ((values - means.repeat(sizes, 1)) * ~bad.repeat(sizes, 1)).clip(-1e4, 1e4)
        scores = self.precision @ values
        power = np.add.reduceat(np.square(scores), edges[:-1], axis=1) / sizes / np.square(self.diagonal)[:, None]
        return edges, values, scores, power, bad

    def suspects(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the bins' first samples; rows of `(channel, bin, power, slow share)`; and where most are faulty."""
        edges, values, scores, power, bad = self._measure(start, stop)
        core, rows = self.model.core, []
        everywhere, limit = np.zeros(power.shape[1], bool), _least_power(_SUSPECT, self.levels)
        for index in np.flatnonzero((power > limit[:, None]).any(0) & (bad[core].mean(0) < _MOST_AT_ONCE)).tolist():
            part = slice(*edges[index : index + 2])
            found, everywhere[index] = self._culprits(values[:, part], scores[:, part], bad[:, index] & core)
            rows += [(channel, index, *measures) for channel, *measures in found]
        return start + edges[:-1], np.reshape(rows, (-1, 4)), everywhere

    def _culprits(self, values: np.ndarray, scores: np.ndarray, bad: np.ndarray) -> tuple[list[tuple], bool]:
        """Take the worst channel out, again and again, since its fault also shows in its neighbours' residuals."""
        left, diagonal, own = self.model.core.copy(), self.diagonal.copy(), np.square(values).mean(1)
        known, taken, found = np.flatnonzero(bad).tolist(), np.zeros((0, len(left))), []
        while True:
            power = np.square(scores).mean(1) / np.square(diagonal)
            # A channel that has lost a neighbour is harder to predict, and so are all during a movement.
            levels = self.levels * self.diagonal / diagonal
            common = max(1.0, float(np.median((power / levels)[left])))
            suspect = left & (power > _least_power(_SUSPECT, common * levels)) & (power > _OWN_SHARE * own)
            if not known and (not suspect.any() or len(taken) >= _MOST_AT_ONCE * self.model.core.sum()):
                return found, bool(common > _EVERYWHERE[0] ** 2 and np.median(power[left]) > _EVERYWHERE[1] ** 2)
            if known:
                channel = known.pop()
            else:
                channel = int(np.where(suspect, power * diagonal, 0).argmax())
                found.append(
                    (channel, power[channel] / common, scores[channel].mean() ** 2 / np.square(scores[channel]).mean())
                )
            column = (self.precision[channel] - taken[:, channel] @ taken) / np.sqrt(diagonal[channel])
            scores = scores - np.outer(column / np.sqrt(diagonal[channel]), scores[channel])
            taken, left[channel] = np.vstack([taken, column]), False
            diagonal = np.where(left, diagonal - np.square(column), 1)
