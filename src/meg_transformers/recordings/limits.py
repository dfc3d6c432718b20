"""Sizes beyond which input is refused at once, before memory is taken."""

import math

from meg_transformers.errors import InputError

MAX_CHANNELS = 2048
MAX_SECONDS = 24 * 3600
MAX_EVENTS = 1_000_000
MAX_CONDITIONS = 100_000
MAX_TABLE_BYTES = 500_000_000


def check_limit(count: float, limit: int, what: str, where: str) -> None:
    """Refuse `count` of `what` if it exceeds `limit`."""
    if count > limit:
        raise InputError(f"{where} has {count:,.0f} {what}; the limit is {limit:,}. Divide it into smaller parts.")


def duration_to_samples(duration: float, sfreq: float) -> int:
    """Convert a requested duration in seconds to a whole, positive number of samples."""
    if not math.isfinite(duration) or round(duration * sfreq) < 1:
        raise InputError(f"The duration must be at least one sample ({1 / sfreq:g} s), got {duration}.")
    check_limit(duration, MAX_SECONDS, "seconds", "The requested duration")
    return round(duration * sfreq)
