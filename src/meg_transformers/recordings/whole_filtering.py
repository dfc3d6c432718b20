"""Filter and resample a whole recording at once, as the authors of MEG-XL and LaBraM do."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import mne
import numpy as np

from meg_transformers.errors import warn
from meg_transformers.progress import track
from meg_transformers.recordings import quality
from meg_transformers.recordings.filtering import TemporalFilter
from meg_transformers.recordings.reader import Recording

if TYPE_CHECKING:
    from meg_transformers.recordings.preprocess import Preprocessing

_NOTCH = 50.0  # Hz, wherever the recording was made
_VALUES_AT_ONCE = 64_000_000  # 512 MB. Most formats must be read in full for each group of channels.


class WholeFilter(TemporalFilter):
    """`Raw.filter`, `Raw.notch_filter` and `Raw.resample` at their defaults. Epochs go through them one by one.

    MNE resamples by one FFT, whose result depends on the length, so no block of time can stand in for the whole.
    """

    def __init__(self, recording: Recording, settings: "Preprocessing") -> None:
        super().__init__(recording, settings)
        self.rate, self.l_freq = settings.sampling_rate, settings.l_freq or None
        self.h_freq = settings.h_freq if settings.h_freq and settings.h_freq < self.sfreq / 2 else None
        self.notches = np.array([_NOTCH] if settings.notch and self.sfreq / 2 > _NOTCH + 1 else [])
        if settings.notch and (line := recording.line_freq) and line != _NOTCH and line < self.band[1]:
            warn(
                f"{recording.name} has mains at {line:g} Hz, but the authors' preprocessing removes {_NOTCH:g} Hz "
                f"only. Unless you have done so, remove it first: raw.notch_filter({line:g})."
            )
        self.clock = 1.0
        # MNE resamples each file of a recording apart, and has no public list of their lengths.
        self.file_lengths = np.array(recording.raw._raw_lengths)
        if not recording.epoched:
            self.length = sum(max(1, round(self.rate / self.sfreq * length)) for length in self.file_lengths)

    def blocks(self, recording: Recording, inputs: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        if recording.epoched:
            for start, stop in track(recording.spans.tolist(), f"Filtering {recording.name}"):
                values = self._resampled(self._filtered(quality.read_finite(recording, inputs, start, stop)))
                # All epochs share one grid of samples, on which some have one more than MNE gives.
                yield self.to_output(start), _with_length(values, self.to_output(stop) - self.to_output(start))
            return
        raw, noted = recording.raw, recording.raw.annotations
        edges = mne.Annotations(noted.onset - raw.first_time, noted.duration, noted.description)
        result, step = np.zeros((len(inputs), self.length), np.float32), max(1, _VALUES_AT_ONCE // raw.n_times)
        for first in track(range(0, len(inputs), step), f"Filtering {recording.name}"):
            values = self._filtered(quality.read_finite(recording, inputs[first : first + step], 0, raw.n_times), edges)
            files = np.split(values, np.cumsum(self.file_lengths)[:-1], axis=1)
            result[first : first + step] = _with_length(np.hstack(list(map(self._resampled, files))), self.length)
        step = quality.BLOCK_VALUES // len(inputs)
        yield from ((start, result[:, start : start + step]) for start in range(0, self.length, step))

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


def _with_length(values: np.ndarray, length: int) -> np.ndarray:
    return np.pad(values[:, :length], ((0, 0), (0, max(0, length - values.shape[1]))), "edge")
