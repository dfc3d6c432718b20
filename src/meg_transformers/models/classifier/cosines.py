"""The discrete cosine transform, with which the linear decoders choose their bands."""

import math

import torch
from torch import Tensor

from meg_transformers.recordings.filtering import LONGEST_MATRIX

Band = tuple[float, float]  # Hz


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
