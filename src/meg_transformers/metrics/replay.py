"""Is a generator replaying its training data?"""

from collections.abc import Iterable

import numpy as np
from scipy import fft

from meg_transformers.metrics.samples import Samples
from meg_transformers.metrics.scaling import correlate, ratio
from meg_transformers.recordings.spans import spread_evenly

_WINDOWS = 100
_PATTERNS = 10
_BLOCKS_AT_ONCE = 32


def sample_windows(data: Samples, size: float, starts: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Take up to 100 windows `(windows, channels, size)`, evenly spread over `starts`, and give their first samples."""
    size = round(size)
    starts = size * np.arange(data.shape[1] // size) if starts is None else starts
    starts = starts[spread_evenly(len(starts), _WINDOWS)]
    return np.stack([data[:, start : start + size] for start in starts]), starts


def best_correlations(windows: np.ndarray, corpus: Iterable[Samples], own: np.ndarray | None = None) -> np.ndarray:
    """Return the correlations of `best_matches`."""
    return best_matches(windows, corpus, own)[0]


def best_matches(
    windows: np.ndarray, corpus: Iterable[Samples], own: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Find the stretch of a corpus that correlates best with each window, over all channels and at every lag.

    Args:
        windows: `(windows, channels, time)`. Each channel's mean within a window or stretch is ignored.
        corpus: Pieces `(channels, time)`, scaled as the windows are.
        own: For windows that were taken from the corpus' only piece, their first samples; -1 for the others.
            A window is not compared with stretches that overlap it.

    Returns:
        The correlations `(windows,)`, and the stretches in the windows' shape.
    """
    size = windows.shape[2]
    centred = windows - windows.mean(axis=2, keepdims=True)
    centred = ratio(centred, np.linalg.norm(centred, axis=(1, 2), keepdims=True)).astype(np.float32)
    length = fft.next_fast_len(4 * size, real=True)
    hop = length - size + 1
    filters = np.ascontiguousarray(fft.rfft(centred, length).conj().transpose(2, 0, 1))  # (frequency, window, channel)
    best, matches = np.full(len(windows), -1.0), np.zeros(windows.shape, np.float32)
    for piece in corpus:
        for start in range(0, piece.shape[1] - size + 1, hop * _BLOCKS_AT_ONCE):
            chunk = piece[:, start : start + hop * _BLOCKS_AT_ONCE + size - 1]
            chunk = chunk - chunk.mean(axis=1, keepdims=True)
            lags = chunk.shape[1] - size + 1
            padded = np.pad(chunk.astype(np.float32), ((0, 0), (0, -lags % hop)))
            blocks = fft.rfft(np.lib.stride_tricks.sliding_window_view(padded, length, axis=1)[:, ::hop])
            products = filters @ np.ascontiguousarray(blocks.transpose(2, 0, 1))  # (frequency, window, block)
            dots = fft.irfft(products.transpose(1, 2, 0), length)[..., :hop].reshape(len(windows), -1)[:, :lags]
            correlations = ratio(dots, _sliding_norms(chunk, size))
            if own is not None:
                correlations[(own[:, None] >= 0) & (np.abs(start + np.arange(lags) - own[:, None]) < size)] = -1
            for index in np.flatnonzero(correlations.max(axis=1) > best):
                lag = correlations[index].argmax()
                best[index], matches[index] = correlations[index, lag], chunk[:, lag : lag + size]
    return best.clip(max=1), matches


def detail_correlations(windows: np.ndarray, matches: np.ndarray) -> np.ndarray:
    """Correlate each window with its match after evening out the power of their frequencies and spatial patterns.

    A slow wave or a blink can resemble another by chance. Only a copy resembles it in everything else too.
    """
    evened = []
    for side in (windows, matches):
        left, sizes, right = np.linalg.svd(np.diff(side.astype(np.float64)), full_matrices=False)
        # Patterns below the tenth strongest stay weak, since a copy's own noise lies there.
        sizes = np.minimum(sizes, sizes[:, :_PATTERNS][:, -1:])
        evened.append(((left * sizes[:, None]) @ right).reshape(len(side), -1))
    return correlate(*evened)


def replay_threshold(held_out: np.ndarray) -> float:
    """Return the correlation above which a window counts as a copy: a third of the way from the real ones to 1."""
    usual = float(np.percentile(held_out, 95))
    return usual + (1 - usual) / 3


def _sliding_norms(data: np.ndarray, size: int) -> np.ndarray:
    def sums(values: np.ndarray) -> np.ndarray:
        totals = np.cumulative_sum(values, axis=-1, dtype=np.float64, include_initial=True)
        return totals[..., size:] - totals[..., :-size]

    energy = sums(np.square(data, dtype=np.float64).sum(axis=0)) - np.square(sums(data)).sum(axis=0) / size
    # In a silent stretch only rounding error is left, which must not be blown up into a match.
    return np.sqrt(np.where(energy > 1e-8 * energy.max(), energy, 0))
