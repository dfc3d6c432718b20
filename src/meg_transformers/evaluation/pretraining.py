"""Evaluate a pre-trained MEG-XL: how well it predicts masked tokens of held-out data."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from meg_transformers.evaluation.stretches import Unseen, beside_baseline
from meg_transformers.hub.resources import SUMMARY, read_json
from meg_transformers.models.hardware import default_device
from meg_transformers.models.loading import load_model
from meg_transformers.models.megxl.masking import block_mask
from meg_transformers.reports import token_figures
from meg_transformers.reports.report import Panel, Report
from meg_transformers.training.pretraining import score_masked


def evaluate(model: str, data: Sequence[Any], *, seed: int = 0, examples: int = 32, **options: Any) -> Report:
    """Mask and predict up to `examples` held-out contexts."""
    network, extractor = load_model(model)
    network.to(default_device())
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
    rows = (
        ("masked_loss", "Masked-token loss", "nats a code", found.loss, found.frequency_loss, "code frequencies"),
        (
            "masked_accuracy",
            "Masked-token accuracy",
            "share",
            found.accuracy,
            found.frequency_accuracy,
            "commonest code",
        ),
    )
    scores = [
        # Differences from the baseline on the same contexts, so that the interval says whether the model beats it.
        beside_baseline(
            name,
            title,
            measure,
            (ours - theirs).mean(axis=1) + theirs.mean(),
            theirs.mean(),
            baseline,
            better="lower" if ours is found.loss else "higher",
        )
        for name, title, measure, ours, theirs, baseline in rows
    ]
    levels, commonest = found.accuracy.mean(axis=0), found.frequency_accuracy.mean(axis=0)
    chance = 1 / network.config.codec_config.codebook_size
    caption = "Accuracy on masked tokens for each level of the quantiser. Later levels code finer detail."
    panel = Panel("Masked tokens", caption, lambda: token_figures.levels(levels, commonest, chance))
    details = {"contexts": len(found.loss), "level_accuracy": levels, "uniform_chance": chance}
    return Report("MEG-XL: masked tokens", scores, unseen.notes, [panel], details)
