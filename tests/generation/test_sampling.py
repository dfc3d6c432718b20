import pytest
import torch
from scipy import stats
from transformers import TopPLogitsWarper

from meg_transformers.generation.processors import NucleusLogitsWarper
from meg_transformers.generation.sampling import Noise, draw_tokens, normal_scores


@pytest.mark.parametrize("top_p", [0.1, 0.72, 0.8, 0.999])
def test_top_p_keeps_what_the_stock_warper_keeps(top_p):
    scores = 3 * torch.randn(200, 256, generator=torch.Generator().manual_seed(0))
    assert torch.equal(NucleusLogitsWarper(top_p)(None, scores), TopPLogitsWarper(top_p)(None, scores))


def test_coupling_correlates_channels_and_leaves_each_ones_distribution_unchanged():
    correlation = torch.tensor([[1, 0.9, -0.6], [0.9, 1, -0.5], [-0.6, -0.5, 1]])
    scores = torch.randn(3, 12, generator=torch.Generator().manual_seed(0))
    scores[:, [0, 5, 11]] = -torch.inf
    normals = Noise((100_000, 3), torch.linalg.cholesky(correlation), 0, "cpu")()
    tokens = draw_tokens(scores.expand(100_000, -1, -1), normals)
    for channel, probabilities in enumerate(scores.double().softmax(-1)):
        counts = torch.bincount(tokens[:, channel], minlength=12)
        assert counts[probabilities == 0].sum() == 0
        assert stats.chisquare(counts[probabilities > 0], 100_000 * probabilities[probabilities > 0]).pvalue > 0.01
    assert torch.corrcoef(tokens.T.float())[0, 1] > 0.7


def test_normal_scores_recover_the_noise_that_drew_the_tokens():
    generator = torch.Generator().manual_seed(0)
    logits, normals = torch.randn(5000, 256, generator=generator), torch.randn(5000, generator=generator)
    recovered = normal_scores(logits, draw_tokens(logits, normals), generator)
    assert stats.pearsonr(recovered, normals).statistic > 0.99
    assert stats.kstest(recovered, "norm").pvalue > 0.01


def test_extreme_noise_never_draws_a_forbidden_token():
    scores = torch.tensor([-torch.inf, 0.0, 0.0, -torch.inf]).expand(2, -1)
    assert draw_tokens(scores, torch.tensor([-40.0, 40.0])).tolist() == [1, 2]
