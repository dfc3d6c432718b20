"""Pre-train MEG-XL to predict the codes of masked blocks."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from meg_transformers.data.store import PreparedData
from meg_transformers.errors import InputError
from meg_transformers.models.megxl.inference import as_batch
from meg_transformers.models.megxl.masking import block_mask
from meg_transformers.models.megxl.modeling_megxl import MEGXLForPreTraining
from meg_transformers.progress import track
from meg_transformers.training.codec import codec_for
from meg_transformers.training.recipe import Recipe
from meg_transformers.training.run import Run, Score, Trained
from meg_transformers.training.token_data import (
    Epochs,
    Example,
    clear_cache,
    coded,
    collate,
    count_setting,
    plan_steps,
    rows_of,
    some_channels,
)

_COUNTED_EXAMPLES = 256


def window(recipe: Recipe) -> int:
    """The samples in a context."""
    if recipe.extractor.word_head is not None:
        raise InputError("word_head belongs to word decoding. Use the preset megxl-words or megxl-words-tiny.")
    block_mask(recipe.config, -(-recipe.extractor.context_samples // recipe.config.hop_length), torch.Generator())
    return int(recipe.extractor.context_samples)


def train(run: Run) -> Trained:
    """Get or train a codec, pre-train the transformer, and score held-out masked tokens."""
    prepared, recipe = run.prepare(), run.recipe
    channels, held_out_count = (count_setting(run, name) for name in ("channels_per_example", "validation_examples"))
    if recipe.trained:
        model = MEGXLForPreTraining.from_pretrained(recipe.folder)
    else:
        codec = codec_for(run, prepared)
        model = MEGXLForPreTraining(with_codec(recipe.config, codec.config))
        model.megxl.set_codec(codec)
    length = prepared.extractor.context_samples
    clear_cache(run)

    def examples(split: str, count: int | None, channels: int | None) -> Epochs:
        segments = contexts(prepared.spans(split), length)
        stored = coded(
            run, model.megxl.codec, split, lambda item: read_context(prepared, split, *segments[item]), len(segments)
        )

        def make(item: int, random: np.random.Generator) -> Example:
            example = some_channels(stored[item], channels, random)
            generator = torch.Generator().manual_seed(int(random.integers(2**62)))
            return example | {"token_mask": block_mask(model.config, example["codes"].shape[1], generator)}

        # A held-out split is passed through at most once.
        count = count if split == "train" else min(count or len(segments), len(segments))
        return Epochs(make, len(segments), count or 0, run.seed)

    plan_steps(run, len(contexts(prepared.spans("train"), length)))
    training = examples("train", run.example_count, channels)
    run.fit(
        model, prepared.extractor, training, examples("validation", held_out_count, channels), data_collator=collate
    )

    held_out = examples(prepared.held_out, held_out_count, None)
    size = model.config.codec_config.codebook_size
    seen = examples("train", min(training.size, len(training), _COUNTED_EXAMPLES), None)
    counts = np.sum([_count(example["codes"][example["channel_mask"]], size) for example in seen], axis=0)
    found = score_masked(model, track(held_out, "Scoring"), counts)
    scores = [
        Score("masked-token loss, nats a code", found.loss.mean(), "code frequencies", found.frequency_loss.mean()),
        Score("masked-token accuracy", found.accuracy.mean(), "commonest code", found.frequency_accuracy.mean()),
    ]
    forget_paths(recipe)
    details = {"level_accuracy": found.accuracy.mean(axis=0).tolist(), "code_counts": counts.tolist()}
    return Trained(model, prepared.extractor, scores, details)


def with_codec(config: Any, codec_config: Any) -> Any:
    """Give a copy of a MEG-XL's config for another codec, without the path that the codec came from."""
    codec = {name: value for name, value in codec_config.to_dict().items() if name not in ("_name_or_path", "auto_map")}
    return type(config).from_dict(config.to_dict() | {"codec_config": codec})


def forget_paths(recipe: Recipe) -> None:
    """Keep local folders out of the saved settings. The model now holds what they held."""
    recipe.arguments |= {name: None for name in ("codec", "pretrained", "cache") if name in recipe.arguments}


def contexts(spans: np.ndarray, length: int) -> list[tuple[int, int, int]]:
    """Cut `(recording, start, stop)` spans into consecutive contexts, dropping each one's remainder."""
    return [
        (recording, first, first + length)
        for recording, start, stop in spans.tolist()
        for first in range(start, stop - length + 1, length)
    ]


def read_context(prepared: PreparedData, split: str, recording: int, start: int, stop: int) -> dict[str, np.ndarray]:
    """Give the model's inputs for one stretch of a prepared data set."""
    sensors = prepared.piece(split, int(np.argmax(rows_of(prepared, split)[:, 0] == recording)))
    return sensors | {"input_values": prepared.read(split, recording, start, stop)["input_values"]}


def _count(codes: torch.Tensor, size: int) -> np.ndarray:
    """Count `(..., levels)` codes, as `(levels, size)`."""
    return np.array([np.bincount(level, minlength=size) for level in codes.flatten(0, -2).cpu().numpy().T])


@dataclass(frozen=True)
class MaskedScores:
    """Scores on masked codes. Each attribute is `(examples, levels)`, weighted so that means are exact."""

    loss: np.ndarray
    accuracy: np.ndarray
    frequency_loss: np.ndarray
    frequency_accuracy: np.ndarray


@torch.no_grad()
def score_masked(model: MEGXLForPreTraining, examples: Iterable[Any], code_counts: Any = None) -> MaskedScores:
    """Score examples that have a `token_mask` and no batch axis.

    The baseline guesses by `code_counts`, `(levels, codes)`, from the training data. Without them it uses the counts
    of the very codes that are scored, which is a harder baseline.
    """
    size = model.config.codec_config.codebook_size
    losses, accuracies, tallies = [], [], []
    for example in examples:
        batch = as_batch(example, model)
        output = model(**batch)
        tallies.append(_count(output.codes[0, batch["channel_mask"][0]][:, batch["token_mask"][0]], size))
        losses.append(output.level_loss.tolist())
        accuracies.append(output.level_accuracy.tolist())
    counts = np.array(tallies)  # (examples, levels, codes)
    total, tokens = counts.sum(axis=0) if code_counts is None else np.array(code_counts), counts.sum(axis=2)
    surprise = -np.log(total.clip(min=1) / total.sum(axis=1, keepdims=True))
    commonest = np.take_along_axis(counts, total.argmax(axis=1)[None, :, None], axis=2)[..., 0]
    sums = (np.array(losses) * tokens, np.array(accuracies) * tokens, (counts * surprise).sum(axis=2), commonest)
    return MaskedScores(*(values / tokens.mean() for values in sums))
