"""JSON files and tables. To put one in a user's folder, write it within a `storage.Output`."""

import csv
import hashlib
import json
import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from meg_transformers.errors import DamagedError, InputError


def read_json(path: Path) -> dict[str, Any]:
    """Read one of a folder's JSON files, or give an empty dict if it has none."""
    try:
        content = json.loads(path.read_bytes()) if path.is_file() else {}
    except ValueError as error:
        raise DamagedError(f"{path} is damaged ({error}). Copy it again.") from error
    if not isinstance(content, dict):
        raise DamagedError(f"{path} is damaged (it holds no JSON object). Copy it again.")
    return content


def has_keys(path: Path, *keys: str) -> bool:
    """Say whether a file is a JSON object with these keys."""
    try:
        return set(keys) <= set(read_json(path))
    except DamagedError:
        return False


def write_json(path: Path, content: Any) -> None:
    """Write readable JSON. A list of numbers stands on one line."""
    text = json.dumps(content, indent=2, ensure_ascii=False)
    text = re.sub(r"\[\n[-+\de.,\s]+\]", lambda numbers: re.sub(r"\s", "", numbers[0]), text)
    path.write_text(text + "\n", encoding="utf-8")


def content_hash(content: Any) -> str:
    """Hash anything that JSON can hold."""
    return hashlib.sha256(json.dumps(content, sort_keys=True, default=str).encode()).hexdigest()[:32]


def table_delimiter(path: Path) -> str:
    """Return the delimiter that a table's name stands for, and refuse the name of any other format."""
    if (suffix := path.suffix.lower()) not in (".csv", ".tsv", ".txt", ".tab", ""):
        raise InputError(f"The output is a text table, so its name cannot end in {suffix}. Use .tsv or .csv.")
    return "," if suffix == ".csv" else "\t"


def write_table(path: Path, rows: Iterable[Mapping[str, Any]]) -> None:
    """Write rows as CSV or TSV, as the name says. Text that a spreadsheet would run gets a leading quote."""
    rows = list(rows)
    columns = list(dict.fromkeys(name for row in rows for name in row))
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter=table_delimiter(path), lineterminator="\n")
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
