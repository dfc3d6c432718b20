"""Fit the parts of the EEG-to-MEG generator that are solved for: the linear map, the latent space and one gain."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from meg_transformers.models.eeg2meg.latent import LatentSpace, mirrored_spectrum
from meg_transformers.models.eeg2meg.linear_map import SPACING, LinearMap
from meg_transformers.models.eeg2meg.modeling_eeg2meg import EEG2MEGModel, Sampling, synthesize

_PENALTIES = [10 ** (exponent / 2) for exponent in range(-8, 7)]
_FOLDS = 5
_FLOOR = 1e-4  # of a component's mean power: what whitening assumes outside the pass band
_LOWEST_PLAIN_GAIN = 0.05


@torch.no_grad()
def fit_linear_map(linear_map: LinearMap, pieces: Iterable[tuple[Tensor, Tensor]], length: int) -> None:
    """Fit in one pass, with the penalty that is best over five contiguous folds.

    The penalty is a multiple of the number of samples. It pulls towards the present map, which at first is zero.

    Args:
        pieces: EEG and MEG in time order. The EEG has `REACH` further samples at either end.
        length: The number of MEG samples in all pieces.
    """
    size = linear_map.weight[0].numel() + 1
    present = torch.cat([linear_map.bias[:, None], linear_map.weight.flatten(1)], dim=1).cpu().double()
    grams = torch.zeros(_FOLDS, size, size, dtype=torch.float64)
    crosses = torch.zeros(_FOLDS, size, len(linear_map.bias), dtype=torch.float64)
    done = 0
    for eeg, meg in pieces:
        lagged = eeg.unfold(-1, meg.shape[-1], SPACING).flatten(0, 1)
        design = F.pad(lagged, (0, 0, 1, 0), value=1.0).double()
        edges = [max(0, fold * length // _FOLDS - done) for fold in range(_FOLDS + 1)]
        for fold, (start, stop) in enumerate(pairwise(edges)):
            rows = design[:, start:stop]
            grams[fold] += rows @ rows.T
            crosses[fold] += rows @ meg[:, start:stop].double().T
        done += meg.shape[-1]
    crosses -= grams @ present.T
    errors = torch.zeros(len(_PENALTIES), dtype=torch.float64)
    for gram, cross in zip(grams, crosses, strict=True):
        for index, solution in enumerate(_solve(grams.sum(0) - gram, crosses.sum(0) - cross, _PENALTIES)):
            # The squared error, but for a term that no solution changes.
            errors[index] += (solution * (gram @ solution - 2 * cross)).sum()
    penalty = _PENALTIES[int(errors.argmin())]
    fitted = (present + _solve(grams.sum(0), crosses.sum(0), [penalty])[0].T).float()
    linear_map.bias.copy_(fitted[:, 0])
    linear_map.weight.copy_(fitted[:, 1:].reshape(linear_map.weight.shape))
    linear_map.penalty = penalty


def _solve(gram: Tensor, cross: Tensor, penalties: list[float]) -> list[Tensor]:
    """Return a solution for each penalty. The first regressor is the constant, which is not penalised."""
    count = gram[0, 0]
    x_mean, y_mean = gram[0, 1:] / count, cross[0] / count
    values, vectors = torch.linalg.eigh(gram[1:, 1:] / count - torch.outer(x_mean, x_mean))
    rotated = vectors.T @ (cross[1:] / count - torch.outer(x_mean, y_mean))
    slopes = [vectors @ (rotated / (values[:, None] + penalty)) for penalty in penalties]
    return [torch.cat([(y_mean - x_mean @ slope)[None], slope]) for slope in slopes]


def fit_latent(model: EEG2MEGModel, windows: Iterable[tuple[Tensor, Tensor]]) -> None:
    """Fit the latent space to what the linear map leaves of windows of EEG and MEG, and weigh the bands of the loss."""
    powers, residuals = [], []
    for eeg, meg in windows:
        residuals.append(model.residual(meg, model.start(eeg)))
        powers.append(model.band_powers(meg[None]))
    fit_latent_space(model.latent, torch.stack(residuals))
    if model.config.band_weighting == "inverse_power":
        power = torch.stack(powers).mean(0)
        # A band that the filters have emptied must not get all the weight.
        model.band_weights.copy_(power.mean() / power.clamp(min=0.01 * float(power.mean())))


@torch.no_grad()
def fit_latent_space(latent: LatentSpace, windows: Tensor) -> None:
    """Learn the components and spectra of `(windows, channels, time)`."""
    covariance = torch.zeros(windows.shape[1], windows.shape[1], dtype=torch.float64)
    for window in windows:
        covariance += (window @ window.T).cpu().double() / windows[:, 0].numel()
    variances, vectors = (part.flip(-1)[..., : len(latent.filters)] for part in torch.linalg.eigh(covariance))
    spread = variances.clamp(min=1e-6 * float(variances[0])).sqrt()
    latent.filters.copy_((vectors / spread).T.float())
    latent.patterns.copy_((vectors * spread).float())
    components = latent.filters @ windows
    latent.amplitude.copy_((_power(components) + _FLOOR).sqrt())
    latent.dropped_amplitude.copy_(_power(windows - latent.patterns @ components).sqrt())


def _power(windows: Tensor) -> Tensor:
    """Return smoothed spectra, 1 for unit white noise. A taper would hide the edges, which whitening does meet."""
    total = torch.as_tensor(sum(mirrored_spectrum(window).abs().square() for window in windows))
    return F.avg_pool1d(total / len(windows), 5, stride=1, padding=2, count_include_pad=False)


def fit_mean_gain(
    model: EEG2MEGModel, eeg: list[Tensor], meg: list[Tensor], good: list[np.ndarray], sampling: Sampling
) -> None:
    """Find how much of the generated part brings a mean closest to the truth."""
    model.mean_gain.fill_(1)
    shared = power = 0.0
    for values, truth, rows, mean in zip(eeg, meg, good, synthesize(model, eeg, sampling), strict=True):
        start = model.start(values.to(model.device)).cpu()
        shared += float(((mean - start) * (truth - start))[rows].sum())
        power += float((mean - start)[rows].square().sum())
    # With no linear map to fall back to, a gain of zero would give flat channels, which other tools reject.
    lowest = 0.0 if model.config.use_linear_map else _LOWEST_PLAIN_GAIN
    model.mean_gain.fill_(float(np.clip(shared / power if power else 0, lowest, 1)))
