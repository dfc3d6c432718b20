"""Preprocess a recording block by block, so that memory does not grow with its length."""

from dataclasses import replace
from pathlib import Path

import mne
import numpy as np

from meg_transformers.errors import InputError, listing, warn
from meg_transformers.recordings import quality
from meg_transformers.recordings.bad_data import (
    ALL_CHANNELS,
    MOST_MISSING,
    as_stretches,
    on_channels,
    segments,
    without_channels,
)
from meg_transformers.recordings.building import is_synthetic
from meg_transformers.recordings.channels import check_finite, pick_channels, pick_covariates
from meg_transformers.recordings.filtering import TemporalFilter, WholeFilter
from meg_transformers.recordings.history import History
from meg_transformers.recordings.ica import ICACleaning
from meg_transformers.recordings.mne_private import unlocked
from meg_transformers.recordings.names import match_names
from meg_transformers.recordings.preprocessing import Preprocessing
from meg_transformers.recordings.reader import Recording
from meg_transformers.recordings.sensors import Sensors, with_standard_positions
from meg_transformers.recordings.signal import Signal, create_storage, write_block
from meg_transformers.recordings.spans import as_spans, gaps
from meg_transformers.storage.layout import SKETCH

_UNITS = {"mag": 1e-15, "grad": 1e-13, "eeg": 1e-6}  # in which the types are about equally large


def preprocess(recording: Recording, settings: Preprocessing, path: Path | None = None) -> Signal:
    """Clean, filter and resample a recording. The samples go to the file `path`, beside a sketch, or stay in memory."""
    raw, name, info = recording.raw, recording.name, _info_to_follow(recording, settings)
    covariates = pick_covariates(recording, settings.covariates or [])
    picks = pick_channels(recording, settings.channel_type, settings.channels, covariates, settings.needs_every_type)
    inputs = _channels_to_read(info, picks, settings.ica_of(recording.subject))
    sketch = path and path.with_suffix(SKETCH)
    recording, bads, digest = quality.scan(
        recording, inputs, picks, info["bads"], settings.finds_dead_stretches, sketch
    )
    check_finite(recording, covariates)
    if settings.detect_bad_channels:
        if noisy := quality.find_noisy_channels(recording, picks, bads):
            warn(f"{name}: these channels are noisy and count as bad: {listing(noisy)}.")
        bads += noisy
    good = quality.good_channels(recording, picks, bads)
    quality.check_units(recording, picks[good])
    matrix, sensors = spatial_map(recording, info, picks, inputs, bads, settings)
    temporal = (WholeFilter if settings.authors_preprocessing else TemporalFilter)(recording, settings, picks[good])

    grid, length, rows = temporal.grid, temporal.length, len(picks) + len(covariates)
    storage = np.zeros((rows, length), np.float32) if path is None else path
    if path is not None:
        create_storage(path, rows, length)

    def store(block: np.ndarray, offset: int, row: int = 0) -> None:
        if isinstance(storage, Path):
            write_block(storage, length, row * length + offset, block)
        else:
            storage[row : row + len(block), offset : offset + block.shape[1]] = block

    # Mixing channels commutes with filtering, and is cheaper at the lower rate.
    stretches = as_stretches((row, *map(grid.to_output, span)) for row, *span in recording.bad_stretches.tolist())
    among_inputs, units = on_channels(stretches, inputs), np.array([_UNITS.get(kind, 1.0) for kind in sensors.types])
    for offset, values in temporal.blocks(recording, inputs):
        for part, read in segments(among_inputs, np.ones(len(inputs), bool), offset, offset + values.shape[1]):
            store(
                (matrix if read.all() else without_channels(matrix, read, units)) @ values[:, part], offset + part.start
            )
    if len(covariates):
        for offset, values in temporal_resampler(recording, settings.sampling_rate).blocks(recording, covariates):
            store(values, offset, len(picks))
    spans = as_spans([min(grid.to_output(edge), length) for edge in span] for span in recording.spans.tolist())
    events = replace(recording.events, onsets=temporal.to_seconds(recording.events.onsets))

    return Signal(
        name=name,
        subject=recording.subject,
        sensors=sensors,
        good=good,
        sfreq=float(settings.sampling_rate),
        band=temporal.band,
        history=History.of(info, bads, sensors, temporal.band, settings.average_reference),
        length=length,
        spans=spans,
        bad_stretches=as_stretches(
            [*on_channels(stretches, picks), *((ALL_CHANNELS, *gap) for gap in gaps(spans, length))]
        ),
        events=events.joined(1 / settings.sampling_rate) if settings.joins_events and not recording.epoched else events,
        digest=digest,
        storage=storage,
        sketch=sketch,
        epoch_length=recording.epoch_length and grid.to_output(recording.epoch_length),
        new_subject=recording.new_subject,
        synthetic=is_synthetic(raw.info),
        origins=_origins(recording, temporal),
        num_covariates=len(covariates),
    )


def temporal_resampler(recording: Recording, sampling_rate: float) -> TemporalFilter:
    """Return the filter that covariates go through: it changes their rate, and nothing else."""
    return TemporalFilter(recording, Preprocessing(sampling_rate, None, None, notch=False), np.arange(1))


def _info_to_follow(recording: Recording, settings: Preprocessing) -> mne.Info:
    """Return the recording's `info`, without the pending projectors that are not to be applied.

    The authors apply none, and disregard the marks of bad channels.
    """
    info, authors = recording.raw.info, settings.authors_preprocessing
    kept = [each for each in info["projs"] if each["active"] or (not authors and _fits(each, info))]
    if len(kept) == len(info["projs"]) and not authors:
        return info
    if not authors:
        warn(
            f"{recording.name} has projectors that were made for channels that it lacks. They would remove the signal "
            "of those that are left, and are not applied. To use them, call raw.apply_proj before you pick channels."
        )
    info = info.copy()
    with unlocked(info):  # MNE deletes projectors only from a `Raw`, whose copy would include its samples
        info["bads"], info["projs"] = [] if authors else info["bads"], kept
    return info


def _fits(projector: mne.Projection, info: mne.Info) -> bool:
    """Say whether a recording has most of a projector's channels, or none, so that applying it does no harm."""
    names = np.array(projector["data"]["col_names"])[projector["data"]["data"].any(axis=0)]
    present = np.isin(names, info.ch_names)
    return not present.any() or present.mean() >= 1 - MOST_MISSING


def _origins(recording: Recording, temporal: TemporalFilter) -> list[tuple[int, int, float]] | None:
    """Return `Recording.origins` as `Signal.origins`, in samples of the result."""
    if recording.origins is None:
        return None
    length = temporal.grid.to_output(recording.epoch_length or 0)
    rate = temporal.sfreq * float(temporal.ratio)
    return [(i * length, (i + 1) * length, second * rate) for i, second in enumerate(recording.origins.tolist())]


def _channels_to_read(info: mne.Info, picks: np.ndarray, ica: ICACleaning | None) -> np.ndarray:
    """Return the picks, and the channels that compensation, projectors or ICA mix into them."""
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


def spatial_map(
    recording: Recording,
    info: mne.Info,
    picks: np.ndarray,
    inputs: np.ndarray,
    bads: list[str],
    settings: Preprocessing,
) -> tuple[np.ndarray, Sensors]:
    """Return the matrix `(picks, inputs)` that cleans the channels, and the resulting sensors.

    MNE applies compensation, projectors and the reference to an identity matrix, which then holds all that it did.
    """
    ica = settings.ica_of(recording.subject)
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
        try:
            probe.apply_proj(verbose="error")
        except RuntimeError as error:
            raise InputError(
                f"The projectors of {recording.name} would leave nothing of its few good channels. Check info['bads'], "
                "or remove them (raw.del_proj)."
            ) from error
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
    return matrix[kept], with_standard_positions(Sensors.from_info(probe.info).pick(kept))
