"""A forecaster's examples: windows to train on, and stretches to fit or score."""

import math

import numpy as np

from meg_transformers.data.pieces import scored_pieces
from meg_transformers.data.sampler import Draw, Sampler, Windows
from meg_transformers.data.store import PreparedData
from meg_transformers.models.batches import Example
from meg_transformers.models.forecasting.distributions import IGNORED_LABEL
from meg_transformers.models.forecasting.modeling import ForecasterConfig
from meg_transformers.models.forecasting.scoring import Stretches, TokenStretch
from meg_transformers.tasks.forecasting.response_loss import TARGETS, TrialAverages

_PIECE_SAMPLES = 500


def stretches(data: PreparedData, split: str, config: ForecasterConfig) -> Stretches:
    """Return pieces that overlap by the model's context, so that no sample is scored twice."""

    def read(recording: int, start: int, first: int, stop: int) -> TokenStretch:
        arrays, whose = data.read(split, recording, start, stop), _subject_and_mask(data, recording, start, stop)
        return TokenStretch(
            arrays["input_ids"], arrays["condition_ids"], *whose, arrays.get("covariates"), first - start
        )

    step = config.scored_length * math.ceil(_PIECE_SAMPLES / config.scored_length)
    pieces = scored_pieces(data.spans(split), config.context_length, config.shortest_context, step)
    subjects = [data.extractor.training_subject_id(entry.subject) for entry in data.recordings]
    return Stretches(pieces, np.array(subjects), read)


def _subject_and_mask(data: PreparedData, recording: int, start: int, stop: int) -> tuple[int, np.ndarray]:
    subject = data.extractor.training_subject_id(data.recordings[recording].subject)
    return subject, data.extractor.token_mask(data.good(recording, start, stop))


def training_windows(
    data: PreparedData,
    config: ForecasterConfig,
    channels: int | None,
    split: str,
    count: int,
    seed: int,
    averages: TrialAverages | None = None,
) -> Sampler:
    """Draw `count` windows, each with that many of its good `channels` at random, or with all."""
    length = min(config.window_length, data.summary.shortest_epoch or config.window_length)
    # A model that can score a span from near its start also learns from spans that are shorter than its window.
    flexible, spans = config.shortest_context < config.context_length, data.spans(split)
    windows, starts = Windows(spans, length, keep_short=flexible), set(map(tuple, spans[:, :2].tolist()))
    # Without bad channels there is no mask, which a joint density would have to read on the host.
    masked = not all(data.good(i).all() and not len(data.bad_stretches[i]) for i in np.unique(spans[:, 0]))

    def make(draw: Draw) -> Example:
        arrays, (subject, good) = data.read(split, *windows[draw.item]), _subject_and_mask(data, *windows[draw.item])
        rows = np.arange(len(good))
        if channels is not None:
            rows = np.resize(draw.random.permutation(rows[good]), min(channels, len(good)))
        labels = arrays["input_ids"][rows]
        if flexible:
            missing = length - labels.shape[1]
            arrays = {name: np.pad(each, [(0, 0)] * (each.ndim - 1) + [(0, missing)]) for name, each in arrays.items()}
            labels = np.pad(labels, ((0, 0), (0, missing)), constant_values=IGNORED_LABEL)
            if windows[draw.item][:2] not in starts:
                labels[:, : min(config.context_length, length // 2)] = IGNORED_LABEL
        ids = {"input_ids": arrays["input_ids"][rows], "labels": labels}
        given = {name: each for name, each in arrays.items() if name in ("condition_ids", "covariates")}
        given["subject_ids"] = np.array(subject)
        if averages is not None:
            given[TARGETS] = averages.targets(subject, arrays["condition_ids"][:-1], rows)
        if masked:
            given["channel_mask"] = good[rows]
        return {**ids, **given, "channel_ids": rows, "loss_only": True}

    return Sampler(make, len(windows), count, seed)
