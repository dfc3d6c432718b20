"""Evaluate a codec: how well it reconstructs held-out data."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from meg_transformers.data.unseen import Unseen
from meg_transformers.metrics.scores import beside_baseline
from meg_transformers.tasks.codec.scoring import reconstruction_scores
from meg_transformers.models.loading import load_for_use
from meg_transformers.reports import token_figures
from meg_transformers.reports.report import Panel, Report


def evaluate(model: str, data: Sequence[Any], *, seed: int = 0, examples: int = 64, **options: Any) -> Report:
    """Reconstruct up to `examples` held-out segments of all channels."""
    codec, extractor = load_for_use(model)
    unseen = Unseen.find(Path(model), extractor, data, options)
    pieces = [inputs["input_values"] for inputs in unseen.stretches(extractor, extractor.segment_samples, examples)]
    found = np.array([reconstruction_scores(codec, [piece]).mean(axis=0) for piece in pieces])
    title, measure = "Reconstruction", "Pearson r, mean over channels and segments"
    score = beside_baseline("reconstruction_r", title, measure, "higher", found[:, 0], found[:, 1], "each token's mean")

    shown = np.random.default_rng(seed).permutation(pieces[0][np.ptp(pieces[0], axis=1) > 0])[:4].astype(np.float32)
    with torch.no_grad():
        decoded = codec(torch.tensor(shown, device=codec.device)[None]).reconstruction[0].cpu().numpy()
    caption = "Channels chosen at random, from the first held-out segment."
    panel = Panel("Reconstruction", caption, lambda: token_figures.traces(shown, decoded, extractor.sampling_rate))
    return Report("BioCodec", [score], unseen.notes, [panel], {"segments": len(pieces)})
