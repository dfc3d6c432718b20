"""Preprocess, split and encode recordings once, into a prepared data set."""

import copy
import hashlib
import json
import logging
import shutil
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import datasets
import numpy as np
import safetensors.numpy

from meg_transformers.data.splits import SPLITS, Parts, SplitSettings
from meg_transformers.data.store import FEATURES, STORE_FORMAT, PreparedData, is_prepared
from meg_transformers.errors import InputError, listing
from meg_transformers.hub.resources import MANIFEST, read_json
from meg_transformers.outputs import check_output, staged, work_folder, write_json
from meg_transformers.progress import track, without_bars
from meg_transformers.recordings.cache import preprocess_all
from meg_transformers.recordings.reader import Source
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import total_length

logger = logging.getLogger(__name__)

_ROWS_IN_MEMORY = 32


def content_hash(content: Any) -> str:
    """Hash anything that JSON can hold."""
    return hashlib.sha256(json.dumps(content, sort_keys=True, default=str).encode()).hexdigest()[:32]


def prepare_data(
    extractor: Any,
    sources: Sequence[Source],
    output: Path,
    split: SplitSettings,
    *,
    extend: bool = False,
    jobs: int = 1,
    overwrite: bool = False,
) -> PreparedData:
    """Build a prepared data set, or give the one at `output` if it is up to date.

    Finished recordings are kept in `OUTPUT.partial` until the set is whole, so that a second run continues the first.

    Args:
        extractor: A feature extractor. A copy of it is fitted on the training split and saved with the set.
        sources: The recordings.
        output: The folder to write.
        split: How to hold data out.
        extend: Keep what the extractor has learnt, and add only new subjects and conditions.
        jobs: How many recordings to preprocess at once.
        overwrite: Replace a set that was made from other files or settings.
    """
    stamps = {source.stamp(): source.name for source in sources}
    origin = {"settings": content_hash([extractor.to_dict(), asdict(split), extend]), "sources": sorted(stamps)}
    if is_prepared(output):
        earlier = read_json(output / MANIFEST).get("origin", {})
        if earlier == origin:
            logger.info(f"{output} is up to date.")
            return PreparedData(output)
        if not overwrite:
            changed = [name for stamp, name in stamps.items() if stamp not in earlier.get("sources", [])]
            reason = f"{listing(changed)} is new or has changed" if changed else "it holds further recordings"
            reason = reason if earlier.get("settings") == origin["settings"] else "the settings have changed"
            raise InputError(f"{output} is out of date: {reason}. Pass --overwrite to prepare it again.")
    check_output(output, overwrite, marker=MANIFEST, inputs=[source.path for source in sources])

    with work_folder(output, ".partial") as work:
        signals = preprocess_all(sources, extractor.preprocessing, work, jobs)
        parts = split.apply(signals)
        extractor = copy.deepcopy(extractor)
        training = [replace(signal, spans=part["train"]) for signal, part in zip(signals, parts, strict=True)]
        (extractor.extend if extend else extractor.fit_signals)(training)
        signals = [extractor.adapt(signal) for signal in signals]
        shutil.rmtree(work / "arrow", ignore_errors=True)
        with staged(output) as folder, without_bars(datasets.logging):
            splits = {
                name: _encode(extractor, signals, [part[name] for part in parts], name, work / "arrow")
                for name in SPLITS
                if any(len(part[name]) for part in parts)
            }
            datasets.DatasetDict(splits).save_to_disk(folder, max_shard_size="100MB")
            extractor.save_pretrained(folder)
            write_json(folder / MANIFEST, _manifest(signals, parts, split) | {"origin": origin})
    shutil.rmtree(work)
    return PreparedData(output)


def _encode(
    extractor: Any, signals: Sequence[Signal], spans: Sequence[np.ndarray], name: str, cache: Path
) -> datasets.Dataset:
    def rows() -> Iterator[dict[str, Any]]:
        for index, signal in enumerate(track(signals, f"Encoding the {name} split")):
            if len(spans[index]):
                for start, stop, arrays in extractor.encode_signal(replace(signal, spans=spans[index])):
                    content = safetensors.numpy.save({key: np.ascontiguousarray(a) for key, a in arrays.items()})
                    yield {"recording": index, "start": start, "stop": stop, "arrays": content}

    try:
        # A fresh fingerprint: what is up to date is decided above, from the files themselves.
        return datasets.Dataset.from_generator(
            rows, FEATURES, str(cache), split=name, fingerprint=uuid.uuid4().hex, writer_batch_size=_ROWS_IN_MEMORY
        )
    except datasets.exceptions.DatasetGenerationError as error:
        raise error.__cause__ or error from None


def _manifest(signals: Sequence[Signal], parts: Sequence[Parts], split: SplitSettings) -> dict[str, Any]:
    """Describe the set without a file name or a path, since it may be published."""
    recordings = [
        {
            "subject": signal.subject,
            "digest": signal.digest,
            "length": signal.length,
            "bad_channels": np.flatnonzero(~signal.good).tolist(),
            "conditions": signal.events.counts(),
            "spans": {name: spans.tolist() for name, spans in part.items()},
        }
        for signal, part in zip(signals, parts, strict=True)
    ]
    summary = {
        "systems": sorted({signal.sensors.system for signal in signals}),
        "channels": max(len(signal.sensors) for signal in signals),
        "subjects": len({signal.subject for signal in signals}),
        "seconds": {name: sum(total_length(part[name]) for part in parts) / signals[0].sfreq for name in SPLITS},
        "split": split.by,
        "synthetic": all(signal.synthetic for signal in signals),
    }
    return {"format_version": STORE_FORMAT, "summary": summary, "split": asdict(split), "recordings": recordings}
