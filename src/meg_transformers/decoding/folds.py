"""The folds of a study, which keep apart what `train` keeps apart, and the permutations that suit them."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, Protocol, runtime_checkable

import numpy as np

from meg_transformers.data.pool import TEST, TRAIN, UNUSED
from meg_transformers.decoding.examples import example_rows
from meg_transformers.decoding.loading import Study
from meg_transformers.errors import InputError, listing, warn
from meg_transformers.metrics.classifiers import consecutive_folds
from meg_transformers.metrics.dependence import Dependence, blocks_of, find_dependence
from meg_transformers.models.classifier.items import Items
from meg_transformers.recordings.labelling import has_label
from meg_transformers.tasks.classification.labelled_pool import usual_labels

Unit = Literal["auto", "subject", "recording", "time"]
_CONSECUTIVE, _MOST_LEFT_OUT, _OF_GROUPS = 5, 20, 10  # folds
CUT_BLOCKS = "cut blocks"
_FEWEST_FITTED = 2  # items of each class


@runtime_checkable
class Splitter(Protocol):
    """A splitter of scikit-learn."""

    def split(self, X: np.ndarray, y: np.ndarray, groups: np.ndarray) -> Iterable[tuple[np.ndarray, np.ndarray]]:
        """Yield the indices of each fold's training and test items."""


@dataclass(frozen=True, eq=False)
class Fold:
    """Masks of the examples that are fitted and tested, and how many were `dropped` since they touch the test."""

    train: np.ndarray
    test: np.ndarray
    dropped: int


@dataclass(frozen=True, eq=False)
class Scope:
    """Examples that are cross-validated among themselves: one subject's, or all.

    Attributes:
        chosen: Their mask among the study's.
        folds: Masks among them.
        unit: What a fold holds whole: `subject`, `recording`, `block`, `time`; or `splitter`, or `CUT_BLOCKS`.
        stratified: Whether the labels have shaped the folds.
    """

    chosen: np.ndarray
    folds: list[Fold]
    unit: str
    stratified: bool = False


def plan_folds(study: Study, split: Unit | Splitter, count: int | None) -> list[Scope]:
    """Return the scopes and their folds, or refuse a design that has no honest ones."""
    if not isinstance(split, str):
        return [_by_splitter(study, split)]
    subjects = study.groups("subject")
    several = len(set(subjects.tolist())) > 1
    of_subjects = several and _are_of_subjects(study)
    if split == "subject" or (split == "auto" and of_subjects):
        return [_across_subjects(study, count)]
    if of_subjects:
        raise InputError("The labels belong to the subjects, so nothing differs within one. Pass split='subject'.")
    sorted_only = study.is_only_sorted()
    try:
        return [_within(study, subjects == name, split, count, sorted_only) for name in np.unique(subjects)]
    except InputError as error:
        if split != "auto" or not several:
            raise
        warn(f"Subjects are left out in turn, since not all can be decoded apart. {str(error).partition(' Add ')[0]}")
        return [_across_subjects(study, count)]


def _are_of_subjects(study: Study) -> bool:
    index = np.unique(study.groups("subject"), return_inverse=True)[1]
    return usual_labels(study.examples.labels, index) is not None


def _across_subjects(study: Study, count: int | None) -> Scope:
    if len(set((subjects := study.groups("subject")).tolist())) < 2:
        raise InputError(
            "split='subject' needs several subjects, but the data has one. Give each a folder, or name them in a "
            "table of recordings, in the epochs' metadata or with groups=."
        )
    return _scope(study, np.ones(len(subjects), bool), _left_out(subjects, count), "subject")


def _left_out(groups: np.ndarray, count: int | None) -> np.ndarray:
    """Return each example's fold: one for each group, unless these are many."""
    names, index = np.unique(groups, return_inverse=True)
    return index % (count or (len(names) if len(names) <= _MOST_LEFT_OUT else _OF_GROUPS))


def _within(study: Study, chosen: np.ndarray, split: str, count: int | None, sorted_only: bool) -> Scope:
    labels, recordings = study.examples.labels[chosen], study.groups("recording")[chosen]
    dependence, consecutive = _own_dependence(labels, recordings), count or _CONSECUTIVE
    if split == "recording" or dependence.unit == "recording" or study.extractor.level == "recording":
        return _scope(study, chosen, _left_out(recordings, count), "recording")
    if not sorted_only:
        try:
            return _scope(
                study, chosen, dependence.groups * consecutive // (dependence.groups.max() + 1), dependence.unit
            )
        except InputError:
            if split != "time" or dependence.unit != "block" or labels.ndim > 1 or labels.dtype.kind == "f":
                raise
    folds = consecutive_folds(labels, consecutive)
    return _scope(study, chosen, folds, "time" if sorted_only else CUT_BLOCKS, True)


def _own_dependence(labels: np.ndarray, recordings: np.ndarray) -> Dependence:
    """Return the largest unit that predicts one subject's labels."""
    return find_dependence(labels, np.zeros(len(labels)), recordings)


def _scope(study: Study, chosen: np.ndarray, folds: np.ndarray, unit: str, stratified: bool = False) -> Scope:
    masks = [(folds != number, folds == number) for number in np.unique(folds)]
    return Scope(chosen, _purged(study, chosen, masks, unit), unit, stratified)


def _purged(study: Study, chosen: np.ndarray, masks: Iterable[tuple[np.ndarray, np.ndarray]], unit: str) -> list[Fold]:
    """Return the folds without what touches their test, and refuse one that cannot be fitted."""
    folds = []
    for train, test in masks:
        owners = np.full(len(chosen), UNUSED)
        owners[chosen] = np.select([test, train], [TEST, TRAIN], UNUSED)
        owners = study.separated(owners)[chosen]
        if (owners == TEST).any():
            folds.append(Fold(owners == TRAIN, owners == TEST, int((train & (owners != TRAIN)).sum())))
            _check_fold(study, chosen, folds[-1], unit)
    if not folds:
        raise InputError("The backbone has seen all of this data, so none is left to test on. Give other data.")
    return folds


def _check_fold(study: Study, chosen: np.ndarray, fold: Fold, unit: str) -> None:
    examples, names = study.examples, study.extractor.label_names
    rows, own = np.flatnonzero(chosen)[fold.train], examples.labels[chosen]
    if study.extractor.level == "recording":
        rows = rows[np.unique(examples.recordings[rows], return_index=True)[1]]
    fitted = examples.labels[rows][has_label(examples.labels[rows])]
    if examples.config.predicts_numbers:
        lacking = "different values" if len(np.unique(fitted)) < 3 else ""
    else:
        present = np.unique(own[has_label(own)])
        rare = [names[x] for x in present if (fitted == x).sum() < _FEWEST_FITTED]
        lacking = f"examples of {listing(rare, 5)}" if rare else "classes" * (len(present) < 2)
    if lacking:
        subjects = set(examples.subjects[chosen].tolist()) - {""}
        whose = f" of the subject {listing(subjects)}" * (len(subjects) == 1)
        whole = {"time": "", "splitter": "", CUT_BLOCKS: ""}.get(unit, f", when whole {unit}s are held out")
        why = " The labels come in blocks, so slow drifts could pass for an effect." * (unit == "block")
        raise InputError(
            f"A fold{whose} has too few {lacking} to be fitted to{whole}.{why} Add data, leave rare classes out with "
            "the setting classes, or choose another split."
            + " With split='time', blocks are cut on purpose."
            * bool(why)
        )


def _by_splitter(study: Study, splitter: Splitter) -> Scope:
    """Return a splitter's folds of the trials or recordings, unless they divide a unit that predicts the label."""
    examples = study.examples
    if study.extractor.level == "frame":
        raise InputError("A splitter cannot divide frames. Pass split='time', 'recording' or 'subject'.")
    items = examples.items()
    given = study.places.iloc[example_rows(items)]
    order = np.lexsort((given.trial, given.source))  # the splitter meets the items as the caller gave them
    units = np.argsort(order)[np.searchsorted(example_rows(items), np.arange(len(examples)), side="right") - 1]

    def masks(labels: np.ndarray) -> np.ndarray:
        folds = list(splitter.split(np.zeros((len(items), 1)), labels[order], items.groups("subject")[order]))
        if (most := max(rows.max(initial=0) for fold in folds for rows in fold)) >= len(items):
            raise ValueError(f"it counts {most + 1}. First drop those that have bad data or no label.")
        return np.array([[np.isin(units, rows) for rows in fold] for fold in folds])

    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of splitters that ignore the groups
        try:
            folds, others = masks(items.labels), masks(np.random.default_rng(0).permutation(items.labels))
        except ValueError as error:
            raise InputError(f"The splitter cannot divide these {len(items)} {items.level}s: {error}") from None
    sorted_only, dependence = study.is_only_sorted(), study.pool.dependence()
    groups = dependence.groups[study.pool.order]
    # Consecutive folds cut a block at each border, which leaves a drift little to give away.
    divided = max(len(np.intersect1d(groups[train], groups[test])) for train, test in folds)
    if not sorted_only and divided > (2 if dependence.unit == "block" and len(set(groups.tolist())) > 8 else 0):
        raise InputError(
            f"The {dependence.unit} predicts the label, and the splitter puts {dependence.unit}s on both sides, so the "
            "score would be too high. Leave split out, or use a splitter that keeps them whole. With split='time', "
            "blocks are cut on purpose."
        )
    everything = np.ones(len(examples), bool)
    purged = _purged(study, everything, [(train, test) for train, test in folds], "splitter")
    return Scope(everything, purged, "splitter", sorted_only or not np.array_equal(folds, others))


def permuted_labels(items: Items, scope: Scope, count: int, random: np.random.Generator) -> tuple[np.ndarray, set[str]]:
    """Return the true labels and `count` permutations, `(1 + count, items)`, and what was exchanged in these."""
    labels, subjects, recordings = items.labels, items.groups("subject"), items.groups("recording")
    if len(set(subjects.tolist())) > 1 and _is_constant(labels, subjects):
        return _exchanged(labels, subjects, count, random), {"whole subjects"}
    permuted, exchanged = np.tile(labels, (1 + count, 1)), set()
    folds = np.argmax([fold.test for fold in scope.folds], axis=0)[example_rows(items)]
    for name in np.unique(subjects):
        own = np.flatnonzero(subjects == name)
        blocks = blocks_of(labels[own], recordings[own])
        unit = "block" if items.level == "frame" else _own_dependence(labels[own], recordings[own]).unit
        if items.level == "frame" or (unit != "time" and not _is_constant(labels[own], blocks)):
            shifts = np.append(0, random.integers(len(own), size=count))
            permuted[:, own] = labels[own][(np.arange(len(own)) + shifts[:, None]) % len(own)]
            exchanged.add("circular shifts")
        elif unit == "time" or (scope.stratified and scope.unit == "time"):
            # Where the labels have shaped the folds, each fold must keep its counts of them.
            for part in (own[folds[own] == fold] for fold in np.unique(folds[own])) if scope.stratified else [own]:
                permuted[:, part] = _exchanged(labels[part], np.arange(len(part)), count, random)
            exchanged.add(f"single {items.level}s")
        else:
            permuted[:, own] = _exchanged(labels[own], blocks, count, random)
            exchanged.add("whole recordings" if items.level == "recording" else "whole blocks of one label")
    return permuted, exchanged


def _is_constant(labels: np.ndarray, groups: np.ndarray) -> bool:
    _, first, index = np.unique(groups, return_index=True, return_inverse=True)
    return bool((labels == labels[first][index]).all())


def _exchanged(labels: np.ndarray, groups: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    _, first, index = np.unique(groups, return_index=True, return_inverse=True)
    return np.vstack([labels, random.permuted(np.tile(labels[first], (count, 1)), axis=1)[:, index]])
