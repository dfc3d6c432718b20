"""The progress bar of long work. There is one at a time, and the stages within it report to it."""

import os
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from tqdm import TqdmWarning

with warnings.catch_warnings(action="ignore", category=TqdmWarning):  # without ipywidgets, the bar is text
    from tqdm.auto import tqdm

Item = TypeVar("Item")
Advance = Callable[[int, str], None]  # takes the amount done since the last call, and a note to show
_hidden = ContextVar("hidden", default=False)


class _Screen(threading.local):
    """The `bar` that shows, the `stages` that are under way, and whether the bar is `kept` for the next one."""

    def __init__(self) -> None:
        self.bar: tqdm | None = None
        self.stages: list[Advance] = []
        self.kept = False

    def leave(self, depth: int) -> None:
        """End the stages from `depth` on. After an error, a traceback may hold inner ones that never end themselves."""
        del self.stages[depth:]
        if self.bar is not None and not (self.stages or self.kept):
            self.bar.close()
            self.bar = None


_screen = _Screen()


@contextmanager
def hiding_progress(hidden: bool = True) -> Iterator[None]:
    """Keep `track` silent within a block, as `disable_tqdm` asks. An inner block does not bring the bars back."""
    token = _hidden.set(hidden or _hidden.get())
    try:
        yield
    finally:
        _hidden.reset(token)


def progress_is_hidden() -> bool:
    """Say whether `track` is silent here. Another process must be told."""
    return _hidden.get() or os.environ.get("TQDM_DISABLE", "").lower() not in ("", "0", "false")


@contextmanager
def without_bars(library: Any) -> Iterator[None]:
    """Silence the bars of `transformers.logging` or `datasets.logging`, which come even for a moment's work."""
    shown = library.is_progress_bar_enabled()
    if shown:
        library.disable_progress_bar()
    try:
        yield
    finally:
        if shown:
            library.enable_progress_bar()


def track(
    items: Iterable[Item], description: str, total: int | None = None, size: Callable[[Item], int] = lambda _: 1
) -> Iterator[Item]:
    """Show progress and time left on standard error, once the work has taken two seconds.

    `size` says how much of the `total` an item is.
    """
    total = len(items) if total is None and isinstance(items, Sized) else total
    with stage(description, total) as advance:
        for item in items:
            yield item
            advance(size(item), "")


@contextmanager
def one_bar() -> Iterator[None]:
    """Let the stages of a block follow one another on the same bar, since a notebook keeps a line for each."""
    depth, kept, _screen.kept = len(_screen.stages), _screen.kept, True
    try:
        yield
    finally:
        _screen.kept = kept
        _screen.leave(depth)


@contextmanager
def stage(description: str, total: int | None, initial: int = 0) -> Iterator[Advance]:
    """Show a stage of work: as the bar, or beside it if an outer stage has the bar."""
    if progress_is_hidden():
        yield lambda *_: None
        return
    is_inner, done = bool(_screen.stages), initial
    if (bar := _screen.bar) is None:
        # A bar that is reset forgets that it has shown, and with a delay would then not clear its line.
        look = {"delay": 0 if _screen.kept else 2, "mininterval": 1, "miniters": 0, "leave": False}
        bar = _screen.bar = tqdm(desc=description, total=total, initial=initial, **look)
    elif not is_inner:
        bar.desc, bar.postfix, bar.total = description, None, total
        bar.reset(total)
        bar.n = bar.last_print_n = bar.initial = initial

    def advance(amount: int, note: str) -> None:
        nonlocal done
        done += amount
        bar.set_postfix_str(f"{description.lower()} {done}/{total or '?'}" if is_inner else note, refresh=False)
        bar.update(0 if is_inner else amount)

    _screen.stages.append(advance)
    try:
        yield advance
    finally:
        if advance in _screen.stages:
            _screen.leave(_screen.stages.index(advance))
