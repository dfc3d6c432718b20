"""BioCodec (arXiv:2510.09095): each channel's signal to a few codes a token, and back."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils import parametrizations, parametrize
from transformers import initialization as init
from transformers.models.encodec.modeling_encodec import EncodecConv1d, EncodecDecoder, EncodecEncoder
from transformers.utils import ModelOutput, can_return_tuple

from meg_transformers.errors import InputError
from meg_transformers.kernels import full_precision, require
from meg_transformers.models.base import MEGPreTrainedModel, as_tuple
from meg_transformers.models.batches import evaluating
from meg_transformers.models.biocodec.configuration_biocodec import BioCodecConfig
from meg_transformers.models.quantizers import ResidualVectorQuantizer, VectorQuantizer
from meg_transformers.models.shapes import check_shape

FFT_SIZES = (32, 64, 128, 256)
MIN_TRAINING_SAMPLES = 113  # the longest FFT reflects 112 samples at each end
_SAMPLES_AT_ONCE = 2**16


@dataclass
class BioCodecOutput(ModelOutput):
    """What the codec returns.

    Attributes:
        loss: The training loss.
        reconstruction: The decoded signal, `(batch, channels, time)`.
        codes: `(batch, channels, tokens, num_quantizers)`.
        scales: Each channel's root mean square, `(batch, channels)`, which `decode` restores.
        hidden_states: On request, the encoder's vectors before and after the quantiser, each
            `(batch, channels, tokens, hidden_size)`.
    """

    loss: Tensor | None = None
    reconstruction: Tensor | None = None
    codes: Tensor | None = None
    scales: Tensor | None = None
    hidden_states: tuple[Tensor, ...] | None = None


class BioCodecModel(MEGPreTrainedModel):
    """A convolutional codec with a residual quantiser. Every channel is coded alone.

    References:
        BioCodec, arXiv:2510.09095.
        Défossez, Copet, Synnaeve and Adi (2022). High Fidelity Neural Audio Compression.
    """

    config: BioCodecConfig
    base_model_prefix = "biocodec"
    main_input_name = "input_values"
    task = "codec"
    serves_as_backbone = False
    supports_gradient_checkpointing = True
    gradient_checkpointing = False

    def __init__(self, config: BioCodecConfig) -> None:
        super().__init__(config)
        self.encoder = EncodecEncoder(config.to_encodec())
        self.decoder = EncodecDecoder(config.to_encodec())
        self.quantizer = ResidualVectorQuantizer(
            config.hidden_size, config.num_quantizers, config.codebook_size, config.codebook_dim, cosine=True
        )
        for layer in self.modules():
            if isinstance(layer, EncodecConv1d):
                _keep_sizes_on_host(layer)
            if parametrize.is_parametrized(layer):
                _allow_pickling(layer)
        self.post_init()

    def _init_weights(self, module: nn.Module) -> None:
        # No biases and a gain of one: otherwise offsets swamp the signal, and the first codes all point one way.
        if isinstance(module, nn.LSTM | VectorQuantizer):
            module.reset_parameters()
        elif isinstance(module, nn.Linear):
            init.kaiming_uniform_(module.weight, a=5**0.5)
            init.zeros_(module.bias)
        elif isinstance(module, parametrize.ParametrizationList):
            init.ones_(module.original0)
            init.kaiming_uniform_(module.original1, a=5**0.5)
        elif isinstance(module, nn.Conv1d | nn.ConvTranspose1d):
            init.zeros_(module.bias)

    @torch.no_grad()
    def encode(self, input_values: Tensor) -> BioCodecOutput:
        """Turn `(batch, channels, time)` into `codes` and `scales`.

        A channel's scale depends on its whole input, so a stretch has other codes alone than within a longer one.
        Mixed precision and TF32 are switched off here, since rounding changes codes.
        """
        rows, scales = self._normalize(input_values)
        with evaluating(self.quantizer), full_precision(rows.device):
            parts = rows.split(max(1, _SAMPLES_AT_ONCE // rows.shape[-1]))
            codes = torch.cat([self.quantizer(self.encoder(part).transpose(1, 2)).codes for part in parts])
        return BioCodecOutput(codes=codes.unflatten(0, scales.shape), scales=scales)

    def decode(self, codes: Tensor, scales: Tensor | None = None, length: int | None = None) -> Tensor:
        """Turn codes back into a `(batch, channels, time)` signal.

        Args:
            codes: `(batch, channels, tokens, num_quantizers)`.
            scales: From `encode`. Without them each channel has a root mean square of about 1.
            length: The samples to keep. The default is whole tokens.
        """
        levels = self.config.num_quantizers
        check_shape("codes", codes, "batch", "channels", "tokens", levels, fix="Pass encode(...).codes.")
        parts = codes.flatten(0, 1).split(max(1, _SAMPLES_AT_ONCE // (codes.shape[2] * self.config.hop_length)))
        rows = torch.cat([self.decoder(self.quantizer.decode(part.long()).transpose(1, 2)) for part in parts])
        signal = rows[:, 0, :length].unflatten(0, codes.shape[:2])
        return signal if scales is None else signal * scales[..., None]

    @can_return_tuple
    def forward(
        self, input_values: Tensor, return_loss: bool = True, output_hidden_states: bool | None = None
    ) -> BioCodecOutput:
        """Encode and decode `(batch, channels, time)`. In training mode the codebooks learn from the batch.

        The loss needs at least 113 samples. In evaluation mode a shorter input just gets none.
        """
        rows, scales = self._normalize(input_values)
        length = rows.shape[-1]
        if self.training and return_loss and length < MIN_TRAINING_SAMPLES:
            raise InputError(f"The codec trains on clips of at least {MIN_TRAINING_SAMPLES} samples, got {length}.")
        encoded = self._run(self.encoder, rows).transpose(1, 2)
        quantized = self.quantizer(encoded)
        decoded = self._run(self.decoder, quantized.vectors.transpose(1, 2))[:, 0, :length]
        reconstruction = decoded.unflatten(0, scales.shape) * scales[..., None]

        loss = None
        if return_loss and length >= MIN_TRAINING_SAMPLES:
            truth, estimate = input_values.flatten(0, 1).float(), reconstruction.flatten(0, 1).float()
            loss = self.config.waveform_loss_weight * F.smooth_l1_loss(estimate, truth, beta=0.7)
            loss = loss + self.config.commitment_loss_weight * quantized.loss
            if self.config.spectral_loss_weight:
                loss = loss + self.config.spectral_loss_weight * spectral_loss(estimate, truth)
        codes = quantized.codes.unflatten(0, scales.shape)
        if (states := self.collect_states(output_hidden_states)) is not None:
            states += [each.unflatten(0, scales.shape) for each in (encoded, quantized.vectors)]
        return BioCodecOutput(loss, reconstruction, codes, scales, as_tuple(states))

    def _run(self, network: EncodecEncoder | EncodecDecoder, hidden: Tensor) -> Tensor:
        """Call EnCodec's encoder or decoder, whose layers have no checkpointing of their own."""
        if not (self.gradient_checkpointing and self.training):
            return network(hidden)
        for layer in network.layers:
            hidden = self._gradient_checkpointing_func(layer.__call__, hidden)
        return hidden

    def _normalize(self, input_values: Tensor) -> tuple[Tensor, Tensor]:
        """Return `(batch * channels, 1, time)` rows of unit power, and the `(batch, channels)` scales taken out."""
        check_shape(
            "input_values", input_values, "batch", "channels", "time", fix="For one recording, pass signal[None]."
        )
        finite = input_values.isfinite().all()
        require(finite, "input_values holds NaN or infinity. The feature extractor masks such channels.")
        scales = input_values.float().square().mean(-1).sqrt().clamp(min=1e-8)
        return (input_values / scales[..., None]).flatten(0, 1)[:, None].to(self.dtype), scales


def _keep_sizes_on_host(layer: EncodecConv1d) -> None:
    """Replace the buffers from which EnCodec works out its padding. Reading them would wait for an accelerator."""
    span, stride = (layer.conv.kernel_size[0] - 1) * layer.conv.dilation[0] + 1, layer.conv.stride[0]
    for name, size in {"stride": stride, "kernel_size": span, "padding_total": span - stride}.items():
        delattr(layer, name)
        setattr(layer, name, torch.tensor(size, device="cpu"))


def _allow_pickling(layer: nn.Module) -> nn.Module:
    """Let joblib pickle a weight-normalised layer. torch gives each a class of its own, which refuses."""
    type(layer).__reduce__ = _reduce_layer  # type: ignore[method-assign,assignment]
    return layer


def _reduce_layer(layer: nn.Module) -> tuple[Callable[..., nn.Module], tuple[type], dict[str, object]]:
    # The hook is a local function, and the empty layer brings its own.
    state = {name: value for name, value in vars(layer).items() if name != "_load_state_dict_pre_hooks"}
    return _empty_layer, (parametrize.type_before_parametrizations(layer),), state


def _empty_layer(kind: Callable[..., nn.Module]) -> nn.Module:
    return _allow_pickling(parametrizations.weight_norm(kind(1, 1, 1, device="meta")))


def spectral_loss(estimate: Tensor, truth: Tensor) -> Tensor:
    """Compare the log magnitudes and phases of two `(clips, time)` signals, at four resolutions."""
    differences = [_spectral_features(estimate, size) - _spectral_features(truth, size) for size in FFT_SIZES]
    return torch.stack([difference.abs().mean() + difference.square().mean() for difference in differences]).sum()


def _spectral_features(signal: Tensor, size: int) -> Tensor:
    hop = size // 8
    padded = F.pad(signal, ((size - hop) // 2,) * 2, mode="reflect")
    window = torch.hann_window(size, device=signal.device)
    spectrum = torch.stft(padded, size, hop, window=window, center=False, return_complex=True)
    magnitude = spectrum.abs()
    phase_scale = 0.2 / magnitude.clamp(min=1e-8)
    return torch.stack([magnitude.log1p(), spectrum.real * phase_scale, spectrum.imag * phase_scale])
