"""Tell markers, counters and other auxiliary channels from electrodes. Many formats call all of them EEG."""

import re

import numpy as np

from meg_transformers.recordings.names import canonical_name, guess_type
from meg_transformers.recordings.reader import Recording
from meg_transformers.recordings.samples import read_block, sample_pieces
from meg_transformers.recordings.sensors import are_standard

_NAMES = re.compile(
    r".*(MARKER|EVENT|TRIG|STIM|COUNT|GYR|ACCEL|TIMESTAMP|BATTERY|PHOTO|E[OMCK]G|S[AP]O2|PULSE|PLETH).*"
    r"|(TRG|TTL|MRK|MKR|MARK|SYNC|DIN|DIO|DC|BIP|PPG|EDA|HR|OSAT|TIME|SAMPLE|PACKET|AUDIO|MIC|LABEL|CLASS)[-+]?\d*"
    r"|[HV]EO[LRUD]?|[LR]OC|(ACC|MAG|MOT|QUAT)[.-]?([XYZW]|\d+).*|[XYZ]DIR|(RAW)?CQ.*|INTERPOLATED"
    r"|(CHIN|THOR|ABDO|CHEST|AIRFLOW|FLOW|SNORE|HEART|BREATH).*"
)
_MOSTLY = 0.8  # of the steps between samples
_OTHER_UNIT = 1000.0  # times the electrodes' size
_SLOW = 0.02  # times the electrodes' roughness
_PULSE, _FEWEST_PULSES = 20.0, 5  # in steps of the noise
_SEARCHED_SAMPLES = 500_000


def has_auxiliary_name(name: str) -> bool:
    """Say whether a name is one that amplifiers give to something other than an electrode on the scalp."""
    return guess_type(name) not in ("eeg", "mag", "grad") or _NAMES.fullmatch(canonical_name(name)) is not None


def auxiliary_channels(recording: Recording, electrodes: np.ndarray) -> np.ndarray:
    """Return those of the channel indices `electrodes` that are none, by their names or by their values.

    One that has a position is an electrode, and so is one with a name of the 10-05 system.
    """
    info = recording.raw.info
    doubtful = np.array([not np.nan_to_num(info["chs"][i]["loc"][:3]).any() for i in electrodes], bool)
    if not doubtful.any():
        return electrodes[:0]
    by_name = doubtful & [has_auxiliary_name(info.ch_names[i]) for i in electrodes]
    if not by_name.all():
        by_values = _unlike_eeg(recording, electrodes[~by_name])
        # Values tell only beside the electrodes, which must then be the majority.
        by_name[~by_name] = (
            by_values
            & (doubtful & ~are_standard([info.ch_names[i] for i in electrodes]))[~by_name]
            & (by_values.mean() < 0.5)
        )
    return electrodes[by_name]


def _unlike_eeg(recording: Recording, picks: np.ndarray) -> np.ndarray:
    if not (pieces := sample_pieces(recording, picks)):
        return np.zeros(len(picks), bool)
    with np.errstate(invalid="ignore", divide="ignore"):
        steps = [np.diff(piece) for piece in pieces]
        usual = [np.median(each, axis=1, keepdims=True) for each in steps]
        # A marker holds its value, and a counter its step, at all times. A failing electrode is alive at some.
        even = [np.abs(each - step) <= 0.05 * np.abs(step) for each, step in zip(steps, usual, strict=True)]
        digital = np.min([each.mean(axis=1) + np.isnan(step[:, 0]) for each, step in zip(even, usual, strict=True)], 0)
        size = np.ma.median(np.ma.masked_invalid([piece.std(axis=1) for piece in pieces]), axis=0)
        roughness = np.ma.masked_invalid([np.diff(each).std(axis=1) / each.std(axis=1) for each in steps]).max(axis=0)
    large, slow = size > _OTHER_UNIT * np.ma.median(size[size > 0]), roughness < _SLOW * np.ma.median(roughness)
    unlike = ((digital > _MOSTLY) & (digital <= 1)) | np.ma.filled(large, False) | np.ma.filled(slow, False)
    # EEG wanders. An analogue marker line rests within its own noise.
    noise = np.ma.median(np.ma.masked_invalid([np.median(np.abs(each), axis=1) for each in steps]), axis=0)
    level = np.ma.median(
        np.ma.masked_invalid([np.median(np.abs(p.T - np.median(p, axis=1)), axis=0) for p in pieces]), 0
    )
    resting = np.flatnonzero(np.ma.filled(level < noise, False) & ~unlike)
    if len(resting):
        traces = read_block(recording, picks[resting], 0, min(recording.raw.n_times, _SEARCHED_SAMPLES))
        unlike[resting] = [_has_pulses(trace, noise[row]) for trace, row in zip(traces, resting, strict=True)]
    return unlike


def _has_pulses(trace: np.ndarray, noise: float) -> bool:
    """Say whether a trace jumps far from its rest several times, and is hardly ever in between."""
    distance = np.abs(trace - np.median(trace)) / noise
    on, between = distance > _PULSE, (distance > _PULSE / 3) & (distance <= _PULSE)
    pulses = int((np.diff(on.astype(int)) > 0).sum())
    return pulses >= _FEWEST_PULSES and between.sum() <= pulses and not np.isnan(distance).any()
