"""The space in which diffusion works: principal components across sensors, whitened over frequency too.

Stationary Gaussian data is white noise there, for which the best velocity is zero. So a denoiser that has learnt
nothing already draws with the right spectrum, and training is spent on what the EEG tells.
"""

import torch
from torch import Tensor, nn

_WEAK = 0.1  # of the same: frequencies below it count as holding little signal


class LatentSpace(nn.Module):
    """Maps `(batch, channels, time)` to `(batch, size, time)` and back, for windows of `length` samples."""

    filters: Tensor
    patterns: Tensor
    amplitude: Tensor
    dropped_amplitude: Tensor

    def __init__(self, channels: int, size: int, length: int) -> None:
        super().__init__()
        self.filters = nn.Buffer(torch.eye(size, channels))
        self.patterns = nn.Buffer(torch.eye(channels, size))
        self.amplitude = nn.Buffer(torch.ones(size, length + 1))
        self.dropped_amplitude = nn.Buffer(torch.zeros(channels, length + 1))

    def encode(self, signal: Tensor) -> Tensor:
        """Return the latent of a signal."""
        return _filter(self.filters @ signal, 1 / self.amplitude)

    def whiten(self, components: Tensor) -> Tensor:
        """Return the latent of an estimate of the components, without blowing up its errors at silent frequencies."""
        return _filter(components, self.amplitude / (self.amplitude.square() + _WEAK))

    def colour(self, latent: Tensor) -> Tensor:
        """Return the components of a latent. `patterns` takes them to the sensors."""
        return _filter(latent, self.amplitude)

    def dropped(self, noise: Tensor) -> Tensor:
        """Shape white noise `(batch, channels, time)` like that part of each sensor's signal that no component has."""
        return _filter(noise, self.dropped_amplitude)


def mirrored_spectrum(signal: Tensor) -> Tensor:
    """Return the spectrum of a window together with its mirror image, so that its ends do not meet."""
    return torch.fft.rfft(torch.cat([signal, signal.flip(-1)], dim=-1).float(), norm="ortho")


def _filter(signal: Tensor, gains: Tensor) -> Tensor:
    return torch.fft.irfft(mirrored_spectrum(signal) * gains.float(), norm="ortho")[..., : signal.shape[-1]]
