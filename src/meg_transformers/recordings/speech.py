"""The events tables of the speech data sets, each brought to the flat layout of MEG-MASC.

In that layout `trial_type` says what kind of event a row is, and `word` and `phoneme` name those of their kind.
"""

import ast
import re
from dataclasses import replace
from pathlib import Path

from meg_transformers.errors import InputError
from meg_transformers.recordings.tables import Table, column_name, read_table

Cells = list[str | None]
_LIBRIBRAIN_ONSET = "timemeg"
_ARMENI_TYPE = re.compile(r"(word|phoneme)_onset")
_ARMENI_SILENCE = "sp"
_MASC_DICT = re.compile(r"""\{.*['"]kind['"] ?:""")


def read_events_table(path: Path) -> Table:
    """Read a table of events, whose `onset` may also be LibriBrain's `timemeg`."""
    return in_flat_layout(read_table(path, "onset", _LIBRIBRAIN_ONSET))


def in_flat_layout(table: Table) -> Table:
    """Add the flat layout's columns to a table of LibriBrain, Armeni or the original MEG-MASC. Others stay."""
    columns = table.columns
    if "onset" not in columns and _LIBRIBRAIN_ONSET in columns:
        added = {"onset": columns[_LIBRIBRAIN_ONSET]}
        if {"kind", "segment"} <= set(columns):
            added |= _by_kind(columns["kind"], columns["segment"])
        if "sentenceidx" in columns:
            added["sentence_id"] = columns["sentenceidx"]
        return replace(table, columns=added | columns)
    if "value" in columns and any(_ARMENI_TYPE.match(cell or "") for cell in columns.get("type", [])):
        return replace(table, columns=_armeni_columns(columns["type"], columns["value"]) | columns)
    if any(_MASC_DICT.match(cell or "") for cell in columns.get("trial_type", [])):
        return _with_dicts_as_columns(table)
    return table


def _by_kind(kinds: Cells, labels: Cells) -> dict[str, Cells]:
    pairs = [(kind and kind.lower(), label) for kind, label in zip(kinds, labels, strict=True)]
    named = {name: [label if kind == name else None for kind, label in pairs] for name in ("word", "phoneme")}
    return {"trial_type": kinds, **named}


def _armeni_columns(types: Cells, values: Cells) -> dict[str, Cells]:
    labels = [re.sub(r"""^(["'])(.*)\1$""", r"\2", value or "") or None for value in values]
    kinds: Cells = []
    for cell, label in zip(types, labels, strict=True):
        match = _ARMENI_TYPE.match(cell or "")
        kinds.append(cell if match is None else "silence" if label == _ARMENI_SILENCE else match[1])
    return _by_kind(kinds, labels)


def _with_dicts_as_columns(table: Table) -> Table:
    """Return the table with the dicts of `trial_type` as columns. Rows without one keep their `trial_type`."""
    rows = [
        _parse_dict(cell, f"{table.name}, line {line}") if cell and cell.startswith("{") else {"kind": cell}
        for cell, line in zip(table.columns["trial_type"], table.lines, strict=True)
    ]
    added = {key: [row.get(key) for row in rows] for key in dict.fromkeys(key for row in rows for key in row)}
    return replace(table, columns=added | table.columns | {"trial_type": added["kind"]})


def _parse_dict(text: str, place: str) -> dict[str, str | None]:
    """Read a dict literal from its syntax tree, so that nothing in it can run."""
    try:
        tree = ast.parse(text, mode="eval").body
        if not isinstance(tree, ast.Dict):
            raise ValueError
        pairs = zip(tree.keys, tree.values, strict=True)
        return {column_name(_literal(key) or ""): _literal(value) for key, value in pairs}
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        raise InputError(
            f"{place}: trial_type is {text[:80]!r}, which is not a dict of plain values like those of MEG-MASC. "
            "Mend or remove that row."
        ) from None


def _literal(node: ast.expr | None) -> str | None:
    # Python prints a missing number as a bare name.
    if isinstance(node, ast.Name) and node.id == "nan":
        return None
    value = ast.literal_eval(node)  # type: ignore[arg-type]
    return None if value is None else str(value).strip() or None
