"""Train a forecaster: the next sample's cross-entropy, then the copula, then the held-out scores."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from transformers import GenerationConfig

from meg_transformers.data.store import PreparedData
from meg_transformers.data.windows import RandomWindows
from meg_transformers.errors import InputError
from meg_transformers.models.forecasting.modeling import Forecaster
from meg_transformers.models.forecasting.scoring import Stretch, fit_coupling, score_forecasts, token_counts
from meg_transformers.models.loading import load_model
from meg_transformers.progress import track
from meg_transformers.training.recipe import Recipe
from meg_transformers.training.run import Run, Score, Trained

_PIECE_SAMPLES = 500
# Samples from all over a split. Beyond these, the copula and the scores gain little, and large models take long.
_COUPLING_SAMPLES = 3000
_SCORED_SAMPLES = 3000


def window(recipe: Recipe) -> int:
    """Give the model's window in samples."""
    return int(recipe.config.window_length)


def train(run: Run) -> Trained:
    """Fit the recipe's forecaster."""
    recipe, data = run.recipe, run.prepare()
    extractor = data.extractor
    config = recipe.config_for(extractor)
    model = load_model(recipe.folder)[0].grown(config) if recipe.trained else recipe.model_class(config)
    model.generation_config = GenerationConfig.from_dict(model.generation_config.to_diff_dict() | recipe.generation)
    if not model.fit_directly(extractor, stretches(data, "train", config)):
        channels = None if model.mixes_channels else recipe.arguments.get("channels_per_window")
        if channels is not None and channels < 1:
            raise InputError(f"channels_per_window must be at least 1, or null for all, got {channels}.")
        if not recipe.trained:
            model.start_from_data(extractor, stretches(data, "train", config))
        examples = _Examples(data, channels)
        run.fit(
            model,
            extractor,
            RandomWindows(data, "train", config.window_length, run.example_count, run.seed, examples),
            RandomWindows(
                data, "validation", config.window_length, recipe.arguments.get("validation_windows", 64), 0, examples
            ),
            data_collator=_collate,
        )
        model = run.plain_model(model)
    if run.arguments.process_index > 0:
        return Trained(model, extractor, [])
    model.eval()
    if model.coupling is not None:
        # In fine-tuning, each of the earlier subjects counts as much as each of those in the new data.
        earlier = recipe.config.num_subjects if recipe.trained else 0
        pieces = track(list(stretches(data, "train", config, _COUPLING_SAMPLES)), "Coupling channels")
        fit_coupling(model, pieces, run.seed, earlier / (earlier + data.manifest["summary"]["subjects"]))
    held_out = list(stretches(data, data.held_out, config, _SCORED_SAMPLES))
    counts = training_counts(model, data)
    scores = score_forecasts(model, track(held_out, "Scoring held-out data"), counts)
    names = {"loss": "Held-out loss in nats a token", "top1": "Top-1 accuracy", "top5": "Top-5 accuracy"}
    ours, baseline = scores["model"], scores["frequencies"]
    listed = [
        Score(name, ours[key], "token frequencies alone", baseline[key]) for key, name in names.items() if key in ours
    ]
    if not model.amplitude_tokens:
        listed.append(Score("Share of variance lost by the tokeniser", tokeniser_error(data), "no information", 1.0))
    return Trained(model, extractor, listed, {"scored_on": data.held_out})


def tokeniser_error(data: PreparedData) -> float:
    """Give `Σ(z - ẑ)² / Σz²` on the validation split."""
    lost, total = np.sum([arrays["power"].sum(axis=1) for _, arrays in data.pieces("validation")], axis=0)
    return float(lost / total)


def training_counts(model: Forecaster, data: PreparedData) -> np.ndarray:
    """Count the training split's tokens, `(channels, vocabulary)`."""
    examples = _Examples(data, None)
    pieces = ((arrays["input_ids"], examples.good[index]) for index, arrays in data.pieces("train"))
    tokens = ((data.extractor.tokenize(ids) if ids.dtype.kind == "f" else ids, good) for ids, good in pieces)
    return token_counts(tokens, model.config.num_channels, model.config.vocab_size)


def stretches(data: PreparedData, split: str, config: Any, limit: int | None = None) -> Iterator[Stretch]:
    """Yield pieces that overlap by the model's context, so that no sample is scored twice.

    With a `limit`, pieces are taken at even intervals until about that many samples are covered.
    """
    context = config.context_length
    step = config.scored_length * math.ceil(_PIECE_SAMPLES / config.scored_length)
    pieces = np.array([
        (index, first - context, min(first + step, stop))
        for index, start, stop in data.spans(split)
        for first in range(start + context, stop, step)
    ]).reshape(-1, 3)  # fmt: skip
    samples = (pieces[:, 2] - pieces[:, 1] - context).sum()
    if limit is not None and samples > limit:
        pieces = pieces[np.linspace(0, len(pieces) - 1, math.ceil(len(pieces) * limit / samples)).round().astype(int)]
    examples = _Examples(data, None)
    for index, start, stop in pieces:
        arrays = data.read(split, index, start, stop)
        yield Stretch(arrays["input_ids"], arrays["condition_ids"], examples.subjects[index], examples.good[index])


@dataclass
class _Examples:
    """Makes the model's inputs of a window, with `channels` of its good channels at random, or with all."""

    data: PreparedData
    channels: int | None

    def __post_init__(self) -> None:
        extractor = self.data.extractor
        everything = np.arange(len(extractor.channel_names))
        self.good = [
            extractor.token_mask(~np.isin(everything, entry["bad_channels"])) for entry in self.data.recordings
        ]
        self.subjects = [extractor.training_subject_id(entry["subject"]) for entry in self.data.recordings]

    def __call__(self, arrays: dict[str, np.ndarray], recording: int, random: np.random.Generator) -> dict[str, Any]:
        good = self.good[recording]
        channels = np.arange(len(good))
        if self.channels is not None:
            channels = np.resize(random.permutation(channels[good]), min(self.channels, len(good)))
        return {
            "input_ids": arrays["input_ids"][channels],
            "condition_ids": arrays["condition_ids"],
            "subject_ids": self.subjects[recording],
            "channel_ids": channels,
            "channel_mask": good[channels],
        }


def _collate(examples: list[dict[str, Any]]) -> dict[str, Any]:
    stacked = {name: np.stack([example[name] for example in examples]) for name in examples[0]}
    batch = {name: torch.from_numpy(a if a.dtype == bool else a.astype(np.int64)) for name, a in stacked.items()}
    return batch | {"labels": batch["input_ids"], "loss_only": True}
