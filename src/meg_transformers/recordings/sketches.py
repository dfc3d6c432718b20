"""What a recording's samples are recognised by, whatever has been done to them since.

A sketch is taken from the samples as they were recorded, so that it does not depend on any model's preprocessing. It
holds the signs of each channel's slope between about 5 and 25 Hz, at 100 Hz. The signs of 0.4 s make a key, and a
landmark is a place whose key is far from changing. Finding landmarks again follows Wang (2003), An Industrial-Strength
Audio Search Algorithm.
"""

import base64
import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
import safetensors.numpy
from safetensors import safe_open

from meg_transformers.errors import DamagedError
from meg_transformers.recordings.names import canonical_name
from meg_transformers.recordings.spans import spread_evenly
from meg_transformers.storage.records import Fingerprint

# Model folders store landmarks, so all of these are part of the format.
RATE = 100  # Hz
_SIGNS, _SPACING = 20, 2
KEY_LENGTH = (_SIGNS - 1) * _SPACING + 1  # samples at that rate
KEY_BITS = 16
_REACH = 3  # samples to either side that a slope depends on
_MAINS_TAP = 0.618  # puts a zero at 40 Hz, where mains of 60 Hz lands. The mean over 20 ms has one at 50 Hz.

_MOST_CHANNELS = 64
_PER_SECOND, _PER_CHANNEL_SECOND = 32, 4  # landmarks
_CANDIDATES = 24  # places, of which a landmark is the best


@dataclass(frozen=True, eq=False)
class Landmarks:
    """Places in a recording, with their keys.

    Attributes:
        channels: A hash of each channel's name, `(channels,)`.
        table: Rows of `(place, index into channels, key)`, by place. Places count at `RATE`.
        piece_length: The places in each epoch, or in all of a continuous recording.
        length: The places in all pieces.
    """

    channels: np.ndarray
    table: np.ndarray
    piece_length: int
    length: int

    @classmethod
    def load(cls, path: Path) -> Self:
        """Read them from a sketch's file."""
        with safe_open(path, "numpy") as file:
            return cls(file.get_tensor("channels"), file.get_tensor("table"), *file.get_tensor("sizes").tolist())

    def thinned(self, share: float) -> Self:
        """Return about this share of the landmarks, evenly spread."""
        count = round(min(share, 1) * len(self.table))
        return replace(self, table=self.table[spread_evenly(len(self.table), count)])

    def sampled(self, share: float) -> Self:
        """Return all the landmarks of about this share of the epochs, or of the stretches of 2 s."""
        stretch = self.table[:, 0] // min(self.piece_length, 2 * RATE)
        return replace(self, table=self.table[stretch % math.ceil(1 / share) == 0])

    def to_record(self) -> Fingerprint:
        """Return them as a model's record holds them."""
        rows = np.column_stack([np.diff(self.table[:, :2], axis=0, prepend=0), self.table[:, 2]]).astype("<i4")
        # Byte by byte, since the higher ones are nearly all alike.
        text = base64.b64encode(zlib.compress(np.ascontiguousarray(rows).view(np.uint8).T.tobytes())).decode()
        sizes = {"piece_length": self.piece_length, "length": self.length}
        return Fingerprint(channels=self.channels.tolist(), table=text, **sizes)

    @classmethod
    def from_record(cls, record: Fingerprint) -> Self:
        """Undo `to_record`."""
        try:
            rows = np.frombuffer(zlib.decompress(base64.b64decode(record.table)), np.uint8).reshape(12, -1)
        except (ValueError, zlib.error) as error:
            raise DamagedError(f"The model's record of its training is damaged ({error}). Copy it again.") from None
        rows = rows.T.copy().view("<i4")
        table = np.column_stack([rows[:, :2].cumsum(axis=0), rows[:, 2]])
        return cls(np.array(record.channels), table, record.piece_length, record.length)


@dataclass(frozen=True, eq=False)
class Sketch:
    """A recording's landmarks, and all that is needed to find another's in it.

    Attributes:
        landmarks: Its own.
        signs: Packed bits, `(channels, places / 8)`.
        trace: A weighted sum of a few channels at the recording's own rate, `(samples,)`. A prepared set has none.
        pieces: The unbroken stretches of the trace, `(n, 2)`.
    """

    landmarks: Landmarks
    signs: np.ndarray
    trace: np.ndarray
    pieces: np.ndarray

    def keys(self, channel: int, start: int, stop: int) -> np.ndarray:
        """Return one channel's keys at the places from `start`, a multiple of 8, to `stop` or the last whole one."""
        count = min(stop + KEY_LENGTH - 1, self.landmarks.length) - start
        return _keys(np.unpackbits(self.signs[channel, start // 8 : (start + count + 7) // 8], count=count))

    def without_trace(self) -> Self:
        """Return the sketch without the one part that holds samples."""
        return replace(self, trace=self.trace[:0], pieces=self.pieces[:0])

    def save(self, path: Path) -> None:
        """Write the sketch as safetensors."""
        marks = self.landmarks
        arrays = {
            "channels": marks.channels,
            "table": marks.table,
            "sizes": np.array([marks.piece_length, marks.length]),
        }
        arrays |= {"signs": self.signs, "trace": self.trace, "pieces": self.pieces}
        path.write_bytes(safetensors.numpy.save({name: np.ascontiguousarray(x) for name, x in arrays.items()}))

    @classmethod
    def load(cls, path: Path) -> Self:
        """Read what `save` wrote."""
        arrays = safetensors.numpy.load_file(path)
        return cls(Landmarks.load(path), arrays["signs"], arrays["trace"], arrays["pieces"])


class Sketcher:
    """Builds a sketch from blocks of samples, in the order of their time.

    Args:
        names: The channels of the blocks.
        traced: The rows that the trace adds up.
        sfreq: The rate in Hz.
        length: The number of samples.
        epoch_length: The samples in each epoch, if it is epochs that are laid end to end.
    """

    def __init__(
        self, names: Sequence[str], traced: Sequence[int], sfreq: float, length: int, epoch_length: int | None
    ) -> None:
        hashes = np.array([zlib.crc32(canonical_name(name).encode()) for name in names], np.int64)
        # By their hashes, so that a recording and a pick of its channels choose alike.
        self._rows = np.argsort(hashes)[:_MOST_CHANNELS]
        self._channels, self._traced, self._samples = hashes[self._rows], traced, epoch_length or length
        self._piece = max(1, round(self._samples * RATE / sfreq))
        self._step, self._length = self._samples / self._piece, self._piece * (length // self._samples)
        self._rate = min(_PER_SECOND, _PER_CHANNEL_SECOND * len(self._rows)) / RATE
        # The samples that are still needed, and the index of the first.
        self._rest, self._first = np.zeros((len(self._rows), 0)), 0
        self._slopes, self._done, self._marked = np.zeros((len(self._rows), 0), np.float32), 0, 0
        self._signs: list[np.ndarray] = []
        self._tables: list[np.ndarray] = [np.zeros((0, 3), np.int32)]
        self._trace: list[np.ndarray] = []

    def add(self, block: np.ndarray) -> None:
        """Take in the next samples `(channels, time)`."""
        self._trace.append(
            np.nan_to_num(np.sqrt(np.arange(2, 2 + len(self._traced)) + 0.1) @ block[self._traced], posinf=0, neginf=0)
        )
        values = np.empty((len(self._rows), self._rest.shape[1] + block.shape[1]))
        for row, rest, channel in zip(values, self._rest, self._rows, strict=True):  # indexing would copy twice
            row[: len(rest)], row[len(rest) :] = rest, block[channel]
        if not np.isfinite(values.sum()):
            values = np.nan_to_num(values, posinf=0, neginf=0)
        end = self._first + values.shape[1]
        whole = end >= round(self._length * self._step)
        stop = self._length if whole else max(self._done, (int(end / self._step) - _REACH - 1) // 8 * 8)
        slopes = _slopes(values, (np.arange(self._done - _REACH, stop + _REACH)) * self._step + 0.5 - self._first)
        self._signs.append(np.packbits(slopes > 0, axis=1))
        self._slopes = np.concatenate([self._slopes[:, -KEY_LENGTH - 2 * _CANDIDATES :], slopes], axis=1)
        self._done = stop
        self._mark(stop - self._slopes.shape[1], stop if whole else stop - KEY_LENGTH - _CANDIDATES)
        kept = max(0, math.floor((stop - _REACH - 1) * self._step) - self._first)
        self._rest, self._first = values[:, kept:], self._first + kept

    def _mark(self, origin: int, stop: int) -> None:
        """Choose the landmarks that are due before the place `stop`. The kept slopes begin at `origin`."""
        numbers = np.arange(self._marked, max(self._marked, math.ceil(stop * self._rate)))
        self._marked += len(numbers)
        room = self._piece - KEY_LENGTH - 2 * _REACH + 1
        if room < 1 or not len(numbers):
            return
        due, count = (numbers / self._rate).astype(np.int64), min(_CANDIDATES, room)
        pieces, within = np.divmod(due, self._piece)
        # An epoch has its full share, though none can begin near its end.
        within = within * (room - count + 1) // self._piece if room < 2 * KEY_LENGTH else within.clip(max=room - count)
        firsts, channels = pieces * self._piece + _REACH + within, numbers % len(self._rows)
        usable = (firsts >= origin) & (firsts + count + KEY_LENGTH - 1 <= self._done)
        firsts, channels = firsts[usable], channels[usable]
        slopes = self._slopes[channels[:, None], firsts[:, None] - origin + np.arange(count + KEY_LENGTH - 1)]
        margins = _over_a_key(np.abs(slopes), lambda first, second, _: np.minimum(first, second))
        best, rows = margins.argmax(axis=1), np.arange(len(firsts))
        table = np.column_stack([firsts + best, channels, _keys(slopes > 0)[rows, best]])
        self._tables.append(table[margins[rows, best] > 0].astype(np.int32))

    def finish(self, pieces: np.ndarray) -> Sketch:
        """Return the sketch of all that was added, whose unbroken stretches are `pieces`."""
        table = np.concatenate(self._tables)
        landmarks = Landmarks(self._channels, table[np.argsort(table[:, 0], kind="stable")], self._piece, self._length)
        return Sketch(landmarks, np.concatenate(self._signs, axis=1), np.concatenate(self._trace), pieces)


def _slopes(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the smoothed slopes at all but the outer `_REACH` of the `edges`, which are in samples of `values`."""
    edges = edges.clip(0, values.shape[1])
    left = np.minimum(edges.astype(np.int64), values.shape[1] - 1)
    right, shares = left + 1, edges - left
    sums, slopes = np.zeros(values.shape[1] + 1), np.empty((len(values), len(edges) - 2 * _REACH), np.float32)
    for row, out in zip(values, slopes, strict=True):  # a channel at a time stays in the cache
        np.cumsum(row - row[0], out=sums[1:])
        below = sums.take(left)
        at_edges = below + (sums.take(right) - below) * shares
        steps = (at_edges[4:] - 2 * at_edges[2:-2] + at_edges[:-4]).astype(np.float32)
        out[:] = steps[1:-1] + np.float32(_MAINS_TAP) * (steps[2:] + steps[:-2])
    return slopes


def _over_a_key(values: np.ndarray, join: Callable[[np.ndarray, np.ndarray, int], np.ndarray]) -> np.ndarray:
    """Join the `_SIGNS` values of the key at each place of the last axis. `join` also gets the second's size."""
    sizes = {1: values}
    for size, part in ((1, 1), (2, 2), (4, 4), (8, 8), (16, 4)):
        second = sizes[part][..., size * _SPACING :]
        sizes[size + part] = join(sizes[size][..., : second.shape[-1]], second, part)
    return sizes[_SIGNS]


def _keys(signs: np.ndarray) -> np.ndarray:
    """Hash the signs from each place of the last axis on.

    The hash has fewer bits than they, and so cannot be undone.
    """
    patterns = _over_a_key(signs.astype(np.uint32), lambda first, second, size: first << np.uint32(size) | second)
    return patterns * np.uint32(2654435761) >> np.uint32(32 - KEY_BITS)
