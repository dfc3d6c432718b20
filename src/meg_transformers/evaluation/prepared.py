"""A forecaster's prepared data set, as recordings."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from meg_transformers.data.store import PreparedData
from meg_transformers.recordings.events import Events
from meg_transformers.recordings.signal import Signal, write_block
from meg_transformers.recordings.spans import as_spans, blocks


@dataclass(frozen=True, eq=False, kw_only=True)
class DecodedSignal(Signal):
    """Recording number `index` of a prepared data set."""

    prepared: PreparedData
    index: int


def model_inputs(extractor: Any, signal: Signal, subject: int, start: int, stop: int) -> np.ndarray:
    """Give what the model takes for samples `[start, stop)` of one span."""
    if not isinstance(signal, DecodedSignal):
        return extractor.model_input(extractor.scale(signal.read(start, stop), subject))
    # A learnt tokeniser need not give the same tokens for what it has decoded, so the stored ones are read.
    parts = sorted(
        (max(first, start), min(last, stop), split)
        for split, spans in signal.prepared.recordings[signal.index]["spans"].items()
        for first, last in spans
        if first < stop and start < last
    )
    pieces = [signal.prepared.read(split, signal.index, first, last)["input_ids"] for first, last, split in parts]
    return np.concatenate(pieces, axis=-1)


def decode_prepared(prepared: PreparedData, scratch: Path) -> Iterator[Signal]:
    """Turn each recording's stored inputs back into samples, which go to files in `scratch`."""
    extractor = prepared.extractor
    sensors = extractor.fitted_sensors
    for index, entry in enumerate(prepared.recordings):
        path, length = scratch / f"{index}.f32", entry["length"]
        with path.open("wb") as file:
            file.truncate(4 * len(sensors) * length)
        subject, timeline = extractor.training_subject_id(entry["subject"]), np.zeros(length, int)
        for split, spans in entry["spans"].items():
            for start, stop in blocks(as_spans(spans), 10_000):
                arrays = prepared.read(split, index, start, stop)
                write_block(path, length, start, extractor.unscale(extractor.detokenize(arrays["input_ids"]), subject))
                timeline[start:stop] = arrays["condition_ids"]
        yield DecodedSignal(
            name="the prepared data",
            subject=entry["subject"],
            sensors=sensors,
            good=~np.isin(np.arange(len(sensors)), entry["bad_channels"]),
            sfreq=extractor.sampling_rate,
            band=extractor.band,
            length=length,
            spans=as_spans(sorted(span for spans in entry["spans"].values() for span in spans)),
            events=Events.from_timeline(timeline, extractor.condition_names, extractor.sampling_rate),
            digest=entry["digest"],
            storage=path,
            synthetic=prepared.manifest["summary"]["synthetic"],
            prepared=prepared,
            index=index,
        )
