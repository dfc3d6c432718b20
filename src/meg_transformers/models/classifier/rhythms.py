"""The linear decoders of the power of rhythms."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from meg_transformers.models.classifier.configuration_classifier import ClassifierConfig
from meg_transformers.models.classifier.cosines import Band, cosine_range, to_cosines
from meg_transformers.models.classifier.decoders import Decoder
from meg_transformers.models.classifier.ridge import (
    Solutions,
    components,
    matched_filter,
    second_moments,
    whitener,
)
from meg_transformers.recordings.filtering import LONGEST_MATRIX

_POWER_COMPONENTS, _NARROW_COMPONENTS, _PEAK_COMPONENTS = 64, 16, 32
_SPECTRUM_EDGE = 45.0  # Hz
_HIGHEST = 0.45  # of the rate
_NARROWEST, _MOST_NARROW_BANDS = 2.0, 24  # Hz, and their number
_LOWEST_PEAK = 4.0  # Hz
_TAPERED = 0.1  # of a window, at either end


class BandCovariances(Decoder):
    """What the decoders of power share: each example's covariance of whitened components, in each band."""

    spatial: Tensor

    def __init__(self, config: ClassifierConfig, bands: Sequence[Band], count: int, *shape: int) -> None:
        super().__init__(config.num_labels, *shape)
        self.ranges = [cosine_range(band, config.window_length, config.sfreq) for band in bands]
        self.alignment_shape = len(bands), count, count
        self.register_buffer("spatial", torch.eye(count, config.num_channels).repeat(len(bands), 1, 1))

    def _bands(self, values: Tensor) -> list[Tensor]:
        lowest = min(first for first, _ in self.ranges)
        weights = to_cosines(values, lowest, max(last for _, last in self.ranges))
        return [weights[..., first - lowest : last - lowest] for first, last in self.ranges]

    def fit_whitener(self, values: Tensor) -> None:
        """Whiten each band."""
        for spatial, band in zip(self.spatial, self._bands(values), strict=True):
            spatial.copy_(whitener(second_moments(band), 0.001, len(spatial)))

    def project(self, values: Tensor) -> list[Tensor]:
        return [spatial @ band for spatial, band in zip(self.spatial, self._bands(values), strict=True)]

    def covariances(self, values: Tensor, whitening: Tensor | None) -> Tensor:
        """Return `(examples, bands, components, components)`."""
        covariances = torch.stack([band @ band.mT / band.shape[2] for band in self.project(values)], dim=1)
        return covariances if whitening is None else whitening @ covariances @ whitening.mT

    def tangent_vectors(self, values: Tensor, whitening: Tensor | None) -> Tensor:
        """Return the upper triangles of the covariances' logarithms, `(examples, bands, pairs)`."""
        logarithms = _of_eigenvalues(self.covariances(values, whitening), lambda variances: (variances + 0.5).log())
        rows, columns = torch.triu_indices(*logarithms.shape[2:])
        return (logarithms[..., rows, columns] * (1 + (rows != columns)).sqrt()).to(values)


class SpatialPatterns(BandCovariances):
    """The log power of the few sources whose 8 to 30 Hz rhythms follow the labels most: CSP, or for numbers SPoC.

    References:
        Ramoser, Müller-Gerking and Pfurtscheller (2000). Optimal spatial filtering of single trial EEG during
        imagined hand movement. Dähne et al. (2014). SPoC: a novel framework for relating the amplitude of neuronal
        oscillations to behaviorally relevant parameters.
    """

    filters: Tensor
    has_fixed_regressors = False

    def __init__(self, config: ClassifierConfig) -> None:
        count = min(config.num_channels, _POWER_COMPONENTS)
        self.contrasts, self.pairs = 1 if config.num_labels == 2 else config.num_labels, min(2, count)
        super().__init__(config, ((8.0, 30.0),), count, 2 * self.pairs * self.contrasts)
        self.register_buffer("filters", torch.eye(self.weight.shape[1], count))

    def features(self, values: Tensor, whitening: Tensor | None = None) -> Tensor:
        return self.covariances(values, whitening)[:, 0]

    def solve(self, features: Tensor, targets: Tensor, weights: Tensor, penalties: Sequence[float]) -> Solutions:
        """Also set the filters."""
        centred = (targets - weights @ targets / len(weights)) * weights[:, None]
        # The features were whitened with the held-out items of this fold, which would bias their powers.
        spatial = whitener(features.mean(0), 0.01)
        differences = spatial @ torch.tensordot(centred.T[: self.contrasts], features, 1) @ spatial.T
        ordered = [components(difference, len(spatial))[1] @ spatial for difference in differences]
        self.filters.copy_(torch.cat([part for each in ordered for part in (each[: self.pairs], each[-self.pairs :])]))
        return super().solve(features, targets, weights, penalties)

    def regressors(self, features: Tensor) -> Tensor:
        return ((self.filters @ features) * self.filters).sum(2).clamp(min=1e-6).log()


class TangentSpace(BandCovariances):
    """The matrix logarithms of the covariances in `config.bands`: power and coupling that are spread widely.

    It is not pyRiemann's default. The reference point is the arithmetic mean of the covariances, and half of it is
    added to each, so that a direction with little variance cannot dominate.

    References:
        Barachant, Bonnet, Congedo and Jutten (2012). Multiclass brain-computer interface classification by
        Riemannian geometry.
    """

    def __init__(self, config: ClassifierConfig) -> None:
        count = min(config.num_channels, _POWER_COMPONENTS)
        bands = [(low, high) for low, high in config.bands]
        super().__init__(config, bands, count, len(bands) * count * (count + 1) // 2)

    def features(self, values: Tensor, whitening: Tensor | None = None) -> Tensor:
        return self.tangent_vectors(values, whitening).flatten(1)


class NarrowBands(BandCovariances):
    """The tangent spaces of a few components in many narrow bands, with most weight on those that show an effect."""

    def __init__(self, config: ClassifierConfig) -> None:
        count, highest = min(config.num_channels, _NARROW_COMPONENTS), _HIGHEST * config.sfreq
        width = max(_NARROWEST, 2 * config.sfreq / config.window_length, highest / _MOST_NARROW_BANDS)
        bands = [(index * width, (index + 1) * width) for index in range(1, max(2, int(highest / width)))]
        super().__init__(config, bands, count, count * (count + 1) // 2, len(bands))

    def features(self, values: Tensor, whitening: Tensor | None = None) -> Tensor:
        return self.tangent_vectors(values, whitening).mT

    def solve(self, features: Tensor, targets: Tensor, weights: Tensor, penalties: Sequence[float]) -> Solutions:
        return matched_filter(features, targets, weights, penalties)


class SpectralPeaks(Decoder):
    """The log spectrum of a trial that is whitened by its own covariance, with most weight where it shows an effect.

    A narrow rhythm, such as the response to a flicker, then stands out wherever in the head its source lies.
    """

    spatial: Tensor

    def __init__(self, config: ClassifierConfig) -> None:
        length, band = config.window_length, (_LOWEST_PEAK, _HIGHEST * config.sfreq)
        self.cosines = first, last = cosine_range(band, length, config.sfreq)
        super().__init__(config.num_labels, 1, max(1, (last - first) // 2))
        # A trial has too few samples to whiten more components than these.
        count = max(1, min(config.num_channels, _PEAK_COMPONENTS, (last - first) // 8))
        self.register_buffer("spatial", torch.eye(count, config.num_channels))

    def fit_whitener(self, values: Tensor) -> None:
        """Find the leading components."""
        self.spatial.copy_(components(second_moments(to_cosines(values, *self.cosines)), len(self.spatial))[1])

    def features(self, values: Tensor, whitening: Tensor | None = None) -> Tensor:
        sources, length = (self.spatial @ values).float().cpu(), values.shape[2]
        band = to_cosines(sources, *self.cosines)
        white = _of_eigenvalues(band @ band.mT, lambda x: (x + 1e-3 * x.mean(-1, keepdim=True) + 1e-12).rsqrt())
        ramp = torch.linspace(0, 1, length + 2)[1:-1]
        taper = (torch.minimum(ramp, 1 - ramp) / _TAPERED).clamp(max=1).mul(math.pi / 2).sin().square()
        spectra = torch.fft.rfft(white @ (sources - sources.mean(2, keepdim=True)) * taper, norm="ortho")
        powers = spectra[..., self.cosines[0] // 2 :][..., : self.weight.shape[2]].abs().square()
        return (powers.mean(1, keepdim=True) + 1e-12).log().to(values)

    def solve(self, features: Tensor, targets: Tensor, weights: Tensor, penalties: Sequence[float]) -> Solutions:
        return matched_filter(features, targets, weights, penalties)


class Spectrum(Decoder):
    """The amplitude spectrum of all channels together, which does not depend on where a subject's head lay."""

    def __init__(self, config: ClassifierConfig) -> None:
        highest = int(min(_SPECTRUM_EDGE / config.sfreq, 0.5) * config.window_length)
        super().__init__(config.num_labels, max(1, highest - 1))

    def features(self, values: Tensor, whitening: Tensor | None = None) -> Tensor:
        length, device = values.shape[2], values.device
        if length > LONGEST_MATRIX:
            spectrum = torch.fft.rfft(values.float() * torch.hann_window(length, device=device), norm="ortho")
            return (spectrum[..., 2 : 2 + self.weight.shape[1]].abs().square().mean(1) / 2 + 1e-12).sqrt().to(values)
        cycles = torch.arange(2, 2 + self.weight.shape[1], device=device)  # the taper mixes the first with the mean
        phases = 2 * math.pi / length * torch.arange(length, device=device)[:, None] * cycles
        waves = torch.hann_window(length, device=device)[:, None] * torch.stack([phases.cos(), phases.sin()])
        return ((values[:, None] @ (waves / length**0.5).to(values.dtype)).square().mean((1, 2)) + 1e-12).sqrt()


def _of_eigenvalues(covariances: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    """Return a function of symmetric matrices, on the CPU: not every accelerator has this decomposition."""
    variances, directions = torch.linalg.eigh(covariances.detach().float().cpu())
    return (directions * function(variances.clamp(min=0))[..., None, :]) @ directions.mT
