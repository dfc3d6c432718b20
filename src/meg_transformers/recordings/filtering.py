"""Filter and resample in blocks that join without a trace."""

import math
from collections.abc import Iterator
from fractions import Fraction
from functools import lru_cache
from typing import TYPE_CHECKING

import mne
import numpy as np
from scipy.signal import firwin, resample_poly

from meg_transformers.errors import InputError, warn
from meg_transformers.progress import track
from meg_transformers.recordings import quality
from meg_transformers.recordings.building import is_synthetic
from meg_transformers.recordings.reader import Recording
from meg_transformers.recordings.spans import blocks

if TYPE_CHECKING:
    from meg_transformers.recordings.preprocess import Preprocessing

_NOTCH_SECONDS = 6.6  # the length of MNE's default notch filter
_MAX_DOWN = 4096
_LONGEST_MATRIX = 1000  # samples


def rate_ratio(new: float, old: float) -> Fraction:
    """Give the fraction by which data is resampled from the rate `old` to `new`."""
    return Fraction(new / old).limit_denominator(_MAX_DOWN)


@lru_cache(8)
def _band_pass(sfreq: float, l_freq: float | None, h_freq: float | None) -> np.ndarray:
    return mne.filter.create_filter(None, sfreq, l_freq, h_freq, verbose="error")


@lru_cache(8)
def _anti_alias(factor: int) -> np.ndarray:
    """The filter that `resample_poly` would design at every call."""
    return firwin(20 * factor + 1, 1 / factor, window=("kaiser", 5.0))


class TemporalFilter:
    """MNE's default FIR filters and a polyphase resampler. A block needs `margin` further samples on either side.

    Attributes:
        length: The number of samples in the result.
        clock: The factor on the events' onsets. The ratio of the rates is rounded to a fraction, and the events follow
            that same clock, so that the two never drift apart.
    """

    def __init__(self, recording: Recording, settings: "Preprocessing") -> None:
        info = recording.raw.info
        self.sfreq = sfreq = info["sfreq"]
        self.ratio = rate_ratio(settings.sampling_rate, sfreq)
        low, high = settings.l_freq or 0.0, min(settings.h_freq or math.inf, settings.sampling_rate / 2)
        if low >= sfreq / 2 or not self.ratio:
            raise InputError(f"{recording.name} is sampled at {sfreq:g} Hz, which cannot hold a band from {low:g} Hz.")
        if high > sfreq / 2:
            warn(f"{recording.name} is sampled at {sfreq:g} Hz, so its band ends at {sfreq / 2:g} Hz, not {high:g} Hz.")
        self.band = (low, min(high, sfreq / 2))
        # Data that has been through these steps, such as our own output, is not filtered a second time.
        passed = math.isclose(info["highpass"], low, rel_tol=1e-6) or (is_synthetic(info) and info["highpass"] > low)
        done = self.ratio == 1 and passed and info["lowpass"] <= high
        self.l_freq = None if done or not low else low
        self.h_freq = None if done or settings.h_freq is None or high >= sfreq / 2 else high
        line = recording.line_freq if settings.notch else None
        # MNE's low-pass fades out over a quarter of its frequency, and what it lets through would alias.
        top = min(1.25 * high, sfreq / 2 - 1)
        self.notches = np.arange(line, top, line) if line else np.zeros(0)
        taps = len(_band_pass(sfreq, self.l_freq, self.h_freq))
        reach = taps + bool(len(self.notches)) * _NOTCH_SECONDS * sfreq + 20 * max(1.0, float(1 / self.ratio))
        self.margin = math.ceil(reach / 2) + 2
        self.length = self.to_output(recording.raw.n_times)
        self.clock = sfreq * float(self.ratio) / settings.sampling_rate
        # MNE designs its filters anew for each call, and applies them channel by channel, which many epochs make slow.
        length, self._matrix = int(np.diff(recording.spans).max(initial=0)), np.zeros((0, 0))
        if recording.epoched and length <= min(_LONGEST_MATRIX, len(recording.spans) * len(info.ch_names)):
            self._matrix = self._filtered(np.eye(length))

    def to_output(self, sample: int) -> int:
        """Give the first output sample at or after an input sample."""
        return math.ceil(int(sample) * self.ratio)

    def blocks(self, recording: Recording, inputs: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the result for the channels `inputs` in blocks `(channels, time)`, each after its first sample."""
        # Bad stretches are filtered apart, so that their artefacts do not ring into the good data.
        segments = np.concatenate([recording.spans, recording.gaps])
        step = max(quality.BLOCK_VALUES // len(inputs), 4 * self.margin)
        pieces = [(segment, block) for segment in segments for block in blocks(segment[None], step)]
        for (first, last), (start, stop) in track(pieces, f"Filtering {recording.name}"):
            begin, end = max(first, start - self.margin), min(last, stop + self.margin)
            values = quality.read_finite(recording, inputs, begin, end)
            yield self.to_output(start), self.apply(values, begin, start, stop)

    def _filtered(self, values: np.ndarray) -> np.ndarray:
        if self.l_freq or self.h_freq:
            values = mne.filter.filter_data(values, self.sfreq, self.l_freq, self.h_freq, copy=False, verbose="error")
        if len(self.notches):
            values = mne.filter.notch_filter(values, self.sfreq, self.notches, copy=False, verbose="error")
        return values

    def apply(self, values: np.ndarray, begin: int, start: int, stop: int) -> np.ndarray:
        """Filter `values`, which begin at input sample `begin`, and give the output for `[start, stop)`."""
        values = values @ self._matrix if values.shape[1] == len(self._matrix) else self._filtered(values)
        up, down = self.ratio.as_integer_ratio()
        # The block must start on a sample that both rates share.
        lead = int(begin) % down
        if self.ratio != 1:
            padded = np.pad(values, ((0, 0), (lead, 0)), mode="edge") if lead else values
            values = resample_poly(padded, up, down, axis=1, window=_anti_alias(max(up, down)), padtype="edge")
        origin = self.to_output(begin - lead)
        return values[:, self.to_output(start) - origin : self.to_output(stop) - origin]
