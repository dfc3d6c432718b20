"""The files that a run reads, so that none of them becomes its output."""

import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

import mne

from meg_transformers.errors import InputError
from meg_transformers.recordings import bids, files
from meg_transformers.recordings.reader import Recording, Source
from meg_transformers.recordings.study_tables import is_table, listed_recordings


def input_files(*given: object) -> Iterator[Path]:
    """Yield each path in `given`, the recordings that a search of it finds, and the files read along with those.

    Args:
        *given: Data or events in any of the forms that users pass. What names no file is passed over.
    """
    for item in given:
        if isinstance(item, Source):
            yield from input_files(item.data, item.events)
        elif isinstance(item, Recording):
            yield from input_files(item.raw)
        elif isinstance(item, Mapping):
            yield from input_files(*item.values())
        elif isinstance(item, list | tuple):
            yield from input_files(*item)
        elif isinstance(item, mne.io.BaseRaw):
            yield from input_files(*item.filenames)
        elif isinstance(item, mne.BaseEpochs):
            yield from input_files(item.filename, getattr(item, "_raw", None))
        elif isinstance(item, str | os.PathLike) and os.path.exists(path := os.path.expanduser(item)):  # noqa: PTH110, PTH111
            yield from _read_with(Path(path))


def _read_with(path: Path) -> Iterator[Path]:
    yield path
    if files.is_recording(path):
        yield from (*files.data_files(path), *bids.sidecars(path))
    elif is_table(path):
        with suppress(InputError):  # it may be a table of events
            yield from (each for file, *_ in listed_recordings(path) for each in _read_with(file))
    elif path.is_dir():
        yield from path.glob("recordings.*")
        for recording in files.walk_recordings(path):
            yield from _read_with(recording)
