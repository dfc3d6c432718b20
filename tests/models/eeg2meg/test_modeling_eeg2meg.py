import numpy as np
import pytest
import torch
import torch.nn.functional as F
from diffusers import DPMSolverMultistepScheduler
from eeg2meg_cases import CASES, small_generator
from scipy.signal import lfilter, welch
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, KFold
from transformers import AutoModel

from meg_transformers import InputError
from meg_transformers.models.eeg2meg.fitting import fit_latent_space, fit_linear_map
from meg_transformers.models.eeg2meg.linear_map import REACH, LinearMap
from meg_transformers.training.recipe import load_recipe


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def stirred(**changes):
    """A generator whose denoiser is not zero."""
    model = small_generator(**changes).eval()
    for layer in (model.denoiser.output, model.denoiser.guess):
        torch.nn.init.normal_(layer.weight, std=0.05)
    return model


def test_the_linear_map_is_scikit_learns_ridge():
    eeg = torch.randn(4, 500) + 1
    meg = torch.randn(3, 4) @ eeg.roll(2, 1) + 4 * torch.randn(3, 500) + 2
    padded, ours = F.pad(eeg, (REACH, REACH)), LinearMap(4, 3)
    fit_linear_map(ours, [(padded[:, a : b + 2 * REACH], meg[:, a:b]) for a, b in ((0, 130), (130, 500))], 500)
    design = torch.cat([padded[:, lag : lag + 500] for lag in range(0, 9, 2)]).T.double().numpy()
    grid = {"alpha": 400 * 10 ** np.arange(-4, 3.1, 0.5)}
    search = GridSearchCV(Ridge(), grid, cv=KFold(5), scoring="neg_mean_squared_error").fit(design, meg.T.numpy())
    assert ours.penalty == pytest.approx(search.best_params_["alpha"] / 400)
    theirs = Ridge(500 * ours.penalty).fit(design, meg.T.numpy()).predict(design).T
    np.testing.assert_allclose(ours(eeg), theirs, atol=1e-4)


def test_the_latent_is_white_and_loses_nothing_at_full_size():
    model = small_generator(latent_size=10)
    windows = (
        torch.randn(10, 10)
        @ torch.tensor(lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(99, 10, 96)))).float()
    )
    fit_latent_space(model.latent, windows)
    latent = model.latent.encode(windows)
    assert welch(latent.numpy(), nperseg=32, detrend=False)[1].mean((0, 1))[1:-1] == pytest.approx(2, rel=0.15)
    torch.testing.assert_close(model.decode(latent), windows, atol=2e-3, rtol=0)


@pytest.mark.parametrize("scheduler", ["ddim", "ddpm", "dpm-solver", DPMSolverMultistepScheduler(solver_order=1)])
def test_every_sampler_draws_the_spectrum_and_has_no_seams(scheduler):
    model = small_generator(latent_size=6, num_inference_steps=30).eval()
    real = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(10, 96 * 50))).astype(np.float32)
    fit_latent_space(model.latent, torch.from_numpy(real).unflatten(1, (50, 96)).transpose(0, 1))
    draw = model.generate(torch.randn(1, 5, 48 * 40), seed=0, scheduler=scheduler)[0].numpy()
    gap = 10 * np.log10(welch(draw, nperseg=32)[1].mean(0) / welch(real, nperseg=32)[1].mean(0))
    assert np.abs(gap[1:-1]).max() < 1.5  # the outermost bins hold half the samples
    # Cross-fading windows that disagree would halve the power midway between their centres.
    by_phase = np.square(np.diff(draw, prepend=0)).reshape(10, -1, 4, 12).mean((0, 1, 3))
    assert by_phase.min() > 0.85 * by_phase.max()


@pytest.mark.parametrize("scheduler", ["ddim", "ddpm"])
def test_a_mean_cancels_the_noise(scheduler):
    model, eeg = small_generator().eval(), torch.randn(2, 5, 130)
    model.linear_map.weight.normal_()
    torch.testing.assert_close(model.generate(eeg, num_draws=2, scheduler=scheduler), model.linear_map(eeg))


def test_prediction_types_describe_one_denoiser():
    model, eeg = stirred(), torch.randn(1, 5, 100)
    for kind in ("epsilon", "sample"):
        other = small_generator(prediction_type=kind).eval()
        other.load_state_dict(model.state_dict())
        torch.testing.assert_close(other.generate(eeg, seed=1), model.generate(eeg, seed=1), atol=2e-3, rtol=0)


@pytest.mark.parametrize("length", [1, 47, 96, 97, 144, 500])
def test_any_length_repeats_with_its_seed_after_loading(length, tmp_path):
    model, eeg = stirred(), torch.randn(2, 5, length)
    model.save_pretrained(tmp_path)
    draw = model.generate(eeg, seed=3)
    assert draw.shape == (2, 10, length)
    assert torch.equal(draw, AutoModel.from_pretrained(tmp_path).generate(eeg, seed=3))
    assert not torch.equal(draw, model.generate(eeg, seed=4))


def test_the_loss_has_four_parts_and_reaches_every_weight():
    model, inputs = stirred(freeze_encoder=False, spectral_loss_weight=3).train(), CASES["EEG2MEGModel"]()[1]
    out = model(**inputs)
    error = (out.prediction - inputs["labels"])[..., REACH:-REACH]
    assert out.reconstruction_loss.item() == pytest.approx(error.abs().mean().item())
    assert out.spectral_loss.item() == pytest.approx(error.square().mean().item(), rel=0.05)  # Parseval
    parts = out.reconstruction_loss + out.quantizer_loss + out.diffusion_loss + 3 * out.spectral_loss
    assert out.loss.item() == pytest.approx(parts.item())
    out.loss.backward()
    assert not [name for name, weight in model.named_parameters() if weight.grad is None or not weight.grad.any()]


def test_masked_channels_and_padding_stay_out_of_the_errors():
    model, inputs = stirred(), CASES["EEG2MEGModel"]()[1]
    masks = {"channel_mask": torch.arange(10).expand(2, -1) > 2, "padding_mask": torch.arange(96).expand(2, -1) < 60}
    out = model(**inputs, **masks)
    error = (out.prediction - inputs["labels"])[:, 3:, REACH:60]
    assert out.reconstruction_loss.item() == pytest.approx(error.abs().mean().item(), rel=1e-5)


def test_the_plain_model_sees_the_eeg_through_its_codes_alone():
    model, eeg = stirred(use_waveform=False, use_linear_map=False), torch.randn(1, 5, 96)
    model.conditioner.quantizer.codebook.data[:] = 1
    assert torch.equal(model(eeg).prediction, model(-eeg).prediction)


def test_the_full_preset_has_the_published_encoder():
    recipe = load_recipe("eeg2meg")
    with torch.device("meta"):
        assert recipe.model_class(recipe.config).conditioner.encoder.num_parameters() == 5_819_936


def test_mistakes_name_their_fix():
    model, eeg = small_generator(), torch.randn(1, 5, 96)
    for options, message in (({"scheduler": "ddin"}, "Did you mean 'ddim'"), ({"num_draws": 0}, "num_draws must be")):
        with pytest.raises(InputError, match=message):
            model.generate(eeg, **options)
    with pytest.raises(InputError, match=r"needs shape \(batch, 5, time\)"):
        model.generate(eeg[0])
    with pytest.raises(InputError, match="must divide token_size"):
        load_recipe("eeg2meg-tiny", {"codes_per_token": 5})


@pytest.mark.parametrize("name", ["UniPCMultistepScheduler", "DEISMultistepScheduler", "HeunDiscreteScheduler"])
def test_a_scheduler_that_takes_no_generator_draws_as_ddim_does(name):
    import diffusers

    model = small_generator().eval()
    eeg = torch.randn(1, model.config.num_electrodes, 96, generator=torch.Generator().manual_seed(0))
    drawn = [
        model.generate(eeg, seed=0, scheduler=each, num_inference_steps=20)
        for each in (getattr(diffusers, name), "ddim")
    ]
    assert torch.corrcoef(torch.stack(drawn).flatten(1))[0, 1] > 0.9
