"""Pre-train MEG-XL to predict the codes of masked blocks."""

from typing import Any

import numpy as np
import torch

from meg_transformers.data.pieces import whole_pieces
from meg_transformers.data.sampler import ShuffledPasses
from meg_transformers.errors import InputError
from meg_transformers.models.megxl.masking import block_mask
from meg_transformers.models.megxl.modeling_megxl import MEGXLForPreTraining
from meg_transformers.tasks.masked_tokens.scoring import count_codes, score_masked
from meg_transformers.progress import track
from meg_transformers.tasks.masked_tokens.code_cache import coded
from meg_transformers.tasks.codec.task import codec_for
from meg_transformers.training.recipe import Recipe
from meg_transformers.training.results import HeldOutScore, Trained
from meg_transformers.training.run import Run
from meg_transformers.training.token_data import Example, collate, read_context, some_channels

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
    channels, held_out_count = (run.count(name) for name in ("channels_per_window", "validation_windows"))
    if recipe.trained:
        model = MEGXLForPreTraining.from_pretrained(recipe.folder)
    else:
        codec = codec_for(run, prepared)
        model = MEGXLForPreTraining(with_codec(recipe.config, codec.config))
        model.megxl.set_codec(codec)
    length = prepared.extractor.context_samples

    def examples(split: str, count: int | None, channels: int | None) -> ShuffledPasses:
        segments = whole_pieces(prepared.spans(split), length)
        stored = coded(
            run, model.megxl.codec, split, lambda item: read_context(prepared, split, *segments[item]), len(segments)
        )

        def make(item: int, random: np.random.Generator) -> Example:
            example = some_channels(stored[item], channels, random)
            generator = torch.Generator().manual_seed(int(random.integers(2**62)))
            return example | {"token_mask": block_mask(model.config, example["codes"].shape[1], generator)}

        # A held-out split is passed through at most once.
        count = count if split == "train" else min(count or len(segments), len(segments))
        return ShuffledPasses(make, len(segments), count or 0, run.seed)

    run.plan_steps(len(whole_pieces(prepared.spans("train"), length)))
    training = examples("train", run.example_count, channels)
    model = run.fit(
        model, prepared.extractor, training, examples("validation", held_out_count, channels), data_collator=collate
    )
    if not run.is_main:
        return Trained(model, prepared.extractor, [])

    held_out = examples(prepared.held_out, held_out_count, None)
    size = model.config.codec_config.codebook_size
    seen = examples("train", min(training.size, len(training), _COUNTED_EXAMPLES), None)
    counts = np.sum([count_codes(example["codes"][example["channel_mask"]], size) for example in seen], axis=0)
    found = score_masked(model, track(held_out, "Scoring"), counts)
    scores = [
        HeldOutScore(
            "Masked-token loss in nats a code", found.loss.mean(), "code frequencies", found.frequency_loss.mean()
        ),
        HeldOutScore("Masked-token accuracy", found.accuracy.mean(), "commonest code", found.frequency_accuracy.mean()),
    ]
    details = {"level_accuracy": found.accuracy.mean(axis=0).tolist(), "code_counts": counts.tolist()}
    return Trained(model, prepared.extractor, scores, details)


def with_codec(config: Any, codec_config: Any) -> Any:
    """Give a copy of a MEG-XL's config for another codec, without the path that the codec came from."""
    codec = {name: value for name, value in codec_config.to_dict().items() if name not in ("_name_or_path", "auto_map")}
    return type(config).from_dict(config.to_dict() | {"codec_config": codec})
