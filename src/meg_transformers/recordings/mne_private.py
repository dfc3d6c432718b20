"""Every private name of MNE that the package uses, each with its reason and the version at which it can go.

Each is looked up when it is used, so that a renamed one stops only the work that needs it.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import mne
import numpy as np
import wrapt

Channels = slice | np.ndarray
Reader = Callable[[Channels, int, int], np.ndarray]


def unlocked(info: mne.Info) -> AbstractContextManager[None]:
    """Allow the filters, projectors and other guarded entries of an `info` to be set, within the block."""
    # MNE sets them only when it does the work itself. Goes with the first MNE that has setters; 1.13 has none.
    return info._unlock()


def file_headers(raw: mne.io.BaseRaw) -> list[dict[str, Any]]:
    """Return what MNE's reader has kept of the header of each of a recording's files."""
    # Goes with the first MNE that marks EDF+D's pauses and CTF's trials, and tells an EDF's rates; 1.13 does not.
    return raw._raw_extras


def file_lengths(raw: mne.io.BaseRaw) -> np.ndarray:
    """Return the samples in each of a recording's files, which MNE resamples apart."""
    # Goes with the first MNE that lists them; 1.13 does not.
    return np.array(raw._raw_lengths)


def events_rate(epochs: mne.BaseEpochs) -> float:
    """Return the rate in Hz at which the events of epochs count, which decimation does not change."""
    # `EpochsArray` takes it as `raw_sfreq`. Goes with the first MNE that also gives it back; 1.13 does not.
    return float(np.ravel(epochs._raw_sfreq)[0])


def set_times(epochs: mne.BaseEpochs, times: np.ndarray) -> None:
    """Give epochs exactly these times, as `mne.concatenate_epochs` needs them."""
    # Goes with the first MNE whose `EpochsArray` does not round `tmin` to a sample; 1.13 does.
    epochs._set_times(times.copy())
    epochs._raw_times = times.copy()


def next_part(path: Path) -> Path | None:
    """Return the file that continues a split FIF, if there is one."""
    # Goes with the first MNE whose `Epochs` have `filenames`, as a `Raw` has; 1.13's do not.
    from mne._fiff.open import _get_next_fname, fiff_open

    file, tree, _ = fiff_open(path, verbose="error")
    with file:
        return _get_next_fname(file, path, tree)


class LazyRaw(mne.io.BaseRaw):
    """A recording whose samples are read or computed on demand.

    Args:
        info: The channels.
        length: The number of samples.
        read: Given some channels, a start and a stop, it returns their samples in SI units. It must be picklable.
        path: The file that holds the samples, if there is one.
        first_sample: MNE's `first_samp`.
    """

    def __init__(
        self, info: mne.Info, length: int, read: Reader, path: Path | None = None, first_sample: int = 0
    ) -> None:
        edges = {"first_samps": [first_sample], "last_samps": [first_sample + length - 1]}
        extras = [{"read": read, "first": first_sample}]
        super().__init__(info, **edges, filenames=[path], raw_extras=extras, verbose="error")

    # This is how MNE's own readers load on demand. Goes with the first MNE that has a public way; 1.13 has none.
    def _read_segment_file(
        self, data: np.ndarray, idx: Channels, fi: int, start: int, stop: int, cals: np.ndarray, mult: np.ndarray | None
    ) -> None:
        extras = self._raw_extras[fi]
        values = extras["read"](idx, start - extras["first"], stop - extras["first"])
        data[:] = values if mult is None else mult @ values


def mend_annotations() -> None:
    """Keep annotations whole on NumPy 2.1, whose `repeat` corrupts strings of more than 15 bytes."""
    # MNE repeats the label of every lone annotation. Goes when the lower bound of NumPy is 2.2.
    if np.lib.NumpyVersion(np.__version__) < "2.2.0" and hasattr(mne.annotations, "_check_description"):
        wrapt.wrap_function_wrapper(mne.annotations, "_check_description", _without_repeat)


def _without_repeat(stock: Callable[..., np.ndarray], _: None, args: tuple[object, int], kwargs: object) -> np.ndarray:
    description, count = args
    if len(labels := np.atleast_1d(np.asarray(description)).tolist()) != 1:
        return stock(description, count)
    checked = stock(2 * labels, 2)
    return np.array(count * checked.tolist()[:1], checked.dtype)
