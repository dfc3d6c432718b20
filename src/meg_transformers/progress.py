"""Progress bars for long work."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from tqdm.auto import tqdm

Item = TypeVar("Item")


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
    return tqdm(items, desc=description, total=total, delay=2, mininterval=1, leave=False)
