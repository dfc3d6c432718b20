"""JointMEG's arithmetic, against SciPy, numerical integration and its own forward pass."""

import numpy as np
import pytest
import torch
from jointmeg_cases import random_inputs, random_model
from scipy.stats import multivariate_normal

from meg_transformers import InputError, JointMEGConfig, JointMEGModel
from meg_transformers.models.jointmeg.array_rollout import ArrayRollout


def predictions(model, inputs):
    with torch.no_grad():
        return model.forecast(*model.check_inputs(**inputs), inputs["input_ids"].shape[-1])


def next_sample(model, length=11):
    """The first row's prediction after `length` samples, and the inputs that gave it."""
    inputs = {name: value[:1] for name, value in random_inputs(model, length + 1).items()}
    return predictions(model, inputs)[:, :, -1:], inputs


def test_the_density_integrates_to_one_and_draws_follow_it():
    model = random_model(num_channels=2, regime_components=1)
    last, inputs = next_sample(model)
    axis = torch.linspace(-25, 25, 401)
    grid = torch.cartesian_prod(axis, axis).T
    good = torch.ones(2, dtype=torch.bool)
    mass = model.distribution.step_log_prob(last.expand(-1, -1, grid.shape[1], -1), grid, good)[0].exp() / 64
    assert mass.sum() == pytest.approx(1, abs=1e-3)

    prompt = inputs | {"input_ids": inputs["input_ids"][..., :-1]}
    draws = model.generate(**prompt, max_new_tokens=1, num_return_sequences=8000, seed=0)[..., -1].T
    np.testing.assert_allclose(draws.mean(1), grid @ mass, atol=0.1)
    np.testing.assert_allclose(draws.cov(), grid.cov(aweights=mass), atol=0.05, rtol=0.1)
    torch.testing.assert_close(model(**inputs).logits[0, :, -1, 0], grid @ mass, atol=0.01, rtol=0)


@pytest.mark.parametrize("good", [[1, 1, 1, 1, 1], [1, 0, 1, 1, 0]])
def test_the_core_is_a_gaussian_from_which_bad_channels_are_integrated_out(good):
    model, good = random_model(), np.array(good, bool)
    last, inputs = next_sample(model)
    space, z = model.space, inputs["input_ids"][..., -1:]
    mean = space.restore(model.distribution.unpack(last).mean, torch.tensor([0]))[0, :, 0]
    factor = (space.basis / space.weights[:, None] @ model.core.cholesky[0])[good]
    expected = -multivariate_normal(mean[good], factor @ factor.T).logpdf(z[0, good, 0])
    z[0, ~good] = 30
    _, core, dimensions = model.distribution.losses(last, z, torch.from_numpy(good))
    assert (core.item(), dimensions.item()) == pytest.approx((expected, good.sum()), rel=1e-4)


def test_a_forecast_knows_nothing_of_its_own_sample_or_of_later_stimuli():
    model = random_model()
    before = predictions(model, inputs := random_inputs(model, 24))
    for time in (9, 12):
        changed = {name: value.clone() for name, value in inputs.items()}
        changed["input_ids"][..., time:] = changed["covariates"][..., time + 1 :] = 0
        changed["condition_ids"][:, time + 1 :] = 1
        after = predictions(model, changed)
        torch.testing.assert_close(after[:, :, : time + 1], before[:, :, : time + 1])
        assert not torch.allclose(after[:, :, time + 1], before[:, :, time + 1])


@pytest.mark.parametrize("settings", [{}, {"condition_size": 2, "rank": 4, "stride": 1}, {"num_channels": 1}])
def test_a_rollout_predicts_what_the_forward_pass_does(settings):
    model = random_model(**settings)
    inputs = random_inputs(model, 7, 270)  # longer than a block of stimuli
    made = model.generate(**inputs, max_new_tokens=270, seed=0, return_dict_in_generate=True, output_logits=True)
    stepped = torch.stack(made.logits, 2)
    whole = predictions(model, inputs | {"input_ids": made.sequences})
    torch.testing.assert_close(stepped, whole[:, :, 7:, : stepped.shape[-1]], atol=2e-4, rtol=1e-3)


def test_a_long_prompt_counts_by_its_end():
    model = random_model()
    inputs = random_inputs(model, 400, 5)
    short = {name: value[..., 200:] if value.ndim > 1 else value for name, value in inputs.items()}
    first, second = (model.generate(**each, max_new_tokens=5, seed=0)[..., -5:] for each in (inputs, short))
    torch.testing.assert_close(first, second)


def test_no_regime_or_network_can_make_a_rollout_diverge():
    model = random_model()
    model.regimes.weights *= 1000
    model.network.scaling_head.weight.data.fill_(10)
    made = model.generate(1000 * torch.randn(2, 5, 8), max_new_tokens=600, seed=0)
    assert made[..., -300:].abs().max() < 200


def test_surprise_adds_up_to_the_steps_nats():
    model = random_model()
    inputs = {name: value[:1] for name, value in random_inputs(model, 12).items()}
    found, z, good = predictions(model, inputs), inputs["input_ids"][0], torch.arange(5) != 2
    nats = model.distribution.surprise(found[0], z, torch.ones(5, 1), good)
    torch.testing.assert_close(nats.sum(0), -model.distribution.step_log_prob(found, z, good)[0])
    assert not nats[2].any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"input_ids": torch.zeros(2, 5, 8, dtype=torch.long)}, "floats in z units"),
        ({"covariates": torch.zeros(2, 3, 9)}, r"covariates needs shape \(2, 1, 9\)"),
        ({"covariates": torch.full((2, 1, 9), torch.nan)}, "NaN"),
        ({"top_p": 0.8}, "use a gpt2meg"),
        ({"guidance_scale": 2.0}, "use a gpt2meg"),
    ],
)
def test_what_does_not_apply_is_refused(change, message):
    model = random_model()
    with pytest.raises(InputError, match=message):
        model.generate(**random_inputs(model, 8, 1) | change, max_new_tokens=1)


def test_half_precision_is_refused_and_autocast_leaves_the_core_exact():
    model = random_model()
    inputs = random_inputs(model, 24)
    with torch.autocast("cpu", torch.bfloat16):
        mixed = model(**inputs, labels=inputs["input_ids"], loss_only=True).loss
    assert mixed.item() == pytest.approx(model(**inputs, labels=inputs["input_ids"]).loss.item(), abs=0.01)
    with pytest.raises(InputError, match="needs float32"):
        model.bfloat16()(**inputs)
    with pytest.raises(InputError, match="needs float32"):
        model.double()(**inputs)


def test_no_triangular_solve_gets_a_strided_view_which_mps_would_misread(monkeypatch):
    solve, strided = torch.linalg.solve_triangular, []

    def watched(matrix, values, **options):
        strided.append(not values.is_contiguous())
        return solve(matrix, values, **options)

    monkeypatch.setattr(torch.linalg, "solve_triangular", watched)
    JointMEGModel(JointMEGConfig(num_channels=6, hidden_size=8, num_attention_heads=2)).generate(
        torch.randn(2, 6, 8), max_new_tokens=3
    )
    assert strided and not any(strided)


@pytest.mark.parametrize("settings", [{}, {"num_hidden_layers": 2, "regime_components": 2, "num_channels": 7}])
def test_a_rollout_in_blocks_draws_what_the_plain_modules_draw(settings, monkeypatch):
    model, blocks = random_model(num_subjects=1, **settings), []
    inputs, call = random_inputs(model, 7, 150), ArrayRollout.__call__
    monkeypatch.setattr(ArrayRollout, "__call__", lambda *arguments: blocks.append(1) or call(*arguments))
    fast, count = model.generate(**inputs, max_new_tokens=150, seed=0), len(blocks)
    model.core.register_forward_hook(lambda *_: None)  # for which the fast path steps aside
    torch.testing.assert_close(fast, model.generate(**inputs, max_new_tokens=150, seed=0), atol=2e-3, rtol=1e-3)
    assert len(blocks) == count > 0
