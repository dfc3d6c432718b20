"""Which files at a path are ours. A result records them; one without an inventory is known by its kind's own signs."""

import hashlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from meg_transformers.errors import DamagedError, check_format
from meg_transformers.outputs import has_keys, read_json
from meg_transformers.storage.staging import replace_json

INVENTORY = ".meg-transformers.json"
INVENTORY_FORMAT = 1
CARD = "README.md"
_LARGE_FILE = 10_000_000  # bytes
_known_digests: dict[tuple[int, int, int, int], str] = {}


@dataclass(frozen=True)
class OutputFormat:
    """A kind of result.

    Attributes:
        name: What messages and inventories call it.
        recognise: Lists our files at a path that has no inventory; none if what lies there is not of this kind.
        marker: For a folder, the file without which nothing takes it for finished. `None` says that it is a file.
        never_edited: Patterns of files that are damaged, and not edited, if they differ from the inventory.
        changed: Lists the files, of a folder without an inventory, that show themselves not to be as we wrote them.
        original_card: Makes the card that a folder without an inventory had before its user edited it.
    """

    name: str
    recognise: Callable[[Path], Iterable[Path]]
    marker: str | None = None
    never_edited: tuple[str, ...] = ()
    changed: Callable[[Path], Iterable[Path]] = lambda folder: ()
    original_card: Callable[[Path], str] | None = None


@dataclass(frozen=True)
class Inventory:
    """What a result's folder held when it was written.

    Attributes:
        kind: The name of its `OutputFormat`.
        files: Each file's SHA-256, by its path within the folder. It is empty for one that the user has saved anew.
        cards: The text of each card, against which a user's edits show.
    """

    kind: str
    files: dict[str, str] = field(default_factory=dict)
    cards: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, kind: OutputFormat, folder: Path, files: Iterable[Path]) -> "Inventory":
        """Describe these files of a folder."""
        names = {file.relative_to(folder).as_posix(): file for file in sorted(files)}
        cards = {name: file.read_text(encoding="utf-8") for name, file in names.items() if file.name == CARD}
        return cls(kind.name, {name: file_digest(file) for name, file in names.items()}, cards)

    @classmethod
    def read(cls, folder: Path) -> "Inventory | None":
        """Return a folder's inventory. A damaged one counts as none."""
        if not has_keys(folder / INVENTORY, "format_version"):
            return None
        content = read_json(folder / INVENTORY)
        check_format(content["format_version"], INVENTORY_FORMAT, str(folder))
        if "kind" not in content or not all(isinstance(content.get(key), dict) for key in ("files", "cards")):
            return None
        # An inventory may come with a stranger's folder, and must not lead out of it.
        home = folder.resolve()
        files = {
            name: digest
            for name, digest in content["files"].items()
            if (folder / name).parent.resolve().is_relative_to(home) and ".." not in PurePosixPath(name).parts
        }
        return cls(content["kind"], files, content["cards"])

    def write(self, folder: Path) -> None:
        """Save the inventory in its folder."""
        replace_json(folder / INVENTORY, {"format_version": INVENTORY_FORMAT, **vars(self)})

    def has_changed(self, folder: Path, name: str) -> bool:
        """Say whether a recorded file is gone, or differs from what was written."""
        return not (folder / name).is_file() or file_digest(folder / name) != self.files[name]


def own_files(path: Path, kind: OutputFormat) -> list[Path]:
    """List the files of an earlier result of this kind: its marker first, and its inventory last."""
    if kind.marker is None:
        return list(kind.recognise(path)) if path.is_file() else []
    if (inventory := Inventory.read(path)) is not None and inventory.kind != kind.name:
        return []
    named = kind.recognise(path) if inventory is None else [path / name for name in inventory.files]
    files = [file for file in dict.fromkeys(named) if file.is_file()]
    if (files or inventory is not None) and (path / INVENTORY).is_file():
        files.append(path / INVENTORY)
    return sorted(files, key=lambda file: file != path / str(kind.marker))


def check_unchanged(folder: Path, kind: OutputFormat) -> None:
    """Refuse a result in which a file that nobody edits is gone, or differs from its inventory."""
    if (inventory := Inventory.read(folder)) is not None and inventory.kind == kind.name:
        for name in inventory.files:
            if any(map(Path(name).match, kind.never_edited)) and inventory.has_changed(folder, name):
                raise DamagedError(f"{folder / name} is missing, or no longer as it was written.")


def matching(folder: Path, patterns: Iterable[str]) -> list[Path]:
    """List a folder's files that match any of the glob patterns."""
    return [file for pattern in patterns for file in sorted(folder.glob(pattern)) if file.is_file()]


def file_digest(path: Path) -> str:
    """Return a file's SHA-256."""
    status = path.stat()
    if status.st_size < _LARGE_FILE:
        return _digest(path)
    # A run opens its data several times, also under its scratch name.
    identity = status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns
    if identity not in _known_digests:
        _known_digests[identity] = _digest(path)
    return _known_digests[identity]


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
