"""Read a study's recordings, or its prepared data set, as `train` does."""

import copy
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import mne
import numpy as np
import pandas as pd

from meg_transformers.data.evaluation_data import prepared_signals
from meg_transformers.data.pool import Pool
from meg_transformers.data.store import PreparedData, is_prepared
from meg_transformers.decoding.examples import Examples
from meg_transformers.errors import InputError
from meg_transformers.models.classifier import ClassifierFeatureExtractor
from meg_transformers.models.classifier.items import LabelledExample
from meg_transformers.progress import hiding_progress, track
from meg_transformers.recordings.bad_data import as_stretches
from meg_transformers.recordings.cache import preprocess_all
from meg_transformers.recordings.labelling import LabelledWindows
from meg_transformers.recordings.names import canonical_name
from meg_transformers.recordings.preprocess import preprocess
from meg_transformers.recordings.reader import Source
from meg_transformers.tasks.classification.examples import stored_examples, window_examples
from meg_transformers.tasks.classification.labelled_pool import LabelledPool
from meg_transformers.tasks.classification.splits import SORTED
from meg_transformers.tasks.classification.task import labelled_config
from meg_transformers.training.fit import given_set
from meg_transformers.training.recipe import Recipe

_FEW_FILES = 12
_NEAR_THE_EYES = ("FP1", "FP2", "FPZ", "AF7", "AF8", "F7", "F8", "F9", "F10")


@dataclass(frozen=True, eq=False)
class Study:
    """All labelled examples of a study.

    Attributes:
        extractor: What has read them, fitted to all of them without their labels.
        pool: What a fold must know of them. Its `order` gives the order of `examples`.
        examples: Their arrays.
        eyes: The same for the channels that record the eyes, if there are any.
        eye_channels: Those channels' names.
        places: A row for each example: the `source` that it comes from, as an index among those that were given, that
            `recording`'s name, and its `trial`, which is its row in the epochs' or the recording's events.
        known_sorted: Whether a prepared set says that its trials are only sorted. `None` for recordings.
    """

    extractor: ClassifierFeatureExtractor
    pool: LabelledPool
    examples: Examples
    eyes: Examples | None
    eye_channels: list[str]
    places: pd.DataFrame
    known_sorted: bool | None = None

    def groups(self, unit: str) -> np.ndarray:
        """Return each example's `subject` or `recording`. Copies belong to one."""
        return self.pool.groups(unit)[self.pool.order]

    def separated(self, owners: np.ndarray) -> np.ndarray:
        """Return each example's split, or `UNUSED` if it touches the test or, being in the test, has been seen."""
        return self.pool.separated(owners[np.argsort(self.pool.order)])[self.pool.order]

    def is_only_sorted(self) -> bool:
        """Say whether the labels come in blocks only because the epochs were sorted by them."""
        if self.known_sorted is not None:
            return self.known_sorted
        dependence = self.pool.dependence()
        return dependence.unit == "block" and self.pool.are_only_sorted(dependence.groups)


def load_study(
    recipe: Recipe, data: Sequence[object], reading: Mapping[str, object], scratch: Path, jobs: int
) -> Study:
    """Read the data for a configured recipe, many files in `jobs` processes. The examples' values lie in `scratch`."""
    seen, known_sorted, eog = recipe.provenance().seen, None, None
    if any(map(is_prepared, data)):
        prepared = given_set(recipe, data, reading, seed=0, resuming=False)
        extractor, known_sorted = prepared.extractor, prepared.summary.split == SORTED
        pool, listed = _stored_pool(prepared, Pool.of(prepared_signals(prepared), seen))
        origins = [_Origin(row, f"prepared recording {row}") for row in range(len(pool.windows))]
    else:
        extractor = copy.deepcopy(recipe.extractor)
        given = list(_by_subject(extractor.find(list(data), **reading)))
        sources = [source for source, _ in given]
        signals = preprocess_all(sources, extractor.preprocessing, scratch, jobs if len(sources) > _FEW_FILES else 1)
        pool = LabelledPool.of(Pool.of(signals, seen), extractor.labelling, bool(extractor.classes))
        extractor.fit_signals(signals)
        aligned = map(extractor.align_channels, signals)
        listed = [
            x for row, each in enumerate(aligned) for x in window_examples(extractor, each, pool.windows[row], row)
        ]
        with warnings.catch_warnings(action="ignore"), hiding_progress():
            read = (preprocess_all([source], extractor.preprocessing, scratch)[0] for source in sources)
            by_content = {(signal.subject, signal.digest): pair for signal, pair in zip(read, given, strict=True)}
            pairs = [by_content[signal.subject, signal.digest] for signal in signals]
            origins, eog = [origin for _, origin in pairs], _eog_values(extractor, [x for x, _ in pairs], pool)
    listed = [listed[row] for row in pool.order]
    shape = len(listed), *listed[0].read()["signal_values"].shape
    values = np.memmap(scratch / "examples", np.float32, "w+", shape=shape)
    for row, each in enumerate(track(listed, "Cutting examples")):
        values[row] = each.read()["signal_values"]
    facts = (np.array([getattr(each, name) for each in listed]) for name in ("subject", "recording", "weight"))
    examples = Examples(labelled_config(recipe, extractor), np.asarray(values), pool.labels[pool.order], *facts)

    frontal = [row for row, name in enumerate(extractor.channel_names) if canonical_name(name) in _NEAR_THE_EYES]
    frontal = frontal if len(frontal) < values.shape[1] else []
    names, parts = [extractor.channel_names[row] for row in frontal], [examples.values[:, frontal]]
    if eog is not None:
        names, parts = names + eog[0], [*parts, eog[1][pool.order]]
    config = copy.copy(examples.config)
    config.num_channels = len(names)
    eyes = replace(examples, config=config, values=np.concatenate(parts, axis=1)) if names else None
    places = pd.concat(map(_Origin.places, origins, pool.windows, [extractor.level == "trial"] * len(origins)))
    return Study(extractor, pool, examples, eyes, names, places.iloc[pool.order].reset_index(drop=True), known_sorted)


@dataclass(frozen=True, eq=False)
class _Origin:
    """A signal's source, by its index and its name, and the rows of its epochs among that source's."""

    index: int
    name: str
    rows: np.ndarray | None = None

    def places(self, windows: LabelledWindows, trials: bool) -> pd.DataFrame:
        numbers = windows.events if self.rows is None else self.rows[windows.events]
        return pd.DataFrame(
            {"source": self.index, "recording": self.name, "trial": numbers if trials else range(len(windows))}
        )


def _by_subject(sources: Sequence[Source]) -> Iterator[tuple[Source, _Origin]]:
    for index, source in enumerate(sources):
        rows, subjects = None, source.epoch_subjects()
        if subjects is not None or isinstance(source.data, mne.BaseEpochs):
            rows = source.epoch_numbers(len(source.epochs()))
        for part in source.by_subject():
            yield (
                part,
                _Origin(
                    index, source.name, rows if rows is None or subjects is None else rows[subjects == part.subject]
                ),
            )


def _stored_pool(data: PreparedData, pool: Pool) -> tuple[LabelledPool, list[LabelledExample]]:
    """Return the examples of all splits of a prepared set, one recording's after another's."""
    listed = [each for split in data.dataset for each in stored_examples(data, split)]
    listed.sort(key=lambda each: (each.recording, each.start))
    owners, starts, times, labels = (
        np.array([getattr(each, name) for each in listed]) for name in ("recording", "start", "time", "labels")
    )
    labelling, windows = data.extractor.labelling, []
    for row, signal in enumerate(pool.signals):
        spans = starts[owners == row, None] + np.array([0, labelling.window_length])
        limits = np.tile([0, signal.length], (len(spans), 1))
        windows.append(LabelledWindows(spans, limits, np.arange(len(spans)), labels[owners == row]))
    return LabelledPool(pool, labelling, windows, labels, owners, np.lexsort((times, owners)), []), listed


def _eog_values(
    extractor: ClassifierFeatureExtractor, sources: Sequence[Source], pool: LabelledPool
) -> tuple[list[str], np.ndarray] | None:
    """Return the EOG channels that all signals' `sources` have, and their scaled values in each example."""
    settings = replace(extractor.preprocessing, channel_type="misc", channels=None, ica={}, average_reference=False)
    signals = []
    for recording in (source.read() for source in sources):
        if not len(picks := mne.pick_types(recording.raw.info, eog=True, exclude="bads")):
            return None
        info = mne.create_info([recording.raw.ch_names[row] for row in picks], recording.raw.info["sfreq"], "misc")
        raw = mne.io.RawArray(recording.raw.get_data(picks), info, verbose="error")
        try:
            signals.append(preprocess(replace(recording, raw=raw, bad_stretches=as_stretches()), settings))
        except InputError:  # they were not plugged in
            return None
    if not (names := [x for x in signals[0].sensors.names if all(x in each.sensors.names for each in signals)]):
        return None
    signals = [each.take(np.array([each.sensors.names.index(name) for name in names])) for each in signals]
    reader = replace(extractor, sensors=signals[0].sensors, backbone=None)
    reader.scale = np.median([each.spread() for each in signals], axis=0).clip(min=1e-20)
    examples = (x for each, own in zip(signals, pool.windows, strict=True) for x in window_examples(reader, each, own))
    return names, np.array([each.read()["signal_values"] for each in examples], np.float32)
