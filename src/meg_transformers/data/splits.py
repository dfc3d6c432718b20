"""Divide recordings into training, validation and test data that share no sample."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from meg_transformers.data.overlap import in_time_order, overlap_note, without_shared
from meg_transformers.errors import InputError, listing, warn
from meg_transformers.recordings.events import natural_order
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import as_spans, at_least, subtract, total_length

SPLITS = ("train", "validation", "test")
Parts = dict[str, np.ndarray]


@dataclass(frozen=True)
class SplitSettings:
    """How data is held out.

    Attributes:
        window: The model's window in samples. Shorter stretches are dropped, and time blocks lie this far apart.
        by: `time`, `recording`, `subject` or `stimulus`.
        held_out: The share that validation and test divide between them.
        seed: Chooses the held-out recordings, subjects or stimuli.
    """

    window: int
    by: str = "time"
    held_out: float = 0.2
    seed: int = 0

    def apply(self, signals: Sequence[Signal]) -> list[Parts]:
        """Return each signal's spans by split. A task with a rule of its own overrides this."""
        return split_signals(signals, self)

    def usable(self, signal: Signal) -> np.ndarray:
        """Return the spans of all splits together, without the gaps between them."""
        return signal.spans


def split_signals(signals: Sequence[Signal], settings: SplitSettings) -> list[Parts]:
    """Return each signal's spans by split. Where the data is too short for three splits, `test` is empty."""
    seconds = settings.window / signals[0].sfreq
    if short := [signal.name for signal in signals if not len(at_least(signal.spans, settings.window))]:
        raise InputError(
            f"{listing(short)} has no stretch of good data as long as the model's window of {seconds:g} s. "
            "Use longer recordings or epochs, or a model with a shorter window."
        )
    if settings.by == "time":
        parts = [
            in_time_order(signal, lambda spans: _by_time(at_least(spans, settings.window), settings))
            for signal in signals
        ]
    elif settings.by == "stimulus":
        assign = _assign([label for signal in signals for label in signal.events.labels], settings)
        parts = [_by_stimulus(signal, assign) for signal in signals]
    else:
        groups = [signal.digest if settings.by == "recording" else signal.subject or "" for signal in signals]
        assign = _assign(groups, settings)
        homes: dict[str, str] = {}
        for group, signal in zip(groups, signals, strict=True):
            if homes.setdefault(signal.digest, assign(group)) != assign(group):
                raise InputError(
                    f"{signal.name} has a copy under another subject, which would leak across the split. Remove one."
                )
        parts = [{assign(group): signal.spans} for group, signal in zip(groups, signals, strict=True)]
    parts = [{split: part.get(split, as_spans([])) for split in SPLITS} for part in parts]
    parts = [without_shared(signal, part, settings.window) for signal, part in zip(signals, parts, strict=True)]
    for split in SPLITS[:2]:
        if not any(len(part[split]) for part in parts):
            need = f"{3 * seconds:g} s in one recording" if settings.by == "time" else f"trials of {seconds:g} s"
            raise InputError(
                f"{listing([signal.name for signal in signals], 3)} is too short to split by {settings.by}: no {split} "
                f"window of {seconds:g} s is left. It takes at least {need}, or a model with a shorter window."
                + overlap_note(signals)
            )
    note_missing_test(parts)
    return parts


def note_missing_test(parts: Sequence[Parts]) -> None:
    """Warn if no recording has a test split."""
    if not any(len(part["test"]) for part in parts):
        warn("The data is too little for a test set. Scores come from the validation set, which also stops training.")


def _by_time(spans: np.ndarray, settings: SplitSettings) -> Parts:
    """Hold out the end of a recording. The gaps come out of the held-out share."""
    window, total = settings.window, total_length(spans)
    for names in (("test", "validation"), ("validation",)):
        parts, rest = {}, spans
        for name in names:
            parts[name] = _tail(rest, max(window, round(total * settings.held_out / len(names)) - window), window)
            if len(parts[name]):
                rest = at_least(subtract(rest, [(parts[name][0, 0] - window, spans[-1, 1])]), window)
        enough = total_length(rest) >= (1 - settings.held_out) * total / 2 or len(names) == 1
        if len(rest) and enough:
            return parts | {"train": rest}
    return {"train": spans}


def _tail(spans: np.ndarray, length: int, window: int) -> np.ndarray:
    taken: list[tuple[int, int]] = []
    for start, stop in spans[::-1]:
        if length > 0:
            taken.insert(0, (max(start, stop - max(length, window)), stop))
            length -= stop - start
    return as_spans(taken)


def _assign(groups: Sequence[str], settings: SplitSettings) -> Callable[[str], str]:
    """Deal whole groups out to the splits."""
    names = natural_order(groups)
    if len(names) < 2:
        raise InputError(
            f"A split by {settings.by} needs at least two of them, but the data has {len(names)}. Split by time."
        )
    count = min(max(2, round(settings.held_out * len(names))), len(names) - 1)
    chosen = np.random.default_rng(settings.seed).permutation(len(names))[:count]
    held_out = {names[index]: SPLITS[1 + rank % 2] for rank, index in enumerate(chosen)}
    return lambda group: held_out.get(group, "train")


def _by_stimulus(signal: Signal, assign: Callable[[str], str]) -> Parts:
    """Return the spans by split, where a trial lasts from its onset to the next.

    Time that two splits share is left out.
    """
    starts = np.rint(signal.events.onsets * signal.sfreq).astype(np.int64)
    ends = np.rint((signal.events.onsets + signal.events.durations) * signal.sfreq).astype(np.int64)
    following = np.append(starts, signal.length)[np.searchsorted(starts, starts, side="right")]
    trials = np.concatenate(
        [[(0, min(starts, default=signal.length))], np.column_stack([starts, np.maximum(ends, following)])]
    )
    owners = np.array(["train", *map(assign, signal.events.labels)])
    return {split: subtract(signal.spans, as_spans(trials[owners != split])) for split in SPLITS}
