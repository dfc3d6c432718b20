"""Evaluate a pre-trained MEG-XL: how well it predicts masked tokens of held-out data."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from meg_transformers.data.unseen import Unseen
from meg_transformers.hub.resources import SUMMARY
from meg_transformers.metrics.scores import beside_baseline
from meg_transformers.models.loading import load_for_use
from meg_transformers.models.megxl.masking import block_mask
from meg_transformers.tasks.masked_tokens.scoring import score_masked
from meg_transformers.outputs import read_json
from meg_transformers.reports import token_figures
from meg_transformers.reports.report import Panel, Report


def evaluate(model: str, data: Sequence[Any], *, seed: int = 0, examples: int = 32, **options: Any) -> Report:
    """Mask and predict up to `examples` held-out contexts."""
    network, extractor = load_for_use(model)
    unseen = Unseen.find(Path(model), extractor, data, options)
    tokens = -(-extractor.context_samples // network.config.hop_length)
    generator = torch.Generator().manual_seed(seed)
    found = score_masked(
        network,
        (
            inputs | {"token_mask": block_mask(network.config, tokens, generator)}
            for inputs in unseen.stretches(extractor, extractor.context_samples, examples)
        ),
        read_json(Path(model) / SUMMARY).get("code_counts"),
    )
    losses = found.loss.mean(axis=1), found.frequency_loss.mean(axis=1)
    hits = found.accuracy.mean(axis=1), found.frequency_accuracy.mean(axis=1)
    scores = [
        beside_baseline("masked_loss", "Masked-token loss", "Nats a code", "lower", *losses, "code frequencies"),
        beside_baseline(
            "masked_accuracy", "Masked-token accuracy", "Share of codes", "higher", *hits, "commonest code"
        ),
    ]
    levels, commonest = found.accuracy.mean(axis=0), found.frequency_accuracy.mean(axis=0)
    chance = 1 / network.config.codec_config.codebook_size
    caption = "Accuracy on masked tokens for each level of the quantiser. Later levels code finer detail."
    panel = Panel("Masked tokens", caption, lambda: token_figures.levels(levels, commonest, chance))
    details = {"contexts": len(found.loss), "level_accuracy": levels, "uniform_chance": chance}
    return Report("MEG-XL: masked tokens", scores, unseen.notes, [panel], details)
