"""Preprocess a recording block by block, so that memory does not grow with its length."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import mne
import numpy as np

from meg_transformers.errors import DataWarning, InputError, listing, warn
from meg_transformers.recordings import quality
from meg_transformers.recordings.building import is_synthetic
from meg_transformers.recordings.channels import check_channel_type, pick_channels, pick_covariates
from meg_transformers.recordings.filtering import TemporalFilter
from meg_transformers.recordings.history import History
from meg_transformers.recordings.ica import ICACleaning
from meg_transformers.recordings.names import match_names
from meg_transformers.recordings.reader import Recording
from meg_transformers.recordings.sensors import Sensors, with_standard_positions
from meg_transformers.recordings.signal import Signal, create_storage, write_block
from meg_transformers.recordings.spans import as_spans
from meg_transformers.recordings.whole_filtering import WholeFilter

ALL_SUBJECTS = "*"


@dataclass(frozen=True, eq=False)
class Preprocessing:
    """How a recording is cleaned, filtered and resampled. Frequencies are in Hz.

    Attributes:
        sampling_rate: The rate of the result.
        l_freq: The lower edge of the pass band, or `None`.
        h_freq: The upper edge of the pass band, or `None`.
        channel_type: The types of channel to keep, as for `pick_channels`.
        channels: The names of those to keep, or `None` for all.
        notch: Remove the mains frequency, where the file or the user states it.
        detect_bad_channels: Also treat noisy channels as bad.
        average_reference: Reference the EEG to the mean of its good electrodes.
        compensation_grade: The CTF grade to bring data to, where the file has the reference sensors for it.
        ica: ICA cleanings by subject name; the key `*` stands for all other subjects.
        authors_preprocessing: Leave projectors, the CTF grade and channels marked bad as they are, and use
            `WholeFilter`.
        covariates: The names of channels that describe the stimulus. They are not modelled, and only resampled.
    """

    sampling_rate: float = 100.0
    l_freq: float | None = 1.0
    h_freq: float | None = 50.0
    channel_type: str = "auto"
    channels: Sequence[str] | None = None
    notch: bool = True
    detect_bad_channels: bool = False
    average_reference: bool = False
    compensation_grade: int = 3
    ica: Mapping[str, ICACleaning] = field(default_factory=dict)
    authors_preprocessing: bool = False
    covariates: Sequence[str] | None = None

    def __post_init__(self) -> None:
        check_channel_type(self.channel_type)
        if not 0 <= (self.l_freq or 0) < min(self.h_freq or math.inf, self.sampling_rate / 2) < math.inf:
            raise InputError(
                "The band needs 0 <= l_freq < h_freq, and l_freq below half of sampling_rate; got "
                f"l_freq={self.l_freq}, h_freq={self.h_freq}, sampling_rate={self.sampling_rate}."
            )

    def ica_of(self, subject: str | None) -> ICACleaning | None:
        """Give the cleaning for a subject's recordings."""
        return self.ica.get(subject or ALL_SUBJECTS, self.ica.get(ALL_SUBJECTS))


def preprocess(recording: Recording, settings: Preprocessing, path: Path | None = None) -> Signal:
    """Clean, filter and resample a recording. The samples go to the file `path`, or else stay in memory."""
    raw, name, info = recording.raw, recording.name, _info_to_follow(recording, settings)
    covariates = pick_covariates(recording, settings.covariates or [])
    picks = pick_channels(recording, settings.channel_type, settings.channels, covariates)
    inputs = _channels_to_read(info, picks, settings.ica_of(recording.subject))
    bads, digest = quality.scan(recording, inputs)
    bads = [raw.ch_names[i] for i in inputs if raw.ch_names[i] in bads + info["bads"]]
    if settings.detect_bad_channels:
        if noisy := quality.find_noisy_channels(recording, picks, bads):
            warn(f"{name}: these channels are noisy and count as bad: {listing(noisy)}.")
        bads += noisy
    good = quality.good_channels(recording, picks, bads)
    quality.check_units(recording, picks[good])
    inputs, matrix, sensors = spatial_map(recording, picks, bads, settings)
    temporal = (WholeFilter if settings.authors_preprocessing else TemporalFilter)(recording, settings)

    length, rows = temporal.length, len(picks) + len(covariates)
    storage = np.zeros((rows, length), np.float32) if path is None else path
    if path is not None:
        create_storage(path, rows, length)

    def store(block: np.ndarray, offset: int, row: int = 0) -> None:
        if isinstance(storage, Path):
            write_block(storage, length, row * length + offset, block)
        else:
            storage[row : row + len(block), offset : offset + block.shape[1]] = block

    for offset, values in temporal.blocks(recording, inputs):
        store(matrix @ values, offset)  # mixing channels commutes with filtering, and is cheaper at the lower rate
    if len(covariates):
        for offset, values in temporal_resampler(recording, settings.sampling_rate).blocks(recording, covariates):
            store(values, offset, len(picks))

    return Signal(
        name=name,
        subject=recording.subject,
        sensors=sensors,
        good=good,
        sfreq=float(settings.sampling_rate),
        band=temporal.band,
        history=History.of(info, bads, sensors, temporal.band, settings.average_reference),
        length=length,
        spans=as_spans([min(temporal.to_output(edge), length) for edge in span] for span in recording.spans.tolist()),
        events=replace(recording.events, onsets=recording.events.onsets * temporal.clock),
        digest=digest,
        storage=storage,
        epoched=recording.epoched,
        synthetic=is_synthetic(raw.info),
        origins=_origins(recording, temporal),
        num_covariates=len(covariates),
    )


def temporal_resampler(recording: Recording, sampling_rate: float) -> TemporalFilter:
    """Give the filter that covariates go through: it changes their rate, and nothing else."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # of the band, which the channels' own filter reports
        return TemporalFilter(recording, Preprocessing(sampling_rate, None, None, notch=False))


def _info_to_follow(recording: Recording, settings: Preprocessing) -> mne.Info:
    """Give the recording's `info`, without the bad channels and pending projectors that the authors disregard."""
    if not settings.authors_preprocessing:
        return recording.raw.info
    info = recording.raw.info.copy()
    with info._unlock():  # MNE deletes projectors only from a `Raw`, whose copy would include its samples
        info["bads"], info["projs"] = [], [projector for projector in info["projs"] if projector["active"]]
    return info


def _origins(recording: Recording, temporal: TemporalFilter) -> list[tuple[int, int, float]] | None:
    """Give `Recording.origins` as `Signal.origins`, in samples of the result."""
    if recording.origins is None:
        return None
    rows = []
    for (start, stop), second in zip(recording.spans.tolist(), recording.origins.tolist(), strict=False):
        first = temporal.to_output(start)
        rows.append(
            (first, temporal.to_output(stop), first + (second * temporal.sfreq - start) * float(temporal.ratio))
        )
    return rows


def _channels_to_read(info: mne.Info, picks: np.ndarray, ica: ICACleaning | None) -> np.ndarray:
    """Give the picks, and the channels that compensation, projectors or ICA mix into them."""
    names = {info.ch_names[i] for i in picks}
    for projector in info["projs"]:
        if not projector["active"] and names & set(projector["data"]["col_names"]):
            names |= set(projector["data"]["col_names"])
    if ica is not None:
        names |= {info.ch_names[i] for i in match_names(ica.names, info.ch_names) if i is not None}
    types = info.get_channel_types()
    # Those of generated data hold zeros, and are there for the forward model alone.
    references = bool(info["comps"]) and not is_synthetic(info) and any(types[i] == "mag" for i in picks)
    return np.array(
        [i for i, name in enumerate(info.ch_names) if name in names or (references and types[i] == "ref_meg")]
    )


def _apply_projectors(probe: mne.io.RawArray, name: str) -> None:
    """Projectors of a whole helmet take much of the signal from a few of its channels, or all of it."""
    fix = "Apply them before you pick channels (raw.apply_proj), or remove them (raw.del_proj)."
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            probe.apply_proj(verbose="warning")
        except RuntimeError as error:
            raise InputError(f"The projectors of {name} would leave nothing of its few channels. {fix}") from error
    if any("Projection vector" in str(warning.message) for warning in caught):
        warn(
            f"The projectors of {name} were made for channels that it lacks or that are bad, and so may remove "
            f"brain signal too. {fix}"
        )


def spatial_map(
    recording: Recording, picks: np.ndarray, bads: list[str], settings: Preprocessing
) -> tuple[np.ndarray, np.ndarray, Sensors]:
    """Give the channels to read, the matrix `(picks, those channels)` that cleans them, and the resulting sensors.

    MNE applies compensation, projectors and the reference to an identity matrix, which then holds all that it did.
    """
    ica, info = settings.ica_of(recording.subject), _info_to_follow(recording, settings)
    inputs = _channels_to_read(info, picks, ica)
    info = mne.pick_info(info, inputs, verbose="error")
    info["bads"] = [name for name in bads if name in info.ch_names]
    probe = mne.io.RawArray(np.diag([float(name not in bads) for name in info.ch_names]), info, verbose="error")
    other_grade = info["comps"] and probe.compensation_grade not in (None, settings.compensation_grade)
    if other_grade and not settings.authors_preprocessing:
        try:
            probe.apply_gradient_compensation(settings.compensation_grade, verbose="error")
        except (ValueError, RuntimeError):
            warn(f"{recording.name} cannot be brought to CTF compensation grade {settings.compensation_grade}.")
    if not all(projector["active"] for projector in info["projs"]):
        _apply_projectors(probe, recording.name)
    if settings.average_reference and "eeg" in probe:
        if len(mne.pick_types(probe.info, eeg=True)) == 1:
            raise InputError(f"{recording.name} has one good electrode to model, which is its own average. Pick more.")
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
