import pytest
import torch

from meg_transformers.models.quantizers import ResidualVectorQuantizer, VectorQuantizer


def clusters(centres, count=400):
    return centres[torch.randint(len(centres), (count,))] + 0.01 * torch.randn(count, centres.shape[1])


@pytest.mark.parametrize("cosine", [False, True])
def test_codes_are_the_nearest_codewords(cosine):
    torch.manual_seed(0)
    quantizer = VectorQuantizer(16, 5, cosine=cosine).eval()
    quantizer.codebook *= torch.rand(16, 1) + 0.5
    vectors = torch.randn(3, 40, 5)
    if cosine:
        expected = torch.cosine_similarity(vectors[..., None, :], quantizer.codebook, dim=-1).argmax(-1)
    else:
        expected = torch.cdist(vectors, quantizer.codebook[None]).argmin(-1)
    result = quantizer(vectors)
    assert torch.equal(result.codes, expected)
    assert torch.equal(result.vectors, quantizer.codebook[expected])


@pytest.mark.parametrize("options", [{}, {"cosine": True}, {"learn_by_gradient": True}])
def test_dead_codes_follow_data_that_moves(options):
    torch.manual_seed(0)
    centres = torch.eye(8)
    quantizer = VectorQuantizer(16, 8, decay=0.5, **options).train()
    quantizer(clusters(centres[:4]))
    assert torch.cdist(centres[:4], quantizer.codebook).amin(1).max() < 0.05
    for _ in range(40):
        quantizer(clusters(centres[4:]))
    assert torch.cdist(centres[4:], quantizer.codebook).amin(1).max() < 0.05


def test_gradients_pass_straight_through_and_reach_a_learnt_codebook():
    quantizer = VectorQuantizer(4, 3, learn_by_gradient=True).train()
    vectors = torch.randn(50, 3, requires_grad=True)
    result = quantizer(vectors)
    assert torch.equal(torch.autograd.grad(result.vectors.sum(), vectors)[0], torch.ones(50, 3))
    quantizer(vectors + 1).loss.backward()
    assert quantizer.codebook.grad.abs().sum() > 0


def test_residual_codes_decode_to_the_quantised_vectors():
    quantizer = ResidualVectorQuantizer(6, 3, 8, 4, cosine=True).eval()
    result = quantizer(torch.randn(2, 9, 6))
    torch.testing.assert_close(quantizer.decode(result.codes), result.vectors)
