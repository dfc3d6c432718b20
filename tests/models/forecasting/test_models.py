import numpy as np
import pytest
import torch
from forecaster_cases import CONDITIONAL, FORECASTERS, forecaster, random_inputs
from scipy.signal import lfilter
from sklearn.linear_model import Ridge
from torch.nn import functional
from transformers import GPT2Config, GPT2Model

from meg_transformers import InputError
from meg_transformers.models.ar.fitting import ARFitter
from meg_transformers.models.forecasting.mulaw import mulaw_decode
from meg_transformers.models.forecasting.scoring import TokenStretch, forecasts, score_forecasts
from meg_transformers.models.forecasting.stepping import Stepper, new_cache
from meg_transformers.training.recipe import load_recipe

PAPER_SIZES = {
    "gpt2meg": 1_456_800,
    "gpt2meg-group": 8_622_240,
    "wavenet": 14_134_604,
    "wavenet-mix": 7_555_600,
    "flatgpt2": 48_832_512,
    "ar": 306 * 256,
}


@pytest.mark.parametrize("preset", PAPER_SIZES)
def test_presets_have_the_papers_parameter_counts(preset):
    recipe = load_recipe(preset)
    with torch.device("meta"):
        assert recipe.model_class(recipe.config).num_parameters() == PAPER_SIZES[preset]


def test_gpt2meg_is_hugging_faces_gpt2_on_summed_embeddings():
    model, inputs = forecaster("gpt2meg"), random_inputs(16)
    stock = GPT2Model(
        GPT2Config(vocab_size=1, n_positions=16, n_embd=16, n_layer=2, n_head=4, bos_token_id=0, eos_token_id=0)
    ).eval()
    names = {"position_embedding": "wpe", "layers": "h", "attention_norm": "ln_1", "mlp_norm": "ln_2", "norm": "ln_f"}
    names |= {
        "query_key_value": "attn.c_attn",
        "attention_output": "attn.c_proj",
        "mlp_input": "mlp.c_fc",
        "mlp_output": "mlp.c_proj",
    }
    weights = {
        ".".join(names.get(part, part) for part in key.split(".")): value.T
        if "layers" in key and value.ndim == 2
        else value
        for key, value in model.transformer.state_dict().items()
    }
    stock.load_state_dict(weights | {"wte.weight": stock.wte.weight})
    ids, conditions, subjects = inputs.values()
    summed = model.token_embedding.weight[ids] + model.channel_embedding.weight[:, None]
    summed += ((conditions > 0)[..., None] * model.condition_embedding.weight[conditions])[:, None]
    summed += model.subject_embedding.weight[subjects][:, None, None]
    expected = model.head(stock(inputs_embeds=summed.flatten(0, 1)).last_hidden_state)
    torch.testing.assert_close(model(**inputs).logits.flatten(0, 1), expected, atol=1e-5, rtol=0)


def test_wavenet_is_a_stack_of_dilated_convolutions():
    model, inputs = forecaster("wavenet", num_subjects=1, mix_channels=True), random_inputs(20, batch=1)

    def convolve(linear, values, dilation=0):
        kernel = torch.stack(linear.weight.chunk(2, 1), -1) if dilation else linear.weight[..., None]
        return functional.conv1d(values, kernel, linear.bias, dilation=dilation or 1)

    tables = model.token_embedding.weight.view(5, 32, -1)
    hidden = torch.stack([tables[c, inputs["input_ids"][0, c]].T for c in range(5)])
    condition, skips = model.condition_embedding(inputs["condition_ids"]).mT, 0
    for layer, dilation in zip(model.layers, [0, 1, 2, 4], strict=True):
        a = convolve(layer.convolution, hidden, dilation)
        a = a + convolve(layer.condition, condition)[..., -a.shape[-1] :]
        gated = a[:, :8].tanh() * a[:, 8:].sigmoid()
        skips = skips + convolve(layer.skip, gated)[..., -13:]
        hidden = (hidden[..., dilation:] if dilation else convolve(layer.input, hidden)) + convolve(
            layer.residual, gated
        )
    expected = model.head(torch.einsum("dc,cst->dts", model.channel_mix.weight, skips))
    torch.testing.assert_close(model(**inputs).logits[0], expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", CONDITIONAL)
@pytest.mark.parametrize("changed", ["input_ids", "condition_ids"])
def test_nothing_reaches_an_earlier_position(name, changed):
    model, inputs = forecaster(name), random_inputs(10)
    before = model(**inputs).logits
    inputs[changed][..., 8] = (inputs[changed][..., 8] + 1) % 4
    differs = (model(**inputs).logits != before).any(-1)
    assert not differs[..., :-2].any() and differs[..., -2].any()
    if name == "flatgpt2":  # its first bucket comes from the separator, and so sees nothing of its own step
        assert not differs[:, 0, -2].any()


@pytest.mark.parametrize("name", FORECASTERS)
def test_channels_see_one_another_only_where_the_model_mixes_them(name):
    model, inputs = forecaster(name), random_inputs(10)
    before = model(**inputs).logits
    inputs["input_ids"][:, 0] = 0
    assert torch.equal(model(**inputs).logits[:, 1:], before[:, 1:]) != model.mixes_channels
    some = inputs | {"input_ids": inputs["input_ids"][:, [3, 1]], "channel_ids": torch.tensor([3, 1])}
    if model.mixes_channels:
        with pytest.raises(InputError, match="batch, 5, time"):
            model(**some)
    else:
        torch.testing.assert_close(model(**some).logits, before[:, [3, 1]])


@pytest.mark.parametrize("name", FORECASTERS)
def test_the_loss_shifts_once_and_covers_the_last_positions_of_good_channels(name):
    model = forecaster(name)
    inputs, scored = random_inputs(model.config.window_length), model.config.scored_length
    ids, mask = inputs["input_ids"], torch.tensor([[True, False, True, True, True]] * 2)
    used = slice(None) if name == "flatgpt2" else slice(-1)
    logits = model(ids[..., used], inputs["condition_ids"][:, used], inputs["subject_ids"]).logits
    expected = functional.cross_entropy(logits[mask][:, -scored:].flatten(0, 1), ids[mask][:, -scored:].flatten())
    for loss_only in (False, True):
        torch.testing.assert_close(model(**inputs, labels=ids, channel_mask=mask, loss_only=loss_only).loss, expected)


@pytest.mark.parametrize("name", CONDITIONAL)
@pytest.mark.parametrize("subjects", [1, 2])
def test_growing_for_new_names_keeps_the_function(name, subjects):
    model, inputs = forecaster(name, num_subjects=subjects), random_inputs(10, batch=subjects)
    grown = model.resize_embeddings(forecaster(name, num_subjects=3, num_conditions=6).config).eval()
    torch.testing.assert_close(grown(**inputs).logits, model(**inputs).logits)


@pytest.mark.parametrize("preset", ["gpt2meg-tiny", "flatgpt2-tiny"])
def test_residual_branches_start_as_small_as_gpt2s(preset):
    recipe = load_recipe(preset)
    layers = recipe.model_class(recipe.config).transformer.layers
    assert layers[0].mlp_output.weight.std().item() == pytest.approx(0.02 / (2 * len(layers)) ** 0.5, rel=0.1)


@pytest.mark.parametrize("local", [True, False])
@torch.no_grad()
def test_local_attention_starts_on_the_latest_samples(local):
    torch.manual_seed(0)
    recipe = load_recipe("gpt2meg-tiny", {"local_attention_init": local, "num_channels": 20})
    model, ids = recipe.model_class(recipe.config), torch.randint(256, (1, 20, 64))

    def influence(time):
        changed = ids.clone()
        changed[..., time] = 255 - changed[..., time]
        return (model(changed).logits - model(ids).logits)[:, :, -1].abs().mean()

    assert (influence(62) > 2 * influence(30)) == local


@torch.no_grad()
def test_rotary_positions_do_not_wear_out():
    model, inputs = forecaster("gpt2meg-stream"), random_inputs(12)
    embeddings, results = model.embed(*inputs.values(), torch.arange(5)[None]), []
    for start in (0, 8_640_000):  # a day into a rollout
        cache, step = new_cache(model.transformer, 10, 8), Stepper(model.transformer, 10)
        # Enough steps for both layers to forget the empty slots that the late start finds in the ring.
        results.append([step(embeddings[:, [t % 12]], cache, start + t) for t in range(24)][-1])
    torch.testing.assert_close(*results, atol=1e-5, rtol=0)


@pytest.fixture
def fitted_ar():
    random = np.random.default_rng(0)
    z = lfilter([1], [1, -1.2, 0.5], 0.3 * random.standard_normal((5, 6000))) + 0.2
    z[4, 3000:] = 1e3  # bad in the second stretch
    goods = [np.ones(5, bool), np.arange(5) < 4]
    model = forecaster("ar", vocab_size=256)
    stretches = [
        TokenStretch(piece, None, 0, good) for piece, good in zip((z[:, :3000], z[:, 2996:]), goods, strict=True)
    ]
    ARFitter().solve(model, type("Scales", (), {"peak": np.full(5, 4, np.float32)}), stretches)
    return model, z


def test_ar_is_scikit_learns_ridge_regression(fitted_ar):
    model, z = fitted_ar
    for channel, values in ((0, z[0]), (4, z[4, :3000])):
        windows = np.lib.stride_tricks.sliding_window_view(values, 5)
        design = np.column_stack([windows[:, :4], np.ones(len(windows))])
        ridge = Ridge(1e-6 * np.square(design).sum(0).mean(), fit_intercept=False).fit(design, windows[:, 4])
        np.testing.assert_allclose(
            [*model.weight[channel].tolist(), model.bias[channel].item()], ridge.coef_, atol=1e-6
        )
    np.testing.assert_allclose(model.residual_std, 0.3, rtol=0.05)


def test_ar_rollouts_have_the_processes_power_or_say_that_they_diverge(fitted_ar):
    model, z = fitted_ar
    prompt = torch.zeros(8, 5, 4)
    assert model.generate(prompt, max_new_tokens=300, seed=0).std() == pytest.approx(z[:4].std(), rel=0.08)
    model.config.noise = "unit"
    assert model.generate(prompt, max_new_tokens=300, seed=0).std() == pytest.approx(z[:4].std() / 0.3, rel=0.08)
    model.weight.data[2, -1] = 2
    with pytest.raises(InputError, match="diverged: channel 2"):
        model.generate(prompt, max_new_tokens=300)


@pytest.mark.parametrize("name", FORECASTERS)
def test_forecasts_cover_each_sample_once(name):
    model, inputs = forecaster(name), random_inputs(100, batch=1)
    stretch = TokenStretch(inputs["input_ids"][0].numpy(), inputs["condition_ids"][0].numpy(), 0, np.ones(5, bool))
    targets = torch.cat([tokens[:, 1:] for _, tokens in forecasts(model, stretch, first=20)], 1)
    assert torch.equal(targets, inputs["input_ids"][0, :, 20:])


def test_scores_of_the_baselines_follow_their_definitions():
    ids = np.tile([0, 4, 4, 6, 9, 31, 27, 27], (5, 1))
    counts = np.tile(np.bincount([4] * 68, minlength=32), (5, 1))
    scores = score_forecasts(forecaster("repeat"), [TokenStretch(ids, np.zeros(8, int), 0, np.arange(5) > 0)], counts)
    mse = np.square(np.diff(mulaw_decode(ids[0], 32))).mean()
    # 0 → 4 and 31 → 27 are hits, since the five bins move inward at the vocabulary's ends.
    assert (
        scores["model"] == scores["repeat"] == pytest.approx({"top1": 2 / 7, "top5": 5 / 7, "mse": mse, "tokens": 28})
    )
    assert scores["frequencies"]["loss"] == pytest.approx(-(2 * np.log(341 / 372) + 5 * np.log(1 / 372)) / 7)
