"""The words' text vectors, and those that a decoder predicts."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from meg_transformers.models.batches import Example, as_batch
from meg_transformers.models.megxl import MEGXLForWordDecoding
from meg_transformers.models.megxl.text_vectors import embed_words
from meg_transformers.models.megxl.words import Words
from meg_transformers.progress import track


@torch.no_grad()
def predict_vectors(
    model: MEGXLForWordDecoding, words: Words, size: int, make_inputs: Callable[[Words], Example]
) -> Tensor:
    """Give each word's predicted text vector, `(words, word_vector_size)`, from inputs of `size` words."""
    vectors = [
        model(**as_batch(make_inputs(group), model)).embeddings[0].float().cpu()[own]
        for group, own in track(words.groups(size), "Decoding", -(-len(words) // size))
    ]
    return torch.cat(vectors)


def vectors_of(model: MEGXLForWordDecoding, words: Sequence[str]) -> Tensor:
    """Give words' text vectors: the saved ones where the model has them. Only the others need the text model."""
    config = model.config
    known = dict(zip(config.vocabulary, model.word_vectors.float().cpu(), strict=True))
    if new := [word for word in words if word not in known]:
        known |= zip(new, embed_words(new, config, model.device), strict=True)
    return torch.stack([known[word] for word in words])


def cosines(predicted: Tensor, candidates: Tensor) -> np.ndarray:
    """`(words, candidates)` cosines between two sets of vectors."""
    return (F.normalize(predicted, dim=-1) @ F.normalize(candidates, dim=-1).T).numpy()
