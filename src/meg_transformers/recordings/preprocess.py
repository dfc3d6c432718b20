"""Filter and resample a recording block by block, so that memory does not grow with its length."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from pathlib import Path

import mne
import numpy as np
from scipy.signal import resample_poly

from meg_transformers.errors import InputError, listing, warn
from meg_transformers.progress import track
from meg_transformers.recordings import quality
from meg_transformers.recordings.ica import ICACleaning
from meg_transformers.recordings.names import match_names
from meg_transformers.recordings.reader import Recording
from meg_transformers.recordings.sensors import Sensors, with_standard_positions
from meg_transformers.recordings.signal import Signal, write_block
from meg_transformers.recordings.spans import as_spans, blocks, subtract
from meg_transformers.recordings.write import is_synthetic

ALL_SUBJECTS = "*"
_CHANNEL_TYPES = {
    "meg": ("mag", "grad"),
    "mag": ("mag",),
    "grad": ("grad",),
    "eeg": ("eeg",),
    "meg+eeg": ("mag", "grad", "eeg"),
}
_NOTCH_SECONDS = 6.6  # the length of MNE's default notch filter
MAX_DOWN = 4096


@dataclass(frozen=True, eq=False)
class Preprocessing:
    """How a recording is cleaned, filtered and resampled. Frequencies are in Hz.

    Attributes:
        sampling_rate: The rate of the result.
        l_freq: The lower edge of the pass band, or `None`.
        h_freq: The upper edge of the pass band, or `None`.
        channel_type: `meg`, `mag`, `grad`, `eeg`, `meg+eeg`, or `auto`: MEG if there is any, else EEG.
        notch: Remove the mains frequency, where the file or the user states it.
        detect_bad_channels: Also treat noisy channels as bad.
        average_reference: Reference the EEG to the mean of its good electrodes.
        compensation_grade: The CTF grade to bring data to, where the file has the reference sensors for it.
        ica: ICA cleanings by subject name; the key `*` stands for all other subjects.
    """

    sampling_rate: float = 100.0
    l_freq: float | None = 1.0
    h_freq: float | None = 50.0
    channel_type: str = "auto"
    notch: bool = True
    detect_bad_channels: bool = False
    average_reference: bool = False
    compensation_grade: int = 3
    ica: Mapping[str, ICACleaning] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.channel_type not in ("auto", *_CHANNEL_TYPES):
            raise InputError(
                f"channel_type must be one of {listing(['auto', *_CHANNEL_TYPES])}, got {self.channel_type!r}."
            )
        if not 0 <= (self.l_freq or 0) < min(self.h_freq or math.inf, self.sampling_rate / 2) < math.inf:
            raise InputError(
                "The band needs 0 <= l_freq < h_freq, and l_freq below half of sampling_rate; got "
                f"l_freq={self.l_freq}, h_freq={self.h_freq}, sampling_rate={self.sampling_rate}."
            )

    def ica_of(self, subject: str | None) -> ICACleaning | None:
        """Give the cleaning for a subject's recordings."""
        return self.ica.get(subject or ALL_SUBJECTS, self.ica.get(ALL_SUBJECTS))


def pick_channels(recording: Recording, channel_type: str) -> np.ndarray:
    """Give the indices of the channels to model. Reference, stimulus, EOG, ECG and misc channels never are."""
    types = recording.raw.get_channel_types()
    kind = channel_type if channel_type != "auto" else "meg" if {"mag", "grad"} & set(types) else "eeg"
    for part in kind.split("+"):
        if not set(_CHANNEL_TYPES[part]) & set(types):
            raise InputError(
                f"{recording.name} has no {'MEG or EEG' if channel_type == 'auto' else part.upper()} channels, only "
                f"{listing(dict.fromkeys(types))}. Use another recording, or see raw.set_channel_types."
            )
    return np.flatnonzero(np.isin(types, _CHANNEL_TYPES[kind]))


def preprocess(recording: Recording, settings: Preprocessing, path: Path | None = None) -> Signal:
    """Clean, filter and resample a recording. The samples go to the file `path`, or else stay in memory."""
    raw, name = recording.raw, recording.name
    picks = pick_channels(recording, settings.channel_type)
    if not len(recording.spans):
        raise InputError(f"All of {name} is annotated as bad. Remove some of the BAD annotations.")
    inputs = _channels_to_read(raw.info, picks, settings.ica_of(recording.subject))
    bads, digest = quality.scan(recording, inputs)
    bads = [raw.ch_names[i] for i in inputs if raw.ch_names[i] in bads + raw.info["bads"]]
    if settings.detect_bad_channels:
        if noisy := quality.find_noisy_channels(recording, picks, bads):
            warn(f"{name}: these channels are noisy and count as bad: {listing(noisy)}.")
        bads += noisy
    good = ~np.isin(np.array(raw.ch_names)[picks], bads)
    if not good.any():
        raise InputError(f"Every channel of {name} is bad, flat or not finite. Check the file and info['bads'].")
    inputs, matrix, sensors = spatial_map(recording, picks, bads, settings)
    temporal = _TemporalFilter(recording, settings)

    length = temporal.to_output(raw.n_times)
    storage = np.zeros((len(picks), length), np.float32) if path is None else path
    if path is not None:
        with path.open("wb") as file:
            file.truncate(4 * len(picks) * length)
    # Bad stretches are filtered apart, so that their artefacts do not ring into the good data.
    segments = np.concatenate([recording.spans, subtract(as_spans([(0, raw.n_times)]), recording.spans)])
    step = max(quality.BLOCK_VALUES // len(inputs), 4 * temporal.margin)
    pieces = [(segment, block) for segment in segments for block in blocks(segment[None], step)]
    for (first, last), (start, stop) in track(pieces, f"Filtering {name}"):
        begin, end = max(first, start - temporal.margin), min(last, stop + temporal.margin)
        values = quality.read_block(recording, inputs, begin, end)
        values[~np.isfinite(values)] = 0
        # Mixing channels commutes with filtering, and is cheaper at the lower rate.
        block = matrix @ temporal.apply(values, begin, start, stop)
        offset = temporal.to_output(start)
        if isinstance(storage, Path):
            write_block(storage, length, offset, block)
        else:
            storage[:, offset : offset + block.shape[1]] = block

    # The ratio of the rates is rounded to a fraction. The events follow that same clock, so the two never drift apart.
    clock = raw.info["sfreq"] * float(temporal.ratio) / settings.sampling_rate
    return Signal(
        name=name,
        subject=recording.subject,
        sensors=sensors,
        good=good,
        sfreq=float(settings.sampling_rate),
        band=temporal.band,
        length=length,
        spans=as_spans([temporal.to_output(edge) for edge in span] for span in recording.spans.tolist()),
        events=replace(recording.events, onsets=recording.events.onsets * clock),
        digest=digest,
        storage=storage,
        epoched=recording.epoched,
        synthetic=is_synthetic(raw.info),
    )


def _channels_to_read(info: mne.Info, picks: np.ndarray, ica: ICACleaning | None) -> np.ndarray:
    """Give the picks, and the channels that compensation, projectors or ICA mix into them."""
    names = {info.ch_names[i] for i in picks}
    for projector in info["projs"]:
        if not projector["active"] and names & set(projector["data"]["col_names"]):
            names |= set(projector["data"]["col_names"])
    if ica is not None:
        names |= {info.ch_names[i] for i in match_names(ica.names, info.ch_names) if i is not None}
    types = info.get_channel_types()
    references = bool(info["comps"]) and any(types[i] == "mag" for i in picks)
    return np.array(
        [i for i, name in enumerate(info.ch_names) if name in names or (references and types[i] == "ref_meg")]
    )


def spatial_map(
    recording: Recording, picks: np.ndarray, bads: list[str], settings: Preprocessing
) -> tuple[np.ndarray, np.ndarray, Sensors]:
    """Give the channels to read, the matrix `(picks, those channels)` that cleans them, and the resulting sensors.

    MNE applies compensation, projectors and the reference to an identity matrix, which then holds all that it did.
    """
    ica = settings.ica_of(recording.subject)
    inputs = _channels_to_read(recording.raw.info, picks, ica)
    info = mne.pick_info(recording.raw.info, inputs, verbose="error")
    info["bads"] = [name for name in bads if name in info.ch_names]
    probe = mne.io.RawArray(np.diag([float(name not in bads) for name in info.ch_names]), info, verbose="error")
    if info["comps"] and probe.compensation_grade not in (None, settings.compensation_grade):
        try:
            probe.apply_gradient_compensation(settings.compensation_grade, verbose="error")
        except (ValueError, RuntimeError):
            warn(f"{recording.name} cannot be brought to CTF compensation grade {settings.compensation_grade}.")
    if not all(projector["active"] for projector in info["projs"]):
        probe.apply_proj(verbose="error")
    if settings.average_reference and "eeg" in probe:
        probe.set_eeg_reference("average", ch_type="eeg", verbose="error")
    matrix = probe.get_data()
    if ica is not None:
        rows = match_names(ica.names, info.ch_names)
        if lacking := [
            name for name, row in zip(ica.names, rows, strict=True) if row is None or info.ch_names[row] in bads
        ]:
            raise InputError(
                f"The ICA needs channels that are missing or bad in {recording.name}: {listing(lacking)}. "
                "Interpolate them first, or fit the ICA without them."
            )
        matrix[np.array(rows)] -= ica.patterns @ (ica.filters @ matrix[np.array(rows)])
    kept = np.searchsorted(inputs, picks)
    return inputs, matrix[kept], with_standard_positions(Sensors.from_info(probe.info).pick(kept))


class _TemporalFilter:
    """MNE's default FIR filters and a polyphase resampler, for blocks that join without a trace."""

    def __init__(self, recording: Recording, settings: Preprocessing) -> None:
        info = recording.raw.info
        self.sfreq = sfreq = info["sfreq"]
        self.ratio = Fraction(settings.sampling_rate / sfreq).limit_denominator(MAX_DOWN)
        low, high = settings.l_freq or 0.0, min(settings.h_freq or math.inf, settings.sampling_rate / 2)
        if low >= sfreq / 2 or not self.ratio:
            raise InputError(f"{recording.name} is sampled at {sfreq:g} Hz, which cannot hold a band from {low:g} Hz.")
        if high > sfreq / 2:
            warn(f"{recording.name} is sampled at {sfreq:g} Hz, so its band ends at {sfreq / 2:g} Hz, not {high:g} Hz.")
        self.band = (low, min(high, sfreq / 2))
        # Data that has been through these steps, such as our own output, is not filtered a second time.
        done = self.ratio == 1 and math.isclose(info["highpass"], low, rel_tol=1e-6) and info["lowpass"] <= high
        self.l_freq = None if done or not low else low
        self.h_freq = None if done or settings.h_freq is None or high >= sfreq / 2 else high
        line = recording.line_freq if settings.notch else None
        # MNE's low-pass fades out over a quarter of its frequency, and what it lets through would alias.
        top = min(1.25 * high, sfreq / 2 - 1)
        self.notches = np.arange(line, top, line) if line else np.zeros(0)
        taps = len(mne.filter.create_filter(None, sfreq, self.l_freq, self.h_freq, verbose="error"))
        reach = taps + bool(len(self.notches)) * _NOTCH_SECONDS * sfreq + 20 * max(1.0, float(1 / self.ratio))
        self.margin = math.ceil(reach / 2) + 2

    def to_output(self, sample: int) -> int:
        """Give the first output sample at or after an input sample."""
        return math.ceil(int(sample) * self.ratio)

    def apply(self, values: np.ndarray, begin: int, start: int, stop: int) -> np.ndarray:
        """Filter `values`, which begin at input sample `begin`, and give the output for `[start, stop)`."""
        if self.l_freq or self.h_freq:
            values = mne.filter.filter_data(values, self.sfreq, self.l_freq, self.h_freq, copy=False, verbose="error")
        if len(self.notches):
            values = mne.filter.notch_filter(values, self.sfreq, self.notches, copy=False, verbose="error")
        up, down = self.ratio.as_integer_ratio()
        # The block must start on a sample that both rates share.
        lead = int(begin) % down
        if self.ratio != 1:
            padded = np.pad(values, ((0, 0), (lead, 0)), mode="edge") if lead else values
            values = resample_poly(padded, up, down, axis=1, padtype="edge")
        origin = self.to_output(begin - lead)
        return values[:, self.to_output(start) - origin : self.to_output(stop) - origin]
