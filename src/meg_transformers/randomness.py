"""Seed our own work, and leave the caller's random generators as they were."""

import hashlib
import random
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

import numpy as np
import torch
from pydantic import Field

from meg_transformers.settings import Seed, checked

_draws: Counter[bytes] = Counter()


@contextmanager
def keeping_random_state() -> Iterator[None]:
    """Put the global generators of Python, NumPy and torch back afterwards, on every device. It also decorates."""
    python, numpy = random.getstate(), np.random.get_state(legacy=False)  # noqa: NPY002
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    devices = range(torch.get_device_module(accelerator).device_count()) if accelerator else ()
    try:
        with torch.random.fork_rng(devices, device_type=accelerator.type if accelerator else "cpu"):
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)  # noqa: NPY002


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the global generators for a block alone."""
    seed = checked("seed", seed, Seed)
    with keeping_random_state():
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002
        torch.manual_seed(seed)
        yield


def some_seed(seed: int | None) -> int:
    """Return a checked seed, or for `None` a new one at each call.

    That one follows from torch's global state, without changing it, so a script that begins with `set_seed` repeats.
    """
    if seed is not None:
        return checked("seed", seed, Annotated[int, Field(ge=0, lt=2**63 - 1)])
    _draws[state := hashlib.sha256(torch.get_rng_state().numpy().tobytes()).digest()] += 1
    return int.from_bytes(hashlib.sha256(state + str(_draws[state]).encode()).digest()[:4])
