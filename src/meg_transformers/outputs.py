"""Write results so that nothing is lost and nothing half-written looks finished."""

import csv
import json
import math
import os
import re
import shutil
import signal
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock

from meg_transformers.errors import InputError

StrPath = str | os.PathLike[str]


def check_output(path: StrPath, overwrite: bool, *, marker: str | None = None, inputs: Iterable[object] = ()) -> Path:
    """Refuse, before any work is done, an output that cannot or must not be written.

    Args:
        path: The file or folder to write.
        overwrite: Whether an earlier result may be replaced.
        marker: For a folder, the name of a file that every such result holds. A folder without it is somebody
            else's and is never replaced. `None` says that the output is a file.
        inputs: What the work reads. Paths among them are never replaced.
    """
    path = Path(path).expanduser()
    parent = next(folder for folder in path.absolute().parents if folder.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise InputError(f"Cannot write {path}: {parent} is not a folder that you may write to. Choose another output.")
    if not path.exists():
        return path
    if path.is_dir() != (marker is not None):
        found, needed = ("folder", "file") if path.is_dir() else ("file", "folder")
        raise InputError(f"{path} is a {found}, but the output is a {needed}. Choose another name.")
    if path.resolve() == Path.cwd():
        raise InputError("The output cannot be the current folder. Name a new folder inside it.")
    if path.is_dir() and not any(path.iterdir()):
        return path
    for source in inputs:
        if isinstance(source, str | os.PathLike) and Path(source).expanduser().resolve().is_relative_to(path.resolve()):
            raise InputError(f"Writing {path} would destroy the input {source}. Choose another output.")
    if marker is not None and not (path / marker).exists():
        raise InputError(
            f"{path} already exists and is not an earlier result of this kind (it has no {marker}), "
            "so even --overwrite will not replace it. Choose a new or empty folder."
        )
    if not overwrite:
        raise InputError(f"{path} already exists. Choose another output, or pass --overwrite to replace it.")
    return path


@contextmanager
def staged(path: StrPath) -> Iterator[Path]:
    """Yield a scratch path of the same name, and move it to `path` if the block succeeds.

    The caller creates the file or folder. Whatever it writes beside it, such as the parts of a split FIF, moves too.
    An earlier result stays in place until the new one is whole.
    """
    path = Path(path).resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=f".{path.name}.", suffix=".partial", dir=path.parent) as scratch:
        new = Path(scratch, "new")
        new.mkdir()
        yield new / path.name
        for item in sorted(new.iterdir(), key=lambda item: item.name == path.name):
            target = path.with_name(item.name)
            if target.is_dir():
                shutil.move(target, Path(scratch, f"old-{item.name}"))
            item.replace(target)


@contextmanager
def work_folder(output: StrPath, suffix: str) -> Iterator[Path]:
    """Yield the folder `OUTPUT + suffix`, which outlives an interrupted run, and keep a second run out of it."""
    output = Path(output).absolute()
    folder = output.with_name(output.name + suffix)
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / ".lock")
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(f"Another run is writing {output}. Wait for it, or choose another output.") from None
    try:
        yield folder
    finally:
        lock.release()
        if not any(path.is_file() and path.name != ".lock" for path in folder.rglob("*")):
            shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def handling_signals(handler: Callable[[int, Any], Any]) -> Iterator[None]:
    """Give Ctrl-C and SIGTERM to `handler` for a while. Only the main thread gets signals, so others change nothing."""
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    earlier = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, found in earlier.items():
            signal.signal(number, signal.SIG_DFL if found is None else found)


@contextmanager
def deferring_signals() -> Iterator[None]:
    """Let a block finish before Ctrl-C or SIGTERM takes effect."""
    received: list[int] = []
    with handling_signals(lambda number, _: received.append(number)):
        yield
    if received:
        signal.raise_signal(received[0])


def write_json(path: StrPath, content: Any) -> None:
    """Write readable JSON in one step."""
    with staged(path) as scratch:
        scratch.write_text(json.dumps(content, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")


def write_table(path: StrPath, rows: Iterable[Mapping[str, Any]]) -> None:
    """Write rows as TSV, or as CSV if the name says so. Text that a spreadsheet would run gets a leading quote."""
    rows = list(rows)
    columns = list(dict.fromkeys(name for row in rows for name in row))
    with staged(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter="," if scratch.suffix == ".csv" else "\t", lineterminator="\n")
        writer.writerow(map(_cell, columns))
        writer.writerows([_cell(row.get(name)) for name in columns] for row in rows)


def _cell(value: Any) -> Any:
    if value is None:
        return "n/a"
    if isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value):
        return "'" + value
    return value


def jsonable(value: Any) -> Any:
    """Turn arrays into lists, and NaN into `None`."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
