"""The folders beside an output that outlive an interrupted run: `.partial`, `.checkpoints` and `.runs`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

import filelock

from meg_transformers.errors import InputError, warn
from meg_transformers.storage.ownership import INVENTORY, Inventory, OutputFormat, own_files
from meg_transformers.storage.staging import clear_leftovers, remove_files, staged

LOCK = ".lock"
Content = TypeVar("Content")


@contextmanager
def work_folder(folder: Path, kind: OutputFormat) -> Iterator[Path]:
    """Yield a work folder, and keep a second run out of it. Refuse a folder of that name that we did not make.

    The folder goes if the run leaves nothing in it. What the run deletes there, it deletes by name.
    """
    empty = folder.is_dir() and not _content(folder)
    if folder.exists() and not empty and not (folder.is_dir() and own_files(folder, kind)):
        raise InputError(
            f"This run needs {folder} for its {kind.name}, but that is somebody else's, and is never touched. "
            "Choose another output, or rename it."
        )
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / LOCK)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(f"Another run is using {folder}. Wait for it, or choose another output.") from None
    try:
        for parent in {scratch.parent for scratch in folder.rglob(".*.partial")}:
            clear_leftovers(parent)
        Inventory(kind.name).write(folder)
        yield folder
    finally:
        lock.release()
        if not _content(folder):
            remove_files([folder / INVENTORY, folder / LOCK], folder)


def read_or_make(path: Path, read: Callable[[Path], Content], make: Callable[[Path], object]) -> Content:
    """Read an intermediate result of a work folder. `make` writes it first, if it is not there or is damaged."""
    if path.is_file():
        try:
            return read(path)
        except Exception:  # each format's library has exceptions of its own
            warn(f"{path} is damaged, and is computed again.")
    with staged(path) as scratch:
        make(scratch)
    return read(path)


def _content(folder: Path) -> list[Path]:
    return [item for item in folder.iterdir() if item.name not in (INVENTORY, LOCK) and not item.match(".*.partial")]
