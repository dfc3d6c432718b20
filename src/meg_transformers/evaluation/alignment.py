"""Bring two recordings, whoever made them, to the same channels, rate, band and scale."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from meg_transformers.errors import InputError, check_known, listing
from meg_transformers.metrics.pair import Pair, Stretch
from meg_transformers.metrics.samples import empty_samples
from meg_transformers.metrics.spectra import DEFAULT_BAND
from meg_transformers.recordings.bad_data import ALL_CHANNELS, good_spans
from meg_transformers.recordings.building import is_synthetic
from meg_transformers.recordings.channels import as_names, first_channel_type
from meg_transformers.recordings.compatibility import suggests_other_unit
from meg_transformers.recordings.finding import ARRAY_OPTIONS, READING_OPTIONS, read_recording
from meg_transformers.recordings.names import match_names
from meg_transformers.recordings.preprocess import preprocess
from meg_transformers.recordings.preprocessing import Preprocessing
from meg_transformers.recordings.reader import Recording
from meg_transformers.recordings.sensors import MODELLED_TYPES, Sensors
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import total_length

_MAX_RATE = 100.0
_MIN_BANDWIDTH = 4.0
_MOST_TIME_LOST = 0.1
_LARGEST = 1e15  # a rollout that explodes must still have squares that float32 can sum


def read_pair(
    real: Any,
    generated: Any,
    *,
    generated_events: Any = None,
    channel_type: str = "auto",
    channels: Sequence[str] | str | None = None,
    seed: int = 0,
    **options: Any,
) -> tuple[Pair, Preprocessing]:
    """Read and align two recordings. The arguments are those of `compare`.

    Returns:
        The pair, and the preprocessing that both went through.
    """
    check_known(
        "option", options, [*READING_OPTIONS, "generated_events", "channel_type", "channels", "seed", "training"]
    )
    # The generated file has its own events, under its own column and channel names.
    own = {
        name: value
        for name, value in options.items()
        if name not in ("events", "stim_channel", "trigger_mask", "label_column")
    }
    if generated_events is not None:
        own |= {"events": generated_events, "label_column": options.get("label_column")}
    if isinstance(real, np.ndarray) != isinstance(generated, np.ndarray):
        (own if isinstance(real, np.ndarray) else options).update(dict.fromkeys(ARRAY_OPTIONS))
    recordings = [read_recording(real, **options), read_recording(generated, **own)]
    infos = [recording.raw.info for recording in recordings]
    notes = []
    if channel_type == "auto" and channels is None:
        shared = _shared_types(*recordings)
        channel_type = first_channel_type(shared)
        if channel_type == "meg" and "eeg" in shared:
            notes.append("Both recordings also hold EEG, which is left aside; see the channel type option.")
    rate = min(_MAX_RATE, *(info["sfreq"] for info in infos))
    low = max(DEFAULT_BAND[0], *(info["highpass"] for info in infos))
    high = min(rate / 2, *(info["lowpass"] for info in infos))
    _analysis_band(low, high, rate)
    if infos[0]["sfreq"] != infos[1]["sfreq"]:
        notes.append(f"The rates differ: {infos[0]['sfreq']:g} Hz (real) and {infos[1]['sfreq']:g} Hz (generated).")
    # Only a real recording with its reference sensors can change its CTF grade, so it follows the other one.
    grade = infos[1 if infos[0]["comps"] and not is_synthetic(infos[0]) else 0].compensation_grade
    settings = Preprocessing(rate, low, high, channel_type, as_names(channels), compensation_grade=grade or 0)
    line_freq = recordings[0].line_freq or recordings[1].line_freq
    with TemporaryDirectory() as scratch:
        # Generated data that stands still has collapsed, which the checks must see.
        signals = [
            preprocess(
                replace(recording, line_freq=line_freq),
                replace(settings, finds_dead_stretches=not index),
                Path(scratch, f"{index}.f32"),
            )
            for index, recording in enumerate(recordings)
        ]
        pair = align(*signals, seed=seed)
    rows, theirs = _shared_channels(*(signal.sensors for signal in signals))
    lost = np.array(signals[1].sensors.names)[theirs[signals[0].good[rows] & ~_complete(signals[1]).good[theirs]]]
    marked = match_names(lost.tolist(), infos[1]["bads"])
    dead = tuple(str(name) for name, match in zip(lost, marked, strict=True) if match is None)
    return replace(pair, notes=pair.notes + notes, dead=dead), settings


def align(real: Signal, generated: Signal, *, seed: int = 0) -> Pair:
    """Pair two signals of one rate on the channels that are good in both, and scale them by the real spread."""
    rows, theirs = _shared_channels(real.sensors, generated.sensors)
    real, generated, notes = _complete(real), _complete(generated), []
    for name, signal, kept in (("real", real, rows), ("generated", generated, theirs)):
        names = np.array(signal.sensors.names)
        if len(extra := np.delete(names, kept)):
            notes.append(f"Only the {name} recording has {listing(extra, 5)}; these channels are left out.")
        if len(bad := names[kept][~signal.good[kept]]):
            notes.append(f"Bad, flat or not finite in the {name} recording, and left out: {listing(bad, 5)}.")
    if np.any(np.diff(theirs) < 0):
        notes.append("The channels come in different orders, and were matched by name.")
    good = real.good[rows] & generated.good[theirs]
    if not good.any():
        raise InputError("No channel is good in both recordings. Check their samples and their info['bads'].")
    for name, signal in (("real", real), ("generated", generated)):
        if (seconds := total_length(signal.spans) / real.sfreq) < 1:
            raise InputError(f"The {name} recording has {seconds:g} s of good data; 1 s is the least.")
        if len(signal.spans) > 1:
            notes.append(f"The {name} data is {len(signal.spans)} pieces, joined end to end. No trial spans two.")
    if real.epoched != generated.epoched:
        notes.append(
            "Only one side is epochs. Filtering weakens an epoch's ends, which can show as a difference in amplitude, "
            "spectrum and range over time. Cut both sides alike where you can."
        )
    scale = _spreads(real, rows[good])
    scale[scale == 0] = scale.max() or 1
    factor = np.median(_spreads(generated, theirs[good]) / scale)
    if suggests_other_unit(factor):
        notes.append(f"The generated data is {factor:.1e} times as large as the real data. Check both units.")
    first, second = _to_stretch(real, rows[good], scale), _to_stretch(generated, theirs[good], scale)
    band = _analysis_band(max(real.band[0], generated.band[0]), min(real.band[1], generated.band[1]), real.sfreq)
    lengths = [f"{round(len(stretch) / real.sfreq, 1):g} s" for stretch in (first, second)]
    reference = "simulated" if real.synthetic else "real"
    summary = (
        f"{lengths[1]} of generated data are compared with {lengths[0]} of {reference} data, on {good.sum()} "
        f"channel{'s' * bool(good.sum() > 1)}, at {real.sfreq:g} Hz, from {band[0]:g} to {band[1]:g} Hz."
    )
    if real.synthetic:
        notes.insert(
            0, "What stands for real data here is simulated or generated, so these scores say nothing about any brain."
        )
    return Pair(
        first, second, real.sensors.pick(rows[good]), scale, real.sfreq, band, [summary, *notes], seed, reference
    )


def _complete(signal: Signal) -> Signal:
    """Leave out the time in which single channels are bad; or such a channel, where that would cost too much time."""
    if not len(single := signal.bad_stretches[signal.bad_stretches[:, 0] != ALL_CHANNELS]):
        return signal
    good, spans = signal.good.copy(), signal.spans
    for channel in np.unique(single[:, 0]).tolist():
        left = good_spans(single, channel, spans)
        good[channel] &= total_length(left) >= (1 - _MOST_TIME_LOST) * total_length(signal.spans)
        spans = left if good[channel] else spans
    return replace(signal, good=good, spans=spans)


def _spreads(signal: Signal, rows: np.ndarray) -> np.ndarray:
    return np.array([signal.read_channel(row, signal.spans).std(dtype=np.float64) for row in rows])


def _to_stretch(signal: Signal, rows: np.ndarray, scale: np.ndarray) -> Stretch:
    """Join the usable spans of some channels, divided by their scales, and move the events along."""
    data = empty_samples(len(rows), total_length(signal.spans))
    for index, row in enumerate(rows):
        data[index] = (signal.read_channel(row, signal.spans) / scale[index]).clip(-_LARGEST, _LARGEST)
    starts, stops = signal.spans.T
    offsets = np.r_[0, np.cumsum(stops - starts)]
    onsets = signal.events.to_samples(signal.sfreq, 0)[0]
    span = np.searchsorted(starts, onsets, side="right") - 1
    kept = (span >= 0) & (onsets < stops[span])
    labels = np.array(signal.events.labels, dtype=str)
    return Stretch(data, (onsets - starts[span] + offsets[span])[kept], labels[kept], offsets[1:-1])


def _shared_types(real: Recording, generated: Recording) -> set[str]:
    sensors = [Sensors.from_info(recording.raw.info) for recording in (real, generated)]
    sensors = [each.pick(np.flatnonzero(np.isin(each.types, MODELLED_TYPES))) for each in sensors]
    # Vendors give spare inputs the same names, so these count only where there is nothing else.
    sensors = [each.pick(np.flatnonzero(np.array(each.types) != "misc")) or each for each in sensors]
    return set(sensors[0].pick(_shared_rows(*sensors)).types)


def _shared_rows(real: Sensors, generated: Sensors) -> np.ndarray:
    matches = match_names(real.names, generated.names)
    rows = np.array([row for row, match in enumerate(matches) if match is not None], dtype=int)
    if not len(rows):
        raise InputError(
            f"The recordings have no MEG or EEG channel in common: the real one has {listing(real.names, 3)}; the "
            f"generated one has {listing(generated.names, 3)}. Compare recordings of one system, or give the generated "
            "channels the real ones' names (raw.rename_channels)."
        )
    return rows


def _shared_channels(real: Sensors, generated: Sensors) -> tuple[np.ndarray, np.ndarray]:
    rows = _shared_rows(real, generated)
    try:
        return rows, real.pick(rows).find_in(generated, "The generated recording")
    except InputError as error:
        raise InputError(f"The recordings share channel names, but not sensors. {error}") from error


def _analysis_band(low: float, high: float, rate: float) -> tuple[float, float]:
    band = max(low, DEFAULT_BAND[0]), min(high, DEFAULT_BAND[1], 0.45 * rate)
    if band[1] - band[0] < _MIN_BANDWIDTH:
        raise InputError(
            f"The recordings share less than {_MIN_BANDWIDTH:g} Hz between 1 and 45 Hz: their rates and filters leave "
            f"{band[0]:g} to {band[1]:g} Hz. Compare recordings that were filtered less, or alike."
        )
    return band
