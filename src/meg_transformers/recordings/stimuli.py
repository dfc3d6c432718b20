"""Stimuli as numbers: covariates over time, and a vector for each condition."""

import os
import re
import zipfile
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

import mne
import numpy as np
from numpy.typing import ArrayLike

from meg_transformers.errors import InputError, check_known, listing
from meg_transformers.recordings.channels import check_finite, pick_covariates
from meg_transformers.recordings.event_sources import as_codes, as_label
from meg_transformers.recordings.files import is_recording
from meg_transformers.recordings.finding import read_recording
from meg_transformers.recordings.preprocess import temporal_resampler
from meg_transformers.recordings.tables import Table, column_name, find_column, read_table
from meg_transformers.storage import StrPath

Covariates: TypeAlias = Mapping[str, ArrayLike] | mne.io.BaseRaw | StrPath
Vectors = Mapping[str, ArrayLike] | StrPath
_NAME_COLUMNS = ("condition", "trial_type")
_SUMMARY_ROW = re.compile(r"(grand_|sub)?totals?|summ?e?|mean|average|gesamt")
_TIME_COLUMN = re.compile(r"(t|times?|onset|seconds)(_(s|secs?|seconds|(?P<milli>ms|msec|milliseconds)))?")


def read_covariates(given: Covariates, names: Sequence[str], sfreq: float) -> np.ndarray:
    """Return the covariates of these `names` as `(covariates, time)` at `sfreq` Hz.

    They are values by name or the columns of a table, at that rate; or the channels of a recording, at any rate.
    """
    path = Path(given).expanduser() if isinstance(given, str | os.PathLike) else None
    if isinstance(given, mne.io.BaseRaw) or (path is not None and is_recording(path)):
        recording = read_recording(given, events="none")
        resampler = temporal_resampler(recording, sfreq)
        values = np.zeros((len(names), resampler.length), np.float32)
        check_finite(recording, picks := pick_covariates(recording, names))
        for start, block in resampler.blocks(recording, picks):
            values[:, start : start + block.shape[1]] = block
        return values
    if path is not None and path.suffix.lower() == ".npz":
        given = _read_archive(path)
    elif path is not None:
        table = read_table(path, *map(column_name, names))
        _check_times(table, sfreq)
        given = {name: _column(table, column) for name in names if (column := find_column(name, table.columns))}
    columns = _by_name(given, "covariates")
    check_known("covariate", columns, names)
    if lacking := [name for name in names if name not in columns]:
        raise InputError(f"The covariates lack {listing(lacking)}. Give all of them, with zeros for no stimulus.")
    return np.stack([columns[name] for name in names])


def read_condition_vectors(
    given: Vectors, columns: list[str] | None = None
) -> tuple[dict[str, np.ndarray], list[str] | None]:
    """Return equally long vectors by condition: from a dict, an `.npz`, or a table with a column `condition`.

    A table's other columns are the `columns`, if an earlier table has set them. They are given back too.
    """
    if isinstance(given, str | os.PathLike):
        if (path := Path(given).expanduser()).suffix.lower() == ".npz":
            given = _read_archive(path)
        else:
            given, columns = _read_rows(read_table(path, *_NAME_COLUMNS), columns)
    return _by_name(given, "condition_vectors"), columns


def _by_name(given: object, what: str) -> dict[str, np.ndarray]:
    """Check that there are names, and for each as many finite numbers."""
    if not isinstance(given, Mapping) or not given:
        raise InputError(f"{what} must be a file, or a dict from names to numbers; got {str(given)[:60]}.")
    by_name = {}
    for name, values in given.items():
        try:
            by_name[as_label(name)] = numbers = np.asarray(values, np.float32)
        except (TypeError, ValueError, RuntimeError):
            fix = "For a tensor, pass tensor.detach().cpu()."
            raise InputError(f"In {what}, {name!r} is not a list of numbers. {fix}") from None
        if numbers.ndim != 1 or not len(numbers) or not np.isfinite(numbers).all():
            raise InputError(f"In {what}, {name!r} must be one row of finite numbers; it has shape {numbers.shape}.")
    if len(sizes := {len(numbers): name for name, numbers in by_name.items()}) > 1:
        lengths = " and ".join(f"{name!r} has {size}" for size, name in list(sizes.items())[:2])
        raise InputError(f"All of {what} must be equally long, but {lengths} values.")
    return by_name


def _read_archive(path: Path) -> dict[str, np.ndarray]:
    try:
        with np.load(path) as archive:
            return dict(archive)
    except (OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"Cannot read {path} ({error}). Save it with numpy.savez(file, **arrays).") from error


def _read_rows(table: Table, columns: list[str] | None) -> tuple[dict[str, np.ndarray], list[str]]:
    key = next(name for name in _NAME_COLUMNS if name in table.columns)
    # pandas saves its row numbers as a column, which comes back as "Unnamed: 0".
    names = as_codes(table.columns[key])
    others = [name for name in table.columns if name != key and not name.startswith("unnamed_")]
    if None in names:
        raise InputError(f"{table.name}, line {table.lines[names.index(None)]}: the {key} is missing. Fill it in.")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{table.name} has more than one row for {listing(repeated)}. Keep one for each condition.")
    if not others:
        raise InputError(f"{table.name} has no numbers beside its {key}. Add a column for each entry of the vectors.")
    if columns is not None and set(columns) != set(others):
        raise InputError(f"{table.name} has the columns {listing(others, 5)}, but needs {listing(columns, 5)}.")
    values = np.column_stack([_column(table, name) for name in columns or others])
    kept = slice(-1 if _ends_with_summary(str(names[-1]), values) else None) if names else slice(0)
    return dict(zip(map(str, names[kept]), values[kept], strict=True)), columns or others


def _ends_with_summary(name: str, values: np.ndarray) -> bool:
    """Say whether the last row is named as a spreadsheet's total or mean, and holds the others' too."""
    if len(values) < 2 or not _SUMMARY_ROW.fullmatch(column_name(name)):
        return False
    rest, rounding = values[:-1], 0.01 * np.abs(values).max() + 1e-9
    if any(np.allclose(values[-1], each, atol=rounding) for each in (rest.sum(0), rest.mean(0))):
        return True
    if name.islower():  # a word among words
        return False
    raise InputError(f"The last row, {name!r}, may be a summary or a condition. Remove it, or move it further up.")


def _column(table: Table, name: str) -> np.ndarray:
    values = table.numbers(name)
    if len(missing := np.flatnonzero(np.isnan(values))):
        raise InputError(f"{table.name}, line {table.lines[missing[0]]}: {name} is missing. Fill it in.")
    return values


def _check_times(table: Table, sfreq: float) -> None:
    """Refuse a table whose times do not fit the rate, or that has no times and lacks a row."""
    if (header := next(filter(None, map(_TIME_COLUMN.fullmatch, table.columns)), None)) is None:
        gaps = [table.lines[row] + 1 for row in np.flatnonzero(np.diff(table.lines) > 1)]
        if gaps := [line for line in table.empty_lines if line < min(table.lines, default=0)] + gaps:
            raise InputError(
                f"{table.name}, line {gaps[0]} holds no sample, which would shift all that follow. "
                "Put 0 there, or remove the line."
            )
        return
    times = _column(table, header[0]) * (1e-3 if header["milli"] else 1)
    if len(times) and np.abs(times - times[0] - np.arange(len(times)) / sfreq).max() > 0.5 / sfreq:
        raise InputError(
            f"The times in {table.name} are not {1 / sfreq:g} s apart throughout. Give a row for each sample at the "
            f"model's rate of {sfreq:g} Hz, or a recording that has the covariates as channels."
        )
