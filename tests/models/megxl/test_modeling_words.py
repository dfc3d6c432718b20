import math

import pytest
import torch
from megxl_helpers import random_inputs, small_config
from transformers import AutoTokenizer, T5EncoderModel

from meg_transformers.errors import DataWarning, InputError
from meg_transformers.models.megxl.configuration_megxl import MEGXLConfig
from meg_transformers.models.megxl.modeling_words import (
    FlatHead,
    LowRankHead,
    MEGXLForLinearProbing,
    MEGXLForWordDecoding,
    PooledHead,
    info_nce_loss,
    siglip_loss,
)
from meg_transformers.models.megxl.text_vectors import embed_words


def test_siglip_loss_follows_the_formula_and_ignores_repeats():
    predictions, targets = torch.randn(4, 6), torch.randn(3, 6)[[0, 1, 2, 0]]
    expected = 0
    for i in range(4):
        for j in range(4):
            z = 10 * torch.cosine_similarity(predictions[i], targets[j], dim=0).item() - 10
            expected += math.log1p(math.exp(-z)) if i == j else 0 if {i, j} == {0, 3} else math.log1p(math.exp(z))
    assert siglip_loss(predictions, targets).item() == pytest.approx(expected / 4, rel=1e-5)


def test_info_nce_loss_follows_the_formula():
    predictions, targets = torch.randn(4, 6), torch.randn(4, 6)
    odds = (10 * torch.cosine_similarity(predictions[:, None], targets, dim=-1)).exp()
    torch.testing.assert_close(info_nce_loss(predictions, targets), -(odds.diagonal() / odds.sum(1)).log().mean())


def test_whitening_makes_alike_word_vectors_orthogonal():
    head, vectors = LowRankHead(small_config(temporal_filters=2)), torch.eye(8, 16) + 0.5
    head.fit_targets(vectors)
    targets = head.targets(vectors)
    torch.testing.assert_close(
        torch.cosine_similarity(targets[:, None], targets, dim=-1), torch.eye(8), atol=0.02, rtol=0
    )


def test_the_papers_head_averages_13_tokens_channel_by_channel():
    states = torch.randn(1, 5, 38, 16)
    features = FlatHead(small_config())(states, torch.tensor([[1.0, 1, 1, 1, 0]]))
    for word, first in enumerate([0, 12, 25]):
        torch.testing.assert_close(features[0, word, :64], states[0, :4, first : first + 13].mean(1).flatten())
    assert features.shape == (1, 3, 80) and not features[..., 64:].any()


def test_head_sizes():
    with torch.device("meta"):
        sizes = [sum(p.numel() for p in head(MEGXLConfig()).parameters()) for head in (FlatHead, PooledHead)]
    assert round(sizes[0] / 1e6) == 323 and sizes[1] < 10e6


@pytest.mark.parametrize("temporal_filters", [0, 2])
def test_only_the_pooled_head_fits_any_helmet_in_any_order(temporal_filters):
    inputs = random_inputs(channels=7)
    with pytest.raises(InputError, match="reads 5 channels, got 7"):
        MEGXLForWordDecoding(small_config())(**inputs)
    model = MEGXLForWordDecoding(small_config(word_head="pooled", temporal_filters=temporal_filters)).eval()
    masked = model(**inputs, channel_mask=torch.arange(7).expand(2, -1) < 4).embeddings
    reordered = model(**{name: value[:, [2, 0, 3, 1]] for name, value in inputs.items()}).embeddings
    torch.testing.assert_close(masked, reordered, atol=1e-4, rtol=0)


def test_a_probe_trains_one_layer_and_keeps_its_vocabulary(tmp_path):
    model = MEGXLForLinearProbing(small_config(hidden_dropout=0.5))
    model.set_vocabulary(["null", "007"], torch.randn(2, 16))
    model.save_pretrained(tmp_path)
    loaded = MEGXLForLinearProbing.from_pretrained(tmp_path).train()
    inputs = random_inputs()
    output = loaded(**inputs, labels=torch.tensor([[0, 1, -100], [1, 1, 0]]))
    output.loss.backward()
    assert [name for name, p in loaded.named_parameters() if p.grad is not None] == ["head.mlp.weight", "head.mlp.bias"]
    assert list(loaded.config.vocabulary) == ["null", "007"]
    torch.testing.assert_close(output.logits, model(**inputs).logits)


def test_targets_equal_t5_on_each_word_alone():
    name, words = "google-t5/t5-small", ["the", "unneighbourly", "猫"]
    with pytest.warns(DataWarning, match="cannot spell '猫'"):
        vectors = embed_words(words, MEGXLConfig(text_model=name, text_layer=3, word_vector_size=512))
    tokenizer, encoder = AutoTokenizer.from_pretrained(name), T5EncoderModel.from_pretrained(name)
    for word, vector in zip(words, vectors, strict=True):
        states = encoder(**tokenizer(word, return_tensors="pt"), output_hidden_states=True).hidden_states[3]
        torch.testing.assert_close(vector, states[0, :-1].mean(0), atol=1e-2, rtol=1e-4)
    with pytest.raises(InputError, match="has 6 layers"):
        embed_words(words, MEGXLConfig(text_model=name))
