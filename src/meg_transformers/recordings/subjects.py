"""Read a subject's name from the path of a recording, or from the metadata of epochs."""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from itertools import chain, takewhile
from pathlib import Path

import numpy as np
import pandas as pd

from meg_transformers.errors import InputError
from meg_transformers.recordings.event_sources import as_label
from meg_transformers.recordings.tables import column_name

SUBJECT_COLUMNS = ("subject", "subject_id", "participant", "participant_id", "subj", "sub")
_SUBJECT = re.compile(r"(?:^|_)sub-((?:[^\W_]|\+)+)(.*)")
# A name without a number of its own goes on to the one that follows, as in P_1 and control-01. In anna_1 that is a run.
_NUMBERED = re.compile(r"([A-Z][-_]\d+|[^\W\d_]+[-_]\d{2,})(?![^\W_])")
_AFTER_SUBJECT = re.compile(r"_([a-z]+-.*|(run|ses|session|block)\d.*|(meg|eeg|ieeg|raw|epo)\b.*)|\.(ds|mff|mefd)$")

_PERSON = re.compile(r"(s|sub|subj|subject|p|pp|vp|participant|patient|control)[-_ ]?\d+[a-z]?", re.IGNORECASE)
_CODE = re.compile(r"[A-Z]+[-_ ]?\d[a-z]?|([^\W\d_]+[-_ ]?){1,2}\d{2,5}[a-z]?|(?!(19|20)\d\d$)\d{1,5}")  # but no date
_COMPONENT = re.compile(r"P[1-6]00", re.IGNORECASE)
_NO_PERSON = re.compile(
    r"(run|r|ses|sess|session|block|day|week|visit|wave|part|rec|recording|time|t|task|cond|condition|stim|level|class"
    r"|trial|group|site|batch|exp|experiment|study|data|raw|meg|eeg|v)[-_ ]?\d+[a-z]?",
    re.IGNORECASE,
)
_NOT_OF_PEOPLE = ("meg", "eeg", "ieeg", "raw", "data", "epochs")


def subject_in_path(path: Path) -> str | None:
    """Return the NAME of the innermost `sub-NAME` in a path. A folder's NAME is all that follows, as in `sub-P_01`."""
    path = path.absolute()
    folders = [match for part in path.parent.parts if (match := _SUBJECT.search(part))]
    in_name = _SUBJECT.search(path.name)
    if in_name is not None and not (folders and in_name[1] == folders[-1][1]):
        numbered = _NUMBERED.match(in_name[1] + in_name[2])
        return numbered[0] if numbered else in_name[1]
    # BTi's data lies in a folder that is named like a file, below the subject's own.
    names = [match[1] + _AFTER_SUBJECT.sub("", match[2]) for match in folders if match[1] == folders[-1][1]]
    return names[0] if names else None


def folder_subjects(folders: Sequence[Sequence[str]]) -> list[str | None]:
    """Return each recording's subject from the names of the `folders` that it lies in, outermost first.

    A name such as `S001` or `subject3` is a person. Other codes, such as `AB12` or `007`, are people where they differ,
    unless they recur in several folders, as conditions do. The innermost counts.
    """
    common, recurring = set.intersection(*map(set, folders)) if folders else set(), recurring_folders(folders)

    def is_person(name: str) -> bool:
        return bool(_PERSON.fullmatch(name)) and not (name in common and _COMPONENT.fullmatch(name))

    def is_code(name: str) -> bool:
        return bool(_CODE.fullmatch(name)) and not (_NO_PERSON.fullmatch(name) or name in common or name in recurring)

    return [next(chain(filter(is_person, own[::-1]), filter(is_code, own[::-1])), None) for own in folders]


def recurring_folders(folders: Sequence[Sequence[str]]) -> set[str]:
    """Return the names that occur in more than one place."""
    places = {tuple(names[: depth + 1]) for names in folders for depth in range(len(names))}
    return {name for name, count in Counter(place[-1] for place in places).items() if count > 1}


def folders_above(path: Path) -> tuple[str, ...]:
    """Return a named file's folder, and those above it for as long as they are sessions or kinds of data."""
    names = path.absolute().parts[:-1]
    return names[-1 - sum(1 for _ in takewhile(_is_no_person, names[::-1])) :]


def _is_no_person(name: str) -> bool:
    return bool(_NO_PERSON.fullmatch(name)) or name.lower() in _NOT_OF_PEOPLE or name.startswith("ses-")


def doubtful_folders(folders: Sequence[Sequence[str]]) -> list[str]:
    """Return the outermost folders in which recordings without a subject differ, if they could be named for people."""
    for names in zip(*folders, strict=False):
        if len(distinct := list(dict.fromkeys(names))) > 1:
            return [] if all(map(_is_no_person, distinct)) else distinct
    return []


def number_after_subject(path: Path) -> str | None:
    """Return the number that follows the subject's name in a file's name alone, as in `sub-A1_02_raw.fif`."""
    in_name = _SUBJECT.search(path.name)
    if (
        in_name is None
        or in_name[1] != subject_in_path(path)
        or subject_in_path(path.absolute().parent / "_") == in_name[1]
    ):
        return None
    return None if in_name[1].isdigit() or not (number := re.match(r"[-_](\d+)", in_name[2])) else number[1]


def subject_column(metadata: pd.DataFrame | None) -> Hashable | None:
    """Return the column of epochs' metadata that names their subjects, if there is one."""
    columns = {} if metadata is None else {column_name(str(column)): column for column in metadata.columns}
    return next((columns[name] for name in SUBJECT_COLUMNS if name in columns), None)


def subject_names(cells: pd.Series, source: str) -> np.ndarray:
    """Return a column's subjects as text, without any `sub-`. `source` names the epochs in a message."""
    names = np.array(
        [as_label(cell).strip().removeprefix("sub-") for cell in cells.astype(object).where(cells.notna())]
    )
    if missing := int((names == "").sum()):
        raise InputError(
            f"{missing} epochs of {source} have no {cells.name} in their metadata, so they could be anyone's. Fill "
            "that column in, or drop those epochs."
        )
    return names
