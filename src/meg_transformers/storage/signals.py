"""Ctrl-C and SIGTERM."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType


@contextmanager
def handling_signals(handler: Callable[[int, FrameType | None], object]) -> Iterator[None]:
    """Give Ctrl-C and SIGTERM to `handler` for a while. Only the main thread gets signals, so others change nothing."""
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    earlier = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, previous in earlier.items():
            signal.signal(number, signal.SIG_DFL if previous is None else previous)


@contextmanager
def deferring_signals() -> Iterator[None]:
    """Let a block finish before Ctrl-C or SIGTERM takes effect."""
    received: list[int] = []
    with handling_signals(lambda number, _: received.append(number)):
        yield
    if received:
        signal.raise_signal(received[0])
