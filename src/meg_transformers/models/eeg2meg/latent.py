"""The space in which diffusion works: principal components across sensors, whitened over frequency too.

Stationary Gaussian data is white noise there, for which the best velocity is zero. So a denoiser that has learnt
nothing already draws with the right spectrum, and training is spent on what the EEG tells.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

_FLOOR = 1e-4  # of a component's mean power: what whitening assumes outside the pass band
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

    @torch.no_grad()
    def fit(self, windows: Tensor) -> None:
        """Learn the components and spectra of `(windows, channels, time)`."""
        covariance = torch.zeros(windows.shape[1], windows.shape[1], dtype=torch.float64)
        for window in windows:
            covariance += (window @ window.T).cpu().double() / windows[:, 0].numel()
        variances, vectors = (part.flip(-1)[..., : len(self.filters)] for part in torch.linalg.eigh(covariance))
        spread = variances.clamp(min=1e-6 * float(variances[0])).sqrt()
        self.filters.copy_((vectors / spread).T.float())
        self.patterns.copy_((vectors * spread).float())
        components = self.filters @ windows
        self.amplitude.copy_((_power(components) + _FLOOR).sqrt())
        self.dropped_amplitude.copy_(_power(windows - self.patterns @ components).sqrt())

    def encode(self, signal: Tensor) -> Tensor:
        """Give the latent of a signal."""
        return _filter(self.filters @ signal, 1 / self.amplitude)

    def whiten(self, components: Tensor) -> Tensor:
        """Give the latent of an estimate of the components, without blowing up its errors at silent frequencies."""
        return _filter(components, self.amplitude / (self.amplitude.square() + _WEAK))

    def colour(self, latent: Tensor) -> Tensor:
        """Give the components of a latent. `patterns` takes them to the sensors."""
        return _filter(latent, self.amplitude)

    def dropped(self, noise: Tensor) -> Tensor:
        """Shape white noise `(batch, channels, time)` like that part of each sensor's signal that no component has."""
        return _filter(noise, self.dropped_amplitude)


def _transform(signal: Tensor) -> Tensor:
    """Transform a window together with its mirror image, so that its ends do not meet."""
    return torch.fft.rfft(torch.cat([signal, signal.flip(-1)], dim=-1).float(), norm="ortho")


def _filter(signal: Tensor, gains: Tensor) -> Tensor:
    return torch.fft.irfft(_transform(signal) * gains.float(), norm="ortho")[..., : signal.shape[-1]]


def _power(windows: Tensor) -> Tensor:
    """Give smoothed spectra, 1 for unit white noise. A taper would hide the edges, which whitening does meet."""
    total = torch.as_tensor(sum(_transform(window).abs().square() for window in windows))
    return F.avg_pool1d(total / len(windows), 5, stride=1, padding=2, count_include_pad=False)
