"""Find the stretches that recordings share, from their sketches."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from meg_transformers.recordings.sketches import KEY_BITS, KEY_LENGTH, Landmarks, Sketch
from meg_transformers.recordings.spans import range_members

TOLERANCE = 2  # places by which a match may be off
_PLACES_AT_ONCE = 1 << 17
_MOST_BITS = 13.5  # of evidence in one key, which is what those of real EEG and MEG have
_OTHER_CHANNEL = 0.15  # of a key's evidence counts where another channel has matched at the same time
_MARGIN = 6  # bits beyond what the best of all chance matches would have
_GAP, _OVERSHOOT = 150, 8  # landmarks without a match that end a shared stretch; matches by which it may go on
_LANDMARK_BITS, _OFFSET_BITS = 25, 26
_PROBE = 16  # steps that confirm a match of traces
_ROUNDING = 3e-5  # of a step's usual size


class LandmarkIndex:
    """The landmarks of several recordings, ready to be looked for in others."""

    def __init__(self, references: Sequence[Landmarks]) -> None:
        self._references = references
        self._lengths = np.array([each.length for each in references])
        self._starts = np.cumsum(self._lengths) - self._lengths  # all recordings lie on one axis
        self._owners = np.repeat(np.arange(len(references)), [len(each.table) for each in references])
        table = np.concatenate([each.table for each in references]).astype(np.int64)
        self._places = table[:, 0] + self._starts[self._owners]
        self._sizes = np.array([each.piece_length for each in references])[self._owners]
        self._pieces = self._places - table[:, 0] % self._sizes  # where each one's piece begins
        self._channels = np.concatenate([each.channels[each.table[:, 1]] for each in references])
        order = np.lexsort((table[:, 2], self._channels))
        names, firsts = np.unique(self._channels[order], return_index=True)
        self._by_channel = {
            name: (rows, table[rows, 2])
            for name, rows in zip(names.tolist(), np.split(order, firsts[1:]), strict=False)
        }

    def find_in(
        self, sketch: Sketch, searches: int = 1, itself: int | None = None, channels: int | None = None
    ) -> np.ndarray:
        """Return the stretches of a recording that the references hold too.

        Args:
            sketch: The recording's.
            searches: How many recordings are searched in all, each of which may match by chance.
            itself: The reference that is this very recording, of which only other epochs then count.
            channels: Look at no more channels than this.

        Returns:
            Rows of `(reference, start, stop, start in the reference)`, in places.
        """
        names = sketch.landmarks.channels.tolist()
        rows = [row for row, name in enumerate(names) if name in self._by_channel][:channels]
        if not rows or sketch.landmarks.length < KEY_LENGTH:
            return np.zeros((0, 4), np.int64)
        findable = np.isin(self._channels, sketch.landmarks.channels[rows])
        spacing = self._lengths / np.bincount(self._owners, findable, len(self._lengths)).clip(min=1)
        before = np.concatenate([[0], np.cumsum(findable)])
        parts = [
            self._candidates(sketch, rows, first, spacing, before, itself)
            for first in range(0, sketch.landmarks.length - KEY_LENGTH + 1, _PLACES_AT_ONCE)
        ]
        links, bits = (np.concatenate(each) for each in zip(*parts, strict=True))
        kept = np.zeros(len(links), bool)
        for reference in np.unique(links[:, 0]).tolist():
            mine, searched = links[:, 0] == reference, math.log2(searches * len(self._lengths))
            kept[mine] = _real_matches(links[mine], bits[mine], sketch.landmarks, self._references[reference], searched)
        return links[kept]

    def _votes(self, sketch: Sketch, rows: Sequence[int], first: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the sorted codes of `(piece, offset, landmark)` for all keys that agree, and each landmark's bits."""
        marks, codes, bits = sketch.landmarks, [], np.zeros(len(self._places))
        for row in rows:
            keys = sketch.keys(row, first, first + _PLACES_AT_ONCE)
            landmarks, theirs = self._by_channel[int(marks.channels[row])]
            repeats = np.bincount(keys, minlength=1 << KEY_BITS)[theirs]
            bits[landmarks] = np.minimum(np.log2(len(keys) / np.maximum(repeats - 2, 0.01)), _MOST_BITS)
            telling = repeats <= 32 + len(keys) // 2000  # unlike the key of a steady rhythm
            landmarks, counts = landmarks[telling], np.bincount(theirs[telling], minlength=1 << KEY_BITS)
            places = np.flatnonzero((counts > 0)[keys])
            which, hits = range_members((np.cumsum(counts) - counts)[keys[places]], counts[keys[places]])
            places, hits = places[which] + first, landmarks[hits]
            piece = places // marks.piece_length - first // marks.piece_length
            offsets = self._places[hits] - (places - first) + _PLACES_AT_ONCE
            codes.append((piece << _OFFSET_BITS | offsets) << _LANDMARK_BITS | hits)
        votes = np.concatenate(codes)
        # The true offset lies between two places, so each vote counts for the next one too.
        votes = np.sort(np.concatenate([votes, votes + (1 << _LANDMARK_BITS)]))
        return votes[np.diff(votes, prepend=-1) > 0], bits

    def _candidates(
        self,
        sketch: Sketch,
        rows: Sequence[int],
        first: int,
        spacing: np.ndarray,
        before: np.ndarray,
        itself: int | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return links as `find_in` does, for all runs of landmarks that agree on an offset, with their bits."""
        votes, bits = self._votes(sketch, rows, first)
        cells, hits = votes >> _LANDMARK_BITS, votes & (1 << _LANDMARK_BITS) - 1
        steps = np.diff(self._places[hits], prepend=0)
        begins = (np.diff(cells, prepend=-1) > 0) | (np.diff(self._pieces[hits], prepend=-1) != 0)
        begins |= steps > np.maximum(_GAP * spacing[self._owners[hits]], 4 * KEY_LENGTH)
        several = ~(begins & np.append(begins[1:], True)[: len(begins)])
        cells, hits, steps, begins = (each[several] for each in (cells, hits, steps, begins))
        if not len(hits):
            return np.zeros((0, 4), np.int64), np.zeros(0)
        # Keys that overlap in time say much the same.
        fresh = np.where(begins, 1, np.minimum(steps / KEY_LENGTH, 1))
        fresh += (1 - fresh) * _OTHER_CHANNEL * (np.diff(self._channels[hits], prepend=-1) != 0)
        heads = np.flatnonzero(begins)
        counts, one, size = np.diff(heads, append=len(hits)), hits[heads], sketch.landmarks.piece_length

        offsets = (cells[heads] & (1 << _OFFSET_BITS) - 1) - _PLACES_AT_ONCE - first
        piece = ((cells[heads] >> _OFFSET_BITS) + first // size) * size + offsets  # on the references' axis
        lasts = self._places[hits[heads + counts - 1]]
        usual = np.maximum(spacing[self._owners[one]], (lasts - self._places[one]) / counts)
        reach = np.maximum(_OVERSHOOT * usual, 2 * KEY_LENGTH).astype(np.int64)
        starts = np.maximum.reduce([self._places[one] - reach, self._pieces[one], piece])
        ends = lasts + KEY_LENGTH + reach
        stops = np.minimum.reduce([ends, self._pieces[one] + self._sizes[one], piece + size])
        possible = np.diff(before[np.searchsorted(self._places, [starts, stops - KEY_LENGTH + 1])], axis=0)[0]
        missed = np.log2(np.maximum(possible / counts, 1))
        evidence = np.add.reduceat(fresh * bits[hits], heads) - 2 * missed * np.add.reduceat(fresh, heads)

        owners = self._owners[one]
        links = np.column_stack([owners, starts - offsets, stops - offsets, starts - self._starts[owners]])
        same_piece = (owners == itself) & (links[:, 1] // size == links[:, 3] // size)
        kept = (evidence > _MOST_BITS) & ~same_piece & (stops > starts)
        return links[kept], evidence[kept]


def find_shared(
    references: Sequence[Landmarks], sketches: Sequence[Path], selves: Sequence[int] = (), channels: int | None = None
) -> list[np.ndarray]:
    """Return `LandmarkIndex.find_in` for each of the sketches' files, among any number of references.

    `selves` gives the reference that each sketch is itself.
    """
    links = [[np.zeros((0, 4), np.int64)] for _ in sketches]
    batches = np.cumsum([each.length for each in references], dtype=np.int64) >> (_OFFSET_BITS - 1)
    for batch in np.unique(batches):
        numbers = np.flatnonzero(batches == batch)
        index = LandmarkIndex([references[number] for number in numbers.tolist()])
        for row, file in enumerate(sketches):
            itself = selves[row] - numbers[0] if selves else None
            links[row].append(
                index.find_in(Sketch.load(file), len(sketches), itself, channels) + np.array([numbers[0], 0, 0, 0])
            )
    return [np.concatenate(each) for each in links]


def _real_matches(
    links: np.ndarray, bits: np.ndarray, ours: Landmarks, theirs: Landmarks, searches: float
) -> np.ndarray:
    """Say which links to one reference are beyond chance. `searches` is the logarithm of the pairs of recordings."""
    pieces, within = np.divmod(links[:, 1], ours.piece_length)
    # A chance match can begin at any place of one recording and in any half second of the other.
    real = _beyond_chance(bits, pieces, math.log2(ours.length * theirs.length / 50) + _MARGIN, searches)
    if ours.piece_length < ours.length and theirs.piece_length < theirs.length:
        # Epochs that were dropped, reordered or cropped all have one shift, which leaves chance far less room.
        shifts = within - links[:, 3] % theirs.piece_length
        values, counts = np.unique(shifts, return_counts=True)
        usual = shifts == values[counts.argmax()]
        pairs = math.log2(ours.length / ours.piece_length * theirs.length / theirs.piece_length) + _MARGIN
        real[usual] |= _beyond_chance(bits[usual], pieces[usual], pairs, searches + math.log2(theirs.piece_length))
    return real


def _beyond_chance(bits: np.ndarray, pieces: np.ndarray, chances: float, searches: float) -> np.ndarray:
    """Say which matches with one reference are real. `chances` and `searches` are the logarithms of such counts.

    One short epoch holds few bits. But chance does not match many at once, so their best matches need fewer each.
    """
    order = np.lexsort((-bits, pieces))
    best = order[np.diff(pieces[order], prepend=-1) > 0]
    best, ranks = best[np.argsort(-bits[best])], np.arange(1, len(best) + 1)
    passing = ranks[bits[best] >= chances - np.log2(ranks) + searches / ranks]
    real = bits >= chances + searches
    real[best[: passing.max(initial=0)]] = True
    return real


def identical_stretches(count: int, load: Callable[[int], Sketch]) -> np.ndarray:
    """Find where an epoch, or an unbroken stretch, begins within another, down to an overlap of three samples.

    The two must have the same channels and samples, but for their offsets.

    Args:
        count: The number of recordings.
        load: Returns one's sketch.

    Returns:
        Rows of `(recording, start, other recording, start there, length)`, at the recordings' own rates.
    """
    probes, origins = [np.zeros((0, _PROBE))], [np.zeros((0, 3), np.int64)]
    for index in range(count):
        sketch = load(index)
        pieces = sketch.pieces[np.diff(sketch.pieces)[:, 0] > _PROBE]
        probes.append(np.diff(sketch.trace[pieces[:, :1] + np.arange(_PROBE + 1)]))
        origins.append(np.column_stack([np.full(len(pieces), index), pieces]))
    steps, where = np.concatenate(probes), np.concatenate(origins)
    moving = (steps != 0).mean(axis=1) > 0.5
    order = np.flatnonzero(moving)[np.argsort(_signatures(steps[moving])[:, 0])]
    steps, where = steps[order], where[order]
    signatures, sizes, links = _signatures(steps)[:, 0], np.abs(steps).mean(axis=1), [np.zeros((0, 5), np.int64)]
    for index in range(count if len(steps) > 1 else 0):
        sketch = load(index)
        own = np.diff(sketch.trace)
        if len(own) < _PROBE or not len(sketch.pieces):
            continue
        found = _signatures(own)
        ranked = np.argsort(found)
        slack = _ROUNDING * np.minimum(sizes, 10 * np.abs(own).mean())
        low, high = (np.searchsorted(found[ranked], signatures + side * slack, "right") for side in (-1, 1))
        which, at = range_members(low, high - low)
        at = ranked[at]
        piece = sketch.pieces[(np.searchsorted(sketch.pieces[:, 0], at, side="right") - 1).clip(0)]
        lengths = np.minimum(piece[:, 1] - at, where[which, 2] - where[which, 1]) * (at >= piece[:, 0])
        agree = (lengths >= 3) & ((where[which, 0] != index) | (where[which, 1] != at))
        for step in range(_PROBE):
            which, at, lengths = which[agree], at[agree], lengths[agree]
            error = np.abs(own[(at + step).clip(max=len(own) - 1)] - steps[which, step])
            agree = (step >= lengths - 1) | (error < 10 * _ROUNDING * sizes[which])
        links.append(np.column_stack([where[which, :2], np.full(len(at), index), at, lengths])[agree])
    return np.concatenate(links)


def _signatures(steps: np.ndarray) -> np.ndarray:
    """Return one number for each two steps of the last axis."""
    return steps[..., :-1] + math.e * steps[..., 1:]
