"""Start GPT2MEG's response embedding from the training data."""

from collections.abc import Iterable

import numpy as np
import torch

from meg_transformers.models.architecture import Fitter
from meg_transformers.models.forecasting.averages import Piece, average_responses, reliability
from meg_transformers.models.forecasting.feature_extraction import ForecasterFeatureExtractor
from meg_transformers.models.forecasting.scoring import TokenStretch
from meg_transformers.models.gpt2meg.modeling_gpt2meg import GPT2MEGModel
from meg_transformers.models.gpt2meg.responses import ResponseEmbedding


class GPT2MEGFitter(Fitter):
    """Starts the response embedding, if there is one, from the trial averages."""

    def start(
        self, model: GPT2MEGModel, extractor: ForecasterFeatureExtractor, training: Iterable[TokenStretch]
    ) -> None:
        if model.response_embedding is not None:
            pieces = ((extractor.detokenize(each.input_ids), each.condition_ids, each.good) for each in training)
            start_from_averages(model.response_embedding, pieces)


@torch.no_grad()
def start_from_averages(embedding: ResponseEmbedding, pieces: Iterable[Piece]) -> None:
    """Start from the leading components of the mean signal after each change, as far as they are reliable.

    `pieces` gives z `(channels, time)`, its conditions `(time,)`, and which channels are good.
    """
    channels, rank = embedding.topographies.weight.shape
    rank, halves = min(rank, channels), average_responses(pieces, embedding.length, channels)
    moments = np.zeros((channels, channels))
    for odd, even in halves.values():
        moments += (odd + even).T @ (odd + even)
    topographies = np.linalg.eigh(moments)[1][:, : -rank - 1 : -1]
    courses = embedding.courses.weight.view(embedding.courses.num_embeddings, embedding.length, -1)
    courses[..., :rank] = 0
    for condition, both in halves.items():
        components = both @ topographies
        reliable = components.mean(0) * reliability(components) ** 2
        courses[condition, :, :rank] = torch.from_numpy(reliable / channels**0.25)
    embedding.topographies.weight[:, :rank] = torch.from_numpy(topographies * channels**0.25)
    # The components add up to one number, the response, so they begin with one direction between them.
    embedding.output.weight[:] = embedding.output.weight[:, :1].clone()
