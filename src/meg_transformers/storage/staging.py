"""Write beside the destination, then move into place, so that a failure or a kill leaves what was there."""

import json
import os
import shutil
import socket
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from meg_transformers.outputs import write_json
from meg_transformers.storage.signals import deferring_signals

StrPath = str | os.PathLike[str]
Move = tuple[Path, Path]

_OWNER = "meg-transformers.lock"  # held for as long as the scratch folder's process lives
_HOST = "host"
_JOURNAL = "moves.json"


@contextmanager
def scratch_folder(parent: Path, name: str) -> Iterator[Path]:
    """Yield an empty folder, hidden in `parent`. If the process is killed, `clear_leftovers` removes it."""
    parent.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=_prefix(name), suffix=".partial", dir=parent))
    try:
        with filelock.FileLock(scratch / _OWNER):
            (scratch / _HOST).write_text(socket.gethostname())
            (scratch / "new").mkdir()
            yield scratch / "new"
    finally:
        with deferring_signals():
            _discard(scratch)


@contextmanager
def staged(path: StrPath) -> Iterator[Path]:
    """Yield a scratch path for one file, and move it to `path` if the block succeeds.

    It asks no questions, so it is for files inside folders of our own. What a user names goes through `Output`.
    """
    path = Path(path)
    with scratch_folder(path.parent, path.name) as scratch:
        yield scratch / path.name
        (scratch / path.name).replace(path)


def replace_json(path: Path, content: object) -> None:
    """Write a JSON file in one step, so that a kill leaves the earlier one."""
    with staged(path) as scratch:
        write_json(scratch, content)


def move_together(moves: Sequence[Move], scratch: Path) -> None:
    """Make all renames or none. They are noted first, so that they are undone even after a kill.

    Args:
        moves: Sources and destinations. No destination may exist when its turn comes.
        scratch: From `scratch_folder`.
    """
    home = scratch.parent
    noted = [(os.path.relpath(old, home), os.path.relpath(new, home), _stamp(old)) for old, new in moves]
    (home / _JOURNAL).write_text(json.dumps(noted))
    with deferring_signals():
        for source, destination in moves:
            destination.parent.mkdir(parents=True, exist_ok=True)
            source.rename(destination)
        (home / _JOURNAL).unlink()


def clear_leftovers(folder: Path, name: str | None = None) -> None:
    """Undo and remove the scratch that killed runs left in `folder`, for the output `name` or else for any.

    Those of this machine go whatever their output. Another machine's lock may not show, so its others stay.
    """
    for scratch in folder.glob(".*.partial"):
        wanted = name is None or scratch.name.startswith(_prefix(name))
        with suppress(OSError):  # it is in use, or another account's
            ours = (scratch / _HOST).is_file() and (scratch / "new").is_dir()
            if ours and (wanted or (scratch / _HOST).read_text() == socket.gethostname()):
                with filelock.FileLock(scratch / _OWNER, blocking=False):
                    pass
                _discard(scratch)


def remove_files(files: Iterable[Path], root: Path) -> None:
    """Delete files in their order, and then the folders that this leaves empty, up to and including `root`."""
    files = list(files)
    for file in files:
        file.unlink(missing_ok=True)
    folders = {folder for file in files for folder in file.parents if folder.is_relative_to(root)}
    for folder in sorted(folders, reverse=True):
        with suppress(OSError):
            folder.rmdir()


def _prefix(name: str) -> str:
    return f".{name[:50]}."  # a name near the file system's limit leaves no room for more


def _stamp(path: Path) -> list[int]:
    status = path.lstat()
    return [status.st_size, status.st_mtime_ns]


def _discard(scratch: Path) -> None:
    """Undo the moves that were left unfinished, and remove a scratch folder."""
    moves = []
    with suppress(FileNotFoundError, ValueError):  # no move is made before the journal is whole
        moves = json.loads((scratch / _JOURNAL).read_bytes())
    for old, new, stamp in reversed(moves):
        source, moved = (Path(os.path.normpath(scratch / name)) for name in (old, new))
        # The stamp tells our file from one that somebody has put there since.
        if not os.path.lexists(source) and os.path.lexists(moved) and _stamp(moved) == stamp:
            source.parent.mkdir(parents=True, exist_ok=True)
            moved.rename(source)
    (scratch / _JOURNAL).unlink(missing_ok=True)
    for part in ("old", "new"):
        shutil.rmtree(scratch / part, ignore_errors=True)
    remove_files([scratch / _HOST, scratch / _OWNER], scratch)
