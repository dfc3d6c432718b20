"""Samples that go to a temporary file when there are many, so that memory does not grow with a recording's length."""

import copy
import tempfile
import weakref

import numpy as np

_MOST_IN_MEMORY = 2**25  # values: 18 minutes of 306 channels at 100 Hz
Rows = int | slice | np.ndarray


class StoredSamples:
    """Float32 `(channels, time)` on disk. Indexing reads a copy; whole channels are written by assignment."""

    def __init__(self, channels: int, length: int) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 (it lasts as long as this object and its parts)
        weakref.finalize(self, self._file.close)
        self._parent: StoredSamples | None = None  # keeps the file open for a part
        self._whole, self._start = (channels, length), 0
        self.shape = channels, length

    def __len__(self) -> int:
        return self.shape[0]

    def __setitem__(self, channels: int | slice, values: np.ndarray) -> None:
        # A plain write, since a full disk kills a process that writes through a memory map.
        self._file.seek(4 * self._whole[1] * (channels.start if isinstance(channels, slice) else channels))
        self._file.write(np.ascontiguousarray(values, np.float32).data)
        self._file.flush()

    def __getitem__(self, key: Rows | tuple[Rows, slice]) -> np.ndarray:
        # Mapped anew for each read, so that pages do not pile up in memory.
        stored = np.memmap(self._file, np.float32, "r", shape=self._whole)
        return np.array(stored[:, self._start : self._start + self.shape[1]][key])

    def between(self, start: int, stop: int) -> "StoredSamples":
        """Return the samples from `start` to `stop`, without reading them."""
        part = copy.copy(self)
        part._start, part.shape = self._start + start, (len(self), min(stop, self.shape[1]) - start)
        part._parent = self
        return part


Samples = np.ndarray | StoredSamples


def empty_samples(channels: int, length: int) -> Samples:
    """Make room for float32 `(channels, length)`, to be filled channel by channel."""
    fits = channels * length <= _MOST_IN_MEMORY
    return np.empty((channels, length), np.float32) if fits else StoredSamples(channels, length)
