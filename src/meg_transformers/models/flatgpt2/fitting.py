"""Start FlatGPT2's embeddings from its codebooks."""

import numpy as np
import torch

from meg_transformers.models.architecture import Fitter
from meg_transformers.models.flatgpt2.feature_extraction_flatgpt2 import FlatGPT2FeatureExtractor
from meg_transformers.models.flatgpt2.modeling_flatgpt2 import FlatGPT2Model
from meg_transformers.models.forecasting.scoring import Stretches

_TOKEN_SCALE = 0.25  # large beside a training step, so that the first steps do not erase it


class FlatGPT2Fitter(Fitter):
    """Gives tokens that stand for like signals like embeddings."""

    @torch.no_grad()
    def start(self, model: FlatGPT2Model, extractor: FlatGPT2FeatureExtractor, training: Stretches) -> None:
        """Start the token embeddings as random projections of their vectors, if the config asks for it."""
        if not model.config.smooth_token_init:
            return
        every_token = np.tile(np.arange(model.config.vocab_size), (model.config.num_channels, 1))
        vectors = torch.from_numpy(extractor.detokenize(every_token))
        for bucket, table in enumerate(model.heads):
            bucket_vectors = vectors[extractor.buckets == bucket].T
            projected = bucket_vectors @ torch.randn(bucket_vectors.shape[1], table.shape[1])
            table += (_TOKEN_SCALE * projected / projected.std()).to(table)
        # They must hold their own against the tokens, or attention cannot find a bucket's own past.
        for table in (model.channel_embedding.weight, model.time_embedding.weight):
            table.normal_(std=_TOKEN_SCALE)
