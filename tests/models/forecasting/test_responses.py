import tracemalloc

import numpy as np
import torch

from meg_transformers.models.gpt2meg.fitting import start_from_averages
from meg_transformers.models.gpt2meg.responses import ResponseEmbedding


def test_the_start_is_the_mean_response_in_memory_that_follows_the_conditions_that_occur():
    random, length = np.random.default_rng(0), 6
    response = np.outer(random.standard_normal(102), np.hanning(length))
    timeline, z = np.zeros(600, int), np.zeros((102, 600))
    for onset in range(10, 500, 20):
        timeline[onset : onset + 10], z[:, onset + 1 : onset + 1 + length] = 77_777, response
    timeline[550:560], z[:, 551:557] = 5, 1  # too rare to be averaged
    embedding = ResponseEmbedding(100_000, 102, length, 2, 1)
    tracemalloc.start()
    start_from_averages(embedding, [(z, timeline, np.ones(102, bool))])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6  # a mean for every condition would take 245 MB
    with torch.no_grad():
        found = embedding(torch.from_numpy(timeline)[None], torch.arange(102)[None], 600)[0, ..., 0]
        found /= embedding.output.weight[0, 0]
    np.testing.assert_allclose(found[:, 10:16], response, atol=1e-4)
    assert not found[:, 550:556].any()
