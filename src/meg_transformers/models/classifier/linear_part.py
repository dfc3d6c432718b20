"""The linear decoders by name, and what is fitted to a single subject."""

from collections.abc import Callable, Mapping
from functools import partial

import torch
from torch import Tensor, nn

from meg_transformers.models.classifier.configuration_classifier import ClassifierConfig
from meg_transformers.models.classifier.cosines import cosine_range
from meg_transformers.models.classifier.decoders import Decoder
from meg_transformers.models.classifier.rhythms import (
    NarrowBands,
    SpatialPatterns,
    SpectralPeaks,
    Spectrum,
    TangentSpace,
)
from meg_transformers.models.classifier.waveforms import SlidingWaveform, Waveform


def _waveform(config: ClassifierConfig, edge: float, shrinkage: float) -> Decoder:
    kept = cosine_range((0, edge), config.window_length, config.sfreq)[1]
    over_time = kept <= (config.max_whitened_length or kept)
    return Waveform(config.num_labels, config.num_channels, kept, shrinkage, over_time=over_time)


DECODERS: dict[str, Callable[[ClassifierConfig], Decoder]] = {
    "waveform": partial(_waveform, edge=20.0, shrinkage=1.0),
    "whiter_waveform": partial(_waveform, edge=20.0, shrinkage=0.05),
    "slow_waveform": partial(_waveform, edge=5.0, shrinkage=0.2),
    "spatial_patterns": SpatialPatterns,
    "tangent_space": TangentSpace,
    "narrow_bands": NarrowBands,
    "spectral_peaks": SpectralPeaks,
    "spectrum": Spectrum,
    "sliding_waveform": lambda config: SlidingWaveform(config.num_labels, config.num_channels, config),
}
DECODERS_BY_LEVEL = {
    "trial": tuple(name for name in DECODERS if name != "sliding_waveform"),
    "recording": ("tangent_space", "spectrum"),
    "frame": ("sliding_waveform",),
}


class SubjectFit(nn.Module):
    """One subject's buffers, for some decoders by name.

    With `aligned` it holds each one's whitening. With `tuned` it holds what is added to each one's read-out.
    """

    bias: Tensor

    def __init__(self, decoders: Mapping[str, Decoder], aligned: bool, tuned: bool) -> None:
        super().__init__()
        self.aligned, self.tuned = aligned, tuned
        for name, decoder in decoders.items():
            alignable = aligned and decoder.alignment_shape
            self.register_buffer(f"{name}_whitening", torch.zeros(decoder.alignment_shape) if alignable else None)
            self.register_buffer(f"{name}_update", torch.zeros_like(decoder.weight.flatten(1)) if tuned else None)
        self.register_buffer("bias", torch.zeros_like(decoder.bias))

    def whitening(self, name: str) -> Tensor | None:
        """Return the whitening for a decoder's `features`."""
        whitening: Tensor | None = getattr(self, f"{name}_whitening")
        return whitening

    def forward(self, decoders: Mapping[str, Decoder], signal_values: Tensor) -> Tensor:
        """Return the summed scores `(examples, outputs)` of this subject's examples."""
        scores = self.bias
        for name, decoder in decoders.items():
            features = decoder.features(signal_values, self.whitening(name))
            scores = scores + decoder.read_out(features)
            if self.tuned:
                scores = scores + decoder.regressors(features) @ self.get_buffer(f"{name}_update").T
        return scores
