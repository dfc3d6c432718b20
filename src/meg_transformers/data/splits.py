"""Divide recordings into training, validation and test data that share no sample."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from meg_transformers.data.pool import Parts, Pool, least_seen_last
from meg_transformers.errors import InputError, listing, warn
from meg_transformers.recordings.events import natural_order
from meg_transformers.recordings.seen import SPLITS
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import as_spans, at_least, subtract, total_length
from meg_transformers.storage.records import SeenRecording

_HELD_OUT = {
    "time": "The end of each recording is held out",
    "stimulus": "All trials of some stimuli are held out",
    "block": "Whole blocks of one label are held out",
    "group": "Whole groups of words are held out",
}


@dataclass(frozen=True, eq=False)
class Split(Sequence[Parts]):
    """Each signal's spans by split.

    Attributes:
        parts: The spans.
        unit: What is held out whole: `subject`, `recording`, `time`, …
        description: A sentence that says what was done.
        margins: The samples before and after each span that its examples read too.
        epoch_ranks: For each signal, its epochs' places in the order of recording, if the split has used them.
    """

    parts: list[Parts]
    unit: str
    description: str = ""
    margins: tuple[int, int] = (0, 0)
    epoch_ranks: Sequence[np.ndarray] = ()

    def __len__(self) -> int:
        return len(self.parts)

    def __getitem__(self, row: int) -> Parts:  # type: ignore[override]
        return self.parts[row]


def describe(pool: Pool, unit: str, amounts: Sequence[float], dropped: float, what: str, how: str = "") -> str:
    """Say what a split did. `amounts` are those of the three splits, and count `what`, as `dropped` does."""
    how = how or _HELD_OUT.get(unit, f"Whole {unit}s are held out")
    test = f"{amounts[2]:,.0f} for the test" if amounts[2] else "none for a test"
    sentence = f"{how}: {amounts[0]:,.0f} {what} for training, {amounts[1]:,.0f} for validation and {test}"
    seen = any(map(len, pool.seen))
    if round(dropped):
        sentence += f"; {dropped:,.0f} {what} that touch another split{' or were seen before' * seen} are dropped"
    return sentence + "; the test holds nothing that earlier training has seen" * (seen and amounts[2] > 0) + "."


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

    def apply(self, signals: Sequence[Signal], seen: Sequence[SeenRecording] = ()) -> Split:
        """Split signals, so that no sample lies on two sides, and the test holds none that a record has `seen`."""
        return self.divide(Pool.of(signals, seen))

    def usable(self, signal: Signal) -> np.ndarray:
        """Return the spans of all splits together, without the gaps between them."""
        return signal.spans

    @property
    def margins(self) -> tuple[int, int]:
        """The samples before and after each span that its examples read too."""
        return 0, 0

    def divide(self, pool: Pool) -> Split:
        """Do the work of `apply`. A task with examples of its own overrides this, and lets the pool separate them.

        Where the data is too short for three splits, `test` is empty.
        """
        signals, shortest = pool.signals, self.shortest
        seconds, names = shortest / signals[0].sfreq, [signal.name for signal in signals]
        if short := [signal.name for signal in signals if not len(at_least(signal.spans, shortest))]:
            raise InputError(
                f"{listing(short)} has no stretch of good data as long as the model's window of {seconds:g} s. "
                "Use longer recordings or epochs, or a model with a shorter window."
            )
        dealt = self._dealt(pool)
        parts = pool.separated(dealt, shortest)
        amounts = [sum(total_length(part[name]) for part in parts) / signals[0].sfreq for name in SPLITS]
        if not all(amounts[:2]):
            need = f"{3 * seconds:g} s in one recording" if self.by == "time" else f"trials of {seconds:g} s"
            raise InputError(
                f"{listing(names, 3)} is too short to split by {self.by}: no {SPLITS[amounts.index(0)]} window of "
                f"{seconds:g} s is left. It takes at least {need}, or a model with a shorter window."
                + " The epochs or recordings overlap, and time that two splits would share is left to one."
                * bool(len(pool.overlaps.links))
            )
        if not amounts[2] and not any(map(len, pool.seen)):
            warn("The data is too little for a test set, so no score is held out. Those of validation are labelled so.")
        dropped = sum(total_length(spans) for part in dealt for spans in part.values()) / signals[0].sfreq - sum(
            amounts
        )
        return Split(parts, self.by, describe(pool, self.by, amounts, dropped, "s"))

    @property
    def shortest(self) -> int:
        """The samples in the shortest span that is kept."""
        return self.window

    def by_time(self, spans: np.ndarray, epoched: bool) -> Parts:
        """Hold out the end of one signal's spans."""
        return _by_time(at_least(spans, self.window), self)

    def _dealt(self, pool: Pool) -> list[Parts]:
        """Return each signal's spans by split, which may still share samples."""
        if self.by == "time":
            return [
                pool.in_time_order(row, partial(self.by_time, epoched=signal.epoched))
                for row, signal in enumerate(pool.signals)
            ]
        if self.by == "stimulus":
            assign = _assign([label for signal in pool.signals for label in signal.events.labels], self)
            return [_by_stimulus(signal, assign) for signal in pool.signals]
        groups, seen = pool.groups(self.by), pool.seen_shares()
        assign = _assign(groups.tolist(), self, {name: seen[groups == name].mean() for name in groups})
        return [{assign(group): signal.spans} for group, signal in zip(groups, pool.signals, strict=True)]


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


def _assign(
    groups: Sequence[str], settings: SplitSettings, seen: Mapping[str, float] | None = None
) -> Callable[[str], str]:
    """Deal whole groups out to the splits. The test gets those of which the least share has been `seen`."""
    names = natural_order(groups)
    if len(names) < 2:
        raise InputError(
            f"A split by {settings.by} needs at least two of them, but the data has {len(names)}, where "
            "copies count as one. Split by time."
        )
    count = min(max(2, round(settings.held_out * len(names))), len(names) - 1)
    chosen = np.random.default_rng(settings.seed).permutation(len(names))
    order = np.concatenate([chosen[count:], chosen[:count:2], chosen[1:count:2]])
    order = least_seen_last(order, np.array([(seen or {}).get(name, 0) for name in names]))
    sides = ["validation"] * (count - count // 2) + ["test"] * (count // 2)
    held_out = {names[index]: side for index, side in zip(order[-count:], sides, strict=True)}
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
