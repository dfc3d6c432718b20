"""Filter and resample in blocks that join without a trace."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import mne
import numpy as np
from scipy.signal import firwin, periodogram, resample_poly

from meg_transformers.errors import InputError
from meg_transformers.progress import track
from meg_transformers.recordings.bad_data import good_spans, on_channels, overlapping
from meg_transformers.recordings.building import is_synthetic
from meg_transformers.recordings.mne_private import file_lengths
from meg_transformers.recordings.preprocessing import Preprocessing
from meg_transformers.recordings.reader import Recording
from meg_transformers.recordings.samples import BLOCK_VALUES, blank, read_block, read_finite, sample_pieces
from meg_transformers.recordings.spans import as_spans, blocks, inside

_NOTCH_SECONDS = 6.6  # the length of MNE's default notch filter
_MAX_DOWN = 4096
LONGEST_MATRIX = 1000  # samples. Up to this, one matrix is the quickest way to filter many windows.
_MAINS = (50.0, 60.0)  # Hz. The authors remove the first, wherever the recording was made.
_VALUES_AT_ONCE = 64_000_000  # 512 MB. Most formats must be read in full for each group of channels.


def rate_ratio(new: float, old: float) -> Fraction:
    """Return the fraction by which data is resampled from the rate `old` to `new`."""
    return Fraction(new / old).limit_denominator(_MAX_DOWN)


@lru_cache(8)
def _band_pass(sfreq: float, l_freq: float | None, h_freq: float | None) -> np.ndarray:
    return mne.filter.create_filter(None, sfreq, l_freq, h_freq, verbose="error")


@lru_cache(8)
def _anti_alias(factor: int) -> np.ndarray:
    """Return the filter that `resample_poly` would design at every call."""
    return firwin(20 * factor + 1, 1 / factor, window=("kaiser", 5.0))


@dataclass(frozen=True)
class SampleGrid:
    """Where the samples of a recording lie after resampling. Each epoch has a grid of its own, through its time zero.

    Attributes:
        ratio: The new rate over the old.
        epoch_length: The samples in an epoch before resampling, or `None` for continuous data.
        zero: The sample of an epoch at its time zero, which may lie outside it.
    """

    ratio: Fraction
    epoch_length: int | None = None
    zero: int = 0

    @classmethod
    def of(cls, recording: Recording, sampling_rate: float) -> "SampleGrid":
        """Return the grid of a recording at a new rate in Hz."""
        return cls(rate_ratio(sampling_rate, recording.raw.info["sfreq"]), recording.epoch_length, recording.epoch_zero)

    def lead(self, sample: int) -> tuple[int, int]:
        """Return the input and the output samples between the last one that both rates share, and this one."""
        count = (self._place(sample)[1] - self.zero) % self.ratio.denominator
        return count, math.ceil(count * self.ratio)

    def to_output(self, sample: int) -> int:
        """Return the first output sample at or after an input sample."""
        epoch, within = self._place(sample)
        first, last, own = (math.ceil((x - self.zero) * self.ratio) for x in (0, self.epoch_length or 0, within))
        return epoch * (last - first) + own - first

    def _place(self, sample: int) -> tuple[int, int]:
        return divmod(int(sample), self.epoch_length) if self.epoch_length else (0, int(sample))


class TemporalFilter:
    """MNE's default FIR filters and a polyphase resampler. A block needs `margin` further samples on either side.

    Attributes:
        grid: Where the input's samples lie in the result.
        length: The number of samples in the result.
        clock: The factor on the events' onsets. The ratio of the rates is rounded to a fraction, and the events follow
            that same clock, so that the two never drift apart.
    """

    def __init__(self, recording: Recording, settings: Preprocessing, picks: np.ndarray) -> None:
        info = recording.raw.info
        self.sfreq = sfreq = info["sfreq"]
        self.rate = settings.sampling_rate
        self.ratio = rate_ratio(settings.sampling_rate, sfreq)
        low, high = settings.l_freq or 0.0, min(settings.h_freq or math.inf, settings.sampling_rate / 2)
        if low >= sfreq / 2 or not self.ratio:
            raise InputError(f"{recording.name} is sampled at {sfreq:g} Hz, which cannot hold a band from {low:g} Hz.")
        self.band = (low, min(high, sfreq / 2))
        # Data that has been through these steps, such as our own output, is not filtered a second time.
        passed = math.isclose(info["highpass"], low, rel_tol=1e-6) or (is_synthetic(info) and info["highpass"] > low)
        done = self.ratio == 1 and passed and info["lowpass"] <= high and not _has_offsets(recording, picks)
        self.removes_mean = bool(low) and (recording.epoched or not done)
        self.l_freq = None if done or not low else low
        self.h_freq = None if done or settings.h_freq is None or high >= sfreq / 2 else high
        line = recording.line_freq if settings.notch else None
        # MNE's low-pass fades out over a quarter of its frequency, and what it lets through would alias.
        top = min(1.25 * high, sfreq / 2 - 1)
        self.notches = np.arange(line, top, line) if line else np.zeros(0)
        taps = len(_band_pass(sfreq, self.l_freq, self.h_freq))
        reach = taps + bool(len(self.notches)) * _NOTCH_SECONDS * sfreq + 20 * max(1.0, float(1 / self.ratio))
        self.margin = math.ceil(reach / 2) + 2
        self.grid = SampleGrid.of(recording, self.rate)
        self.length = self.grid.to_output(recording.raw.n_times)
        self.clock = sfreq * float(self.ratio) / settings.sampling_rate
        # MNE designs its filters anew for each call, and applies them channel by channel, which many epochs make slow.
        length, self._matrix = recording.epoch_length, np.zeros((0, 0))
        if length and length <= min(LONGEST_MATRIX, len(recording.spans) * len(picks)):
            self._matrix = self._converted(np.eye(length), 0)

    def to_seconds(self, onsets: np.ndarray) -> np.ndarray:
        """Return where times in seconds lie in the result. Each stays at its place within its epoch."""
        if (length := self.grid.epoch_length) is None:
            return onsets * self.clock
        gained = self.grid.to_output(length) / self.rate - length / self.sfreq * self.clock
        before, after = self.grid.lead(0)
        shift = float(before * self.ratio - after) / self.rate
        return onsets * self.clock + shift + np.floor((onsets * self.sfreq + 1e-3) / length) * gained

    def blocks(self, recording: Recording, inputs: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the result for the channels `inputs` in blocks `(channels, time)`, each after its first sample."""
        # Bad stretches are filtered apart, so that their artefacts do not ring into the good data.
        segments = recording.spans if recording.epoched else np.concatenate([recording.spans, recording.gaps])
        bad, to_output = on_channels(recording.bad_stretches, inputs), self.grid.to_output
        step = max(BLOCK_VALUES // len(inputs), 4 * self.margin)
        pieces = [(segment, block) for segment in segments for block in blocks(segment[None], step)]
        for (first, last), (start, stop) in track(pieces, f"Filtering {recording.name}"):
            begin, end = max(first, start - self.margin), min(last, stop + self.margin)
            values, offset = read_finite(recording, inputs, begin, end), to_output(start)
            result, nearby = self.apply(values, begin, start, stop), overlapping(bad, begin, end)
            for row in np.unique(nearby[:, 0]).tolist():
                result[row] = 0
                for low, high in good_spans(nearby, row, as_spans([(begin, end)])).tolist():
                    if (since := max(low, start)) < (until := min(high, stop)):
                        part = self.apply(values[[row], low - begin : high - begin], low, since, until)
                        result[row, to_output(since) - offset : to_output(until) - offset] = part[0]
            if recording.epoched and self.removes_mean and (start, stop) == (first, last) and result.size:
                result -= result.mean(axis=1, keepdims=True)  # so that filtered epochs pass again unchanged
            yield offset, result

    def _filtered(self, values: np.ndarray) -> np.ndarray:
        if self.l_freq or self.h_freq:
            values = mne.filter.filter_data(values, self.sfreq, self.l_freq, self.h_freq, copy=False, verbose="error")
        if len(self.notches):
            values = mne.filter.notch_filter(values, self.sfreq, self.notches, copy=False, verbose="error")
        return values

    def _converted(self, values: np.ndarray, begin: int) -> np.ndarray:
        """Filter and resample `values`, which begin at input sample `begin`."""
        values = self._filtered(values)
        if self.ratio == 1:
            return values
        (up, down), (lead, skipped) = self.ratio.as_integer_ratio(), self.grid.lead(begin)
        padded = np.pad(values, ((0, 0), (lead, 0)), mode="edge") if lead else values
        return resample_poly(padded, up, down, axis=1, window=_anti_alias(max(up, down)), padtype="edge")[:, skipped:]

    def apply(self, values: np.ndarray, begin: int, start: int, stop: int) -> np.ndarray:
        """Filter `values`, which begin at input sample `begin`, and give the output for `[start, stop)`."""
        # MNE pads what is shorter than its filter with zeros, and the step to an offset would pass the filter.
        mean = values.mean(axis=1, keepdims=True) * (self.removes_mean or self.ratio != 1 or bool(self.h_freq))
        values = values - mean
        values = values @ self._matrix if values.shape[1] == len(self._matrix) else self._converted(values, begin)
        first, last = (self.grid.to_output(edge) - self.grid.to_output(begin) for edge in (start, stop))
        return values[:, first:last] if self.removes_mean else values[:, first:last] + mean


def _has_offsets(recording: Recording, picks: np.ndarray) -> bool:
    """Say whether continuous data has offsets, whatever its header says of a high-pass filter."""
    if recording.epoched or is_synthetic(recording.raw.info) or not (pieces := sample_pieces(recording, picks)):
        return False
    values = np.ma.masked_invalid(np.hstack(pieces))
    return bool(
        np.ma.filled((np.abs(values.mean(axis=1)) > values.std(axis=1)) & (values.ptp(axis=1) > 0), False).any()
    )


class WholeFilter(TemporalFilter):
    """`Raw.filter`, `Raw.notch_filter` and `Raw.resample` at their defaults. Epochs go through them one by one.

    MNE resamples by one FFT, whose result depends on the length, so no block of time can stand in for the whole.
    """

    def __init__(self, recording: Recording, settings: Preprocessing, picks: np.ndarray) -> None:
        super().__init__(recording, settings, picks)
        self.l_freq = settings.l_freq or None
        self.h_freq = settings.h_freq if settings.h_freq and settings.h_freq < self.sfreq / 2 else None
        line = (recording.line_freq or _mains_of(recording, picks)) if settings.notch else np.inf
        self.notches = np.array([line] if self.sfreq / 2 > line + 1 else [])
        self.clock = 1.0
        self.file_lengths = file_lengths(recording.raw)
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
