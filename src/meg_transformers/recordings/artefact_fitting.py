"""Learn a subject's blinks and heartbeats from the signal itself, as its most sharply peaked components."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.signal.windows import tukey
from scipy.stats import iqr

from meg_transformers.recordings.artefacts import SHAPES, Artefact, Shape
from meg_transformers.recordings.sensors import Sensors, directions, sphere_centre
from meg_transformers.recordings.signal import NORMAL_IQR, Signal
from meg_transformers.recordings.spans import blocks, spread_evenly

_PIECE_SECONDS, _SHORTEST_SECONDS, _MOST_PIECES = 60, 4, 10
_FEWEST = 8  # events. The mean of fewer could give one of them back.
_COMPONENTS, _STARTS, _STEPS = 30, 16, 20
_THRESHOLDS = {"blink": 4.0, "heartbeat": 3.0}  # in robust standard deviations of the source
_RANK, _QUANTILES = 3, 41
_PULSE = (0.35, 1.6)  # seconds between heartbeats
_FRONTAL = 0.45  # the forward part of the unit vector to a pattern's centre
_LOCKED_SECONDS, _MOST_LOCKED = 0.08, 0.6


class _Piece(NamedTuple):
    """Unbroken samples `(channels, time)` in units of each channel's spread, and the onsets of stimuli in them."""

    values: np.ndarray
    onsets: np.ndarray


class _Candidate(NamedTuple):
    """A spatial filter, its threshold, and each piece's peaks and their heights."""

    unmixing: np.ndarray
    threshold: float
    peaks: list[np.ndarray]
    heights: list[np.ndarray]


def learn_artefacts(signals: Sequence[Signal]) -> list[Artefact]:
    """Return those of the blinks and heartbeats that stand out in the spans of signals with the same channels."""
    sensors, sfreq = signals[0].sensors, signals[0].sfreq
    places = [
        (signal, start, stop)
        for signal in signals
        for start, stop in blocks(signal.spans, round(_PIECE_SECONDS * sfreq))
        if stop - start >= _SHORTEST_SECONDS * sfreq
    ]
    if not places or not (sensors.is_meg | sensors.is_eeg).any():
        return []
    pieces = [
        _Piece(signal.read(start, stop), signal.events.between(start / sfreq, stop / sfreq).onsets * sfreq)
        for signal, start, stop in (places[index] for index in spread_evenly(len(places), _MOST_PIECES))
    ]
    spread = np.median([iqr(piece.values[:, ::5], axis=1) for piece in pieces], axis=0).astype(np.float32)
    spread[spread == 0] = spread.max() or 1
    for piece in pieces:
        np.divide(piece.values - piece.values.mean(1, keepdims=True), spread[:, None], piece.values)
    learnt = [_learn(kind, pieces, sensors, spread, sfreq) for kind in SHAPES]
    return [each for each in learnt if each is not None]


def _learn(kind: str, pieces: list[_Piece], sensors: Sensors, spread: np.ndarray, sfreq: float) -> Artefact | None:
    shape = SHAPES[kind]
    filtered = [shape.filtered(piece.values, sfreq) for piece in pieces]
    seconds, ranked = sum(each.shape[1] for each in filtered) / sfreq, []
    for unmixing in _peaked_directions(filtered):
        sources = [unmixing @ each for each in filtered]
        threshold = _THRESHOLDS[kind] * iqr(np.concatenate(sources)) / NORMAL_IQR
        peaks = [shape.peaks(source, sfreq, threshold) for source in sources]
        heights = [source[at] for source, at in zip(sources, peaks, strict=True)]
        if sum(map(len, peaks)) < _FEWEST or _follows_stimuli(peaks, pieces, sfreq):
            continue
        pattern = sum(each[:, at] @ height for each, at, height in zip(filtered, peaks, heights, strict=True))
        if kind == "blink":
            merit = _frontal_size(pattern * spread, sensors) * np.median(np.concatenate(heights)) / threshold
        else:
            merit = _pulse_share(np.concatenate([np.diff(at) for at in peaks]) / sfreq, seconds)
        ranked += [(merit, _Candidate(unmixing, threshold, peaks, heights))] * bool(merit)
    if not ranked:
        return None
    best = max(ranked, key=lambda pair: pair[0])[1]
    seen, intervals = np.concatenate(best.heights), np.concatenate([np.diff(at) for at in best.peaks]) / sfreq
    if kind == "heartbeat":
        intervals = intervals[_in_rhythm(intervals)]
    elif len(intervals):
        intervals *= seconds / len(seen) / intervals.mean()  # the pieces cut the longest ones
    else:
        return None
    left, sizes, courses = np.linalg.svd(_template(shape, best, pieces, sfreq), full_matrices=False)
    # The middles of equal shares, so that the one largest event is no quantile.
    shares = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    arrays = {
        "unmixing": best.unmixing / spread,
        "patterns": (left * sizes)[:, :_RANK] * spread[:, None],
        "courses": courses[:_RANK],
        "heights": np.quantile(seen, shares),
        "intervals": np.quantile(intervals, shares),
    }
    stored = {name: np.ascontiguousarray(values, np.float32) for name, values in arrays.items()}
    return Artefact(kind=kind, sfreq=sfreq, threshold=float(best.threshold), **stored)


def _peaked_directions(filtered: list[np.ndarray]) -> np.ndarray:
    """Return spatial filters `(n, channels)` whose output is most skewed, by one-unit FastICA from several samples.

    References:
        Hyvärinen (1999). Fast and robust fixed-point algorithms for independent component analysis.
    """
    covariance = sum(each @ each.T for each in filtered) / sum(each.shape[1] for each in filtered)
    variances, axes = (each[..., -_COMPONENTS:] for each in np.linalg.eigh(np.asarray(covariance, float)))
    kept = variances > 1e-5 * variances[-1]
    whitener = (axes[:, kept] / np.sqrt(variances[kept])).T.astype(np.float32)
    white = np.hstack([whitener @ each for each in filtered])
    unusual = np.argsort(np.square(white).sum(0))[-max(_STARTS, white.shape[1] // 30) :]
    # An artefact is also likely to lie along a leading principal component.
    leading = np.eye(len(white), dtype=np.float32)[-4:]
    units = np.vstack([white[:, unusual[spread_evenly(len(unusual), _STARTS)]].T, leading, -leading])
    for _ in range(_STEPS if kept.any() else 0):
        units /= np.linalg.norm(units, axis=1, keepdims=True).clip(1e-20)
        above = (units @ white).clip(0, 5)  # so that one huge movement does not win
        units = np.square(above) @ white.T / white.shape[1] - 2 * (above * (above < 5)).mean(1, keepdims=True) * units
        units *= np.sign(np.power(units @ white[:, ::2], 3).mean(1, keepdims=True))
    return units / np.linalg.norm(units, axis=1, keepdims=True).clip(1e-20) @ whitener


def _follows_stimuli(peaks: list[np.ndarray], pieces: list[_Piece], sfreq: float) -> bool:
    """Say whether most peaks come at one latency after a stimulus, and so are its response."""
    latencies = []
    for at, piece in zip(peaks, pieces, strict=True):
        previous = np.searchsorted(piece.onsets, at, "right") - 1
        latencies.append(at[previous >= 0] - piece.onsets[previous[previous >= 0]])
    ordered = np.sort(np.concatenate(latencies)) / sfreq
    together = np.searchsorted(ordered, ordered + _LOCKED_SECONDS) - np.arange(len(ordered))
    gaps = np.concatenate([np.diff(piece.onsets) for piece in pieces]) / sfreq
    dense = len(gaps) and np.median(gaps) < 2 * _LOCKED_SECONDS  # so that anything follows some stimulus
    return not dense and bool(together.max(initial=0) > _MOST_LOCKED * sum(map(len, peaks)))


def _frontal_size(pattern: np.ndarray, sensors: Sensors) -> float:
    """Return how far forward a pattern `(channels,)` lies, if it is that of both eyes; or else 0."""
    rows = next((x for x in sensors.by_type().values() if sensors.located[x].all() and len(x) > 1), None)
    if rows is None:
        return 0.0
    some, pattern = sensors.pick(rows), pattern[rows].astype(float)
    places = directions(some) if some.is_eeg.all() else some.positions - sphere_centre(some.positions)
    shares = np.square(pattern) / np.square(pattern).sum()
    right, forward, _ = shares @ (places / np.linalg.norm(places, axis=1, keepdims=True))
    # At the electrodes, a glance to the side has opposite signs on the two sides.
    one_sign = not some.is_eeg.all() or abs(shares @ np.sign(pattern)) > 0.4
    return float(forward) if forward > _FRONTAL and abs(right) < forward and one_sign and shares.max() < 0.8 else 0.0


def _in_rhythm(intervals: np.ndarray) -> np.ndarray:
    return np.abs(intervals / np.median(intervals) - 1) < 0.2


def _pulse_share(intervals: np.ndarray, seconds: float) -> float:
    """Return the share of the time that regular beats cover, if it is most of it; or else 0."""
    if not len(intervals) or not _PULSE[0] < np.median(intervals) < _PULSE[1]:
        return 0.0
    share = float(intervals[_in_rhythm(intervals)].sum() / seconds)
    return share if share > 0.6 else 0.0


def _template(shape: Shape, found: _Candidate, pieces: list[_Piece], sfreq: float) -> np.ndarray:
    """Regress the channels on the lags of the peaks' heights, which may overlap. Returns `(channels, lags)`."""
    lags = np.arange(-round(shape.before * sfreq), round(shape.after * sfreq) + 1)
    gram, cross = np.zeros((len(lags), len(lags))), np.zeros((len(lags), len(pieces[0].values)))
    for (values, _), peaks, heights in zip(pieces, found.peaks, found.heights, strict=True):
        event, lag = np.nonzero((peaks[:, None] + lags >= 0) & (peaks[:, None] + lags < values.shape[1]))
        design = sparse.csr_array((heights[event], (lag, peaks[event] + lags[lag])), (len(lags), values.shape[1]))
        gram, cross = gram + (design @ design.T).toarray(), cross + design @ values.T
    return np.linalg.solve(gram + 1e-2 * gram.diagonal().mean() * np.eye(len(lags)), cross).T * tukey(len(lags), 0.3)
