"""Fit JointMEG's linear core, and the AR baseline beside it, in closed form."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from meg_transformers.errors import InputError
from meg_transformers.models.forecasting.autoregression import add_moments, solve_moments
from meg_transformers.models.forecasting.scoring import Stretches
from meg_transformers.models.jointmeg.core import Autoregression, LinearCore, recent
from meg_transformers.models.jointmeg.covariance import shrunk_covariance
from meg_transformers.models.jointmeg.modeling_jointmeg import JointMEGModel
from meg_transformers.models.jointmeg.responses import fit_responses, residuals
from meg_transformers.progress import track

MOST_SAMPLES = 60_000  # from all over the data; the responses alone use all of it
# White noise of this share of the amplitude keeps the fit of band-limited data well posed.
_DITHER = 0.01
_RIDGES = (1e-6, 1e-4, 1e-2, 1.0)
_FREQUENCIES = 400
_DECAY_STEPS = 600
_POOLED_SAMPLES = 3000
_LIKE_SIZE = 0.05  # between the logarithms of two components' amplitudes
_FEWEST_ALIKE = 10


@torch.no_grad()
def fit_cores(model: JointMEGModel, stretches: Stretches, pooled: bool) -> None:
    """Fit the core of each subject in the data. With `pooled`, a group's is fitted first, and theirs start from it."""
    if pooled and model.config.num_cores > 1:
        _fit_core(model, stretches, -1)
        for table in model.subject_tables():
            table[:-1] = table[-1]
    for subject, subject_stretches in track(stretches.by_subject().items(), "Fitting the linear core"):
        _fit_core(model, subject_stretches, subject)


def dithered(values: Tensor, spread: Tensor, seed: int) -> Tensor:
    """Add a trace of white noise to `(..., n)`, whose standard deviations are `spread`."""
    return values + _DITHER * spread * torch.randn(values.shape, generator=torch.Generator().manual_seed(seed)).to(
        values
    )


def _fit_core(model: JointMEGModel, stretches: Stretches, subject: int) -> None:
    space, core, order = model.space, model.core, model.config.ar_order
    sample, subjects = list(stretches.spread(MOST_SAMPLES)), torch.tensor([subject], device=model.device)
    starts, good = [(each.context or order) - order for each in sample], [each.good for each in sample]
    z = [
        torch.from_numpy(each.input_ids[:, start:]).to(model.device) for each, start in zip(sample, starts, strict=True)
    ]
    if (count := sum(each.shape[1] - order for each in z)) <= 2 * order:
        raise InputError(
            f"An ar_order of {order} needs more than the {count} training samples that a subject has. Give more data, "
            "or lower it: --set ar_order=16."
        )
    space.offset[subject] = _mean([each.T for each in z])
    fit_responses(model, stretches, subject)
    ongoing = [residuals(model, each, subject)[0][0, start:] for each, start in zip(sample, starts, strict=True)]
    space.offset[subject] = space.restore((mean := _mean(ongoing))[None, None], subjects)[0, :, 0]
    ongoing = _with_dither([each - mean for each in ongoing])
    _fit_dynamics(core, ongoing, subjects)
    _fit_errors(core, [_errors(core, each, subjects) @ space.basis.T for each in ongoing], good, space.basis, subject)
    _match_variances(core, subject, _spread(ongoing), 1 + _shrinkage(core, count))
    del ongoing

    channels = _with_dither([space.weighted(each[None], subjects)[0] for each in z])
    moments = _own_moments(channels, _spread(channels), order)
    model.baseline.weights[subject] = torch.from_numpy(solve_moments(moments, _RIDGES[0])[0][:, :-1].T)
    errors = [_errors(model.baseline, each, subjects) for each in channels]
    _fit_errors(model.baseline, errors, good, space.basis, subject)


def _mean(pieces: Sequence[Tensor]) -> Tensor:
    return torch.stack([each.sum(0) for each in pieces]).sum(0) / sum(map(len, pieces))


def _spread(pieces: Sequence[Tensor]) -> Tensor:
    return (torch.stack([each.square().sum(0) for each in pieces]).sum(0) / sum(map(len, pieces))).sqrt()


def _with_dither(pieces: Sequence[Tensor]) -> list[Tensor]:
    spread = _spread(pieces)
    # A subject may lack a dimension that the group has.
    return [dithered(each, spread.clamp(min=1e-4 * spread.max()), index) for index, each in enumerate(pieces)]


def _errors(part: Autoregression, values: Tensor, subjects: Tensor) -> Tensor:
    """Return the errors of the samples `(time, rows)` that have their whole history."""
    return values[part.weights.shape[1] :] - part(values[None, :-1], subjects)[0]


def _own_moments(pieces: Sequence[Tensor], spread: Tensor, order: int) -> np.ndarray:
    moments = np.zeros((len(spread), order + 2, order + 2))
    for values in pieces:
        add_moments(moments, (values / spread).T.cpu().double().numpy(), np.ones(len(spread)))
    return moments


def _shrinkage(core: LinearCore, samples: float) -> float:
    """Return the shrinkage of the weights between components, which is larger the fewer samples each has."""
    return 4 * core.cross_weights.shape[1] / samples


def _match_variances(core: LinearCore, subject: int, spread: Tensor, limit: float) -> None:
    """Scale the leading components' noise, by at most `limit`, until rollouts have their `spread`.

    Weights that were drawn to zero carry less of each sample on to the next, which would leave rollouts too weak.
    """
    leading, order = core.cross_weights.shape[-1], core.weights.shape[1]
    self_weights, cross, factor = (
        each[subject].cpu().numpy() for each in (core.weights, core.cross_weights, core.cholesky)
    )
    lags = self_weights[:, :leading, None] * np.eye(leading)
    lags[order - core.var_order :] += cross.reshape(-1, leading, leading)
    delays = np.exp(-1j * np.pi * np.outer((np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES, np.arange(order, 0, -1)))
    gains = np.linalg.inv(np.eye(leading) - np.tensordot(delays, lags, 1)).transpose(0, 2, 1)
    scales, wanted = np.ones(leading), spread[:leading].cpu().numpy()
    for _ in range(4):
        model_spread = np.sqrt(np.square(np.abs(gains @ (scales[:, None] * factor[:leading, :leading]))).sum(2).mean(0))
        scales = (scales * wanted / model_spread).clip(1 / limit, limit)
    core.cholesky[subject, :leading] *= torch.from_numpy(scales[:, None]).to(spread)


def _fit_dynamics(core: LinearCore, pieces: Sequence[Tensor], subjects: Tensor) -> None:
    """Regress each component on its own past, and the leading ones on one another's at the same time."""
    order, (size, leading), spread = core.weights.shape[1], core.cross_weights.shape[1:], _spread(pieces)
    self_moments = _own_moments(pieces, spread, order)
    count = self_moments[0, -1, -1]
    # Components of like size have like spectra, so in short data they lend one another strength.
    sizes = spread.log().cpu().numpy()
    likeness = np.exp(-np.square((sizes - sizes[:, None]) / _LIKE_SIZE)) - np.eye(len(sizes))
    likeness *= min((_POOLED_SAMPLES / count) ** 2, 3) / np.maximum(likeness.sum(1, keepdims=True), _FEWEST_ALIKE)
    self_moments += np.tensordot(likeness, self_moments, 1)
    gram, cross = np.zeros((size, size)), np.zeros((leading, size, order + 1))
    for values in pieces:
        scaled = (values / spread)[:, :leading].cpu().double()
        past = recent(scaled[None, :-1], order, core.var_order, leading)[0]
        gram += (past.T @ past).numpy()
        cross += (past.T @ scaled.unfold(0, order + 1, 1).flatten(1)).view(size, leading, -1).transpose(0, 1).numpy()
    units = (spread[:leading] / spread[:leading].repeat(core.var_order)[:, None]).cpu().numpy()
    for ridge in _RIDGES:
        explained = np.linalg.inv(gram + (ridge + _shrinkage(core, count)) * np.diag(gram.diagonal())) @ cross
        left = self_moments.copy()  # by the Schur complement, once the others' past has been regressed out
        left[:leading, :-1, :-1] -= cross.transpose(0, 2, 1) @ explained
        weights = solve_moments(left, ridge)[0][:, :-1]
        others = explained[..., -1] - np.einsum("ksl,kl->ks", explained[..., :-1], weights[:leading])
        core.weights[subjects] = torch.from_numpy(weights.T).to(core.weights)
        core.cross_weights[subjects] = torch.from_numpy(others.T * units).to(core.weights)
        if _decays(core, subjects):
            return
    raise InputError("No stable linear model fits this data, which drifts. Filter it: --set l_freq=1.")


def _decays(core: LinearCore, subjects: Tensor) -> bool:
    """Say whether the core comes to rest without noise. Its slowest mode soon outweighs all others."""
    history = torch.randn(1, *core.weights.shape[1:], generator=torch.Generator().manual_seed(0)).to(core.weights)
    sizes = []
    for _ in range(4):
        history = history / history.norm().clamp(min=1e-30)
        for _ in range(_DECAY_STEPS):
            history = torch.cat([history[:, 1:], core(history, subjects)], 1)
        sizes.append(float(history.norm()))
    return all(np.isfinite(sizes)) and sizes[-1] * sizes[-2] < 1


def _fit_errors(
    part: Autoregression, errors: Sequence[Tensor], good: Sequence[np.ndarray], basis: Tensor, subject: int
) -> None:
    """Set the covariance of the components' errors, from those of the channels, `(time, channels)`."""
    pieces = zip((each.cpu().numpy() for each in errors), good, strict=True)
    covariance = shrunk_covariance(list(pieces), basis.cpu().double().numpy())
    part.cholesky[subject] = torch.from_numpy(np.linalg.cholesky(covariance))
