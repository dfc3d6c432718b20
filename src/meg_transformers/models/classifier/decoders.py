"""The linear decoders. Each reads one kind of signal, and training finds out which kinds the data has."""

import math
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers import initialization as init

from meg_transformers.models.classifier.configuration_classifier import ClassifierConfig
from meg_transformers.models.classifier.ridge import (
    components,
    matched_filter,
    ridge,
    second_moments,
    symmetric_whitener,
    whitener,
)
from meg_transformers.recordings.filtering import LONGEST_MATRIX

Band = tuple[float, float]  # Hz
_FRAME_COMPONENTS = 100
_POWER_COMPONENTS = 64
_WAVEFORM_EDGE, _FRAME_EDGE = 20.0, 12.0  # Hz
_RHYTHMS = ((4.0, 8.0), (8.0, 13.0), (13.0, 30.0))
_SPECTRUM_EDGE = 45.0  # Hz
_SOLVED_WEIGHT = 0.3


def cosines(length: int, first: int, last: int, like: Tensor) -> Tensor:
    """Return the orthonormal cosine basis `(length, last - first)`. Number k makes k half cycles."""
    times, numbers = torch.arange(length, device=like.device) + 0.5, torch.arange(first, last, device=like.device)
    basis = torch.cos(math.pi / length * times[:, None] * numbers) * ((2 - (numbers == 0).float()) / length).sqrt()
    return basis.to(like.dtype)


def to_cosines(values: Tensor, first: int, last: int) -> Tensor:
    """Return `values @ cosines(...)` for the last axis, in memory that grows no faster than the values."""
    if (length := values.shape[-1]) <= LONGEST_MATRIX:
        return values @ cosines(length, first, last, values)
    numbers = torch.arange(first, last, device=values.device)
    spectrum, phases = torch.fft.rfft(values.float(), 2 * length)[..., first:last], math.pi / 2 / length * numbers
    scale = ((2 - (numbers == 0).float()) / length).sqrt()
    return ((spectrum.real * phases.cos() + spectrum.imag * phases.sin()) * scale).to(values.dtype)


def from_cosines(weights: Tensor) -> Tensor:
    """Undo `to_cosines`, for as many samples as there are `weights`."""
    if (length := weights.shape[-1]) <= LONGEST_MATRIX:
        return weights @ cosines(length, 0, length, weights).T
    numbers = torch.arange(length, device=weights.device)
    scaled, phases = (
        weights.float() * ((1 + (numbers == 0).float()) * 2 * length).sqrt(),
        math.pi / 2 / length * numbers,
    )
    spectrum = torch.complex(scaled * phases.cos(), scaled * phases.sin())
    return torch.fft.irfft(spectrum, 2 * length)[..., :length].to(weights.dtype)


def cosine_range(band: Band, length: int, sfreq: float) -> tuple[int, int]:
    """Return the first and one past the last of the cosines in a band, of which there is at least one."""
    first, last = (math.ceil(2 * edge * length / sfreq) for edge in band)
    return min(first, length - 1), min(max(last, first + 1), length)


class Decoder(nn.Module):
    """Features that need no labels, and a read-out that is solved in closed form.

    Attributes:
        weight: The read-out, `(outputs, ...)`, in units of `gain`, so that one learning rate suits it and a network.
    """

    gain: Tensor

    def __init__(self, outputs: int, *shape: int) -> None:
        super().__init__()
        self.weight, self.bias = nn.Parameter(torch.zeros(outputs, *shape)), nn.Parameter(torch.zeros(outputs))
        self.register_buffer("gain", torch.ones(()))

    def reset(self) -> None:
        """Start from small random weights, and from filters that change nothing."""
        init.normal_(self.weight, std=0.1 * self.weight[0].numel() ** -0.5)
        init.zeros_(self.bias)
        for buffer in self.buffers():
            init.copy_(buffer, torch.eye(*buffer.shape[-2:]).expand_as(buffer) if buffer.ndim > 1 else torch.ones(()))

    def fit_whitener(self, values: Tensor) -> None:
        """Fit the filters to examples `(examples, rows, time)`, without their labels."""

    def features(self, values: Tensor) -> Tensor:
        """Describe examples `(examples, rows, time)` as `(examples, ...)`, or for frames `(examples, time, ...)`."""
        raise NotImplementedError

    def solve(self, features: Tensor, targets: Tensor, weights: Tensor) -> None:
        """Fit the read-out to the `features` of items, their `targets` `(items, outputs)` and their `weights`."""
        self.set_read_out(*ridge(features, targets, weights))

    def set_read_out(self, coefficients: Tensor, bias: Tensor) -> None:
        """Take a solution."""
        self.gain.copy_(coefficients.square().mean().sqrt().clamp(min=1e-20) / _SOLVED_WEIGHT)
        self.weight.copy_(coefficients / self.gain)
        self.bias.copy_(bias)

    def read_out(self, features: Tensor) -> Tensor:
        """Return the scores `(items, outputs)`."""
        return F.linear(features.flatten(1), self.gain * self.weight.flatten(1), self.bias)

    def forward(self, values: Tensor) -> Tensor:
        """Return the scores `(examples, outputs)`, or for frames `(examples, time, outputs)`."""
        return self.read_out(self.features(values))


class Waveform(Decoder):
    """A filter over rows and time: it reads responses whose phase is locked to the event."""

    spatial: Tensor | None
    temporal: Tensor | None

    def __init__(
        self, outputs: int, rows: int, kept: int, shrinkage: float = 1.0, whitens: bool = True, over_time: bool = True
    ) -> None:
        """Make a decoder of a window's `kept` slowest cosines. `shrinkage` is as for `whitener`."""
        super().__init__(outputs, rows, kept)
        self.shrinkage = shrinkage
        self.register_buffer("spatial", torch.eye(rows) if whitens else None)
        self.register_buffer("temporal", torch.eye(kept) if whitens and over_time else None)

    def _slow(self, values: Tensor) -> Tensor:
        return from_cosines(to_cosines(values, 0, self.weight.shape[2]))

    def fit_whitener(self, values: Tensor) -> None:
        """Whiten across rows, and then across time."""
        assert self.spatial is not None
        slow = self._slow(values - values.mean(0))
        self.spatial.copy_(whitener(second_moments(slow), self.shrinkage))
        if self.temporal is not None:
            self.temporal.copy_(symmetric_whitener(second_moments((self.spatial @ slow).mT), 1.0))

    def features(self, values: Tensor) -> Tensor:
        slow = self._slow(values) if self.spatial is None else self.spatial @ self._slow(values)
        return slow if self.temporal is None else slow @ self.temporal

    def solve(self, features: Tensor, targets: Tensor, weights: Tensor) -> None:
        self.set_read_out(*matched_filter(features, targets, weights))


class SlidingWaveform(Decoder):
    """A filter over the leading components and over lags, which slides along the frames."""

    spatial: Tensor

    def __init__(self, outputs: int, rows: int, config: ClassifierConfig) -> None:
        length, count = 2 * config.context_length + 1, min(rows, _FRAME_COMPONENTS)
        super().__init__(outputs, count, cosine_range((0, _FRAME_EDGE), length, config.sfreq)[1])
        self.length = length
        self.register_buffer("spatial", torch.eye(count, rows))

    def fit_whitener(self, values: Tensor) -> None:
        """Whiten the leading components."""
        self.spatial.copy_(whitener(second_moments(values - values.mean((0, 2), keepdim=True)), 0.1, len(self.spatial)))

    def features(self, values: Tensor) -> Tensor:
        windows = F.pad(self.spatial @ values, (self.length // 2,) * 2).unfold(2, self.length, 1)
        return windows.transpose(1, 2) @ cosines(self.length, 0, self.weight.shape[2], values)

    def solve(self, features: Tensor, targets: Tensor, weights: Tensor) -> None:
        coefficients, bias = ridge(features.flatten(1), targets, weights)
        self.set_read_out(coefficients.view_as(self.weight), bias)

    def forward(self, values: Tensor) -> Tensor:
        kernel = self.gain * self.weight @ cosines(self.length, 0, self.weight.shape[2], self.weight).T
        return F.conv1d(self.spatial @ values, kernel, self.bias, padding=self.length // 2).mT


class BandCovariances(Decoder):
    """What the decoders of power share: each example's covariance of whitened components, in each band."""

    spatial: Tensor

    def __init__(self, config: ClassifierConfig, bands: tuple[Band, ...], features: int) -> None:
        super().__init__(config.num_labels, features)
        self.ranges = [cosine_range(band, config.window_length, config.sfreq) for band in bands]
        count = min(config.num_channels, _POWER_COMPONENTS)
        self.register_buffer("spatial", torch.eye(count, config.num_channels).repeat(len(bands), 1, 1))

    def _bands(self, values: Tensor) -> list[Tensor]:
        return [to_cosines(values, *numbers) for numbers in self.ranges]

    def fit_whitener(self, values: Tensor) -> None:
        """Whiten each band."""
        for spatial, band in zip(self.spatial, self._bands(values), strict=True):
            spatial.copy_(whitener(second_moments(band), 0.001, len(spatial)))

    def covariances(self, values: Tensor) -> Tensor:
        """Return `(examples, bands, components, components)`."""
        white = [spatial @ band for spatial, band in zip(self.spatial, self._bands(values), strict=True)]
        return torch.stack([band @ band.mT / band.shape[2] for band in white], dim=1)


class SpatialPatterns(BandCovariances):
    """The log power of the few sources whose 8 to 30 Hz rhythms follow the labels most: CSP, or for numbers SPoC.

    References:
        Ramoser, Müller-Gerking and Pfurtscheller (2000). Optimal spatial filtering of single trial EEG during
        imagined hand movement. Dähne et al. (2014). SPoC: a novel framework for relating the amplitude of neuronal
        oscillations to behaviorally relevant parameters.
    """

    filters: Tensor

    def __init__(self, config: ClassifierConfig) -> None:
        count = min(config.num_channels, _POWER_COMPONENTS)
        self.contrasts, self.pairs = 1 if config.num_labels == 2 else config.num_labels, min(2, count)
        super().__init__(config, ((8.0, 30.0),), 2 * self.pairs * self.contrasts)
        self.register_buffer("filters", torch.eye(self.weight.shape[1], count))

    def features(self, values: Tensor) -> Tensor:
        return self.covariances(values)[:, 0]

    def solve(self, features: Tensor, targets: Tensor, weights: Tensor) -> None:
        centred = (targets - weights @ targets / len(weights)) * weights[:, None]
        # The features were whitened with the held-out items of this fold, which would bias their powers.
        spatial = whitener(features.mean(0), 0.01)
        differences = spatial @ torch.tensordot(centred.T[: self.contrasts], features, 1) @ spatial.T
        ordered = [components(difference, len(spatial))[1] @ spatial for difference in differences]
        self.filters.copy_(torch.cat([part for each in ordered for part in (each[: self.pairs], each[-self.pairs :])]))
        super().solve(self._powers(features), targets, weights)

    def _powers(self, features: Tensor) -> Tensor:
        return ((self.filters @ features) * self.filters).sum(2).clamp(min=1e-6).log()

    def read_out(self, features: Tensor) -> Tensor:
        return super().read_out(self._powers(features))


class TangentSpace(BandCovariances):
    """The matrix logarithms of the theta, alpha and beta covariances: power and coupling that are spread widely.

    It is not pyRiemann's default. The reference point is the arithmetic mean of the covariances, and half of it is
    added to each, so that a direction with little variance cannot dominate.

    References:
        Barachant, Bonnet, Congedo and Jutten (2012). Multiclass brain-computer interface classification by
        Riemannian geometry.
    """

    def __init__(self, config: ClassifierConfig) -> None:
        count = min(config.num_channels, _POWER_COMPONENTS)
        super().__init__(config, _RHYTHMS, len(_RHYTHMS) * count * (count + 1) // 2)

    def features(self, values: Tensor) -> Tensor:
        # Not every accelerator has this decomposition, and none has it in half precision.
        variances, directions = torch.linalg.eigh(self.covariances(values).detach().float().cpu())
        logarithms = (directions * (variances.clamp(min=0) + 0.5).log()[..., None, :]) @ directions.mT
        rows, columns = torch.triu_indices(*logarithms.shape[2:])
        return (logarithms[..., rows, columns] * (1 + (rows != columns)).sqrt()).flatten(1).to(values)


class Spectrum(Decoder):
    """The amplitude spectrum of all channels together, which does not depend on where a subject's head lay."""

    def __init__(self, config: ClassifierConfig) -> None:
        highest = int(min(_SPECTRUM_EDGE / config.sfreq, 0.5) * config.window_length)
        super().__init__(config.num_labels, max(1, highest - 1))

    def features(self, values: Tensor) -> Tensor:
        length, device = values.shape[2], values.device
        if length > LONGEST_MATRIX:
            spectrum = torch.fft.rfft(values.float() * torch.hann_window(length, device=device), norm="ortho")
            return (spectrum[..., 2 : 2 + self.weight.shape[1]].abs().square().mean(1) / 2 + 1e-12).sqrt().to(values)
        cycles = torch.arange(2, 2 + self.weight.shape[1], device=device)  # the taper mixes the first with the mean
        phases = 2 * math.pi / length * torch.arange(length, device=device)[:, None] * cycles
        waves = torch.hann_window(length, device=device)[:, None] * torch.stack([phases.cos(), phases.sin()])
        return ((values[:, None] @ (waves / length**0.5).to(values.dtype)).square().mean((1, 2)) + 1e-12).sqrt()


def _waveform(shrinkage: float) -> Callable[[ClassifierConfig], Decoder]:
    def build(config: ClassifierConfig) -> Decoder:
        kept = cosine_range((0, _WAVEFORM_EDGE), config.window_length, config.sfreq)[1]
        over_time = kept <= (config.max_whitened_length or kept)
        return Waveform(config.num_labels, config.num_channels, kept, shrinkage, over_time=over_time)

    return build


DECODERS: dict[str, Callable[[ClassifierConfig], Decoder]] = {
    "waveform": _waveform(1.0),
    "whiter_waveform": _waveform(0.05),
    "sliding_waveform": lambda config: SlidingWaveform(config.num_labels, config.num_channels, config),
    "spatial_patterns": SpatialPatterns,
    "tangent_space": TangentSpace,
    "spectrum": Spectrum,
}
DECODERS_BY_LEVEL = {
    "trial": ("waveform", "whiter_waveform", "spatial_patterns", "tangent_space", "spectrum"),
    "recording": ("tangent_space", "spectrum"),
    "frame": ("sliding_waveform",),
}
