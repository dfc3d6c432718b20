"""The tables that describe whole recordings: a table of recordings, and BIDS's tables of sessions and participants."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path, PureWindowsPath

from meg_transformers.errors import InputError
from meg_transformers.recordings import files
from meg_transformers.recordings.subjects import SUBJECT_COLUMNS
from meg_transformers.recordings.tables import Table, plain_cells, read_table

Row = Mapping[str, str | None]
PARTICIPANTS = "participants.tsv"
_FILE_COLUMNS = ("file", "filename", "file_name", "path")
_SUFFIXES = (".csv", ".tsv", ".txt")


def is_table(path: Path) -> bool:
    """Say whether a path that is given as data is a table of recordings."""
    return path.is_file() and path.suffix.lower() in _SUFFIXES and not files.is_recording(path)


def table_in(folder: Path) -> Path | None:
    """Return a folder's own table of recordings, `recordings.csv` or `recordings.tsv`."""
    tables = sorted(path for path in folder.iterdir() if path.stem.lower() == "recordings" and is_table(path))
    if tables[1:]:
        raise InputError(f"{folder} has both {tables[0].name} and {tables[1].name}. Name the one that you mean.")
    return next(iter(tables), None)


def listed_recordings(path: Path) -> list[tuple[Path, str | None, Row]]:
    """Return each row's file, its subject and its labels. A relative path starts at the table's folder."""
    table = read_table(path, *_FILE_COLUMNS)
    file_column = next(name for name in _FILE_COLUMNS if name in table.columns)
    subjects = next((name for name in SUBJECT_COLUMNS if name in table.columns), None)
    labels = {name: plain_cells(table, name) for name in table.columns if name not in (file_column, subjects)}
    rows: dict[Path, tuple[Path, str | None, Row]] = {}
    for index, (line, cell) in enumerate(zip(table.lines, table.columns[file_column], strict=True)):
        where = f"{path}, line {line}"
        if not cell or not (file := path.parent / Path(PureWindowsPath(cell).as_posix()).expanduser()).exists():
            raise InputError(f"{where}: the file {cell or ''!r} does not exist. Give its path from the table's folder.")
        if subjects and not table.columns[subjects][index]:
            raise InputError(f"{where}: {subjects} is empty, so {cell} could be anyone's. Fill it in.")
        subject = subjects and (table.columns[subjects][index] or "").removeprefix("sub-")
        row = file, subject, {name: cells[index] for name, cells in labels.items()}
        if rows.setdefault(file.resolve(), row)[1:] != row[1:]:
            raise InputError(f"{where}: {cell} is listed twice, in rows that differ. Keep one row for each file.")
    if not rows:
        raise InputError(f"{path} lists no recording. Add a row for each file.")
    spellings: dict[str, str] = {}
    for name in (subject for _, subject, _ in rows.values() if subject):
        if (other := spellings.setdefault(name.casefold().lstrip("0"), name)) != name:
            raise InputError(f"{path} has the subjects {other!r} and {name!r}. Spell one person alike, and two apart.")
    return list(rows.values())


def bids_columns(path: Path, subject: str | None) -> Iterator[tuple[str, list[str | None], str]]:
    """Yield each column of the tables above a recording: its name, its cells for that recording, and its table.

    The table of sessions comes before that of participants.
    """
    folders = path.absolute().parents
    if session := re.findall(r"(?:^|[_/])ses-([^\W_]+)", path.absolute().as_posix()):
        names = (f"sub-{subject}_sessions.tsv", "sessions.tsv")
        if file := next((folder / x for folder in folders for x in names if (folder / x).is_file()), None):
            table = read_table(file, "session_id")
            rows = _rows_of(table, "session_id", "ses-", session[-1])
            if "participant_id" in table.columns:
                rows &= _rows_of(table, "participant_id", "sub-", subject)
            yield from _columns(table, rows)
    if file := next((folder / PARTICIPANTS for folder in folders if (folder / PARTICIPANTS).is_file()), None):
        table = read_table(file, "participant_id")
        yield from _columns(table, _rows_of(table, "participant_id", "sub-", subject))


def _rows_of(table: Table, column: str, prefix: str, name: str | None) -> set[int]:
    names = [(cell or "").removeprefix(prefix) for cell in table.columns[column]]
    if name and name.isdigit() and not any(each[:-1].startswith("0") for each in names):
        name = name.lstrip("0") or "0"  # a spreadsheet saves 007 as 7
    return {row for row, each in enumerate(names) if each == name}


def _columns(table: Table, rows: set[int]) -> Iterator[tuple[str, list[str | None], str]]:
    for name in table.columns:
        cells = plain_cells(table, name)
        yield name, list(dict.fromkeys(cells[row] for row in sorted(rows))), table.name
