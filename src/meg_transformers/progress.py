"""Progress bars for long work."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from tqdm.auto import tqdm

Item = TypeVar("Item")
_hidden = ContextVar("hidden", default=False)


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
    return _hidden.get()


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


def track(items: Iterable[Item], description: str, total: int | None = None) -> Iterable[Item]:
    """Show progress and time left on standard error, once the work has taken two seconds."""
    return items if _hidden.get() else tqdm(items, desc=description, total=total, delay=2, mininterval=1, leave=False)
