"""Read a subject's name from the path of a recording."""

import re
from pathlib import Path

_SUBJECT = re.compile(r"(?:^|_)sub-((?:[^\W_]|\+)+)(.*)")
_AFTER_SUBJECT = re.compile(r"_([a-z]+-.*|(run|ses|session|block)\d.*|(meg|eeg|ieeg|raw|epo)\b.*)|\.(ds|mff|mefd)$")


def subject_in_path(path: Path) -> str | None:
    """Give the NAME of the innermost `sub-NAME` in a path. A folder's NAME is all that follows, as in `sub-P_01`."""
    path = path.absolute()
    folders = [match for part in path.parent.parts if (match := _SUBJECT.search(part))]
    own = _SUBJECT.search(path.name)
    if own is not None and not (folders and own[1] == folders[-1][1]):
        return own[1]
    # BTi's data lies in a folder that is named like a file, below the subject's own.
    names = [match[1] + _AFTER_SUBJECT.sub("", match[2]) for match in folders if match[1] == folders[-1][1]]
    return names[0] if names else None


def subject_is_cut_short(path: Path) -> bool:
    """Say whether a number follows the subject's name in a file's name, as in `sub-P_01_raw.fif`."""
    own = _SUBJECT.search(path.name)
    return own is not None and own[1] == subject_in_path(path) and re.match(r"[-_]\d", own[2]) is not None
