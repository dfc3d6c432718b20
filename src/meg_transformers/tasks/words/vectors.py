"""The words' text vectors, and a decoder's scores for them."""

from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from meg_transformers.models.batches import Example, as_batch
from meg_transformers.models.megxl import MEGXLForWordDecoding
from meg_transformers.models.megxl.text_vectors import embed_words


def vectors_of(model: MEGXLForWordDecoding, words: Sequence[str]) -> Tensor:
    """Return words' text vectors: the saved ones where the model has them. Only the others need the text model."""
    config = model.config
    known = dict(zip(config.vocabulary, model.word_vectors.float().cpu(), strict=True))
    if new := [word for word in words if word not in known]:
        known |= zip(new, embed_words(new, config, model.device), strict=True)
    return torch.stack([known[word] for word in words])


class WordScorer:
    """Scores a list of candidate words with a decoder."""

    def __init__(self, model: MEGXLForWordDecoding, candidates: Sequence[str]) -> None:
        self.model, self.candidates = model, candidates
        self.targets = model.unit_targets(vectors_of(model, candidates).to(model.word_vectors)).float()

    @torch.no_grad()
    def __call__(self, inputs: Example) -> dict[str, np.ndarray]:
        """Return one group's `(windows, candidates)` scores.

        They are under `model`; and where a linear path is mixed in, under `network` and `linear_path` for each alone.
        """
        model, batch = self.model, as_batch(inputs, self.model)
        cosines = F.normalize(model(**batch, return_dict=True).embeddings.float(), dim=-1) @ self.targets.T
        parts = {"model": cosines}
        if model.linear_path is not None and "input_values" in batch:
            linear = model.linear_path(batch, self.candidates)
            parts = {"model": model.mix(cosines, linear), "network": cosines, "linear_path": linear}
        return {name: scores[0].cpu().numpy() for name, scores in parts.items()}
