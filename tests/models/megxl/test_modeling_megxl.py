import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from megxl_helpers import random_inputs, small_config

from meg_transformers.errors import InputError
from meg_transformers.kernels import in_tiles, masked_attention
from meg_transformers.models.megxl.configuration_megxl import MEGXLConfig
from meg_transformers.models.megxl.masking import block_mask
from meg_transformers.models.megxl.modeling_megxl import MEGXLForPreTraining

PAPER = MEGXLConfig()


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


def gradients(model, inputs):
    model.zero_grad()
    torch.manual_seed(1)
    loss = model(**inputs).loss
    loss.backward()
    return {"loss": loss.detach()} | {name: p.grad.clone() for name, p in model.named_parameters() if p.requires_grad}


@pytest.mark.parametrize("tile", [7, 100])
def test_tiles_give_the_gradients_of_the_plain_path(tile):
    model = MEGXLForPreTraining(small_config(tile_tokens=None)).train()
    inputs = random_inputs() | {"channel_mask": torch.tensor([[1, 1, 1, 1, 1], [1, 0, 1, 1, 0]])}
    plain = gradients(model, inputs)
    model.config.tile_tokens = tile
    torch.testing.assert_close(gradients(model, inputs), plain, atol=1e-6, rtol=1e-4)
    assert all(gradient.abs().max() > 0 for gradient in plain.values())


def test_recomputation_repeats_dropout():
    model = MEGXLForPreTraining(small_config(hidden_dropout=0.3, attention_dropout=0.3)).train()
    inputs = random_inputs()
    plain = gradients(model, inputs)
    getattr(model, "activation_checkpointing_enable", model.gradient_checkpointing_enable)()  # its name in 5.17
    torch.testing.assert_close(gradients(model, inputs), plain, atol=1e-6, rtol=1e-4)

    dropout, values = torch.nn.Dropout(0.5), torch.ones(10, 30, requires_grad=True)
    kept = in_tiles(dropout, dropout, values, dim=0, size=3, recompute=False)
    assert torch.equal(torch.autograd.grad(kept.sum(), values)[0], kept)


def test_tiles_save_only_each_layers_input_and_spatial_result():
    def saved_floats(tile):
        sizes = {}

        def note(tensor):
            sizes[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes() / 4
            return tensor

        layer = MEGXLForPreTraining(small_config(tile_tokens=tile)).megxl.layers[0]
        with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
            layer(torch.randn(1, 10, 40, 16, requires_grad=True), None)
        return sum(sizes.values()) / (10 * 40 * 16)

    assert saved_floats(100) == 1.5
    assert saved_floats(None) > 8


def test_attention_dropout_drops_the_stated_share_and_honours_the_mask():
    query, key = torch.randn(2, 8, 2, 50, 50)
    value, allowed = torch.eye(50).expand(8, 2, -1, -1), (torch.arange(50) < 40)[None]
    expected = F.scaled_dot_product_attention(query, key, value, attn_mask=allowed)
    found = masked_attention(query, key, value, allowed, 0.25)
    assert (found[..., :40] == 0).float().mean() == pytest.approx(0.25, abs=0.01)
    torch.testing.assert_close(found * 0.75, expected * (found > 0))


def test_loss_is_the_cross_entropy_at_masked_tokens_of_real_channels():
    model = MEGXLForPreTraining(small_config()).eval()
    hidden = torch.arange(38).expand(2, -1) < 12
    inputs = random_inputs() | {"token_mask": hidden, "channel_mask": torch.arange(5).expand(2, -1) < 4}
    output = model(**inputs)
    logits, codes = model(**inputs, return_loss=False).logits[:, :4, :12], output.codes[:, :4, :12]
    torch.testing.assert_close(output.loss, F.cross_entropy(logits.flatten(0, -2), codes.flatten()))
    torch.testing.assert_close(output.level_accuracy, (logits.argmax(-1) == codes).float().mean((0, 1, 2)))
    assert model(**inputs | {"token_mask": hidden & False}).loss == 0

    other = output.codes.clone()
    other[:, :, :12] = (other[:, :, :12] + 1) % 16
    unseen = model(**inputs | {"input_values": None, "codes": other})
    assert torch.equal(unseen.last_hidden_state, output.last_hidden_state)


def test_masked_channels_leave_the_others_unchanged():
    model = MEGXLForPreTraining(small_config()).eval()
    inputs = random_inputs()
    alone = model(**{name: value[:, :3] for name, value in inputs.items()}).last_hidden_state
    padded = model(**inputs, channel_mask=torch.arange(5).expand(2, -1) < 3).last_hidden_state
    torch.testing.assert_close(padded[:, :3], alone, atol=1e-5, rtol=0)


def test_the_codec_stays_frozen_after_loading(tmp_path):
    MEGXLForPreTraining(small_config()).save_pretrained(tmp_path)
    codec = MEGXLForPreTraining.from_pretrained(tmp_path).train().megxl.codec
    assert not codec.training and not any(parameter.requires_grad for parameter in codec.parameters())


def test_a_full_context_masks_as_the_paper_does():
    masks = torch.stack([block_mask(PAPER, 625) for _ in range(50)])
    assert (masks.sum(1) == 240).all()
    assert masks[:, :600].any(0).all() and not masks[:, 600:].any()


@given(st.integers(13, 900))
def test_any_context_masks_whole_blocks(tokens):
    assert block_mask(PAPER, tokens).sum() == 12 * max(1, round(0.4 * (12 * tokens // 150)))


def test_wrong_inputs_are_named():
    model = MEGXLForPreTraining(small_config()).train()
    with pytest.raises(InputError, match="shorter than one masked block"):
        model(**random_inputs(samples=140))
    with pytest.raises(InputError, match=r"sensor_positions needs shape \(2, 5, 3\), got None"):
        model(**random_inputs() | {"sensor_positions": None})
    with pytest.raises(InputError, match="NaN"):
        model(**random_inputs() | {"input_values": torch.full((2, 5, 450), torch.nan)})


def test_a_new_model_reads_its_codecs_codebooks_and_can_start_on_its_neighbours():
    model = MEGXLForPreTraining(small_config(hidden_size=32, num_attention_heads=2, local_attention_init=True)).megxl
    assert torch.equal(model.token_embedding.codebooks, model.codec.quantizer.codebooks())
    for layer, offset in zip(model.layers, (-1, 1), strict=True):
        assert layer.time_attn.weights(torch.zeros(1, 20, 16))[0, 0, 10].argmax() == 10 + offset
