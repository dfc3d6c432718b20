"""Preprocess, split and encode recordings once, into a prepared data set."""

import copy
import logging
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import datasets
import numpy as np
import safetensors.numpy

from meg_transformers.data.splits import Split, SplitSettings
from meg_transformers.data.store import FEATURES, PreparedData
from meg_transformers.errors import DamagedError, InputError, listing
from meg_transformers.models.feature_extraction import RecordingFeatureExtractor
from meg_transformers.outputs import content_hash
from meg_transformers.progress import track, without_bars
from meg_transformers.recordings.bad_data import ALL_CHANNELS
from meg_transformers.recordings.cache import preprocess_all
from meg_transformers.recordings.events import natural_order
from meg_transformers.recordings.inputs import input_files
from meg_transformers.recordings.reader import Source
from meg_transformers.recordings.seen import SPLITS
from meg_transformers.recordings.signal import Signal, shortest_epoch
from meg_transformers.recordings.sketches import Sketch
from meg_transformers.recordings.spans import total_length
from meg_transformers.storage import Output, remove_files, work_folder
from meg_transformers.storage.layout import PREPARED, PREPROCESSED, cached_files, sketch_file
from meg_transformers.storage.records import (
    DataSummary,
    Manifest,
    Origin,
    PreparedRecording,
    SeenRecording,
    SplitRecord,
)
from meg_transformers.storage.staging import scratch_folder

logger = logging.getLogger(__name__)

_READER_VERSION = 4  # goes up when the same files come to be read or split differently
_ROWS_IN_MEMORY = 32


def prepare_data(
    extractor: RecordingFeatureExtractor,
    sources: Sequence[Source],
    output: Path,
    split: SplitSettings,
    *,
    seen: Sequence[SeenRecording] = (),
    extend: bool = False,
    jobs: int = 1,
    overwrite: bool = False,
    inputs: Sequence[object] = (),
) -> PreparedData:
    """Build a prepared data set, or give the one at `output` if it is up to date.

    Finished recordings are kept in `OUTPUT.partial` until the set is whole, so that a second run continues the first.

    Args:
        extractor: A feature extractor. A copy of it is fitted on the training split and saved with the set.
        sources: The recordings.
        output: The folder to write.
        split: How to hold data out.
        seen: The record of the weights that training will begin with. The test holds none of its samples.
        extend: Keep what the extractor has learnt, and add only new subjects and conditions.
        jobs: How many recordings to preprocess at once.
        overwrite: Replace a set that was made from other files or settings, or that is damaged.
        inputs: What else the run reads, as for `input_files`.
    """
    stamps = {source.stamp(): source.name for source in sources}
    settings = [extractor.to_dict(), asdict(split), extend, *(entry.spans for entry in seen)]
    origin = Origin(settings=content_hash(settings), sources=sorted(stamps))
    if (earlier := open_if_sound(output, strict=not overwrite)) is not None:
        known, current = earlier.manifest.origin, earlier.manifest.reader_version == _READER_VERSION
        if known == origin and current:
            logger.info(f"{output} is up to date.")
            return earlier
        if not overwrite:
            changed = [name for stamp, name in stamps.items() if stamp not in known.sources]
            reason = f"{listing(changed)} is new or has changed" if changed else "it holds further recordings"
            reason = reason if known.settings == origin.settings else "the settings have changed"
            reason = (
                reason if current else "an earlier release prepared it, which read or split some recordings differently"
            )
            raise InputError(f"{output} is out of date: {reason}. Pass --overwrite to prepare it again.")
    destination = Output(output, PREPARED, overwrite, input_files(*sources, *inputs))
    work = output.absolute().with_name(f"{output.absolute().name}.partial")

    def kept() -> str:
        return f"The finished recordings are in {work}, and the same command continues." if cached_files(work) else ""

    with work_folder(work, PREPROCESSED), destination.noting_failure(kept):
        signals = preprocess_all(sources, extractor.preprocessing, work, jobs)
        parts = split.apply(signals, seen)
        extractor = copy.deepcopy(extractor)
        training = [replace(signal, spans=part["train"]) for signal, part in zip(signals, parts, strict=True)]
        (extractor.extend if extend else extractor.fit_signals)(training)
        # A subject that the split holds out is new on purpose.
        signals = [
            extractor.align_channels(replace(signal, new_subject=signal.subject is not None)) for signal in signals
        ]
        with scratch_folder(work, "arrow") as arrow, destination.writing() as folder, without_bars(datasets.logging):
            splits = {
                name: _encode(extractor, signals, [part[name] for part in parts], name, arrow)
                for name in SPLITS
                if any(len(part[name]) for part in parts)
            }
            datasets.DatasetDict(splits).save_to_disk(folder, max_shard_size="100MB")
            extractor.save_pretrained(folder)
            _keep_sketches(signals, folder)
            _manifest(signals, parts, split, origin).write(folder)
        remove_files(cached_files(work), work)
    return PreparedData(output)


def open_if_sound(folder: Path, strict: bool = False) -> PreparedData | None:
    """Open the prepared set in a folder, if there is one. Unless `strict`, a damaged one counts as none."""
    try:
        return PreparedData(folder) if list(PREPARED.recognise(folder)) else None
    except DamagedError:
        if strict:
            raise
        return None


def _encode(
    extractor: RecordingFeatureExtractor, signals: Sequence[Signal], spans: Sequence[np.ndarray], name: str, cache: Path
) -> datasets.Dataset:
    def rows() -> Iterator[dict[str, Any]]:
        for index, signal in enumerate(track(signals, f"Encoding the {name} split")):
            if len(spans[index]):
                onsets = signal.events.to_samples(signal.sfreq, 0)[0]
                for start, stop, arrays in extractor.encode_signal(replace(signal, spans=spans[index])):
                    content = safetensors.numpy.save({key: np.ascontiguousarray(a) for key, a in arrays.items()})
                    labels = signal.events.labels[slice(*np.searchsorted(onsets, [start, stop]))]
                    row = {"recording": index, "subject": signal.subject, "conditions": natural_order(labels)}
                    yield row | {"start": start, "stop": stop, "arrays": content}

    try:
        # A fresh fingerprint: what is up to date is decided above, from the files themselves.
        return datasets.Dataset.from_generator(
            rows, FEATURES, str(cache), split=name, fingerprint=uuid.uuid4().hex, writer_batch_size=_ROWS_IN_MEMORY
        )
    except datasets.exceptions.DatasetGenerationError as error:
        raise error.__cause__ or error from None


def _keep_sketches(signals: Sequence[Signal], folder: Path) -> None:
    for index, signal in enumerate(signals):
        assert signal.sketch is not None
        sketch_file(folder, index).parent.mkdir(exist_ok=True)
        Sketch.load(signal.sketch).without_trace().save(sketch_file(folder, index))


def _manifest(signals: Sequence[Signal], parts: Split, split: SplitSettings, origin: Origin) -> Manifest:
    recordings = [
        PreparedRecording(
            subject=signal.subject,
            digest=signal.digest,
            length=signal.length,
            bad_channels=np.flatnonzero(~signal.good).tolist(),
            conditions=signal.events.counts(),
            spans={name: spans.tolist() for name, spans in part.items()},
            bad_stretches=[row for row in signal.bad_stretches.tolist() if row[0] != ALL_CHANNELS],
            margins=parts.margins,
            epoch_ranks=ranks.tolist() if (np.diff(ranks) < 0).any() else [],
        )
        for signal, part, ranks in zip(signals, parts, parts.epoch_ranks or [np.zeros(0)] * len(parts), strict=True)
    ]
    summary = DataSummary(
        systems=sorted({signal.sensors.system for signal in signals}),
        channels=max(len(signal.sensors) for signal in signals),
        subjects=len({signal.subject for signal in signals}),
        seconds={name: sum(total_length(part[name]) for part in parts) / signals[0].sfreq for name in SPLITS},
        split=parts.unit,
        description=parts.description,
        synthetic=all(signal.synthetic for signal in signals),
        shortest_epoch=shortest_epoch(signals),
    )
    return Manifest(
        summary=summary,
        split=SplitRecord(**asdict(split)),
        recordings=recordings,
        origin=origin,
        reader_version=_READER_VERSION,
    )
