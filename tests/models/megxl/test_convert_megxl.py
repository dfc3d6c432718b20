"""Parity with the authors' code, through the command line and the Auto classes."""

import runpy

import mne
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from authors_steps import megxl_input
from transformers import AutoFeatureExtractor, AutoModel, pipeline

from meg_transformers.errors import InputError
from meg_transformers.models.megxl.convert_megxl import convert, load_original
from meg_transformers.training.recipe import load_recipe

INPUTS = ("input_values", "sensor_positions", "sensor_orientations", "sensor_types")


@pytest.fixture(scope="module")
def stand_ins(shared):
    return runpy.run_path(shared / "parity" / "stand_ins.py")


@pytest.fixture(scope="module")
def original(stand_ins):
    return stand_ins["checkpoint"]("megxl")


@pytest.fixture(scope="module")
def truth(shared):
    arrays = dict(np.load(shared / "parity" / "megxl.npz"))
    return {name: array if array.dtype.kind == "U" else torch.tensor(array) for name, array in arrays.items()}


@pytest.fixture(scope="module")
def folder(original, tmp_path_factory):
    root = tmp_path_factory.mktemp("converted")
    torch.save(original, root / "megxl.ckpt")
    convert(root / "megxl.ckpt", root / "megxl")
    return root / "megxl"


def close(found, expected):
    torch.testing.assert_close(found, expected, atol=2e-4, rtol=0)


@torch.no_grad()
@pytest.mark.parametrize("tile_tokens", [None, 100])
def test_the_transformer_computes_the_authors_function(folder, truth, tile_tokens):
    model = AutoModel.from_pretrained(folder, tile_tokens=tile_tokens)
    # The closest two codewords differ by 3e-6, so another CPU may flip one code.
    codes = truth["codes"].long()
    assert (model.megxl.codec.encode(truth["input_values"]).codes != codes).any(-1).sum() <= 1
    geometry = {name: truth[name] for name in INPUTS[1:]}
    output = model(codes=codes, **geometry)
    close(output.last_hidden_state, truth["last_hidden_state"])
    close(output.logits[:, :, 0], truth["first_token_logits"])

    padded = {name: torch.cat([value, torch.zeros_like(value[:, :2])], 1) for name, value in geometry.items()}
    padded["codes"] = torch.cat([codes, model.megxl.codec.encode(torch.zeros(1, 2, 450)).codes], 1)
    close(model(**padded).last_hidden_state[:, 0], truth["padded_first_channel"])
    masked = model(**padded, channel_mask=torch.arange(15)[None] < 13)
    close(masked.last_hidden_state[:, :13], truth["last_hidden_state"])


@torch.no_grad()
def test_the_codec_computes_the_authors_function(original, truth, cli, tmp_path):
    weights = {k.replace("tokenizer.", "_orig_mod."): v for k, v in original["state_dict"].items() if "tokenizer" in k}
    torch.save({"model_state_dict": weights}, tmp_path / "codec.pt")
    assert cli("convert", "biocodec", tmp_path / "codec.pt", "--output", tmp_path / "codec")[0] == 0
    codec = AutoModel.from_pretrained(tmp_path / "codec")
    assert AutoFeatureExtractor.from_pretrained(tmp_path / "codec").authors_preprocessing
    encoded = codec.encode(truth["input_values"])
    assert (encoded.codes != truth["codes"]).any(-1).sum() <= 1
    close(codec.decode(truth["codes"], encoded.scales, 450), truth["reconstruction"])

    status, printed = cli("convert", "megxl", tmp_path / "codec.pt", "--output", tmp_path / "wrong")
    assert status == 1 and "not a MEG-XL checkpoint" in printed and not (tmp_path / "wrong").exists()
    assert "already exists" in cli("convert", "biocodec", tmp_path / "codec.pt", "--output", tmp_path / "codec")[1]


def test_the_extractor_describes_sensors_as_the_authors_do(folder, truth, sample_path):
    raw = mne.io.read_raw(sample_path).del_proj().pick(truth["channel_names"].tolist())
    inputs = AutoFeatureExtractor.from_pretrained(folder)(raw, return_tensors="pt")
    for name in INPUTS[1:]:
        close(inputs[name].float(), truth[name].float())


def test_the_input_is_the_authors_on_the_real_recording(folder, sample_path):
    raw = mne.io.read_raw(sample_path)
    raw.info["bads"] = ["MEG 2443"]
    inputs = AutoFeatureExtractor.from_pretrained(folder)(raw)
    assert inputs.channel_mask.all()
    np.testing.assert_allclose(inputs.input_values[0], megxl_input(raw), atol=1e-3)


def test_a_preset_that_starts_from_converted_weights_takes_their_input(folder):
    def extractor(preset, **settings):
        return load_recipe(preset, settings).extractor

    words = extractor("megxl-words", pretrained=str(folder))
    assert words.authors_preprocessing and extractor("megxl", codec=str(folder)).authors_preprocessing
    assert not extractor("megxl-words", pretrained=str(folder), authors_preprocessing=False).authors_preprocessing
    assert not extractor("megxl-words").is_compatible_with(words, trained=False)


@pytest.mark.parametrize(
    ("drop", "add", "message"),
    [
        ("criss_cross_transformer.layers.3.ff.layer.2.bias", None, r"Missing: 'criss_cross_transformer\.layers\.3"),
        ("biocodec_embedding_5", "tokenizer.extra", r"Missing: 'biocodec_embedding_5'.*Surplus: 'tokenizer\.extra'"),
    ],
)
def test_a_missing_or_surplus_tensor_is_named(original, tmp_path, drop, add, message):
    weights = {key: value for key, value in original["state_dict"].items() if key != drop}
    torch.save(original | {"state_dict": weights | ({add: torch.ones(1)} if add else {})}, tmp_path / "a.ckpt")
    with pytest.raises(InputError, match=message):
        load_original(tmp_path / "a.ckpt")


@torch.no_grad()
@pytest.mark.parametrize("probe", [False, True])
def test_fine_tuned_heads_convert(original, truth, sample_path, tmp_path, probe):
    torch.manual_seed(0)
    pooled = torch.stack([truth["last_hidden_state"][0, :, a : a + 13].mean(1).flatten() for a in (0, 12, 25)])
    if probe:
        head = {"linear.weight": torch.randn(24, 13 * 512) / 300, "linear.bias": torch.randn(24)}
        expected = F.linear(pooled, *head.values())
    else:
        shapes = {"0.weight": (8, 13 * 512), "0.bias": 8, "1.weight": 8, "1.bias": 8, "4.weight": (24, 8), "4.bias": 24}
        head = {f"mlp.{name}": torch.randn(shape) for name, shape in shapes.items()}
        w0, b0, w1, b1, w4, b4 = head.values()
        expected = F.linear(F.gelu(F.layer_norm(F.linear(pooled, w0, b0), (8,), w1, b1)), w4, b4)
    name = "linear_probe_state_dict" if probe else "word_mlp_state_dict"
    torch.save({"criss_cross_state_dict": original["state_dict"], name: head}, tmp_path / "best.pt")
    convert(tmp_path / "best.pt", tmp_path / "words")

    decoder = pipeline("meg-word-decoding", model=str(tmp_path / "words"))
    assert decoder.feature_extractor.authors_preprocessing
    found = decoder.model(codes=truth["codes"], **{name: truth[name] for name in INPUTS[1:]})
    close(found.embeddings[0], expected)
    raw = mne.io.read_raw(sample_path).pick(truth["channel_names"][:11].tolist())
    inputs = decoder.feature_extractor(raw, events=[(2.0, 0, "word")])
    assert inputs.channel_mask.shape == (1, 13) and inputs.channel_mask.all() and not inputs.input_values[0, 11:].any()
    with pytest.raises(InputError, match="no vocabulary"):
        decoder(raw, events=[2.0])


def test_a_probe_converts_on_its_backbone_with_the_settings_of_its_run(original, cli, tmp_path):
    data = {"subsegment_duration": 1.0, "window_onset_offset": -0.2, "words_per_segment": 10, "h_freq": 20.0}
    config = {
        "data": data,
        "t5": {"model_name": "t5-large", "layer": 20},
        "model": {"criss_cross_checkpoint": "a/b.ckpt"},
    }
    head = {"linear.weight": torch.ones(1024, 2 * 512), "linear.bias": torch.zeros(1024)}
    torch.save({"linear_probe_state_dict": head, "config": config}, tmp_path / "probe.pt")
    torch.save(original, tmp_path / "other.ckpt")
    command = "convert", "megxl", tmp_path / "probe.pt", "--output", tmp_path / "probe"
    assert "(b.ckpt): --backbone FILE" in cli(*command)[1]
    assert cli(*command, "--backbone", tmp_path / "other.ckpt")[0] == 0
    model, extractor = (auto.from_pretrained(tmp_path / "probe") for auto in (AutoModel, AutoFeatureExtractor))
    assert (model.config.text_layer, model.config.text_model, model.config.word_samples) == (
        20,
        "google-t5/t5-large",
        50,
    )
    assert (extractor.word_lead_seconds, extractor.words_per_input, extractor.h_freq) == (0.2, 10, 20)
    assert torch.equal(model.megxl.token_embedding.mask_token, original["state_dict"]["mask_token"])
