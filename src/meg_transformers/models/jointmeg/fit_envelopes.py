"""Fit JointMEG's envelopes, so that the power of each source varies between seconds as much as in the real data."""

import warnings
from collections.abc import Iterable
from itertools import pairwise

import torch
from torch import Tensor

from meg_transformers.models.forecasting.scoring import Stretches
from meg_transformers.models.jointmeg.envelopes import Envelopes, Modulation
from meg_transformers.models.jointmeg.fit_core import MOST_SAMPLES
from meg_transformers.models.jointmeg.modeling_jointmeg import JointMEGModel
from meg_transformers.models.jointmeg.responses import residuals
from meg_transformers.models.jointmeg.selection import rollouts_like
from meg_transformers.progress import track

_WINDOW, _FEWEST_WINDOWS = 100, 80  # samples over which a power is measured, and how many such the data must have
_LEAST_EXCESS = 1.08  # of the real log amplitudes' variance over the rollouts', below which there are no envelopes
_EDGES = (1, 4, 13, 45)  # of the bands, in cycles a window
_ROUNDS = 5
_LARGEST = 1.0  # of a log gain's mean and standard deviation


def clear_envelopes(model: JointMEGModel, subjects: Iterable[int]) -> None:
    """Set the gains of some subjects to 1."""
    for table in () if model.envelopes is None else model.envelopes.buffers():
        table[list(subjects)] = 0


@torch.no_grad()
def fit_envelopes(model: JointMEGModel, training: Stretches, seed: int) -> None:
    """Fit those of each subject in the data whose own rollouts are too steady."""
    if model.envelopes is not None:
        for subject, stretches in track(training.by_subject().items(), "Fitting envelopes"):
            _fit(model, model.envelopes, stretches.spread(MOST_SAMPLES), subject, seed)


def _fit(model: JointMEGModel, envelopes: Envelopes, stretches: Stretches, subject: int, seed: int) -> None:
    count, sample = envelopes.mixing.shape[-1], list(stretches)
    real = [residuals(model, each, subject)[0][:, each.context or 0 :, :count] for each in sample]
    if sum(each.shape[1] // _WINDOW for each in real) < _FEWEST_WINDOWS:
        return
    made = torch.cat([residuals(model, each, subject)[0][..., :count] for each in rollouts_like(model, sample, seed)])
    envelopes.unmixing[subject], envelopes.mixing[subject] = _independent_sources(torch.cat(real, 1)[0])

    def start(batch: int) -> Modulation:
        return Modulation(envelopes, torch.full((batch,), subject, device=model.device), seed)

    def log_amplitudes(pieces: Iterable[Tensor]) -> Tensor:
        sources = (each @ envelopes.unmixing[subject] for each in pieces if each.shape[1] >= _WINDOW)
        windows = torch.cat([each.unfold(1, _WINDOW, _WINDOW).flatten(0, 1) for each in sources]).cpu().double()
        power = torch.fft.rfft((windows - windows.mean(-1, True)) * torch.hann_window(_WINDOW)).abs().square()
        return torch.cat([power[..., low:high].sum(-1) for low, high in pairwise(_EDGES)], 1).clamp(min=1e-12).log() / 2

    wanted, found = log_amplitudes(real), log_amplitudes([made])
    if (wanted.var(0) / found.var(0).clamp(min=1e-12)).mean() < _LEAST_EXCESS:
        return clear_envelopes(model, [subject])
    # The bands overlap, so a gain shows only in part in its own band. Each round makes up for what is still missing.
    means, covariance = torch.zeros_like(wanted[0]), torch.zeros_like(wanted.T.cov())
    for _ in range(_ROUNDS):
        means = (means + wanted.mean(0) - found.mean(0)).clamp(-_LARGEST, _LARGEST)
        covariance += wanted.T.cov() - found.T.cov()
        variances, axes = torch.linalg.eigh(covariance)
        factors = (axes * variances.clamp(min=0).sqrt()).T
        factors *= covariance.diagonal().clamp(0, _LARGEST**2).sqrt() / factors.norm(dim=0).clamp(min=1e-9)
        envelopes.means[subject], envelopes.factors[subject] = means.float(), factors.float()
        found = log_amplitudes([made + start(len(made))(made)])


def _independent_sources(values: Tensor) -> tuple[Tensor, Tensor]:
    """Return the matrices that turn `(time, n)` into independent sources of unit variance, and back."""
    from sklearn.decomposition import FastICA
    from sklearn.exceptions import ConvergenceWarning

    values = values.cpu().double()
    variances, axes = torch.linalg.eigh(values.T @ values / len(values))
    spread = variances.clamp(min=1e-6 * variances[-1]).sqrt()  # a subject may lack a dimension that the group has
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # Gaussian sources never settle, and need not
        ica = FastICA(whiten=False, max_iter=60, random_state=0).fit((values @ axes / spread).float().numpy())
    rotation = torch.from_numpy(ica.components_).double()
    return (axes / spread @ rotation.T).float(), (rotation.T.inverse() * spread @ axes.T).float()
