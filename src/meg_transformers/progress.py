"""Progress bars for long work."""

from collections.abc import Iterable
from typing import TypeVar

from tqdm.auto import tqdm

Item = TypeVar("Item")


def track(items: Iterable[Item], description: str, total: int | None = None) -> Iterable[Item]:
    """Show progress and time left on standard error, once the work has taken two seconds."""
    return tqdm(items, desc=description, total=total, delay=2, mininterval=1, leave=False)
