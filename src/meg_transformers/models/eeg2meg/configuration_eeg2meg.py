"""The EEG-to-MEG generator's settings."""

from dataclasses import fields
from typing import Any, Literal

from huggingface_hub.dataclasses import strict

from meg_transformers.errors import InputError, check_known
from meg_transformers.models.base import MEGConfig
from meg_transformers.models.labram.configuration_labram import LaBraMConfig

BANDS: dict[str, tuple[float, float]] = {
    "delta": (0.5, 4),
    "theta": (4, 8),
    "alpha": (8, 13),
    "beta": (13, 30),
    "gamma": (30, 100),
}
SCHEDULERS = {"ddim": "DDIMScheduler", "ddpm": "DDPMScheduler", "dpm-solver": "DPMSolverMultistepScheduler"}
ENCODER_SIZES = tuple(field.name for field in fields(LaBraMConfig) if field.name not in dir(MEGConfig))
_SHORTEST_WINDOW = 32


def bands_within(band: tuple[float, float]) -> dict[str, tuple[float, float]]:
    """Return those of `BANDS` that a pass band reaches."""
    return {name: edges for name, edges in BANDS.items() if edges[0] < band[1] and edges[1] > band[0]}


@strict
class EEG2MEGConfig(MEGConfig):
    """The generator's parts and sizes. Without `use_waveform` and `use_linear_map` it is the paper's plain model.

    Args:
        num_electrodes: EEG channels.
        num_channels: MEG channels.
        sampling_rate: The rate in Hz, which places the frequency bands.
        window_length: Samples in a window: a whole number of the encoder's patches.
        encoder_config: Arguments of `LaBraMConfig`. By default the published base model.
        pretrained_encoder: Whether the encoder came from a converted LaBraM. Training sets it.
        freeze_encoder: Keep the encoder's weights. Unless you set it, training freezes only a pre-trained encoder.
        use_waveform: Show the denoiser the EEG itself, beside its codes.
        use_linear_map: Start from ridge regression, and generate only what that misses.
        use_spatial_focus: Attend over electrodes, then over patches.
        use_spectral_calibration: Learn a gain for each frequency, and add the loss on five bands.
        token_size: The length of an electrode's vector for one patch.
        codes_per_token: Into how many pieces that vector is cut, each of which becomes one code.
        codebook_size: The number of codewords.
        latent_size: The principal components that diffusion generates, at most `num_channels`.
        hidden_size: The denoiser's width.
        num_hidden_layers: Its blocks.
        num_train_timesteps: Steps of the forward process.
        beta_start: The first step's noise variance.
        beta_end: The last step's.
        beta_schedule: How it grows between them, as `diffusers` names it.
        prediction_type: What the denoiser is scored on: `v_prediction`, `epsilon` or `sample`.
        scheduler: The default sampler: `ddim`, `ddpm` or `dpm-solver`.
        num_inference_steps: Its default number of steps.
        band_weighting: `equal`, or `inverse_power` to make weak bands count as much as strong ones.
        reconstruction_loss_weight: The weight of the absolute error.
        quantizer_loss_weight: The weight of the quantiser's loss.
        diffusion_loss_weight: The weight of the denoiser's squared error.
        spectral_loss_weight: The weight of the five bands' squared errors.
    """

    model_type = "eeg2meg"

    num_electrodes: int = 64
    num_channels: int = 306
    sampling_rate: float | int = 200.0
    window_length: int = 400
    encoder_config: dict | None = None
    pretrained_encoder: bool = False
    freeze_encoder: bool = True
    use_waveform: bool = True
    use_linear_map: bool = True
    use_spatial_focus: bool = True
    use_spectral_calibration: bool = True
    token_size: int = 200
    codes_per_token: int = 1
    codebook_size: int = 512
    latent_size: int = 128
    hidden_size: int = 256
    num_hidden_layers: int = 8
    num_train_timesteps: int = 1000
    beta_start: float = 1e-4
    beta_end: float = 0.02
    beta_schedule: Literal["linear", "scaled_linear", "squaredcos_cap_v2"] = "linear"
    prediction_type: Literal["v_prediction", "epsilon", "sample"] = "v_prediction"
    scheduler: str = "ddim"
    num_inference_steps: int = 20
    band_weighting: Literal["equal", "inverse_power"] = "equal"
    reconstruction_loss_weight: float | int = 1.0
    quantizer_loss_weight: float | int = 1.0
    diffusion_loss_weight: float | int = 1.0
    spectral_loss_weight: float | int = 1.0

    def validate_architecture(self) -> None:
        """Refuse settings that cannot be built."""
        self.require_positive("num_electrodes", "num_channels", "window_length", "token_size", "codes_per_token")
        self.require_positive("codebook_size", "latent_size", "hidden_size", "num_hidden_layers", "num_inference_steps")
        check_known("scheduler", [self.scheduler], SCHEDULERS)
        check_known("encoder setting", self.encoder_config or (), ENCODER_SIZES)
        encoder = self.labram()
        if self.window_length % encoder.patch_size or self.window_length > encoder.patch_size * encoder.max_patches:
            raise InputError(
                f"window_length must be 1 to {encoder.max_patches} of the encoder's patches of {encoder.patch_size} "
                f"samples, got {self.window_length}."
            )
        if self.window_length < _SHORTEST_WINDOW:
            raise InputError(f"window_length must be at least {_SHORTEST_WINDOW}, got {self.window_length}.")
        if self.token_size % self.codes_per_token:
            raise InputError(f"codes_per_token ({self.codes_per_token}) must divide token_size ({self.token_size}).")
        if not 0 < self.beta_start <= self.beta_end < 1 or self.num_train_timesteps < self.num_inference_steps:
            raise InputError("It takes 0 < beta_start <= beta_end < 1, and num_inference_steps <= num_train_timesteps.")

    def labram(self) -> LaBraMConfig:
        """Return the encoder's config."""
        return LaBraMConfig(**self.encoder_config or {})

    @property
    def num_latents(self) -> int:
        """The latent's channels."""
        return min(self.latent_size, self.num_channels)

    @property
    def scheduler_config(self) -> dict[str, Any]:
        """What `from_config` of any `diffusers` scheduler needs to fit this model."""
        names = ("num_train_timesteps", "beta_start", "beta_end", "beta_schedule", "prediction_type")
        # Latents are not confined to ±1, and sampling must begin at the step that is pure noise.
        return {name: getattr(self, name) for name in names} | {"clip_sample": False, "timestep_spacing": "trailing"}
