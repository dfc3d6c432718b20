"""How surprising each sample of a recording is to a forecaster."""

from dataclasses import replace

import mne
import numpy as np
import torch

from meg_transformers.errors import listing, warn
from meg_transformers.models.forecasting.feature_extraction import ForecasterFeatureExtractor
from meg_transformers.models.forecasting.modeling import Forecaster
from meg_transformers.models.forecasting.scoring import TokenStretch, forecasts
from meg_transformers.progress import track
from meg_transformers.recordings.bad_data import segments
from meg_transformers.recordings.sensors import Sensors
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import blocks
from meg_transformers.tasks.forecasting.rollouts import timeline_of

_WINDOWS_AT_ONCE = 16


def with_known_conditions(signal: Signal, model: Forecaster, extractor: ForecasterFeatureExtractor) -> Signal:
    """Drop the events that the model does not know, and say so."""
    known = np.isin(signal.events.labels, extractor.condition_names)
    if not known.all() and model.conditional:
        unknown = listing(signal.events.take(~known).counts())
        warn(f"The model does not know the conditions {unknown} of {signal.name}, and takes them as no stimulus.")
    return replace(signal, events=signal.events.take(known))


@torch.inference_mode()
def surprise(model: Forecaster, extractor: ForecasterFeatureExtractor, signal: Signal, subject: int) -> mne.io.RawArray:
    """Return the negative log-density of each z, given its past. At a span's start that past is mirrored."""
    context, step = model.config.context_length, _WINDOWS_AT_ONCE * model.config.scored_length
    timeline = timeline_of(model, extractor, with_known_conditions(signal, model, extractor))
    peak = torch.from_numpy(extractor.peak[:, None]).to(model.device)
    nats = np.zeros((len(signal.sensors), signal.length), np.float32)
    pieces = [
        (span[0], first + part.start, first + part.stop, good)
        for span in signal.spans
        for first, last in blocks(span[None], step)
        for part, good in segments(signal.bad_stretches, signal.good, first, last)
    ]
    for begin, start, stop, good in track(pieces, "Scoring"):
        first = max(begin, start - context)
        padding = ((0, 0), (context - start + first, 0))
        z = extractor.scale(np.pad(signal.read(first, stop), padding, "reflect"), subject).astype(np.float32)
        covariates = extractor.read_covariates(signal, first, stop)
        stretch = TokenStretch(
            extractor.model_input(z),
            np.pad(timeline[first:stop], padding[1]),
            subject,
            good,
            None if covariates is None else np.pad(covariates, padding),
        )
        values = torch.from_numpy(z[:, context:]).to(model.device).split(model.config.scored_length, 1)
        pairs = zip(forecasts(model, stretch), values, strict=True)
        mask = torch.from_numpy(good).to(model.device)
        parts = [model.distribution.surprise(predictions[0], each, peak, mask) for (predictions, _), each in pairs]
        nats[:, start:stop] = torch.cat(parts, 1).cpu().numpy()
    result = replace(signal.with_samples(nats, signal.events), good=signal.good, spans=signal.spans, history=None)
    raw = replace(
        result, bad_stretches=signal.bad_stretches, sensors=Sensors.misc(signal.sensors.names), synthetic=False
    ).to_raw()
    raw.info["description"] = "Surprise in nats, from meg-transformers; not a measurement."
    return raw
