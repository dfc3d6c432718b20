"""Hold out labelled examples so that neighbours, and where the labels are theirs whole subjects, stay on one side."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from unicodedata import normalize

import numpy as np

from meg_transformers.data.splits import SPLITS, Parts, SplitSettings
from meg_transformers.errors import InputError, listing, warn
from meg_transformers.recordings.labelling import LabelledWindows, Labelling, has_label
from meg_transformers.recordings.labels import EPOCH_SAMPLE
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import as_spans, gaps, subtract

TRAIN, VALIDATION, TEST = range(3)
UNUSED = -1
_FEWEST_NUMBERS = 6


@dataclass(frozen=True, kw_only=True)
class LabelSplit(SplitSettings):
    """A split of labelled examples. Its spans are the union of their windows.

    Attributes:
        labelling: What an example is.
        with_test: Whether there is a test split. Without one, the caller holds data out.
        named_classes: Whether the user has named the classes, so that those that are spelt alike are meant to differ.
    """

    labelling: Labelling
    with_test: bool = True
    named_classes: bool = False

    def apply(self, signals: Sequence[Signal]) -> list[Parts]:
        """Return each signal's spans by split, and refuse labels that cannot be split."""
        labelling = self.labelling.resolve(signals)
        windows = [_labelled_windows(labelling, signal) for signal in signals]
        _report_missing(labelling, signals)
        if not self.named_classes:
            _check_spellings(labelling.label_names)
        if not sum(map(len, windows)):
            raise InputError(
                f"No labelled {labelling.level} of {listing((each.name for each in signals), 3)} holds a whole window "
                f"of {labelling.window_length / labelling.sampling_rate:g} s of good data. Change tmin, tmax or "
                "window_seconds."
            )
        labels = np.concatenate([each.labels for each in windows])
        recordings = np.repeat(np.arange(len(signals)), list(map(len, windows)))
        check_variety(labelling, labels)
        groups = {
            "subject": np.array([signal.subject or "" for signal in signals])[recordings],
            "recording": np.array([signal.digest for signal in signals])[recordings],
        }
        if (by := self._unit(labelling, labels, groups)) == "time":
            owners = self._by_time(labelling, labels, signals, windows)
        else:
            owners = self._by_group(labelling, labels, groups[by], by)
            for digest in np.unique(groups["recording"]):
                if len(set(owners[groups["recording"] == digest])) > 1:
                    name = next(signal.name for signal in signals if signal.digest == digest)
                    raise InputError(f"{name} has a copy under another subject, which would leak. Remove one.")
        if lacking := self._lacking(labelling, labels, owners):
            raise InputError(
                f"The labels are too few for a split by {by}: {lacking}. Add data, leave rare classes out with "
                "--set classes=[...], or change held_out."
            )
        return [
            {name: _union(own.spans[owners[recordings == index] == side], signal) for side, name in enumerate(SPLITS)}
            for index, (signal, own) in enumerate(zip(signals, windows, strict=True))
        ]

    @property
    def _sides(self) -> tuple[int, ...]:
        return (TRAIN, VALIDATION, TEST) if self.with_test else (TRAIN, VALIDATION)

    def _unit(self, labelling: Labelling, labels: np.ndarray, groups: dict[str, np.ndarray]) -> str:
        """Choose what is kept whole, and warn where the score could come from telling those apart."""
        if labelling.level == "recording":
            if self.by not in ("auto", "subject"):
                raise InputError(
                    f"With labels for whole recordings, split={self.by} would score subjects that training has seen. "
                    "Leave split out."
                )
            return "subject"
        by = "time" if self.by == "auto" else self.by
        for unit, names in groups.items():
            if by in (unit, "subject") or not is_confounded(labels, names):
                continue
            if self.by == "auto" and _fewest_groups(labelling, labels, names) >= self._fewest(labelling):
                warn(f"The labels follow the {unit} exactly, so whole {unit}s are held out.")
                return unit
            warn(confound_note(unit))
            break
        return by

    def _fewest(self, labelling: Labelling) -> int:
        return _FEWEST_NUMBERS if labelling.label_type == "numbers" else len(self._sides)

    def _deal(self, count: int, labelling: Labelling) -> np.ndarray:
        """Return the sides of `count` items in a row: training first, and the test last."""
        least = 2 if labelling.label_type == "numbers" else 1
        held = min(max(least, round(count * self.held_out / 2)), (count - 1) // (len(self._sides) - 1))
        return np.repeat(self._sides, [count - held * len(self._sides[1:]), *[held] * len(self._sides[1:])])

    def _by_group(self, labelling: Labelling, labels: np.ndarray, groups: np.ndarray, unit: str) -> np.ndarray:
        """Deal out whole groups at random, each class apart, and numbers so that each side spans their range."""
        names, first, index = np.unique(groups, return_index=True, return_inverse=True)
        numbers, constant = labelling.label_type == "numbers", labels.ndim == 1 and is_confounded(labels, groups)
        strata = labels[first] if constant and not numbers else np.zeros(len(names), int)
        needed = self._fewest(labelling) if constant else len(self._sides)
        if small := {stratum: count for stratum, count in Counter(strata.tolist()).items() if count < needed}:
            of_class = constant and not numbers
            found = _counts(labelling, small) if of_class else f"the data has {len(names)}"
            raise InputError(
                f"A split by {unit} needs {needed} {unit}s{' of each class' * of_class}, but {found}. Add {unit}s"
                f"{_class_advice(labelling) if of_class else ''}."
            )
        random, sides = np.random.default_rng(self.seed), np.zeros(len(names), int)
        for stratum in np.unique(strata):
            members = random.permutation(np.flatnonzero(strata == stratum))
            dealt = self._deal(len(members), labelling)
            if constant and numbers:
                members = members[np.argsort(labels[first][members], kind="stable")]
                places = [(np.arange(n) + random.random()) / n for n in np.bincount(dealt)]
                dealt = dealt[np.argsort(np.concatenate(places))]
            sides[members] = dealt
        return sides[index]

    def _by_time(
        self, labelling: Labelling, labels: np.ndarray, signals: Sequence[Signal], windows: Sequence[LabelledWindows]
    ) -> np.ndarray:
        """Hold out the end of each recording; or, where that leaves a class out, the end of each class."""
        times = [_times(*pair) for pair in zip(signals, windows, strict=True)]
        edges = np.cumsum([0, *map(len, windows)])
        orders = [first + np.argsort(own[:, 0], kind="stable") for first, own in zip(edges, times, strict=False)]
        of_classes = labelling.level == "trial" and labelling.label_type == "classes"
        counts = dict(enumerate(np.bincount(labels, minlength=len(labelling.label_names)))) if of_classes else {}
        if small := {name: count for name, count in counts.items() if count < len(self._sides)}:
            raise InputError(
                f"A split needs {len(self._sides)} trials of each class, but {_counts(labelling, small)}. Add trials"
                f"{_class_advice(labelling)}."
            )

        def divide(rows: Sequence[np.ndarray]) -> np.ndarray:
            owners = np.zeros(len(labels), int)
            for row in filter(len, rows):
                owners[row] = self._deal(len(row), labelling)
            for signal, own, first in zip(signals, times, edges, strict=False):
                _drop_neighbours(owners[first : first + len(own)], own, signal.origins is None or labels.ndim > 1)
            return owners

        owners = divide(orders)
        for rows in (orders, [np.concatenate(orders)]) if of_classes else ():
            if self._lacking(labelling, labels, owners):
                owners = divide([row[labels[row] == name] for row in rows for name in counts])
        return owners

    def _lacking(self, labelling: Labelling, labels: np.ndarray, owners: np.ndarray) -> str:
        """Say what the first split that cannot serve is without."""
        for side in self._sides:
            present = np.unique(labels[owners == side])
            present = present[has_label(present)]
            if labelling.label_type == "numbers":
                if len(present) < (1 if side == VALIDATION else 2):
                    return f"the {SPLITS[side]} split has too few different values"
            elif absent := [name for index, name in enumerate(labelling.label_names) if index not in present]:
                return f"the {SPLITS[side]} split has no {listing(absent, 5)}"
        return ""


def is_confounded(labels: np.ndarray, groups: np.ndarray) -> bool:
    """Say whether there are several groups, and each has only one label."""
    found = (np.unique(own[has_label(own)]) for own in (labels[groups == name] for name in np.unique(groups)))
    return len(set(groups)) > 1 and all(len(values) == 1 for values in found)


def confound_note(unit: str) -> str:
    """Return the warning for labels that follow subjects or recordings which lie on both sides of the split."""
    return (
        f"The labels follow the {unit} exactly, and each {unit} lies on both sides of the split. The score may only "
        f"show that {unit}s differ. For one that can be trusted, use split={unit}, with three {unit}s of each class."
    )


def _fewest_groups(labelling: Labelling, labels: np.ndarray, groups: np.ndarray) -> int:
    """Count the groups of the class that has the fewest, or all groups where the labels are numbers."""
    if labelling.label_type == "numbers":
        return len(set(groups))
    rows = labels.reshape(len(labels), -1)
    return min(len(set(groups[(rows == index).any(axis=1)])) for index in range(len(labelling.label_names)))


def _counts(labelling: Labelling, counts: dict[int, int]) -> str:
    shown = [f"{labelling.label_names[index]!r} has {count}" for index, count in list(counts.items())[:6]]
    return ", ".join(shown) + f" and {len(counts) - 6} more have too few" * (len(counts) > 6)


def _class_advice(labelling: Labelling) -> str:
    numbers = ". If the labels are numbers, pass --set label_type=numbers" * bool(labelling.target)
    return f", or leave such classes out with --set classes=[...]{numbers}"


def _labelled_windows(labelling: Labelling, signal: Signal) -> LabelledWindows:
    windows = labelling.windows(signal).labelled()
    if labelling.level == "trial" and (lost := sum(map(bool, labelling.cells(signal))) - len(windows)) > 0:
        warn(
            f"{lost} trials of {signal.name} have no good data from {labelling.tmin:.3g} to {labelling.tmax:.3g} s, "
            "and are left out."
        )
    return windows


def _report_missing(labelling: Labelling, signals: Sequence[Signal]) -> None:
    counts = {signal: count for signal in signals if (count := labelling.cells(signal).count(None))}
    if counts:
        whole = labelling.level == "recording"
        names = listing((f"sub-{each.subject}" if whole and each.subject else each.name for each in counts), 5)
        what = "recordings" if whole else "events"
        warn(f"{sum(counts.values())} {what} have no {labelling.target!r} and are left out ({names}).")


def _check_spellings(names: Sequence[str]) -> None:
    keys = [normalize("NFKC", name).casefold().strip(" .") for name in names]
    counts = Counter(keys)
    if alike := [name for name, key in zip(names, keys, strict=True) if counts[key] > 1]:
        raise InputError(
            f"{listing(alike, 6)} differ only in spelling. If they are one class, spell them alike, or join them with "
            "the setting classes. If they are not, list all classes there."
        )


def check_variety(labelling: Labelling, labels: np.ndarray) -> None:
    """Refuse labels that are all the same."""
    if len(distinct := np.unique(labels[has_label(labels)])) > 1:
        return
    only = f"{distinct[0]:g}" if labelling.label_type == "numbers" else repr(labelling.label_names[distinct[0]])
    raise InputError(
        f"Every {labelling.level} has the label {only}, so there is nothing to tell apart. Add data of another class, "
        "or name the column that differs: --set target=COLUMN."
    )


def _times(signal: Signal, windows: LabelledWindows) -> np.ndarray:
    """Return when the windows were recorded, `(windows, 2)`. For epochs that share no sample only the order is true."""
    if signal.origins:
        epochs = np.array(signal.origins)
        epoch = np.searchsorted(epochs[:, 0], windows.spans[:, 0], side="right") - 1
        return windows.spans + (epochs[:, 2] - epochs[:, 0])[epoch, None]
    if signal.epoch_length and signal.origins is not None and EPOCH_SAMPLE in signal.events.columns:
        ranks = np.argsort(np.argsort(np.array(signal.events.columns[EPOCH_SAMPLE], float), kind="stable"))
        epoch = windows.spans[:, 0] // signal.epoch_length
        return windows.spans + ((ranks[epoch] - epoch) * (signal.epoch_length + 1) + epoch)[:, None]
    return windows.spans


def _drop_neighbours(owners: np.ndarray, times: np.ndarray, with_gap: bool) -> None:
    """Leave out, in place, the examples that overlap one of a later split. `with_gap`: also those next to a test."""
    for side in (TEST, VALIDATION):
        reach = np.diff(times).max(initial=0) / 2 if with_gap and side == TEST else 0
        taken = times[owners == side]
        starts, stops = np.sort(taken[:, 0]) - reach, np.sort(taken[:, 1]) + reach
        clashes = np.searchsorted(starts, times[:, 1]) > np.searchsorted(stops, times[:, 0], side="right")
        owners[clashes & (owners < side)] = UNUSED


def _union(windows: np.ndarray, signal: Signal) -> np.ndarray:
    """Join windows that touch, but not across a seam."""
    return subtract(signal.spans, gaps(windows, signal.length)) if len(windows) else as_spans([])
