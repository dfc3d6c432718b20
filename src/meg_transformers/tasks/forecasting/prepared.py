"""A forecaster's prepared data set, as recordings."""

from dataclasses import replace

import numpy as np

from meg_transformers.data.evaluation_data import EvaluationData, PreparedSignal
from meg_transformers.models.forecasting.feature_extraction import ForecasterFeatureExtractor
from meg_transformers.recordings.events import Events
from meg_transformers.recordings.signal import Signal, create_storage, write_block
from meg_transformers.recordings.spans import blocks


def model_inputs(
    extractor: ForecasterFeatureExtractor, signal: Signal, subject: int, start: int, stop: int
) -> np.ndarray:
    """Return what the model takes for samples `[start, stop)` of one span."""
    if not isinstance(signal, PreparedSignal):
        return extractor.model_input(extractor.read_z(signal, subject, start, stop))
    # A learnt tokeniser need not give the same tokens for what it has decoded, so the stored ones are read.
    return signal.stored(start, stop)["input_ids"]


def model_covariates(extractor: ForecasterFeatureExtractor, signal: Signal, start: int, stop: int) -> np.ndarray | None:
    """Like `model_inputs`, for the covariates, if the model takes any."""
    if isinstance(signal, PreparedSignal):
        return signal.stored(start, stop).get("covariates")
    return extractor.read_covariates(signal, start, stop)


def with_samples(signal: Signal, unseen: EvaluationData) -> Signal:
    """Turn the stored inputs of a prepared recording's spans back into samples, on disk, and into events."""
    if not isinstance(signal, PreparedSignal):
        return signal
    extractor, length, path = signal.prepared.extractor, signal.length, unseen.scratch() / "samples.f32"
    create_storage(path, len(signal.sensors), length)
    subject, timeline = extractor.training_subject_id(signal.subject), np.zeros(length, int)
    for start, stop in blocks(signal.spans, 10_000):
        arrays = signal.stored(start, stop)
        write_block(path, length, start, extractor.unscale(extractor.detokenize(arrays["input_ids"]), subject))
        timeline[start:stop] = arrays["condition_ids"]
    return replace(signal, storage=path, events=Events.from_timeline(timeline, extractor.condition_names, signal.sfreq))
