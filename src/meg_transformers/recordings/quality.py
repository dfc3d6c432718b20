"""Find the channels and stretches that hold no usable measurement, and data that is in the wrong unit."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np

from meg_transformers.errors import InputError, listing, warn
from meg_transformers.recordings.bad_data import as_stretches, good_spans, on_channels, where_most_are_bad
from meg_transformers.recordings.dropouts import DropoutFinder
from meg_transformers.recordings.names import canonical_name
from meg_transformers.recordings.reader import Recording
from meg_transformers.recordings.samples import blank, read_block, sample_pieces
from meg_transformers.recordings.sketches import Sketcher
from meg_transformers.recordings.spans import as_spans, blocks, subtract, total_length

# Model folders store digests to recognise their training data, so these two are part of the format.
_SCAN_SAMPLES = 16_384
_DIGEST_CHANNELS = 8
_CHANCE_SAMPLES = 3
_DETECTION_SECONDS = 60
# The spread of ordinary recordings lies well within these, in T, T/m and V.
_PLAUSIBLE_SPREAD = {"mag": (1e-15, 1e-9), "grad": (1e-14, 1e-8), "eeg": (1e-8, 1e-2)}
_PLAUSIBLE_SPREAD |= dict.fromkeys(("seeg", "ecog"), _PLAUSIBLE_SPREAD["eeg"])


def scan(
    recording: Recording,
    picks: np.ndarray,
    modelled: np.ndarray,
    bads: list[str],
    find_dead: bool = True,
    sketch: Path | None = None,
) -> tuple[Recording, list[str], str]:
    """Read the channels `picks` once, and report their bad data.

    Args:
        recording: The recording.
        picks: The indices of all channels that are read.
        modelled: Those among them that are modelled. Time in which most of these are bad is bad for all.
        bads: The names of the channels that are marked as bad.
        find_dead: Whether a channel that stands still for a while is bad there.
        sketch: Where to save the recording's `Sketch`, if it is wanted.

    Returns:
        The recording with its bad data, the names of the channels that are bad throughout, and a hash of its samples.
    """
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
    finder = DropoutFinder(recording, sample_pieces(recording, picks), types)
    sizes = recording.raw.info["sfreq"], recording.raw.n_times, recording.epoch_length
    sketcher = None if sketch is None else Sketcher(names.tolist(), hashed, *sizes)
    for start, stop in blocks(as_spans([(0, recording.raw.n_times)]), _SCAN_SAMPLES):
        block = read_block(recording, picks, start, stop)
        if sketcher is not None:
            sketcher.add(block)
        # The signs of the steps survive a change of unit or of precision on saving, where the values would not.
        digest.update(np.packbits(block[hashed, 1:] > block[hashed, :-1]).tobytes())
        finder.add(blank(block, recording, picks, start), start)
        for first, last in as_spans(recording.spans.clip(start, stop)) - start:
            part = block[:, first:last]
            low, high = np.fmin(low, np.fmin.reduce(part, axis=1)), np.fmax(high, np.fmax.reduce(part, axis=1))

    if sketcher is not None and sketch is not None:
        sketcher.finish(recording.spans).save(sketch)
    dropouts, marked = finder.stretches(find_dead), np.isin(names, bads)
    lost = np.array([not len(good_spans(dropouts, row, recording.spans)) for row in range(len(picks))])
    flat = (low == high) & np.isfinite(low)
    for rows, problem in ((lost & ~flat, "hold NaN or infinity, or are dead, throughout"), (flat, "are flat")):
        if (rows & ~marked).any():
            warn(f"{recording.name}: these channels {problem} and count as bad: {listing(names[rows & ~marked])}.")
    bad = marked | lost | flat
    dropouts = dropouts[~bad[dropouts[:, 0]]]
    dropouts[:, 0] = picks[dropouts[:, 0]]
    recording = _with_bad_stretches(recording, dropouts, np.intersect1d(modelled, picks[~bad]))
    return recording, names[bad].tolist(), digest.hexdigest()[:32]


def _with_bad_stretches(recording: Recording, found: np.ndarray, modelled: np.ndarray) -> Recording:
    """Take stretches that most of the `modelled` channels share out of the spans, and keep the others by channel."""
    if not len(found):
        return replace(recording, bad_stretches=found)
    sfreq, name = recording.raw.info["sfreq"], recording.name
    holes = where_most_are_bad(on_channels(found, modelled), len(modelled))
    for hole in holes:  # by chance, a channel may reach the value at which all stand still a moment before them
        near = found[(np.abs(found[:, 1:] - hole) <= _CHANCE_SAMPLES).all(axis=1), 1:]
        hole[:] = near[:, 0].min(initial=hole[0]), near[:, 1].max(initial=hole[1])
    spans = subtract(recording.spans, holes)
    if not len(spans):
        raise InputError(f"At all times, most channels of {name} are dead, stuck or not finite. Check the file.")
    if lost := total_length(recording.spans) - total_length(spans):
        warn(f"{name}: for {lost / sfreq:.3g} s most channels are dead, stuck or not finite. That time is left out.")
    kept = as_stretches(
        (channel, *span)
        for channel in np.unique(found[:, 0]).tolist()
        for span in subtract(spans, good_spans(found, channel, spans))
    )
    unmarked = [row for row in kept if len(good_spans(recording.bad_stretches, row[0], row[None, 1:]))]
    if channels := list(dict.fromkeys(recording.raw.ch_names[row[0]] for row in unmarked)):
        warn(
            f"{name}: these channels are dead, stuck, NaN or infinity for a part of the time, and count as bad there: "
            f"{listing(channels)} ({total_length(np.array(unmarked)[:, 1:]) / sfreq:.3g} s in all)."
        )
    return replace(recording, spans=spans, bad_stretches=kept)


def good_channels(recording: Recording, picks: np.ndarray, bads: list[str]) -> np.ndarray:
    """Say which of the picks are not among `bads`, and refuse a recording in which none is."""
    good = ~np.isin(np.array(recording.raw.ch_names)[picks], bads)
    if not good.any():
        raise InputError(
            f"Every channel of {recording.name} is bad, flat or not finite. Check the file and info['bads']."
        )
    return good


def implausible_sizes(spreads: Mapping[str, float]) -> dict[str, float]:
    """Return, of typical standard deviations by channel type, those that no brain's signal has in SI units."""
    ranges = {kind: _PLAUSIBLE_SPREAD[kind] for kind in spreads if kind in _PLAUSIBLE_SPREAD}
    return {kind: spreads[kind] for kind, (low, high) in ranges.items() if not low < spreads[kind] < high}


def check_units(recording: Recording, picks: np.ndarray) -> None:
    """Warn if good channels vary by far more or less than a brain's signal does in SI units."""
    if not (pieces := sample_pieces(recording, picks)):
        return
    spreads, types = np.array([piece.std(axis=1) for piece in pieces]), np.array(recording.raw.get_channel_types(picks))
    alive = {kind: spreads[(types == kind) & (spreads > 0)] for kind in dict.fromkeys(types.tolist())}
    for kind, size in implausible_sizes({kind: np.median(each) for kind, each in alive.items() if each.size}).items():
        warn(
            f"{recording.name}: the {kind} channels vary by {size:.1e}, which is implausible in SI units. "
            "Check their unit: MNE expects T, T/m and V."
        )


def find_noisy_channels(recording: Recording, picks: np.ndarray, bads: list[str]) -> list[str]:
    """Find channels that are unlike the rest, by MNE's local outlier factor on pieces from the whole recording."""
    info = mne.pick_info(recording.raw.info, picks, verbose="error")
    sfreq = info["sfreq"]
    pieces = list(blocks(recording.spans, round(5 * sfreq)))
    pieces = pieces[:: max(1, round(total_length(recording.spans) / sfreq / _DETECTION_SECONDS))]
    values = [blank(read_block(recording, picks, *piece), recording, picks, piece[0]) for piece in pieces]
    values = [(piece - piece.mean(axis=1, keepdims=True)).filled(0) for piece in map(np.ma.masked_invalid, values)]
    filtered = np.concatenate([mne.filter.filter_data(piece, sfreq, 1.0, None, verbose="error") for piece in values], 1)
    noisy = []
    for kind in dict.fromkeys(info.get_channel_types()):
        rows = [
            i
            for i, channel_type in enumerate(info.get_channel_types())
            if channel_type == kind and info.ch_names[i] not in bads
        ]
        if len(rows) < 8:
            continue
        # The outlier factor adds 1e-10 to its distances, which would swamp values in tesla.
        scaled = filtered[rows] / np.median(filtered[rows].std(axis=1))
        excerpt = mne.io.RawArray(
            scaled, mne.create_info([info.ch_names[i] for i in rows], sfreq, kind), verbose="error"
        )
        noisy += mne.preprocessing.find_bad_channels_lof(excerpt, min(20, len(rows) - 1), threshold=3, verbose="error")
    return noisy
