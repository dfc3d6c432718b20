"""A forecaster's prepared data set, as recordings."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from meg_transformers.evaluation.inputs import PreparedSignal
from meg_transformers.recordings.events import Events
from meg_transformers.recordings.signal import Signal, create_storage, write_block
from meg_transformers.recordings.spans import blocks


def model_inputs(extractor: Any, signal: Signal, subject: int, start: int, stop: int) -> np.ndarray:
    """Give what the model takes for samples `[start, stop)` of one span."""
    if not isinstance(signal, PreparedSignal):
        return extractor.model_input(extractor.scale(signal.read(start, stop), subject))
    # A learnt tokeniser need not give the same tokens for what it has decoded, so the stored ones are read.
    return signal.stored(start, stop)["input_ids"]


def with_decoded_samples(signal: PreparedSignal, path: Path) -> Signal:
    """Turn a recording's stored inputs back into samples, which go to the file `path`, and into events."""
    extractor, length = signal.prepared.extractor, signal.length
    create_storage(path, len(signal.sensors), length)
    subject, timeline = extractor.training_subject_id(signal.subject), np.zeros(length, int)
    for start, stop in blocks(signal.spans, 10_000):
        arrays = signal.stored(start, stop)
        write_block(path, length, start, extractor.unscale(extractor.detokenize(arrays["input_ids"]), subject))
        timeline[start:stop] = arrays["condition_ids"]
    return replace(signal, storage=path, events=Events.from_timeline(timeline, extractor.condition_names, signal.sfreq))
