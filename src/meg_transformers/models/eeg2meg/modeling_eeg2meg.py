"""The EEG-to-MEG generator."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers import initialization as init
from transformers.utils import ModelOutput, can_return_tuple

from meg_transformers.kernels import full_precision
from meg_transformers.models.base import MEGPreTrainedModel, States, as_tuple
from meg_transformers.models.eeg2meg.configuration_eeg2meg import BANDS, EEG2MEGConfig
from meg_transformers.models.eeg2meg.latent import LatentSpace
from meg_transformers.models.eeg2meg.layers import Conditioner, Denoiser
from meg_transformers.models.eeg2meg.linear_map import REACH, LinearMap
from meg_transformers.models.eeg2meg.sampling import Sampling, make_scheduler, synthesize
from meg_transformers.models.quantizers import VectorQuantizer
from meg_transformers.models.shapes import check_shape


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
    """

    config: EEG2MEGConfig
    base_model_prefix = "eeg2meg"
    main_input_name = "input_values"
    task = "eeg_to_meg"
    shardable = False  # the quantiser starts and renews its codebook from the batch
    dtypes = (torch.float32,)
    supports_gradient_checkpointing = True
    _adaptable = (nn.Linear, nn.Conv1d)

    mean_gain: Tensor
    band_weights: Tensor

    def __init__(self, config: EEG2MEGConfig) -> None:
        super().__init__(config)
        self.linear_map = LinearMap(config.num_electrodes, config.num_channels)
        self.conditioner = Conditioner(config)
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
        """Give the EEG encoder, if the config freezes it."""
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
        """Give what the generated part is added to: the linear map's MEG, or zeros."""
        self.check_precision()
        if not self.config.use_linear_map:
            return eeg.new_zeros(*eeg.shape[:-2], self.config.num_channels, eeg.shape[-1])
        with full_precision(eeg.device):
            return self.linear_map(eeg)

    def residual(self, meg: Tensor, start: Tensor) -> Tensor:
        """Give what diffusion must generate for a window."""
        if not self.config.use_linear_map:
            return meg
        # Near the ends the map lacks some of its lags. Its error there would pass for broadband noise.
        return F.pad((meg - start)[..., REACH:-REACH], (REACH, REACH), mode="reflect")

    def expect(self, condition: Tensor) -> Tensor:
        """Give the latent that a condition suggests, which is the same at every step."""
        return self.latent.whiten(self.denoiser.guess(condition))

    def denoise(
        self, noisy: Tensor, timesteps: Tensor, condition: Tensor, expected: Tensor, states: States = None
    ) -> tuple[Tensor, Tensor]:
        """Give the denoiser's output in the form of `prediction_type`, and the clean latent that it implies."""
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
        """Give the mean square of `(batch, channels, window_length)` within each of the five bands."""
        length = windows.shape[-1]
        power = torch.view_as_real(torch.fft.rfft(windows.float())).square().mean((0, 1)).sum(-1) * 2 / length**2
        frequencies = torch.arange(len(power), device=power.device) * self.config.sampling_rate / length
        return torch.stack(
            [(power * (frequencies >= low) * (frequencies < high)).sum() for low, high in BANDS.values()]
        )

    def _signal_share(self, timesteps: Tensor) -> Tensor:
        """Give the share of the variance that is signal at each step, `(batch, 1, 1)`."""
        return self.noise_scheduler.alphas_cumprod.to(timesteps.device)[timesteps].view(-1, 1, 1)
