"""Decode the stimulus with a generative model: which label makes the trial likeliest?"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy.special import softmax

from meg_transformers.errors import InputError, warn
from meg_transformers.models.forecasting.feature_extraction import ForecasterFeatureExtractor
from meg_transformers.models.forecasting.modeling import Forecaster
from meg_transformers.models.forecasting.scoring import TokenStretch, forecasts
from meg_transformers.progress import track
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import inside

_LOGITS_AT_ONCE = 30_000_000


@dataclass(frozen=True, eq=False)
class StimulusDecoding:
    """The posterior over conditions for each trial.

    Attributes:
        conditions: The candidates' names. Candidate k has condition id k + 1; no stimulus is never a candidate.
        onsets: Each trial's onset in seconds, `(trials,)`.
        labels: What the recording's events call each trial.
        times: Seconds from onset, `(time,)`.
        cumulative: The posterior given the samples up to each time, `(trials, time, conditions)`.
    """

    conditions: list[str]
    onsets: np.ndarray
    labels: list[str]
    times: np.ndarray
    cumulative: np.ndarray

    @property
    def posteriors(self) -> np.ndarray:
        """The posterior given the whole window, `(trials, conditions)`."""
        return self.cumulative[:, -1]

    @property
    def condition_ids(self) -> np.ndarray:
        """The model's id of each trial's likeliest condition, `(trials,)`."""
        return self.posteriors.argmax(axis=1) + 1

    @property
    def predicted(self) -> list[str]:
        """The name of each trial's likeliest condition."""
        return [self.conditions[index - 1] for index in self.condition_ids]


def decode_stimuli(
    model: Forecaster,
    feature_extractor: ForecasterFeatureExtractor,
    data: Any,
    *,
    tmin: float = -0.1,
    tmax: float = 0.9,
    prior: Sequence[float] | None = None,
    **options: Any,
) -> StimulusDecoding:
    """Decode each trial of a recording by Bayes' rule.

    The events give the onsets and durations. A trial's own label is never used; those of earlier trials are, where the
    model knows them, and those of later trials are set to no stimulus.

    Args:
        model: Any conditional forecaster.
        feature_extractor: Its feature extractor.
        data: One recording, which the model should not have been trained on.
        tmin: The start of the scored window, in seconds from onset.
        tmax: Its end. For epochs, the window ends where they do, and the context that lies before an epoch is
            made up by mirroring its baseline.
        prior: A weight for each of the model's conditions, without no stimulus. By default all are equal.
        **options: How to read the recording: the arguments of `Source`.

    References:
        Csaky, van Es, Parker Jones and Woolrich (2024). Foundational GPT Model for MEG.
    """
    signal = feature_extractor.load(data, **options)
    feature_extractor.subject_of(signal, given="subject" in options)
    fits = decodable_trials(model, feature_extractor, signal, tmin, tmax)
    needed = (
        f"{model.config.context_length / signal.sfreq - tmin:g} s of good data before its onset and {tmax:g} s after"
    )
    if not fits.any():
        raise InputError(f"No event in {signal.name} has {needed}. Use a longer recording with events.")
    if not fits.all():
        warn(f"{(~fits).sum()} of {len(fits)} trials are left out: each needs {needed}.")
    return decode_signal(model, feature_extractor, signal, np.flatnonzero(fits), tmin, tmax, prior)


def decodable_trials(
    model: Forecaster, extractor: ForecasterFeatureExtractor, signal: Signal, tmin: float = -0.1, tmax: float = 0.9
) -> np.ndarray:
    """Say which events have their window and the model's context within one span, or have an epoch of their own."""
    if min(model.conditioner.num_stimuli, len(extractor.condition_names) - 1) < 2:
        raise InputError(
            f"This {type(model).__name__} takes no conditions, or knows fewer than two, so it cannot decode them. "
            "Train a conditional model such as gpt2meg on data with events."
        )
    first, last = round(tmin * signal.sfreq), round(tmax * signal.sfreq)
    if first > 0 or last <= 0:
        raise InputError(f"The window must contain the onset: tmin <= 0 < tmax, got {tmin} and {tmax}.")
    onsets, lead = signal.events.to_samples(signal.sfreq, 0)[0], model.config.context_length - first
    return (
        signal.whole_epochs()[onsets // (signal.epoch_length or 1)]
        if signal.epoched
        else inside(onsets - lead, signal.spans, lead + last)
    )


def decode_signal(
    model: Forecaster,
    extractor: ForecasterFeatureExtractor,
    signal: Signal,
    trials: np.ndarray,
    tmin: float = -0.1,
    tmax: float = 0.9,
    prior: Sequence[float] | None = None,
) -> StimulusDecoding:
    """Decode the events at the indices `trials`, which must be decodable."""
    names = extractor.condition_names
    weights = np.ones(len(names) - 1) if prior is None else np.asarray(prior, float)
    if weights.shape != (len(names) - 1,) or not (weights > 0).all():
        raise InputError(f"prior needs {len(names) - 1} weights above 0, one for each condition.")
    first, last = round(tmin * signal.sfreq), round(tmax * signal.sfreq)
    starts, stops, _ = extractor.with_durations(signal.events).to_samples(signal.sfreq, 0)
    starts, stops = starts[trials], stops[trials]
    begins, ends = signal.spans[np.searchsorted(signal.spans[:, 0], starts, side="right") - 1].T
    first, last = max(first, (begins - starts).max()), min(last, (ends - starts).min())
    lead = model.config.context_length - first
    subject = extractor.scored_subject_id(signal)
    known = signal.events.take(np.isin(signal.events.labels, names))
    timeline = extractor.condition_ids(known, signal.length)
    evidence = []
    for begin, onset, stop in track(
        list(zip(np.maximum(begins, starts - lead), starts, stops, strict=True)), "Decoding"
    ):
        before = np.pad(signal.read(begin, onset + 1), ((0, 0), (lead - onset + begin, 0)), "reflect")
        ids = extractor.model_input(extractor.scale(np.hstack([before, signal.read(onset + 1, onset + last)]), subject))
        if (covariates := extractor.read_covariates(signal, begin, onset + last)) is not None:
            covariates = np.pad(covariates, ((0, 0), (lead - onset + begin, 0)))
        # What came before an epoch is not known.
        earlier = np.zeros(lead, timeline.dtype) if signal.epoched else timeline[begin:onset]
        labellings = np.tile(np.pad(earlier, (0, last)), (len(names) - 1, 1))
        labellings[:, lead : lead + stop - onset] = np.arange(1, len(names))[:, None]
        stretch = TokenStretch(
            ids, labellings, subject, extractor.token_mask(signal.good_in(begin, onset + last)), covariates
        )
        evidence.append(log_likelihoods(model, stretch).T)
    cumulative = softmax(np.cumsum(evidence, axis=1) + np.log(weights), axis=-1)
    events = signal.events.take(trials)
    return StimulusDecoding(names[1:], events.onsets, events.labels, np.arange(first, last) / signal.sfreq, cumulative)


def log_likelihoods(model: Forecaster, stretch: TokenStretch) -> np.ndarray:
    """Return `(labellings, time)`: the log-probability of each sample after the context, summed over good channels."""
    config, labellings, rows = model.config, stretch.condition_ids, []
    good = torch.from_numpy(stretch.good).to(model.device)
    size = max(1, _LOGITS_AT_ONCE // (config.num_channels * config.scored_length * config.vocab_size))
    for start in range(0, len(labellings), size):
        predictions = forecasts(model, replace(stretch, condition_ids=labellings[start : start + size]))
        rows.append(torch.cat([model.distribution.step_log_prob(each, x[:, 1:], good) for each, x in predictions], -1))
    return torch.cat(rows).cpu().double().numpy()
