"""Hold out labelled examples by the largest unit that predicts their label."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from meg_transformers.data.pool import TEST, TRAIN, VALIDATION, Pool, least_seen_last
from meg_transformers.data.splits import Split, SplitSettings, describe
from meg_transformers.errors import InputError, listing
from meg_transformers.metrics.dependence import Dependence
from meg_transformers.recordings.labelling import Labelling, has_label
from meg_transformers.recordings.seen import SPLITS
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import as_spans, gaps, subtract
from meg_transformers.tasks.classification.labelled_pool import LabelledPool, usual_labels

_FEWEST_NUMBERS = 6
_DEALS = 20
_FEWEST_VALIDATED = 5  # subjects
SORTED = "sorted trials"
_ON_PURPOSE = "To split by time all the same, pass --set split=time"
_REASONS = {
    "subject": "The subject predicts the label, so a score within subjects may only show that people differ.",
    "recording": "The recording predicts the label, so a score within recordings may only show that they differ.",
    "block": "The labels come in blocks, or the trials are sorted by them, so slow drifts could pass for an effect.",
}


class TooFewUnitsError(InputError):
    """There are too few subjects, recordings or blocks for each split to have every class."""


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

    def divide(self, pool: Pool) -> Split:
        """Split the examples, and refuse labels that have no honest split."""
        examples = LabelledPool.of(pool, self.labelling, self.named_classes)
        labelling, reason = examples.labelling, ""
        if labelling.level == "recording" and self.by not in ("auto", "subject"):
            raise InputError(
                f"With labels for whole recordings, split={self.by} would score subjects that training has seen. "
                "Leave split out."
            )
        if self.by == "auto" and labelling.level != "recording":
            dependence = examples.dependence()
            unit, dealt = self._by_dependence(examples, dependence)
            reason = f", since the {dependence.unit} predicts the label" * (dependence.unit != "time" != unit)
        else:
            unit = "subject" if self.by == "auto" else self.by
            dealt = self._by(examples, unit)
        owners = examples.separated(dealt)
        sides, margins = examples.by_signal(owners), (labelling.context_length,) * 2
        parts = [
            {name: _union(own.spans[side == index], signal) for index, name in enumerate(SPLITS)}
            for signal, own, side in zip(pool.signals, examples.windows, sides, strict=True)
        ]
        dropped, *counts = np.bincount(owners + 1, minlength=4).tolist()
        what = "trials" if labelling.level == "trial" else "windows"
        how = f"The last {what} are held out" if unit in ("time", SORTED) else f"Whole {unit}s are held out{reason}"
        return Split(parts, unit, describe(pool, unit, counts, dropped, what, how), margins, examples.epoch_ranks)

    @property
    def _sides(self) -> tuple[int, ...]:
        return (TRAIN, VALIDATION, TEST) if self.with_test else (TRAIN, VALIDATION)

    def _by_dependence(self, examples: LabelledPool, dependence: Dependence) -> tuple[str, np.ndarray]:
        """Return the unit that is held out, and each example's split."""
        if dependence.unit == "time":
            if not self.with_test and len(set(examples.groups("subject"))) >= _FEWEST_VALIDATED:
                with suppress(TooFewUnitsError):  # the network's share is then chosen on new subjects too
                    return "subject", self._by(examples, "subject")
            return "time", self._by(examples, "time")
        for unit in _larger_units(examples, dependence):
            with suppress(TooFewUnitsError):
                return unit, self._by(examples, unit)
        try:
            return dependence.unit, self._by(examples, dependence.unit, dependence.groups)
        except TooFewUnitsError as error:
            if not self.with_test:  # no score is given
                return "time", self._by(examples, "time")
            if dependence.unit == "block" and examples.are_only_sorted(dependence.groups):
                return SORTED, self._by(examples, "time")
            raise InputError(f"{_REASONS[dependence.unit]} {error} {_ON_PURPOSE}.") from None

    def _by(self, examples: LabelledPool, unit: str, groups: np.ndarray | None = None) -> np.ndarray:
        """Return each example's split, before those that touch another are dropped."""
        if unit in ("time", "block"):
            owners = self._by_time(examples, np.arange(len(examples.labels)) if groups is None else groups, unit)
        else:
            owners = self._by_group(examples, examples.groups(unit), unit)
        if not (lacking := self._lacking(examples, owners)):
            return owners
        if self.with_test and (seen := examples.seen()).any():
            raise InputError(
                f"Earlier training has seen {seen.sum():,} of the {len(seen):,} examples, and without those {lacking}. "
                "Add data that the model or its backbone was not trained on."
            )
        raise TooFewUnitsError(
            f"The labels are too few for a split by {unit}: {lacking}. Add data, leave rare classes out with "
            "--set classes=[...], or change held_out."
        )

    def _fewest(self, labelling: Labelling) -> int:
        return _FEWEST_NUMBERS if labelling.label_type == "numbers" else len(self._sides)

    def _deal(self, count: int, labelling: Labelling) -> np.ndarray:
        """Return the sides of `count` items in a row: training first, and the test last."""
        least = 2 if labelling.label_type == "numbers" else 1
        held = min(max(least, round(count * self.held_out / 2)), (count - 1) // (len(self._sides) - 1))
        return np.repeat(self._sides, [count - held * len(self._sides[1:]), *[held] * len(self._sides[1:])])

    def _by_group(self, examples: LabelledPool, groups: np.ndarray, unit: str) -> np.ndarray:
        """Deal out whole groups at random, each class apart, and numbers so that each side spans their range."""
        labelling, labels = examples.labelling, examples.labels
        names, index, sizes = np.unique(groups, return_inverse=True, return_counts=True)
        numbers, usual = labelling.label_type == "numbers", usual_labels(labels, index)
        follows = len(names) > 1 and (usual is not None)
        strata = usual if usual is not None and follows and not numbers else np.zeros(len(names), int)
        needed = self._fewest(labelling) if follows else len(self._sides)
        if small := {stratum: count for stratum, count in Counter(strata.tolist()).items() if count < needed}:
            of_class = follows and not numbers
            found = _counts(labelling, small) if of_class else f"the data has {len(names)}"
            named = {each.subject for each in examples.pool.signals} if unit == "subject" else examples.pool.signals
            found += ", where copies count as one" * (len(set(examples.pool.groups(unit))) < len(named))
            raise TooFewUnitsError(
                f"A split by {unit} needs {needed} {unit}s{' of each class' * of_class}, but {found}. Add {unit}s"
                f"{_class_advice(labelling) if of_class else ''}."
            )
        random, sides = np.random.default_rng(self.seed), np.zeros(len(names), int)
        seen = np.bincount(index, examples.seen()) / sizes
        for _ in range(1 if follows else _DEALS):  # until each side has every class
            for stratum in np.unique(strata):
                members = random.permutation(np.flatnonzero(strata == stratum))
                dealt = self._deal(len(members), labelling)
                if usual is not None and numbers:
                    members = members[np.argsort(usual[members], kind="stable")]
                    places = [(np.arange(n) + random.random()) / n for n in np.bincount(dealt)]
                    members = members[np.argsort(np.argsort(np.concatenate(places)))]
                sides[least_seen_last(members, seen)] = dealt
            if not self._lacking(examples, sides[index]):
                break
        return sides[index]

    def _by_time(self, examples: LabelledPool, units: np.ndarray, unit: str) -> np.ndarray:
        """Hold out the last `units` of each recording; or, where that leaves a class out, those of each class."""
        labelling, (_, first, index) = examples.labelling, np.unique(units, return_index=True, return_inverse=True)
        order = index[examples.order][np.sort(np.unique(index[examples.order], return_index=True)[1])]
        orders = np.split(order, 1 + np.flatnonzero(np.diff(examples.signals[first][order])))
        seen = np.bincount(index, examples.seen()) / np.bincount(index)
        labels = usual_labels(examples.labels, index, least=0)
        of_classes = labelling.label_type == "classes" and (labelling.level == "trial" or unit == "block")
        assert labels is not None
        counts = dict(enumerate(np.bincount(labels, minlength=len(labelling.label_names)))) if of_classes else {}
        what = "trials" if unit == "time" else "blocks"
        small = {name: count for name, count in counts.items() if count < len(self._sides)}
        if small and labelling.level == "trial":
            raise TooFewUnitsError(
                f"A split needs {len(self._sides)} {what} of each class, but {_counts(labelling, small)}. Add {what}"
                f"{_class_advice(labelling)}."
            )

        def divide(rows: Sequence[np.ndarray]) -> np.ndarray:
            sides = np.zeros(len(first), int)
            for row in filter(len, rows):
                sides[least_seen_last(row, seen)] = self._deal(len(row), labelling)
            return sides[index]

        owners = divide(orders)
        for rows in (orders, [order]) if of_classes else ():
            if self._lacking(examples, owners):
                owners = divide([row[labels[row] == name] for row in rows for name in counts])
        return owners

    def _lacking(self, examples: LabelledPool, owners: np.ndarray) -> str:
        """Say what the first split that cannot serve is without, once the splits are separated."""
        labelling, labels, owners = examples.labelling, examples.labels, examples.separated(owners)
        for side in self._sides:
            present = np.unique(labels[owners == side])
            present = present[has_label(present)]
            if labelling.label_type == "numbers":
                if len(present) < (1 if side == VALIDATION else 2):
                    return f"the {SPLITS[side]} split has too few different values"
            elif absent := [name for index, name in enumerate(labelling.label_names) if index not in present]:
                return f"the {SPLITS[side]} split has no {listing(absent, 5)}"
        return ""


def _larger_units(examples: LabelledPool, dependence: Dependence) -> tuple[str, ...]:
    """Name the units that are better held out than the one that predicts the label, if there are enough of them.

    Where a subject has each label once, what is left of theirs in training would teach the opposite of the test.
    """
    if dependence.unit == "block":
        blocks = len(set(dependence.groups.tolist())) / len(examples.windows)
        return ("subject", "recording") if blocks < 2 * len(examples.labelling.label_names) else ()
    return ("subject",) if dependence.unit == "recording" else ()


def _counts(labelling: Labelling, counts: dict[int, int]) -> str:
    shown = [f"{labelling.label_names[index]!r} has {count}" for index, count in list(counts.items())[:6]]
    return ", ".join(shown) + f" and {len(counts) - 6} more have too few" * (len(counts) > 6)


def _class_advice(labelling: Labelling) -> str:
    numbers = ". If the labels are numbers, pass --set label_type=numbers" * bool(labelling.target)
    return f", or leave such classes out with --set classes=[...]{numbers}"


def _union(windows: np.ndarray, signal: Signal) -> np.ndarray:
    """Join windows that touch, but not across a seam."""
    return subtract(signal.spans, gaps(windows, signal.length)) if len(windows) else as_spans([])
