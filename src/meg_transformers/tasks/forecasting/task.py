"""Train a forecaster: the next sample's cross-entropy, then the copula, then the held-out scores."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from transformers import GenerationConfig

from meg_transformers.data.pieces import pieces_after_context
from meg_transformers.data.splits import Parts, SplitSettings, split_signals
from meg_transformers.data.store import PreparedData
from meg_transformers.data.sampler import RandomWindows
from meg_transformers.errors import InputError, warn
from meg_transformers.models.forecasting.modeling import ForecasterConfig
from meg_transformers.models.forecasting.scoring import TokenStretch, fit_coupling, score_forecasts
from meg_transformers.models.loading import load_model
from meg_transformers.progress import track
from meg_transformers.recordings.signal import Signal, shortest_epoch
from meg_transformers.training.recipe import Recipe
from meg_transformers.training.results import HeldOutScore, Trained
from meg_transformers.training.run import Run

_SHORTEST_EPOCH = 8  # samples
_PIECE_SAMPLES = 500
# Samples from all over a split. Beyond these, the copula and the scores gain little, and large models take long.
_COUPLING_SAMPLES = 3000
_SCORED_SAMPLES = 3000


class _ForecastingSplit(SplitSettings):
    """The usual splits, in which an epoch counts however short it is."""

    def apply(self, signals: Sequence[Signal]) -> list[Parts]:
        epoch = max(shortest_epoch(signals) or self.window, _SHORTEST_EPOCH)
        return split_signals(signals, replace(self, window=min(self.window, epoch)))


def split_settings(recipe: Recipe, seed: int) -> SplitSettings:
    """Give the split that the recipe asks for."""
    return _ForecastingSplit(recipe.config.window_length, recipe.arguments["split"], recipe.arguments["held_out"], seed)


def _fit_to_epochs(recipe: Recipe, config: ForecasterConfig, data: PreparedData) -> tuple[ForecasterConfig, int]:
    """Give the config, with a shorter context if a preset meets short epochs, and the samples in a training window."""
    epoch, sfreq = data.manifest["summary"].get("shortest_epoch"), data.extractor.sampling_rate
    if epoch is None or epoch >= config.window_length:
        return config, config.window_length
    # A window that filled its epoch would always meet the stimulus at one position, and learn that in its place.
    if not recipe.trained and (changes := config.shortened(2 * epoch // 3)):
        warn(
            f"The epochs last {epoch / sfreq:g} s, less than the preset's window of {config.window_length / sfreq:g} "
            f"s, so the model gets a shorter one: {', '.join(f'{name}={value}' for name, value in changes.items())}."
        )
        config = config.from_dict(config.to_dict() | changes)
    if epoch <= config.context_length:
        raise InputError(
            f"The epochs last {epoch / sfreq:g} s, but this model needs {config.context_length / sfreq:g} s before the "
            "first sample that it forecasts. Cut longer epochs, or train from a preset, which adapts to them."
        )
    return config, min(epoch, config.window_length)


def train(run: Run) -> Trained:
    """Fit the recipe's forecaster."""
    recipe, data = run.recipe, run.prepare()
    extractor = data.extractor
    config, length = _fit_to_epochs(recipe, recipe.config_for(extractor), data)
    model = load_model(recipe.folder)[0].grown(config) if recipe.trained else recipe.model_class(config)
    model.generation_config = GenerationConfig.from_dict(model.generation_config.to_diff_dict() | recipe.generation)
    if not model.fit_directly(extractor, stretches(data, "train", config)):
        channels = None if model.mixes_channels else run.count("channels_per_window")
        if not recipe.trained:
            model.start_from_data(extractor, stretches(data, "train", config))
        examples = partial(_example, data, channels)
        model = run.fit(
            model,
            extractor,
            RandomWindows(data, "train", length, run.example_count, run.seed, examples),
            RandomWindows(data, "validation", length, run.count("validation_windows") or 64, 0, examples),
            data_collator=_collate,
        )
    if not run.is_main:
        return Trained(model, extractor, [])
    model.eval()
    if model.coupling is not None:
        # In fine-tuning, each of the earlier subjects counts as much as each of those in the new data.
        earlier = recipe.config.num_subjects if recipe.trained else 0
        pieces = track(list(stretches(data, "train", config, _COUPLING_SAMPLES)), "Coupling channels")
        fit_coupling(model, pieces, run.seed, earlier / (earlier + data.manifest["summary"]["subjects"]))
    held_out = list(stretches(data, data.held_out, config, _SCORED_SAMPLES))
    counts = extractor.count_tokens((arrays["input_ids"], data.good(index)) for index, arrays in data.pieces("train"))
    scores = score_forecasts(model, track(held_out, "Scoring held-out data"), counts)
    names = {"loss": "Held-out loss in nats a token", "top1": "Top-1 accuracy", "top5": "Top-5 accuracy"}
    ours, baseline = scores["model"], scores["frequencies"]
    listed = [
        HeldOutScore(name, ours[key], "token frequencies alone", baseline[key])
        for key, name in names.items()
        if key in ours
    ]
    if not model.amplitude_tokens:
        listed.append(
            HeldOutScore("Share of variance lost by the tokeniser", tokeniser_error(data), "no information", 1.0)
        )
    return Trained(model, extractor, listed, {"scored_on": data.held_out})


def tokeniser_error(data: PreparedData) -> float:
    """Give `Σ(z - ẑ)² / Σz²` on the validation split."""
    lost, total = np.sum([arrays["power"].sum(axis=1) for _, arrays in data.pieces("validation")], axis=0)
    return float(lost / total)


def stretches(data: PreparedData, split: str, config: Any, limit: int | None = None) -> Iterator[TokenStretch]:
    """Yield pieces that overlap by the model's context, so that no sample is scored twice.

    With a `limit`, pieces are taken at even intervals until about that many samples are covered.
    """
    step = config.scored_length * math.ceil(_PIECE_SAMPLES / config.scored_length)
    for index, start, stop in pieces_after_context(data.spans(split), config.context_length, step, limit):
        arrays = data.read(split, index, start, stop)
        yield TokenStretch(arrays["input_ids"], arrays["condition_ids"], *_subject_and_mask(data, index))


def _subject_and_mask(data: PreparedData, recording: int) -> tuple[int, np.ndarray]:
    subject = data.extractor.training_subject_id(data.recordings[recording]["subject"])
    return subject, data.extractor.token_mask(data.good(recording))


def _example(
    data: PreparedData, count: int | None, arrays: dict[str, np.ndarray], recording: int, random: np.random.Generator
) -> dict[str, Any]:
    """Make the model's inputs of a window, with `count` of its good channels at random, or with all."""
    subject, good = _subject_and_mask(data, recording)
    channels = np.arange(len(good))
    if count is not None:
        channels = np.resize(random.permutation(channels[good]), min(count, len(good)))
    return {
        "input_ids": arrays["input_ids"][channels],
        "condition_ids": arrays["condition_ids"],
        "subject_ids": subject,
        "channel_ids": channels,
        "channel_mask": good[channels],
    }


def _collate(examples: list[dict[str, Any]]) -> dict[str, Any]:
    stacked = {name: np.stack([example[name] for example in examples]) for name in examples[0]}
    batch = {name: torch.from_numpy(a if a.dtype == bool else a.astype(np.int64)) for name, a in stacked.items()}
    return batch | {"labels": batch["input_ids"], "loss_only": True}
