"""Name an option as its reader would type it.

Messages are written with flags: `--overwrite`, `--set order=16`, or `--public (private=False)` where Python's argument
is another. The command line shows the flag alone, and Python the argument alone.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_on_command_line = ContextVar("on_command_line", default=False)
_BOTH = re.compile(r"(?<= )(--[a-z-]+(?: '[^']*'| [\w=]+)?) \((\w+=[^)]*)\)")
_SETTING = re.compile(r"(?<![^ (])--set (\w+)=(\[\.\.\.\]|\.\.\.|[\w-]+(?:\.\d+)?)")
_SWITCH = re.compile(r"(?<= )--(overwrite|resume)\b")
_OPTION = re.compile(r"(?<= )--(events|training|model|line-freq)\b(?: (FILE|none|'annotations'|\d+))?")


@contextmanager
def on_command_line() -> Iterator[None]:
    """Keep the flags in messages within a block."""
    token = _on_command_line.set(True)
    try:
        yield
    finally:
        _on_command_line.reset(token)


def worded(message: str) -> str:
    """Return a message with its options as flags or as Python's arguments, whichever the reader uses."""
    if _on_command_line.get():
        return _BOTH.sub(r"\1", message)
    message = _SWITCH.sub(r"\1=True", _BOTH.sub(r"\2", message))
    message = _SETTING.sub(lambda match: f'settings={{"{match[1]}": {_literal(match[2])}}}', message)
    return _OPTION.sub(lambda match: f"{match[1].replace('-', '_')}={_literal(match[2] or '')}", message)


def _literal(value: str) -> str:
    if value in ("true", "false"):
        return value.title()
    return "..." if value.isupper() else f'"{value}"' if value[:1].isalpha() else value
