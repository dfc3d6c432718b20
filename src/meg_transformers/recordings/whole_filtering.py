"""Filter and resample a whole recording at once, as the authors of MEG-XL and LaBraM do."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import mne
import numpy as np
from scipy.signal import periodogram

from meg_transformers.progress import track
from meg_transformers.recordings.filtering import TemporalFilter
from meg_transformers.recordings.reader import Recording
from meg_transformers.recordings.samples import BLOCK_VALUES, blank, read_block, sample_pieces
from meg_transformers.recordings.spans import inside

if TYPE_CHECKING:
    from meg_transformers.recordings.preprocess import Preprocessing

_MAINS = (50.0, 60.0)  # Hz. The authors remove the first, wherever the recording was made.
_VALUES_AT_ONCE = 64_000_000  # 512 MB. Most formats must be read in full for each group of channels.


class WholeFilter(TemporalFilter):
    """`Raw.filter`, `Raw.notch_filter` and `Raw.resample` at their defaults. Epochs go through them one by one.

    MNE resamples by one FFT, whose result depends on the length, so no block of time can stand in for the whole.
    """

    def __init__(self, recording: Recording, settings: "Preprocessing", picks: np.ndarray) -> None:
        super().__init__(recording, settings, picks)
        self.l_freq = settings.l_freq or None
        self.h_freq = settings.h_freq if settings.h_freq and settings.h_freq < self.sfreq / 2 else None
        line = (recording.line_freq or _mains_of(recording, picks)) if settings.notch else np.inf
        self.notches = np.array([line] if self.sfreq / 2 > line + 1 else [])
        self.clock = 1.0
        # MNE resamples each file of a recording apart, and has no public list of their lengths.
        self.file_lengths = np.array(recording.raw._raw_lengths)
        if not recording.epoched:
            self.length = sum(max(1, round(self.rate / self.sfreq * length)) for length in self.file_lengths)

    def blocks(self, recording: Recording, inputs: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        if recording.epoched:
            for start, stop in track(recording.spans.tolist(), f"Filtering {recording.name}"):
                values = self._resampled(self._filtered(self._read(recording, inputs, start, stop)))
                first, last = self.grid.to_output(start), self.grid.to_output(stop)
                yield first, _with_length(values, last - first)  # MNE rounds the length, and the grid rounds it up
            return
        raw, noted = recording.raw, recording.raw.annotations
        edges = mne.Annotations(noted.onset - raw.first_time, noted.duration, noted.description)
        result, step = np.zeros((len(inputs), self.length), np.float32), max(1, _VALUES_AT_ONCE // raw.n_times)
        for first in track(range(0, len(inputs), step), f"Filtering {recording.name}"):
            values = self._filtered(self._read(recording, inputs[first : first + step], 0, raw.n_times), edges)
            files = np.split(values, np.cumsum(self.file_lengths)[:-1], axis=1)
            result[first : first + step] = _with_length(np.hstack(list(map(self._resampled, files))), self.length)
        step = BLOCK_VALUES // len(inputs)
        yield from ((start, result[:, start : start + step]) for start in range(0, self.length, step))

    def _read(self, recording: Recording, picks: np.ndarray, start: int, stop: int) -> np.ndarray:
        """Return samples with a straight line across bad data, which is filtered along. Epochs lose their offset."""
        values = blank(read_block(recording, picks, start, stop), recording, picks, start)
        times = np.arange(start, stop)
        usable = inside(times, recording.spans)
        for row in values:
            if not (known := usable & np.isfinite(row)).all():
                row[:] = np.interp(times, times[known], row[known]) if known.any() else 0
        return values - values.mean(axis=1, keepdims=True) if self.l_freq and recording.epoched else values

    def _filtered(self, values: np.ndarray, edges: mne.Annotations | None = None) -> np.ndarray:
        raw = self._as_raw(values).set_annotations(edges, verbose="error")
        if self.l_freq or self.h_freq:
            raw.filter(self.l_freq, self.h_freq, verbose="error")
        if len(self.notches):
            raw.notch_filter(self.notches, verbose="error")
        return raw.get_data()

    def _resampled(self, values: np.ndarray) -> np.ndarray:
        return self._as_raw(values).resample(self.rate, verbose="error").get_data()

    def _as_raw(self, values: np.ndarray) -> mne.io.RawArray:
        return mne.io.RawArray(values, mne.create_info(len(values), self.sfreq, "eeg"), verbose="error")


def _mains_of(recording: Recording, picks: np.ndarray) -> float:
    """Return 60 Hz if the spectrum has a clear line there, and a weaker one at 50 Hz. Otherwise 50 Hz."""
    sfreq, pieces = recording.raw.info["sfreq"], sample_pieces(recording, picks)
    if sfreq / 2 <= _MAINS[1] + 4 or not pieces:
        return _MAINS[0]
    spectra = [periodogram(np.nan_to_num(piece), sfreq, "hann", 2 * round(sfreq)) for piece in pieces]
    frequencies, power = spectra[0][0], np.median([each for _, each in spectra], axis=0)
    distances, power = np.abs(frequencies - np.array(_MAINS)[:, None]), power[power.all(axis=1)]
    peaks = [(power[:, each < 0.5].max(1) / np.median(power[:, each < 4], 1)).sum() for each in distances]
    return _MAINS[int(peaks[1] > max(peaks[0], 2 * len(power)))]


def _with_length(values: np.ndarray, length: int) -> np.ndarray:
    return np.pad(values[:, :length], ((0, 0), (0, max(0, length - values.shape[1]))), "edge")
