"""Fill in the marked samples of one group of channels."""

from collections.abc import Sequence
from functools import cache, cached_property, lru_cache

import numpy as np
from scipy.linalg import toeplitz

from meg_transformers.cleaning.groups import Group
from meg_transformers.cleaning.spatial import SpatialModel
from meg_transformers.recordings.bad_data import as_stretches, good_spans, overlapping, segments
from meg_transformers.recordings.spans import as_spans, intersect

LONGEST_GAP = 0.25  # seconds. In a longer one, nothing is left of what the edges say.
_CONTEXT_SECONDS, _MOST_CONTEXT = 1.0, 400  # on either side of a gap; the second is in samples
_LEVEL_SECONDS, _EDGE_SECONDS, _EDGE_FADE = 4.0, 0.05, 0.3


class Filler:
    """Estimates bad channels and stretches from the other channels, and short gaps in all from their two sides.

    Args:
        group: The channels. Those that are not `good` are filled in throughout.
        stretches: What else to fill, as rows of `(channel, start, stop)`.
        gaps: Spans in which all channels are marked.

    Attributes:
        whole: Which channels are filled in throughout, `(channels,)`.
        gaps: Those of the gaps that are short, and have good data on both sides.
    """

    def __init__(self, group: Group, stretches: np.ndarray, gaps: np.ndarray) -> None:
        self.group, self.spans = group, group.recording.spans
        self._weights = lru_cache(1024)(lambda channel, good: self.model.weights(channel, np.frombuffer(good, bool)))
        self._offsets = cache(self._edge_offsets)
        self.whole = np.array(
            [not ok and self._predictor(i, group.good) is not None for i, ok in enumerate(group.good)]
        )
        parts = [(channel, *span) for channel, *row in stretches for span in intersect(np.array([row]), self.spans)]
        self.stretches = np.array([row for row in parts if group.good[row[0]]], np.int64).reshape(-1, 3)
        self.gaps = as_spans(gap for gap in gaps.tolist() if self._context(*gap) is not None)

    @cached_property
    def model(self) -> SpatialModel:
        """How the channels relate. It is fitted only if there is something to fill."""
        return SpatialModel(self.group)

    def _predictor(self, channel: int, good: np.ndarray) -> np.ndarray | None:
        return self._weights(channel, good.tobytes())

    def unfilled(self, channel: int, start: int, stop: int) -> np.ndarray:
        """Return the spans of usable time within `[start, stop)` in which too few others are good to fill a channel."""
        return as_stretches(
            (0, first + part.start, first + part.stop)
            for first, last in intersect(self.spans, as_spans([(start, stop)])).tolist()
            for part, good in segments(self.group.stretches, self.group.good, first, last)
            if self._predictor(channel, good) is None
        )[:, 1:]

    def changes(self, start: int, stop: int) -> bool:
        """Say whether anything is filled in within `[start, stop)`."""
        touched = len(overlapping(self.stretches, start, stop)) or len(intersect(self.gaps, np.array([[start, stop]])))
        return bool(self.whole.any() or touched)

    def fill(self, values: np.ndarray, start: int) -> None:
        """Fill in the group's samples `(channels, time)` from `start` on, in place."""
        self._fill_channels(values, start)
        stop = start + values.shape[1]
        for first, last in self.gaps[(self.gaps[:, 0] < stop) & (self.gaps[:, 1] > start)].tolist():
            low, high, rows = max(first, start), min(last, stop), self.group.good | self.whole
            values[rows, low - start : high - start] = self._bridge(first, last)[rows, low - first : high - first]

    def _estimate(self, values: np.ndarray, start: int, channel: int, centred: bool) -> np.ndarray:
        """Predict a channel from the good others of finite samples from `start` on; NaN where they cannot."""
        estimate, means = np.full(values.shape[1], np.nan), self.model.means * centred
        for part, good in segments(self.group.stretches, self.group.good, start, start + values.shape[1]):
            if (weights := self._predictor(channel, good)) is not None:
                estimate[part] = weights @ values[:, part] + (means[channel] - weights @ means)
        return estimate

    def _fill_channels(self, values: np.ndarray, start: int) -> None:
        measured, stop = np.nan_to_num(values, posinf=0, neginf=0), start + values.shape[1]
        for channel in np.flatnonzero(self.whole).tolist():
            estimate = self._estimate(measured, start, channel, centred=False)
            np.copyto(values[channel], estimate, where=np.isfinite(estimate))
        touched = self.stretches[(self.stretches[:, 1] < stop) & (self.stretches[:, 2] > start)]
        for channel, first, last in touched.tolist():
            times = np.arange(max(first, start), min(last, stop))
            part = slice(times[0] - start, times[-1] + 1 - start)
            estimate = self._estimate(measured[:, part], times[0], channel, centred=True)
            # Drift is each channel's own, so the estimate is joined to the measurement on both sides.
            (before, near_before), (after, near_after) = self._offsets(channel, first, last)
            share, fade = (times - first + 1) / (last - first + 1), _EDGE_FADE * self.group.sfreq
            estimate += (1 - share) * (before + near_before * np.exp((first - times) / fade))
            estimate += share * (after + near_after * np.exp((times - last) / fade))
            np.copyto(values[channel, part], estimate, where=np.isfinite(estimate))

    def _edge_offsets(self, channel: int, start: int, stop: int) -> Sequence[tuple[float, float]]:
        """Return, for both sides of a stretch, the estimate's mean error, and by how much it differs at the edge."""
        low, high = self.spans[np.searchsorted(self.spans[:, 0], start, "right") - 1]
        reach, edge = (max(1, round(seconds * self.group.sfreq)) for seconds in (_LEVEL_SECONDS, _EDGE_SECONDS))
        sides: list[tuple[float, float] | None] = []
        for first, last, order in ((max(low, start - reach), start, -1), (stop, min(high, stop + reach), 1)):
            errors = [np.zeros(0)]
            for span in good_spans(self.group.stretches, channel, as_spans([(first, last)])).tolist():
                values = self.group.read(*span)
                errors.append(values[channel] - self._estimate(values, span[0], channel, centred=True))
            joined = np.concatenate(errors)[::order]
            if len(joined := joined[np.isfinite(joined)]):
                sides.append((float(joined.mean()), float(joined[:edge].mean() - joined.mean())))
            else:
                sides.append(None)
        known = next(filter(None, sides), (0.0, 0.0))
        return [side or (known[0], 0.0) for side in sides]

    def _context(self, start: int, stop: int) -> tuple[int, int] | None:
        """Return the first and the last sample of the good data around a short gap, if it has enough on both sides."""
        before, after = self.spans[self.spans[:, 1] == start], self.spans[self.spans[:, 0] == stop]
        length, reach = self.group.recording.epoch_length, round(_CONTEXT_SECONDS * self.group.sfreq)
        if not (len(before) and len(after)) or stop - start > LONGEST_GAP * self.group.sfreq + 1:
            return None
        if length and (start - 1) // length != stop // length:
            return None
        first, last = max(before[0, 0], start - reach), min(after[0, 1], stop + reach)
        return (first, last) if min(start - first, last - stop) >= max(4, (stop - start) / 2) else None

    def _bridge(self, start: int, stop: int) -> np.ndarray:
        """Return the conditional mean of a gap `(channels, time)`, given the samples on both sides.

        All channels get one autocovariance, and so the same weights, which keeps their reference and their rank.
        """
        first, last = self._context(start, stop) or (start, stop)
        self._fill_channels(values := self.group.read(first, last), first)
        times = np.arange(first, last)
        known = (times < start) | (times >= stop)
        level = values[:, known].mean(1, keepdims=True)
        centred = (values - level) * known
        scaled = centred[self.group.good] / centred[self.group.good].std(1, keepdims=True).clip(np.finfo(float).tiny)
        spectrum = np.square(np.abs(np.fft.rfft(scaled * np.hanning(len(times) + 2)[1:-1] ** 0.5, 2 * len(times))))
        autocovariance = np.fft.irfft(spectrum.sum(0))[: len(times)]
        autocovariance[0] = autocovariance[0] * 1.0001 or 1
        used = known & (times >= start - _MOST_CONTEXT) & (times < stop + _MOST_CONTEXT)
        covariance = toeplitz(autocovariance[: (window := used | ~known).sum()])
        given = used[window]
        return level + centred[:, used] @ np.linalg.solve(
            covariance[np.ix_(given, given)], covariance[given][:, ~given]
        )
