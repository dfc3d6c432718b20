"""The EEG-to-MEG generator."""

import inspect
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from einops import rearrange
from torch import Tensor, nn
from transformers import initialization as init
from transformers.utils import ModelOutput, can_return_tuple

from meg_transformers.errors import InputError, check_count, check_known
from meg_transformers.kernels import batch_size, full_precision
from meg_transformers.models.base import MEGPreTrainedModel, States, as_tuple
from meg_transformers.models.batches import evaluating, mirrored
from meg_transformers.models.eeg2meg.configuration_eeg2meg import BANDS, SCHEDULERS, EEG2MEGConfig
from meg_transformers.models.eeg2meg.latent import LatentSpace
from meg_transformers.models.eeg2meg.layers import Denoiser, EEGConditioner
from meg_transformers.models.eeg2meg.linear_map import REACH, LinearMap
from meg_transformers.models.quantizers import VectorQuantizer
from meg_transformers.models.shapes import check_shape
from meg_transformers.progress import track

_MAX_DRAWS = 1000


@dataclass
class EEG2MEGOutput(ModelOutput):
    """What one pass of the generator returns.

    Attributes:
        loss: The weighted sum of the four losses below. All five are there only if `labels` was given.
        prediction: The standardised MEG that one step of denoising implies, `(batch, channels, time)`.
        codes: The EEG's codes, `(batch, electrodes, patches, codes_per_token)`.
        reconstruction_loss: The prediction's mean absolute error.
        quantizer_loss: The codebook and commitment losses.
        diffusion_loss: The denoiser's mean squared error.
        spectral_loss: The prediction's squared errors in five bands, added up.
        hidden_states: On request, the denoiser's input and each of its blocks' outputs, `(batch, time, hidden_size)`.
    """

    loss: Tensor | None = None
    prediction: Tensor | None = None
    codes: Tensor | None = None
    reconstruction_loss: Tensor | None = None
    quantizer_loss: Tensor | None = None
    diffusion_loss: Tensor | None = None
    spectral_loss: Tensor | None = None
    hidden_states: tuple[Tensor, ...] | None = None


class EEG2MEGModel(MEGPreTrainedModel):
    """Generates MEG from EEG. Both are standardised: the feature extractor converts from and to SI units.

    Attributes:
        linear_map: Ridge regression from EEG to MEG. It is fitted even where it only serves as the baseline.
        frequency_gain: The learnt complex gain of each frequency, as pairs of real numbers.
        mean_gain: How much of the generated part a mean of draws keeps, from 0 to 1.
        band_weights: The weight of each band in the spectral loss.

    References:
        Li and Wang (2026). A Pre-trained EEG-to-MEG Generative Framework for Enhancing BCI Decoding.
    """

    config: EEG2MEGConfig
    base_model_prefix = "eeg2meg"
    main_input_name = "input_values"
    task = "eeg_to_meg"
    serves_as_backbone = False
    shardable = False  # the quantiser starts and renews its codebook from the batch
    dtypes = (torch.float32,)
    supports_gradient_checkpointing = True
    _adaptable = (nn.Linear, nn.Conv1d)

    mean_gain: Tensor
    band_weights: Tensor

    def __init__(self, config: EEG2MEGConfig) -> None:
        super().__init__(config)
        self.linear_map = LinearMap(config.num_electrodes, config.num_channels)
        self.conditioner = EEGConditioner(config)
        self.latent = LatentSpace(config.num_channels, config.num_latents, config.window_length)
        self.denoiser = Denoiser(config)
        gains = torch.empty(config.window_length // 2 + 1, 2)
        self.frequency_gain = nn.Parameter(gains) if config.use_spectral_calibration else None
        self.mean_gain = nn.Buffer(torch.ones(()))
        self.band_weights = nn.Buffer(torch.ones(len(BANDS)))
        self.post_init()

    @torch.no_grad()
    def _init_weights(self, module: nn.Module) -> None:
        super()._init_weights(module)
        if module in (self.denoiser.output, self.denoiser.guess, self.denoiser.gains):
            init.zeros_(module.weight)
        elif isinstance(module, nn.Linear | nn.Conv1d):
            init.normal_(module.weight, std=(3 * module.weight[0].numel()) ** -0.5)
        elif isinstance(module, VectorQuantizer):
            module.reset_parameters()
        elif module is self and self.frequency_gain is not None:
            init.copy_(self.frequency_gain, torch.tensor([1.0, 0.0]).expand_as(self.frequency_gain))

    @classmethod
    def can_generate(cls) -> bool:
        """Say no: `generate` is diffusion, and takes no `GenerationConfig`."""
        return False

    @cached_property
    def noise_scheduler(self) -> Any:
        """The `diffusers` scheduler of the forward process."""
        return make_scheduler(self.config, "ddpm")

    def frozen_parts(self) -> list[nn.Module]:
        """Return the EEG encoder, if the config freezes it."""
        return [self.conditioner.encoder] if self.config.freeze_encoder else []

    @can_return_tuple
    def forward(
        self,
        input_values: Tensor,
        labels: Tensor | None = None,
        channel_mask: Tensor | None = None,
        padding_mask: Tensor | None = None,
        timesteps: Tensor | None = None,
        noise: Tensor | None = None,
        output_hidden_states: bool | None = None,
        **kwargs: Any,
    ) -> EEG2MEGOutput:
        """Noise the MEG of one window and denoise it in one step. Without MEG, give a first guess at it.

        Args:
            input_values: EEG, `(batch, electrodes, window_length)`. `generate` takes any length.
            labels: MEG, `(batch, channels, window_length)`.
            channel_mask: False for MEG channels to leave out of the losses, `(batch, channels)`.
            padding_mask: False for samples to leave out of them, `(batch, window_length)`.
            timesteps: Each example's step of the forward process, `(batch,)`. By default random.
            noise: Its noise, `(batch, num_latents, window_length)`. By default random.
            output_hidden_states: Whether to give `hidden_states`. By default the config says.
            **kwargs: Ignored.
        """
        config, batch = self.config, len(input_values)
        fix = "A plain call takes one window of the feature extractor's output; generate() takes any length."
        check_shape("input_values", input_values, "batch", config.num_electrodes, config.window_length, fix=fix)
        start, states = self.start(input_values), self.collect_states(output_hidden_states)
        condition, quantized = self.conditioner(input_values)
        expected = self.expect(condition)
        if labels is None:
            last = torch.full((batch,), config.num_train_timesteps - 1, device=self.device)
            _, estimate = self.denoise(torch.zeros_like(expected), last, condition, expected, states)
            prediction = start + self.decode(estimate)
            return EEG2MEGOutput(prediction=prediction, codes=quantized.codes, hidden_states=as_tuple(states))

        check_shape("labels", labels, batch, config.num_channels, config.window_length)
        with torch.autocast(self.device.type, enabled=False):  # whitening would magnify rounding errors
            clean = self.latent.encode(self.residual(labels, start))
        if timesteps is None:
            timesteps = torch.randint(config.num_train_timesteps, (batch,), device=self.device)
        noise = torch.randn_like(clean) if noise is None else noise
        noisy = self.noise_scheduler.add_noise(clean, noise, timesteps)
        output, estimate = self.denoise(noisy, timesteps, condition, expected, states)
        velocity = self.noise_scheduler.get_velocity(clean, noise, timesteps)
        target = {"v_prediction": velocity, "epsilon": noise, "sample": clean}[config.prediction_type]
        prediction = start + self.decode(estimate, self._signal_share(timesteps))

        times = labels.new_ones(batch, 1, labels.shape[2]) if padding_mask is None else padding_mask[:, None].float()
        if config.use_linear_map:
            times = F.pad(times[..., REACH:-REACH], (REACH, REACH))
        good = labels.new_ones(batch, labels.shape[1], 1) if channel_mask is None else channel_mask[..., None].float()
        error, share = (prediction - labels) * (good * times), (good.mean(1) * times.mean(2)).mean()
        losses = {
            "reconstruction_loss": error.abs().mean() / share,
            "quantizer_loss": quantized.loss,
            "diffusion_loss": ((output - target).square() * times).mean() / times.mean(),
            "spectral_loss": error.new_zeros(()),
        }
        if config.use_spectral_calibration:
            losses["spectral_loss"] = (self.band_powers(error) * self.band_weights).sum() / share
        loss = torch.stack([getattr(config, f"{name}_weight") * value for name, value in losses.items()]).sum()
        return EEG2MEGOutput(loss, prediction, quantized.codes, **losses, hidden_states=as_tuple(states))

    def generate(
        self,
        input_values: Tensor,
        num_draws: int = 1,
        seed: int | None = None,
        scheduler: Any = None,
        num_inference_steps: int | None = None,
    ) -> Tensor:
        """Turn EEG `(batch, electrodes, time)` of any length into MEG `(batch, channels, time)`.

        Args:
            input_values: Standardised EEG, from the feature extractor.
            num_draws: 1 gives a draw, with realistic power. More give their mean, the best guess at the true
                waveform. Those come in pairs of opposite noise, so an odd number is rounded up.
            seed: The same seed gives the same result. By default it comes from torch's generator.
            scheduler: `ddim`, `ddpm`, `dpm-solver`, or a `diffusers` scheduler or its class. By default the config's.
            num_inference_steps: The sampler's steps. By default the config's.
        """
        check_shape("input_values", input_values, "batch", self.config.num_electrodes, "time")
        sampling = Sampling(num_draws, seed, scheduler, num_inference_steps)
        return torch.stack(synthesize(self, list(input_values), sampling))

    def start(self, eeg: Tensor) -> Tensor:
        """Return what the generated part is added to: the linear map's MEG, or zeros."""
        self.check_precision()
        if not self.config.use_linear_map:
            return eeg.new_zeros(*eeg.shape[:-2], self.config.num_channels, eeg.shape[-1])
        with full_precision(eeg.device):
            return self.linear_map(eeg)

    def residual(self, meg: Tensor, start: Tensor) -> Tensor:
        """Return what diffusion must generate for a window."""
        if not self.config.use_linear_map:
            return meg
        # Near the ends the map lacks some of its lags. Its error there would pass for broadband noise.
        return F.pad((meg - start)[..., REACH:-REACH], (REACH, REACH), mode="reflect")

    def expect(self, condition: Tensor) -> Tensor:
        """Return the latent that a condition suggests, which is the same at every step."""
        return self.latent.whiten(self.denoiser.guess(condition))

    def denoise(
        self, noisy: Tensor, timesteps: Tensor, condition: Tensor, expected: Tensor, states: States = None
    ) -> tuple[Tensor, Tensor]:
        """Return the denoiser's output in the form of `prediction_type`, and the clean latent that it implies."""
        share = self._signal_share(timesteps)
        signal, noise = share.sqrt(), (1 - share).sqrt()
        # Going through the velocity keeps the clean latent finite, where dividing by `signal` would not.
        velocity = self.denoiser(noisy, condition, expected, noise, states)
        clean = signal * noisy - noise * velocity
        if self.config.prediction_type == "epsilon":
            return noise * noisy + signal * velocity, clean
        return velocity if self.config.prediction_type == "v_prediction" else clean, clean

    def decode(self, latent: Tensor, signal_share: Tensor | float = 1.0) -> Tensor:
        """Take a latent to the sensors, through the frequency filter."""
        components = self.latent.colour(latent)
        if self.frequency_gain is not None:
            gain = torch.view_as_complex(self.frequency_gain.float())
            # The filter learns from nearly clean latents. From noisy ones it would learn to shrink every draw.
            gain = gain.detach() + signal_share * (gain - gain.detach())
            components = torch.fft.irfft(torch.fft.rfft(components) * gain)
        return self.latent.patterns @ components

    def band_powers(self, windows: Tensor) -> Tensor:
        """Return the mean square of `(batch, channels, window_length)` within each of the five bands."""
        length = windows.shape[-1]
        power = torch.view_as_real(torch.fft.rfft(windows.float())).square().mean((0, 1)).sum(-1) * 2 / length**2
        frequencies = torch.arange(len(power), device=power.device) * self.config.sampling_rate / length
        return torch.stack(
            [(power * (frequencies >= low) * (frequencies < high)).sum() for low, high in BANDS.values()]
        )

    def _signal_share(self, timesteps: Tensor) -> Tensor:
        """Return the share of the variance that is signal at each step, `(batch, 1, 1)`."""
        return self.noise_scheduler.alphas_cumprod.to(timesteps.device)[timesteps].view(-1, 1, 1)


@dataclass(frozen=True)
class Sampling:
    """How to sample. The attributes are the arguments of `EEG2MEGModel.generate`."""

    num_draws: int = 1
    seed: int | None = None
    scheduler: Any = None
    num_inference_steps: int | None = None

    def __post_init__(self) -> None:
        check_count("num_draws", self.num_draws, 1, _MAX_DRAWS)
        for name, lowest in (("seed", 0), ("num_inference_steps", 1)):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), lowest)
        if isinstance(self.scheduler, str):
            check_known("scheduler", [self.scheduler], SCHEDULERS)


def make_scheduler(config: EEG2MEGConfig, scheduler: Any) -> Any:
    """Build a fresh scheduler with the model's noise schedule, from a name, a class, or an instance's other options."""
    import diffusers  # takes seconds

    if isinstance(scheduler, str):
        scheduler = getattr(diffusers, SCHEDULERS[scheduler])
    if not hasattr(scheduler, "set_timesteps"):
        raise InputError(f"A scheduler is one of {', '.join(SCHEDULERS)}, or comes from diffusers; got {scheduler!r}.")
    options = {} if isinstance(scheduler, type) else scheduler.config
    merged = {name: value for name, value in options.items() if not name.startswith("_")} | config.scheduler_config
    # Naming the class tells diffusers that the options of related schedulers are no mistake.
    return scheduler.from_config(merged | {"_class_name": "DDIMScheduler"})


def pad_to(values: Tensor, length: int) -> Tensor:
    """Lengthen the last axis with its mirror image, which unlike zeros adds no jump."""
    return mirrored(values, 0, length - values.shape[-1], "symmetric")


@torch.no_grad()
def synthesize(
    model: EEG2MEGModel, signals: Sequence[Tensor], sampling: Sampling, by_content: bool = False
) -> list[Tensor]:
    """Turn each standardised EEG `(electrodes, time)` into MEG `(channels, time)`, on the device that it came from.

    Each gets other noise, by its place in the list; or with `by_content`, as trials must, by what it holds.
    """
    size, most = model.config.window_length, model.config.num_train_timesteps
    if (sampling.num_inference_steps or 1) > most:
        raise InputError(f"num_inference_steps is at most {most}, got {sampling.num_inference_steps}.")
    if sampling.seed is None:
        sampling = replace(sampling, seed=int(torch.randint(2**62, ())))
    # Where the electrodes peak tells trials apart, and does not change with rounding.
    keys = [zlib.crc32(eeg[:8].argmax(1).cpu().numpy().tobytes()) if by_content else i for i, eeg in enumerate(signals)]
    hop = size // 2
    counts = [max(1, -(-eeg.shape[1] // hop) - 1) for eeg in signals]
    windows = [(item, number) for item, count in enumerate(counts) for number in range(count)]
    results = [model.start(eeg.to(model.device, model.dtype)).to(eeg.device) for eeg in signals]
    step = batch_size(model.device, on_cpu=8, elsewhere=64)
    with evaluating(model):
        for first, last in track(list(pairwise(range(0, len(windows) + step, step))), "Synthesising"):
            batch = windows[first:last]
            eeg = torch.stack([pad_to(signals[item][:, number * hop :][:, :size], size) for item, number in batch])
            generated = _sample(
                model, eeg.to(model.device, model.dtype), [(keys[item], n) for item, n in batch], sampling
            )
            for (item, number), values in zip(batch, generated, strict=True):
                fade = torch.hann_window(size, device=values.device)
                if number == 0:
                    fade[:hop] = 1
                if number == counts[item] - 1:
                    fade[hop:] = 1
                target = results[item][:, number * hop :][:, :size]
                target += (values * fade)[:, : target.shape[1]].to(target.device)
    return results


def _sample(model: EEG2MEGModel, eeg: Tensor, windows: list[tuple[int, int]], sampling: Sampling) -> Tensor:
    """Return the generated part of each window: one draw, or a mean."""
    condition, _ = model.conditioner(eeg)
    expected = model.expect(condition)
    if sampling.num_draws == 1:
        generators = _generators(windows, sampling, 0)
        latent = _draw(model, condition, expected, generators, 1, sampling)
        return model.decode(latent) + model.latent.dropped(_join(_noise(model, model.config.num_channels, generators)))
    pairs = -(-sampling.num_draws // 2)
    total = torch.zeros_like(expected)
    for pair in range(pairs):
        for sign in (1, -1):
            total += _draw(model, condition, expected, _generators(windows, sampling, pair), sign, sampling)
    return model.mean_gain * model.decode(total / (2 * pairs))


def _draw(
    model: EEG2MEGModel,
    condition: Tensor,
    expected: Tensor,
    generators: list[torch.Generator],
    sign: int,
    sampling: Sampling,
) -> Tensor:
    """Run the reverse process. With `sign` -1, all its noise is negated, that of a stochastic sampler's steps too."""
    scheduler = make_scheduler(model.config, sampling.scheduler or model.config.scheduler)
    scheduler.set_timesteps(sampling.num_inference_steps or model.config.num_inference_steps)
    halves = _noise(model, model.config.num_latents, generators) * scheduler.init_noise_sigma
    # Only the samplers that add noise take a generator.
    options = {"generator": generators} if "generator" in inspect.signature(scheduler.step).parameters else {}
    for step in scheduler.timesteps:
        noisy = sign * _join(scheduler.scale_model_input(halves, step))
        output, _ = model.denoise(noisy, step.round().long().expand(len(noisy)).to(noisy.device), condition, expected)
        output = rearrange(sign * output, "window size (half time) -> (window half) size time", half=2)
        halves = scheduler.step(output, step, halves, **options).prev_sample
    return sign * _join(halves)


def _generators(windows: list[tuple[int, int]], sampling: Sampling, draw: int) -> list[torch.Generator]:
    """Return a generator for each half of each window, seeded by its place in the recording.

    Overlapping windows thus get the same noise where they overlap, so they agree, and cross-fading loses no power.
    """
    keys = ([sampling.seed or 0, draw, item, number + half] for item, number in windows for half in (0, 1))
    return [torch.Generator().manual_seed(int(np.random.SeedSequence(key).generate_state(1)[0])) for key in keys]


def _noise(model: EEG2MEGModel, channels: int, generators: list[torch.Generator]) -> Tensor:
    shape = (channels, model.config.window_length // 2)
    return torch.stack([torch.randn(shape, generator=generator) for generator in generators]).to(model.device)


def _join(halves: Tensor) -> Tensor:
    return rearrange(halves, "(window half) size time -> window size (half time)", half=2)
