"""What the package raises and warns when the input, not the code, is at fault."""

import difflib
import warnings
from collections.abc import Iterable
from numbers import Integral

from meg_transformers.wording import worded

_shown: set[tuple[str, object]] = set()


class _Worded(Exception):
    """Its text names flags on the command line, and arguments in Python. `args` keeps both."""

    def __str__(self) -> str:
        return worded(super().__str__())


class InputError(_Worded, ValueError):
    """A problem that the user can mend. The message names the cause and the fix."""


class DamagedError(InputError, OSError):
    """A file of ours that cannot be trusted. It is an `OSError` too, which is what `transformers` raises for one."""


class DataWarning(_Worded, UserWarning):
    """The data was usable, but only after a choice or a repair that the user should know of."""


def warn(message: str) -> None:
    """Issue a `DataWarning`. Under Python's default filter it shows once, however often the work is repeated."""
    text = worded(message)
    # Python forgets what it has shown whenever a library changes a filter, which scikit-learn does in every fold.
    matching = (
        each[0]
        for each in warnings.filters
        if issubclass(DataWarning, each[2]) and not each[3] and (not each[1] or each[1].match(text))
    )
    if next(matching, "default") == "default":
        # `catch_warnings(record=True)` is a new reader.
        if (key := (message, getattr(warnings, "_showwarnmsg_impl", None))) in _shown:
            return
        _shown.add(key)
    warnings.warn(DataWarning(message), stacklevel=3)


def listing(names: Iterable[object], limit: int = 12) -> str:
    """Quote names for a message, shortening a long list."""
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - limit} more" if len(quoted) > limit else ""
    return (", ".join(quoted[:limit]) or "none") + rest


def unknown_name(kind: str, name: str, known: Iterable[str], fix: str = "") -> InputError:
    """Build the error for a name that is not among the known ones."""
    known = list(known)
    close = difflib.get_close_matches(name, known, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Known {kind}s: {listing(known, 40)}. {fix}".strip())


def check_known(kind: str, names: Iterable[str], known: Iterable[str]) -> None:
    """Refuse the first of `names` that is not among the known ones."""
    known = list(known)
    for name in names:
        if name not in known:
            raise unknown_name(kind, name, known)


def check_count(name: str, value: object, lowest: int = 1, highest: int | None = None) -> int:
    """Refuse what is not a whole number in this range."""
    if not isinstance(value, Integral) or int(value) < lowest or (highest is not None and int(value) > highest):
        limit = "up" if highest is None else f"to {highest:,}"
        raise InputError(f"{name} must be a whole number from {lowest} {limit}, got {value!r}.")
    return int(value)


def check_format(version: object, supported: int, what: str) -> None:
    """Refuse something stored by a later release."""
    if not isinstance(version, int) or version > supported:
        raise InputError(
            f"{what} has format version {version}, but this release of meg-transformers reads versions up to "
            f"{supported}. Upgrade meg-transformers."
        )
