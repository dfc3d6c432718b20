"""Text tables as people and spreadsheets save them. Every cell stays text until a caller asks for numbers."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import chardet
import numpy as np

from meg_transformers.errors import InputError, listing, warn
from meg_transformers.recordings.limits import MAX_EVENTS, MAX_TABLE_BYTES, check_limit

_DELIMITERS = "\t;,| "
# What spreadsheets save. A few labels say too little to choose among all the code pages that exist.
_ENCODINGS = ["utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp1251", "mac-roman"]
_HEADER_SEARCH_LINES = 50
_UNITS = {"s": 1.0, "sec": 1.0, "secs": 1.0, "seconds": 1.0, "ms": 1e-3, "msec": 1e-3, "milliseconds": 1e-3}
_TIME_HEADER = re.compile(rf"(onset|duration)_({'|'.join(_UNITS)})")
_OWN_COLUMNS = ("onset", "duration", "trial_type", "participant_id", "condition")  # found without being named
_COMMENT = re.compile(r"#(?![A-Z][A-Z/0]*[!?]$|N/?[AV]$|#+$)")  # a spreadsheet's errors, such as #N/A, are cells
_SYLLABLES = ("na", "Na")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
NO_NUMBER = re.compile(r"[+-]?nan|n/?a", re.IGNORECASE)  # as NumPy, MATLAB and R write a missing one


@dataclass(frozen=True)
class Table:
    """Columns of text under lower-case names. A missing cell (`n/a` or empty) is `None`."""

    name: str
    columns: dict[str, list[str | None]]
    lines: list[int]
    scales: dict[str, float]
    delimiter: str
    empty_lines: Sequence[int] = ()  # of rows whose cells are all empty

    @classmethod
    def from_rows(
        cls, name: str, header: list[str], rows: list[tuple[int, list[str]]], delimiter: str = "\t"
    ) -> "Table":
        """Build a table from its header's cells, and each row's line number and cells."""
        scales = {m[1]: _UNITS[m[2]] for cell in header if (m := _TIME_HEADER.fullmatch(column_name(cell)))}
        names = _header_names(header)
        names = column_keys(header, names)
        if repeated := sorted({column for column in names if column and names.count(column) > 1}):
            raise InputError(f"{name} has more than one column called {listing(repeated)}. Rename or remove one.")
        columns = {
            column: [_value(cells[i]) if i < len(cells) else None for _, cells in rows]
            for i, column in enumerate(names)
            if column
        }
        return cls(name, columns, [line for line, _ in rows], scales, delimiter)

    def numbers(self, column: str) -> np.ndarray:
        """Read a column as floats, with NaN where a cell is missing or says `nan`. Times come in seconds."""
        cells = [
            "" if not cell or NO_NUMBER.fullmatch(cell) else re.sub(r"[ ']", "", cell).replace("−", "-")
            for cell in self.columns[column]
        ]
        filled = [cell for cell in cells if cell]
        # The decimal mark is the last mark of a number, and one column has one.
        marks = {max(".,", key=cell.rfind) for cell in filled if "." in cell or "," in cell}
        doubtful = [mark for mark in marks if self._may_group_thousands(column, filled, mark)]
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            if not cell:
                continue
            grouped = any(mark in cell for mark in doubtful)
            if marks == {","}:
                cell = re.sub(r"\.(?=\d{3}[.,])", "", cell).replace(",", ".")
            elif "." in cell:
                cell = re.sub(r",(?=\d{3}[.,])", "", cell)
            if grouped or not _NUMBER.fullmatch(cell) or not np.isfinite(float(cell)):
                raise InputError(
                    f"{self.name}, line {self.lines[row]}: {column} is {self.columns[column][row]!r}, which is not "
                    "plainly a number. Write it like 1234.5, with one decimal mark throughout and no mark between "
                    "thousands, or n/a if it is missing."
                )
            values[row] = float(cell)
        return values * self.scales.get(column, 1.0)

    def _may_group_thousands(self, column: str, cells: list[str], mark: str) -> bool:
        """Say whether the mark in a column of cells like `1,500` could as well stand between thousands."""
        if not all(re.fullmatch(rf"-?[1-9]\d{{0,2}}([{mark}]\d{{3}})*|0", cell) for cell in cells):
            return False
        usual = mark == ("," if self.delimiter == ";" else ".")
        if self.scales.get(column, 1.0) != 1:
            return not usual or column == "onset"  # or else all events would lie in the first second
        some_are_whole = any(mark not in cell and cell != "0" for cell in cells)
        return mark == "," and not usual and (self.delimiter == "," or some_are_whole)


def column_name(header: str) -> str:
    """Reduce a header to lower-case words joined by underscores."""
    return re.sub(r"[\W_]+", "_", header.lower()).strip("_")


def column_keys(headers: Sequence[str], names: Sequence[str], unique: Collection[str] = _OWN_COLUMNS) -> list[str]:
    """Return the reduced `names` of columns. Those that differ only in case or punctuation keep their own headers."""
    shared = {name for name in names if name and names.count(name) > 1} - set(unique)
    return [header.strip() if name in shared else name for header, name in zip(headers, names, strict=True)]


def find_column(name: str, columns: Collection[str]) -> str | None:
    """Return the column that a user's name stands for: that of this very name, or else the one that is spelt alike."""
    if name in columns:
        return name
    if len(alike := [column for column in columns if column_name(column) == column_name(name)]) > 1:
        raise InputError(f"{name!r} could be the column {' or '.join(map(repr, alike))}. Spell it as the table does.")
    return next(iter(alike), None)


def read_table(path: Path, *keys: str) -> Table:
    """Read the table whose header has one of the columns `keys`, whatever its encoding, delimiter and title rows."""
    lines = io.StringIO(read_text(path), newline=None).readlines()
    check_limit(len(lines) - _HEADER_SEARCH_LINES, MAX_EVENTS, "rows", str(path))
    first, delimiter = _find_header(path, lines, keys)
    (_, header), *rows = _split(path, lines[first:], delimiter)
    names = _header_names(header)
    while not names[-1]:
        names.pop()
    empty = [first + line for line, cells in rows if not any(cells) and max(1, len(cells)) >= len(names)]
    rows = [(first + line, cells) for line, cells in rows if any(cells) and cells != header]
    rows = [(line, cells) for line, cells in rows if not (_COMMENT.match(cells[0]) and not any(cells[1:]))]
    for line, cells in rows:
        if any(cells[len(names) :]):
            raise InputError(
                f"{path}, line {line}: {len(cells)} cells stand under {len(names)} headers. "
                f"Put quotes around cells that contain {delimiter!r}, or save the table with tabs."
            )
    return replace(Table.from_rows(str(path), header, rows, delimiter), empty_lines=empty)


def read_list(path: Path) -> list[str]:
    """Read a file of one item a line, without the quotes and empty cells that a spreadsheet saves around them."""
    items = []
    for number, line in enumerate(read_text(path).splitlines(), start=1):
        line = line.strip(_DELIMITERS)
        if quoted := re.fullmatch(r'"((?:[^"]|"")*)"', line):
            line = quoted[1].replace('""', '"')
        elif re.search(r"[\t;]|(?<!\d),|,(?!\d)", line):
            raise InputError(f"{path}, line {number}: {line!r} is more than one cell. Keep one column only.")
        items.append(_value(line))
    return [item for item in items if item]


def read_text(path: Path) -> str:
    """Read a text file in whichever encoding an editor or a spreadsheet has saved it."""
    if not path.is_file():
        raise InputError(f"{path} does not exist. Check the path.")
    check_limit(path.stat().st_size, MAX_TABLE_BYTES, "bytes", str(path))
    content = path.read_bytes()
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a spreadsheet workbook, not a text table. Save it as CSV or TSV.")
    encoding = chardet.detect(content, max_bytes=len(content) + 1, include_encodings=_ENCODINGS)["encoding"] or ""
    try:
        text = unicodedata.normalize("NFC", re.sub("[\ufeff\u200b\x1a\x00]", "", content.decode(encoding)))
    except (LookupError, UnicodeDecodeError):
        raise InputError(f"{path} is not a text table in a known encoding. Save it as CSV or TSV in UTF-8.") from None
    if not encoding.lower().startswith("utf") and not text.isascii():
        words = dict.fromkeys(word for word in re.split(r"[\s,;|]+", text) if not word.isascii())
        warn(
            f"{path.name} does not state its encoding and is read as {encoding}, which gives "
            f"{listing(words, 3)}. If that is wrong, save it as UTF-8."
        )
    return text


def _header_names(cells: list[str]) -> list[str]:
    return [_TIME_HEADER.sub(r"\1", name) if _TIME_HEADER.fullmatch(name) else name for name in map(column_name, cells)]


def _find_header(path: Path, lines: list[str], keys: tuple[str, ...]) -> tuple[int, str]:
    # Spaces come last, over all lines, because a title may well contain the word that we look for.
    for delimiters in (_DELIMITERS[:-1], " "):
        for number, line in enumerate(lines[:_HEADER_SEARCH_LINES]):
            splits = {delimiter: line.strip("\n").split(delimiter) for delimiter in delimiters}
            if fitting := [delimiter for delimiter, cells in splits.items() if {*keys} & {*_header_names(cells)}]:
                return number, max(fitting, key=lambda delimiter: len(splits[delimiter]))
    start = f"It starts with {lines[0].strip()[:80]!r}" if lines else "It is empty"
    raise InputError(f"{path} has no column called {keys[0]!r}. {start}. Add a header row that names the columns.")


def _split(path: Path, lines: list[str], delimiter: str) -> list[tuple[int, list[str]]]:
    """Return each row with its line number. BIDS tables may hold stray quotes, which must not swallow rows."""
    if delimiter == " ":
        lines = [line.strip() + "\n" for line in lines]
    for quoting in (csv.QUOTE_MINIMAL, csv.QUOTE_NONE):
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, quoting=quoting)
        try:
            rows = [(reader.line_num, cells) for cells in reader]
        except csv.Error:
            continue
        if not any("\n" in cell and (delimiter in cell or cell.endswith("\n")) for _, cells in rows for cell in cells):
            return [(line, [" ".join(cell.split()) for cell in cells]) for line, cells in rows]
    raise InputError(f"{path} is not a text table. Save it as CSV or TSV in UTF-8.")


def _value(cell: str) -> str | None:
    # The leading quote is how we, and spreadsheets, keep a formula-like cell as text.
    return None if cell in ("", "n/a") else re.sub(r"^'(?=[=+\-@])", "", cell)


def without_missing(cells: list[str | None]) -> list[str | None]:
    """Put `None` for `n/a`, `NA` and `NaN`. Unless it stands among numbers, `na` is a syllable."""
    words = not any(cell[-1].isdigit() for cell in cells if cell) or any(
        cell[0].isalpha() and not NO_NUMBER.fullmatch(cell) for cell in cells if cell
    )
    return [
        cell if cell and (not NO_NUMBER.fullmatch(cell) or (words and cell in _SYLLABLES)) else None for cell in cells
    ]


def plain_cells(table: Table, column: str) -> list[str | None]:
    """Return a column's text.

    If it holds only numbers, they are written one way: `23,5` as `23.5`, and `3.0` as `3`.
    """
    cells = without_missing(table.columns[column])
    try:
        numbers = table.numbers(column)
    except InputError:
        return cells
    values = {cell: x for cell, x in zip(cells, numbers.tolist(), strict=True) if cell and not np.isnan(x)}
    # Codes such as 1.1 and 1.10 stay apart. They are one number all the same.
    spellings = Counter(x for cell, x in values.items() if x % 1 and cell.replace(".", "", 1).isdigit())
    plain = {cell: f"{x:.12g}" for cell, x in values.items() if not cell.replace(".", "", spellings[x] > 1).isdigit()}
    return [cell and plain.get(cell, cell) for cell in cells]
