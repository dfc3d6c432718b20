"""Find the channels that hold no usable measurement, and data that is in the wrong unit."""

import hashlib

import mne
import numpy as np

from meg_transformers.errors import InputError, listing, warn
from meg_transformers.recordings.names import canonical_name
from meg_transformers.recordings.reader import Recording
from meg_transformers.recordings.spans import as_spans, blocks, longest, total_length

BLOCK_VALUES = 8_000_000  # 64 MB of float64 at a time
# Model folders store digests to recognise their training data, so these two are part of the format.
_SCAN_SAMPLES = 16_384
_DIGEST_CHANNELS = 8
_DETECTION_SECONDS = 60
# The spread of ordinary recordings lies well within these, in T, T/m and V.
_PLAUSIBLE_SPREAD = {"mag": (1e-15, 1e-9), "grad": (1e-14, 1e-8), "eeg": (1e-8, 1e-2)}
_PLAUSIBLE_SPREAD |= dict.fromkeys(("seeg", "ecog"), _PLAUSIBLE_SPREAD["eeg"])


def read_block(recording: Recording, picks: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Read samples `(channels, time)`, naming the file if it turns out to be damaged."""
    try:
        return recording.raw.get_data(picks, start, stop, verbose="error")
    except MemoryError:
        raise
    except Exception as error:
        raise InputError(f"{recording.name} is damaged or truncated ({error}). Copy it again.") from error


def read_finite(recording: Recording, picks: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Like `read_block`, with zeros in place of NaN and infinity, which a filter would spread."""
    values = read_block(recording, picks, start, stop)
    values[~np.isfinite(values)] = 0
    return values


def scan(recording: Recording, picks: np.ndarray) -> tuple[list[str], str]:
    """Read the recording once. Give its flat or non-finite channels, which are reported, and a hash of its samples."""
    if not len(recording.spans):
        raise InputError(f"All of {recording.name} is annotated as bad. Remove some of the BAD annotations.")
    names = np.array(recording.raw.ch_names)[picks]
    # The hash comes from the same few sensors whatever else is read: MEG before EEG, then by name.
    types = np.array(recording.raw.get_channel_types(picks))
    rank = {"mag": 0, "grad": 0, "eeg": 1}
    hashed = sorted(range(len(names)), key=lambda i: (rank.get(types[i], 2), canonical_name(names[i])))[
        :_DIGEST_CHANNELS
    ]
    digest = hashlib.sha256()
    low, high = np.full(len(picks), np.inf), np.full(len(picks), -np.inf)
    for start, stop in blocks(as_spans([(0, recording.raw.n_times)]), _SCAN_SAMPLES):
        block = read_block(recording, picks, start, stop)
        # The signs of the steps survive a change of unit or of precision on saving, where the values would not.
        digest.update(np.packbits(block[hashed, 1:] > block[hashed, :-1]).tobytes())
        for first, last in as_spans(recording.spans.clip(start, stop)) - start:
            low, high = np.minimum(low, block[:, first:last].min(1)), np.maximum(high, block[:, first:last].max(1))
    unmarked = ~np.isin(names, recording.raw.info["bads"])
    broken = ~(np.isfinite(low) & np.isfinite(high))
    for found, problem in ((broken, "hold NaN or infinity"), (~broken & (low == high), "are flat")):
        if (found & unmarked).any():
            warn(f"{recording.name}: these channels {problem} and count as bad: {listing(names[found & unmarked])}.")
    return names[broken | (low == high)].tolist(), digest.hexdigest()[:32]


def good_channels(recording: Recording, picks: np.ndarray, bads: list[str]) -> np.ndarray:
    """Say which of the picks are not among `bads`, and refuse a recording in which none is."""
    good = ~np.isin(np.array(recording.raw.ch_names)[picks], bads)
    if not good.any():
        raise InputError(
            f"Every channel of {recording.name} is bad, flat or not finite. Check the file and info['bads']."
        )
    return good


def check_units(recording: Recording, picks: np.ndarray) -> None:
    """Warn if good channels vary by far more or less than a brain's signal does in SI units."""
    stretch = longest(recording.spans, min(round(10 * recording.raw.info["sfreq"]), BLOCK_VALUES // len(picks)))
    spread = read_block(recording, picks, *stretch).std(axis=1)
    types = np.array(recording.raw.get_channel_types(picks))
    for kind, (low, high) in _PLAUSIBLE_SPREAD.items():
        if (rows := (types == kind) & (spread > 0)).any() and not low < (typical := np.median(spread[rows])) < high:
            warn(
                f"{recording.name}: the {kind} channels vary by {typical:.1e}, which is implausible in SI units. "
                "Check their unit: MNE expects T, T/m and V."
            )


def find_noisy_channels(recording: Recording, picks: np.ndarray, bads: list[str]) -> list[str]:
    """Find channels that are unlike the rest, by MNE's local outlier factor on pieces from the whole recording."""
    info = mne.pick_info(recording.raw.info, picks, verbose="error")
    sfreq = info["sfreq"]
    pieces = list(blocks(recording.spans, round(5 * sfreq)))
    pieces = pieces[:: max(1, round(total_length(recording.spans) / sfreq / _DETECTION_SECONDS))]
    values = [np.nan_to_num(read_block(recording, picks, *piece), posinf=0, neginf=0) for piece in pieces]
    filtered = np.concatenate([mne.filter.filter_data(piece, sfreq, 1.0, None, verbose="error") for piece in values], 1)
    noisy = []
    for kind in dict.fromkeys(info.get_channel_types()):
        rows = [i for i, found in enumerate(info.get_channel_types()) if found == kind and info.ch_names[i] not in bads]
        if len(rows) < 8:
            continue
        # The outlier factor adds 1e-10 to its distances, which would swamp values in tesla.
        scaled = filtered[rows] / np.median(filtered[rows].std(axis=1))
        excerpt = mne.io.RawArray(
            scaled, mne.create_info([info.ch_names[i] for i in rows], sfreq, kind), verbose="error"
        )
        noisy += mne.preprocessing.find_bad_channels_lof(excerpt, min(20, len(rows) - 1), threshold=3, verbose="error")
    return noisy
