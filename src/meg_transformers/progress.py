"""Progress bars for long work."""

from collections.abc import Callable, Iterable, Iterator, Sized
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


def track(
    items: Iterable[Item], description: str, total: int | None = None, size: Callable[[Item], int] = lambda _: 1
) -> Iterator[Item]:
    """Show progress and time left on standard error, once the work has taken two seconds.

    `size` says how much of the `total` an item is.
    """
    total = len(items) if total is None and isinstance(items, Sized) else total
    with progress_bar(description, total) as bar:
        for item in items:
            yield item
            bar.update(size(item))


def progress_bar(description: str, total: int | None, initial: int = 0) -> tqdm:
    """Return a bar that appears after two seconds, unless bars are hidden or `TQDM_DISABLE` is set."""
    hidden = {"disable": True} if _hidden.get() else {}  # an explicit False would override the variable
    return tqdm(desc=description, total=total, initial=initial, delay=2, mininterval=1, leave=False, **hidden)
