"""A whole decoding study in one call."""

import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, TypeVar

import joblib
import mne
import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from pydantic import Field
from threadpoolctl import threadpool_limits

from meg_transformers.data.held_out import NOT_KNOWN, UNRECORDED
from meg_transformers.decoding import methods, permuting
from meg_transformers.decoding.figures import LEVEL
from meg_transformers.decoding.folds import CUT_BLOCKS, Scope, Splitter, Unit, permuted_labels, plan_folds
from meg_transformers.decoding.loading import Study, load_study
from meg_transformers.decoding.patterns import band_patterns, evoked_patterns, study_info
from meg_transformers.decoding.permuting import Tally, corrected_p_values
from meg_transformers.decoding.predicting import LinearPart, Predictions, WholeClassifier, predict_fold
from meg_transformers.decoding.result import DecodingResult
from meg_transformers.decoding.scoring import Scoreboard
from meg_transformers.errors import InputError
from meg_transformers.hub.resources import resolve_data
from meg_transformers.kernels import Device
from meg_transformers.models.classifier.fitting import belong_to_subjects
from meg_transformers.models.classifier.linear_part import DECODERS
from meg_transformers.progress import hiding_progress, track
from meg_transformers.randomness import keeping_random_state
from meg_transformers.recordings.reader import Source
from meg_transformers.recordings.subjects import subject_column
from meg_transformers.settings import Seed, checked
from meg_transformers.storage import StrPath
from meg_transformers.tasks.classification.task import ClassifierSettings
from meg_transformers.training.recipe import Recipe, check_options, load_recipe

Result = TypeVar("Result")
# Values over all folds, from which threads help, and from which other processes repay their start.
_WORTH_THREADS, _WORTH_PROCESSES = 5_000_000, 100_000_000
_MOST_JOBS = 8


@keeping_random_state()
def cross_validate(
    data: object,
    *,
    split: Unit | Splitter = "auto",
    settings: Mapping[str, object] | None = None,
    permutations: int = 1000,
    over_time: bool = False,
    folds: int | None = None,
    groups: ArrayLike | None = None,
    preset: StrPath = "classifier-tiny",
    n_jobs: int | None = None,
    seed: int = 0,
    device: Device = None,
    **reading: object,
) -> DecodingResult:
    """Cross-validate the classifier on labelled data, beside the classical decoders, and test it by permutation.

    Args:
        data: Anything that `train` takes.
        split: `"time"` and `"recording"` decode each subject apart, in consecutive folds or leaving out each recording.
            `"subject"` leaves out each subject. `"auto"` is the first, unless the labels allow only the last. A
            splitter of scikit-learn gets the trials in the order of `data`, with the subjects as `groups`.
        settings: As for `train`, such as `classes`, `target` or `tmax`. Only the linear part is fitted, unless
            `use_network` or `pretrained` is set.
        permutations: How often the labels are permuted. With 0 there is no p value.
        over_time: Also decode each time of a trial, and test each time's decoder at all others.
        folds: Their number. By default 5 in time; and one for each subject or recording, or 10 where these are over 20.
        groups: The subject of each of the `Epochs` that `data` is, in place of those in their metadata.
        preset: The classifier whose settings apply.
        n_jobs: As for joblib, whose `parallel_config` chooses the backend. By default a large study uses up to 8 cores.
        seed: The same seed gives the same result, however many jobs compute it.
        device: Where a network runs.
        **reading: The reading options of `Source`.

    Example:
        ```python
        result = meg_transformers.cross_validate(epochs, permutations=100, over_time=True)
        print(result.score, result.p_value, result.over_time.max())
        ```
    """
    check_options(cross_validate, reading)
    split = split if isinstance(split, Splitter) and not isinstance(split, str) else checked("split", split, Unit)
    permutations = checked("permutations", permutations, Annotated[int, Field(ge=0, le=100_000)])
    folds, seed = checked("folds", folds, Annotated[int, Field(ge=2)] | None), checked("seed", seed, Seed)
    checked("n_jobs", n_jobs, Annotated[int, Field(ge=1)] | Annotated[int, Field(le=-1)] | None)
    readers = 1 if n_jobs == 1 else min(joblib.cpu_count(), _MOST_JOBS)
    recipe, settings = _recipe(preset, settings or {}), settings or {}
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch, hiding_progress(recipe.quiet):
        with joblib.parallel_config("loky"):  # a cluster's workers could not write to this machine's scratch folder
            study = load_study(recipe, resolve_data(_with_groups(data, groups)), reading, Path(scratch), readers)
        chosen = ClassifierSettings.of(recipe.arguments)
        if study.extractor.level != "trial" and (over_time or chosen.use_network):
            raise InputError(
                f"These labels are of {study.extractor.level}s, and only trials can be cross-validated with over_time "
                "or with a network. Leave that out; `train` fits a network to one split."
            )
        scopes = plan_folds(study, split, folds)
        work = sum(len(scope.folds) * scope.chosen.sum() for scope in scopes) * study.examples.values[0].size
        run = partial(_in_parallel, _parallel(n_jobs, work, chosen.use_network))
        linear = LinearPart(chosen.decoders_at(study.extractor.level) or ["waveform"], chosen.align)
        decode = _whole_classifier(recipe, study, settings, seed, device) if chosen.use_network else linear
        board = _predict(study, scopes, decode, linear, run)
        labels, exchanged = _permutations(study, scopes, permutations, seed)
        p_value = _permutation_test(study, scopes, labels, linear, run) if permutations else None
        timing = _over_time(study, scopes, labels, run) if over_time else ()

        network = "A head on a pre-trained backbone" if chosen.pretrained else "A small convolutional network"
        described = (
            methods.describe_data(board),
            methods.describe_folds(scopes, split),
            methods.describe_decoders(board, chosen.decoders_at(study.extractor.level), network * chosen.use_network),
            methods.describe_tests(board, permutations, exchanged, over_time),
        )
        pooled, notes = board.pooled(), [described[0].partition(", with")[0] + ".", described[1]]
        if p_value is not None and pooled[0].verdict != "no better":
            pooled[0] = replace(pooled[0], verdict="beats baseline" if p_value < LEVEL else "inconclusive")
        notes += _cautions(study, scopes, exchanged if permutations else set())
        if recipe.provenance().unrecorded:
            pooled[0], notes = pooled[0].without_verdict(NOT_KNOWN), [*notes, UNRECORDED]
        tables = board.by_subject(), board.table(), evoked_patterns(study), band_patterns(study)
        tests = p_value, board.group_p_value(), board.eyes_suffice()
        text = methods.with_references(*described)
        return DecodingResult(pooled, *tests, *tables, study.extractor.fitted_sensors, notes, text, *timing)


Runner = Callable[[str, Sequence[Callable[[], Result]]], list[Result]]


def _cautions(study: Study, scopes: Sequence[Scope], exchanged: set[str]) -> list[str]:
    """Say what else limits the score or the test."""
    folds = [fold for scope in scopes for fold in scope.folds]
    dropped, kept = sum(fold.dropped for fold in folds), sum(fold.train.sum() for fold in folds)
    whole, seen = sorted(unit for unit in exchanged if unit.startswith("whole")), int(study.pool.seen().sum())
    cautions = {
        "Blocks of one label lie on both sides of the folds, so the score may only show a slow drift.": any(
            scope.unit == CUT_BLOCKS for scope in scopes
        ),
        "So many were dropped that the score is too low. Consecutive folds would keep them.": 4 * dropped > kept,
        f"Labels were permuted by {' and '.join(whole)}, and a few of those cannot give a small p value.": bool(whole),
        "A prepared set lacks the examples that were dropped between its splits.": study.known_sorted is not None,
        f"The backbone has seen {seen:,} of the examples, which are in no test.": seen > 0,
    }
    return [caution for caution, applies in cautions.items() if applies]


def _recipe(preset: StrPath, settings: Mapping[str, object]) -> Recipe:
    if unused := {"split", "held_out"} & set(settings):
        raise InputError(
            f"{unused.pop()} is no setting of a cross-validation. Pass --split (split=) or --folds (folds=)."
        )
    recipe = load_recipe(preset, settings)
    if recipe.task.name != "classification" or recipe.trained:
        raise InputError(f"preset must be classifier or classifier-tiny. For a backbone, set pretrained={preset}.")
    return recipe.task.configure(recipe.with_defaults(use_network=bool(settings.get("pretrained"))))


def _with_groups(data: object, groups: ArrayLike | None) -> object:
    if groups is None:
        return data
    data = Source(data).open() if isinstance(data, str | Path) and Path(data).is_file() else data
    if not isinstance(data, mne.BaseEpochs) or len(names := np.asarray(groups).ravel()) != len(data.events):
        raise InputError("groups needs data that is one Epochs, and a name for each of its events.")
    epochs = data.copy()
    metadata = pd.DataFrame(index=range(len(names))) if epochs.metadata is None else epochs.metadata.copy()
    metadata[subject_column(metadata) or "subject"] = names
    with mne.use_log_level("error"):
        epochs.metadata = metadata
    return epochs


def _parallel(n_jobs: int | None, work: int, network: bool) -> joblib.Parallel:
    """Return what runs as many jobs as the caller asks, or their `parallel_config`, or else what suits the study."""
    if n_jobs is not None or joblib.effective_n_jobs(None) > 1 or work < _WORTH_THREADS:
        return joblib.Parallel(n_jobs, return_as="generator")
    prefer = "processes" if network or work > _WORTH_PROCESSES else "threads"
    return joblib.Parallel(min(joblib.cpu_count(), _MOST_JOBS), return_as="generator", prefer=prefer)


def _in_parallel(parallel: joblib.Parallel, title: str, calls: Sequence[Callable[[], Result]]) -> list[Result]:
    # Here too, since jobs in threads would otherwise restore each other's settings.
    with _quiet_on_one_thread():
        results = parallel(map(joblib.delayed(_run), calls))
        return list(track(results, title, len(calls)))


def _run(call: Callable[[], Result]) -> Result:
    with _quiet_on_one_thread(), hiding_progress():
        return call()


@contextmanager
def _quiet_on_one_thread() -> Iterator[None]:
    """Compute on one thread, since several would add up in another order, and so give other numbers elsewhere."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1), warnings.catch_warnings(action="ignore"), mne.use_log_level("error"):
            yield
    finally:
        torch.set_num_threads(threads)


def _whole_classifier(
    recipe: Recipe, study: Study, settings: Mapping[str, object], seed: int, device: Device
) -> WholeClassifier:
    extractor = study.extractor
    training = {name: value for name, value in settings.items() if name not in vars(extractor)}
    training |= {name: getattr(extractor, name) for name in ("sampling_rate", "l_freq", "h_freq", "channel_type")}
    options = {"preset": recipe.name, "settings": training | {"disable_tqdm": True}, "seed": seed, "device": device}
    return WholeClassifier(options, study_info(study), extractor.scale)


def _predict(
    study: Study,
    scopes: Sequence[Scope],
    decode: LinearPart | WholeClassifier,
    linear: LinearPart,
    run: Runner[Predictions],
) -> Scoreboard:
    """Predict every fold's test from all channels, and from those of the eyes."""
    calls: list[Callable[[], Predictions]] = []
    for examples, predict in ((study.examples, partial(predict_fold, decode)), (study.eyes, linear)):
        for scope in scopes if examples is not None else ():
            own, unit = examples[scope.chosen], "time" if scope.unit in ("splitter", CUT_BLOCKS) else scope.unit  # type: ignore[index]
            calls += [partial(predict, own, fold, unit) for fold in scope.folds]
    places = [np.flatnonzero(scope.chosen) for scope in scopes for _ in scope.folds]
    found = run("Cross-validating", calls)
    found = [replace(each, rows=places[index % len(places)][each.rows]) for index, each in enumerate(found)]
    return Scoreboard(study, found[: len(places)], found[len(places) :], len(scopes) > 1)


def _permutations(study: Study, scopes: Sequence[Scope], count: int, seed: int) -> tuple[list[np.ndarray], set[str]]:
    """Return each scope's true and permuted labels, and what is exchanged in them."""
    random = np.random.default_rng(seed)
    drawn = [
        permuted_labels(study.examples[scope.chosen].items(None, permuting.PERMUTED_FRAMES), scope, count, random)
        for scope in scopes
    ]
    return [labels for labels, _ in drawn], set().union(*(exchanged for _, exchanged in drawn))


def _permutation_test(
    study: Study, scopes: Sequence[Scope], labels: Sequence[np.ndarray], linear: LinearPart, run: Runner[Tally]
) -> float:
    """Return the p value of the best kind of features, with and without alignment where subjects are left out."""
    aligns = linear.align and scopes[0].unit == "subject" and not belong_to_subjects(study.examples.items())
    kinds = [(name, False) for name in linear.decoders]
    kinds += [
        (name, True) for name in linear.decoders if aligns and DECODERS[name](study.examples.config).alignment_shape
    ]
    given = [(study.examples[scope.chosen], scope.folds, own) for scope, own in zip(scopes, labels, strict=True)]
    calls = [partial(permuting.permuted_decoder, name, aligned, *each) for each in given for name, aligned in kinds]
    tallies = run("Permuting", calls)
    scores = [sum(tallies[row + len(kinds) :: len(kinds)], tallies[row]).score for row in range(len(kinds))]
    return float(corrected_p_values(np.array(scores)).min())


def _over_time(
    study: Study, scopes: Sequence[Scope], labels: Sequence[np.ndarray], run: Runner[tuple[Tally, Tally]]
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """Return the times, their corrected p values, and the generalisation matrix."""
    given = [(study.examples[scope.chosen], scope.folds, own) for scope, own in zip(scopes, labels, strict=True)]
    calls = [partial(permuting.over_time, examples, fold, own) for examples, folds, own in given for fold in folds]
    permuted, matrix = (sum(each[1:], each[0]).score for each in zip(*run("Decoding over time", calls), strict=True))
    size, extractor = permuting.time_bins(study.examples.values.shape[2]), study.extractor
    times = (extractor.tmin or 0) + (size * np.arange(len(matrix)) + (size - 1) / 2) / extractor.sampling_rate
    return times.round(6), corrected_p_values(permuted) if permuted.shape[1] > 1 else None, matrix
