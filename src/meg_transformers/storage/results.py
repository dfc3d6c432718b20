"""Put a result where the user asked for it, without losing anything that lies there."""

import filecmp
import itertools
import os
import re
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

import filelock

from meg_transformers.errors import InputError, listing, warn
from meg_transformers.storage.edits import merge_edits, read_card
from meg_transformers.storage.ownership import CARD, INVENTORY, Inventory, OutputFormat, matching, own_files
from meg_transformers.storage.signals import deferring_signals
from meg_transformers.storage.staging import (
    Move,
    StrPath,
    clear_leftovers,
    move_together,
    remove_files,
    scratch_folder,
)
from meg_transformers.wording import worded

# MNE, and our own reader, go by these endings, so a label goes before them.
_ENDING = re.compile(r"(([-_](raw|meg|eeg|epo))?\.fif(\.gz)?|\.\w+)?$")


class Output:
    """The place of a result. Make it before the work: it refuses a place that cannot or must not be written.

    Args:
        path: The file or folder to write.
        kind: What is written there. Only an earlier result of this kind is ever replaced.
        overwrite: Whether it may be.
        inputs: The files and folders that the work reads. They are looked at only if there is something to replace.
    """

    def __init__(self, path: StrPath, kind: OutputFormat, overwrite: bool = False, inputs: Iterable[Path] = ()) -> None:
        self.path, self.kind, self.overwrite = Path(path).expanduser(), kind, overwrite
        self._place, self._asked, self._written = self.path.resolve(), self.path, ""
        if self._place == Path.cwd():
            raise InputError("The output cannot be the current folder. Name a new folder inside it.")
        home = next(folder for folder in (self._home(), *self._place.parents) if folder.exists())
        if not home.is_dir() or not os.access(home, os.W_OK):
            raise InputError(f"Cannot write {path}: {home} is not a folder that you may write to. Choose another.")
        clear_leftovers(self._place.parent, self._place.name)
        clear_leftovers(self._place)
        if self._place.exists():
            protect_inputs(inputs, [self._place] if kind.marker is None else self._earlier(), self.path)
        self._check()

    @contextmanager
    def writing(self, label: str | None = None) -> Iterator[Path]:
        """Yield a scratch path, and put what is written there in place if the block succeeds.

        What is written beside a file, such as the parts of a split FIF, moves too. If the place has been taken
        meanwhile, the result goes beside it under another name, and an `InputError` says so.

        Args:
            label: For a result that is not whole. It replaces nothing: if the place is taken, the label enters its
                name. `path` then says where it is.
        """
        if label is not None and self._place.exists():
            self._move_beside(label)
        with self.scratch() as scratch:
            new = scratch / self._place.name
            if self.kind.marker is not None:
                new.mkdir()
            with self.noting_failure():
                yield new
                with deferring_signals():
                    obstacle = self._commit(scratch, new)
                    self._written = f"The {label or 'new'} {self.kind.name} is in {self.path}."
        if obstacle is not None:
            raise InputError(f"{obstacle} {self._written}")

    @property
    def outcome(self) -> str:
        """What has become of the output so far, as a sentence or two."""
        if self._written and self.path == self._asked:
            return self._written
        return f"{self._asked} {'is as it was' if self._asked.exists() else 'was not written'}. {self._written}".strip()

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """Yield an empty, hidden folder on the result's disk."""
        with scratch_folder(self._home(), self._place.name) as folder:
            yield folder

    @contextmanager
    def noting_failure(self, kept: Callable[[], str] = str) -> Iterator[None]:
        """Add the `outcome` to an interruption or a failure of the disk. `kept` says what else the run leaves."""
        try:
            yield
        except (OSError, KeyboardInterrupt) as error:
            # What an inner step has said is of files in our scratch, which go with it.
            error.__notes__ = [worded(f"{self.outcome} {kept()}".strip())]
            raise

    def _home(self) -> Path:
        # An existing folder may be a mount point, into which nothing can be renamed.
        return self._place if self.kind.marker is not None and self._place.is_dir() else self._place.parent

    def _earlier(self) -> list[Path]:
        return own_files(self._place, self.kind)

    def _check(self) -> list[Path]:
        """Return the files of the earlier result, and refuse a place that is not ours to take."""
        place, is_folder = self._place, self.kind.marker is not None
        if not place.exists():
            return []
        if place.is_dir() != is_folder:
            actual, needed = ("file", "folder") if is_folder else ("folder", "file")
            raise InputError(f"{self.path} is a {actual}, but the output is a {needed}. Choose another name.")
        if is_folder and all(
            item.match(".*.partial") or item.name in (".DS_Store", INVENTORY) for item in place.iterdir()
        ):
            return matching(place, [INVENTORY])
        earlier = [place] if place.is_file() and not place.stat().st_size else self._earlier()
        if not earlier:
            raise InputError(
                f"{self.path} already exists and is not an earlier result of this kind ({self.kind.name}). It is "
                "somebody else's, so even --overwrite will not replace it. Choose another output."
            )
        if not self.overwrite:
            raise InputError(f"{self.path} already exists. Choose another output, or pass --overwrite to replace it.")
        return earlier

    def _commit(self, scratch: Path, new: Path) -> str | None:
        """Move the result into place. If something is in its way, move it beside that, and give the reason."""
        is_folder = self.kind.marker is not None
        source, target = (new, self._place) if is_folder else (scratch, self._place.parent)
        files = matching(source, ["**/*"])
        if is_folder:
            Inventory.of(self.kind, new, files).write(new)
            files.insert(0, new / INVENTORY)
        _flush(files)
        last = new / self.kind.marker if self.kind.marker else new
        arrivals = [(file, target / file.relative_to(source)) for file in sorted(files, key=lambda file: file == last)]
        try:
            earlier = self._check()
        except InputError:
            obstacle = f"{self.path} appeared or changed while this ran, and is left as it is."
        else:
            taken = [path for _, path in arrivals if path not in earlier and _is_taken(path)]
            if not taken:
                if is_folder and not target.exists():
                    new.rename(target)
                    return None
                kept = self._keep_edits(earlier, new) if is_folder else {}
                _replace(earlier, arrivals, scratch, target, kept)
                return None
            obstacle = f"{listing(taken, 3)} is not ours to replace, so {self.path} is left as it is."
        self._move_beside("new")
        if len(files) == 1 or is_folder:
            new.rename(self._place)
        else:  # the parts of a split FIF know each other by name, so they go into a folder
            move_together([(file, self._place / file.name) for file in files], scratch)
        return obstacle

    def _move_beside(self, label: str) -> None:
        """Take the first free name that holds the label."""
        names = (labelled(self._place, f"{label}{number if number > 1 else ''}") for number in itertools.count(1))
        self._place = next(name for name in names if not os.path.lexists(name))
        self.path = self._place if self.path.is_symlink() else self.path.with_name(self._place.name)
        self.overwrite = False

    def _keep_edits(self, earlier: list[Path], new: Path) -> dict[Path, Path]:
        """Merge edited cards into the new ones. Give a name to keep for each other file that is not as we wrote it."""
        inventory, kept = Inventory.read(self._place), {}
        for file in earlier:
            name = file.relative_to(self._place).as_posix()
            if inventory is None:
                changed = file.name == CARD or file in self.kind.changed(self._place)
            else:
                changed = file.name != INVENTORY and inventory.has_changed(self._place, name)
            if not changed or any(map(file.match, self.kind.never_edited)):
                continue
            if file.name == CARD and (new / name).is_file():
                with suppress(InputError):  # a card that cannot be read is kept like any other file
                    if (original := original_card(self._place, name, self.kind)) is not None:
                        merged = merge_edits(original, read_card(file), read_card(new / name))
                        (new / name).write_text(merged, encoding="utf-8")
                        continue
            names = (file.with_name(f"{file.name}.kept{number or ''}") for number in itertools.count())
            kept[file] = next(path for path in names if not os.path.lexists(path))
            warn(f"{self.path / name} has changed since it was written. It is kept as {kept[file].name}.")
        return kept


@contextmanager
def updating(
    folder: StrPath, kind: OutputFormat, alternatives: Sequence[str] = (), shared: bool = False
) -> Iterator[Path]:
    """Yield a scratch folder, whose files then join `folder` all at once. They replace only files of ours.

    This is `save_pretrained`, which adds one part after another to a folder.

    Args:
        folder: Where the files go. It is made if need be.
        kind: What the parts add up to.
        alternatives: Patterns of files that stand for one another. If one arrives, our earlier ones all go.
        shared: Whether other processes of this machine may be saving there too. They then take turns.
    """
    folder = Path(folder).expanduser().resolve()
    if folder.is_file():
        raise InputError(f"{folder} is a file, but the output is a folder. Choose another name.")
    clear_leftovers(folder)
    turn = Path(tempfile.gettempdir(), f"meg-transformers-{zlib.crc32(os.fsencode(folder))}.lock")
    with scratch_folder(folder, folder.name) as scratch:
        yield scratch
        with filelock.FileLock(turn) if shared else nullcontext():
            _join(scratch, folder, kind, alternatives)


def _join(scratch: Path, folder: Path, kind: OutputFormat, alternatives: Sequence[str]) -> None:
    files = sorted(matching(scratch, ["**/*"]), key=lambda file: file.name == kind.marker)
    arrivals = {file: folder / file.relative_to(scratch) for file in files}
    ours = set(kind.recognise(folder))
    present = [path for path in reversed(arrivals.values()) if os.path.lexists(path)]
    differing = [path for file, path in arrivals.items() if path in present and not filecmp.cmp(file, path, False)]
    if foreign := [path for path in differing if path not in ours]:
        raise InputError(f"{foreign[0]} is not part of a {kind.name} of ours, and is never replaced. Save elsewhere.")
    outdated = matching(folder, alternatives) if matching(scratch, alternatives) else []
    stale = [file for file in outdated if file in ours and file not in present]
    _replace([*present, *stale], list(arrivals.items()), scratch, folder, {})
    if differing and (inventory := Inventory.read(folder)) is not None:
        inventory.files.update({path.name: "" for path in differing if path.name in inventory.files})
        inventory.write(folder)


def protect_inputs(inputs: Iterable[Path], doomed: Sequence[Path], output: Path) -> None:
    """Refuse to go on if one of the files that `output` would lose is an input, or is in an input folder within it."""
    if not doomed:
        return
    home = output.resolve()
    paths = [path.resolve() for path in doomed]
    folders = {folder for path in paths for folder in path.parents if folder.is_relative_to(home)}
    lost = set(map(_identity, [*paths, *folders]))
    for source in inputs:
        if source.exists() and _identity(source) in lost:
            raise InputError(f"Writing {output} would destroy the input {source}. Choose another output.")


def original_card(folder: Path, name: str, kind: OutputFormat) -> str | None:
    """Return a card as we wrote it, if that can be known. `name` is its path within the folder."""
    if (inventory := Inventory.read(folder)) is not None and name in inventory.cards:
        return inventory.cards[name]
    return kind.original_card((folder / name).parent) if kind.original_card else None


def labelled(path: Path, label: str) -> Path:
    """Put a label into a name: `a_raw.fif` becomes `a_LABEL_raw.fif`."""
    return path.with_name(_ENDING.sub(lambda ending: f"_{label}{ending[0]}", path.name, count=1))


def _replace(earlier: list[Path], arrivals: list[Move], scratch: Path, target: Path, kept: dict[Path, Path]) -> None:
    """Put the new files in place of the earlier ones. All of those leave first, so that the two never mix."""
    if len(arrivals) == 1 and earlier in ([], [arrivals[0][1]]):
        arrivals[0][0].replace(arrivals[0][1])
        return
    leaving = [(file, kept.get(file, scratch.with_name("old") / str(index))) for index, file in enumerate(earlier)]
    move_together([*leaving, *arrivals], scratch)
    remove_files([file for file in earlier if not file.exists()], target)


def _identity(path: Path) -> tuple[int, int]:
    """Return what is the same for every spelling of a path, and for every link to it."""
    status = path.stat()
    return status.st_dev, status.st_ino


def _is_taken(path: Path) -> bool:
    return os.path.lexists(path) or any(folder.is_file() for folder in path.parents)


def _flush(files: Iterable[Path]) -> None:
    """Get files onto the disk. Otherwise a power cut could leave them empty, with the earlier ones gone."""
    for path in files:
        with path.open("r+b") as file:
            os.fsync(file.fileno())
