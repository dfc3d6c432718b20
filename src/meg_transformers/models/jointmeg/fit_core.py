"""Fit JointMEG's linear core, and the AR baseline beside it, in closed form."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from meg_transformers.errors import InputError, warn
from meg_transformers.models.forecasting.autoregression import add_moments, solve_moments
from meg_transformers.models.forecasting.scoring import Stretches
from meg_transformers.models.jointmeg.core import Autoregression, LinearCore, recent
from meg_transformers.models.jointmeg.covariance import covariance_with_gaps
from meg_transformers.models.jointmeg.responses import fit_responses, unexplained
from meg_transformers.progress import track

if TYPE_CHECKING:
    from meg_transformers.models.jointmeg.modeling_jointmeg import JointMEGModel

MOST_SAMPLES = 60_000  # from all over the data; the responses alone use all of it
# White noise of this share of the amplitude keeps the fit of band-limited data well posed.
_DITHER = 0.01
_RIDGES = (1e-6, 1e-4, 1e-2, 1.0)
_DECAY_STEPS = 600
_SHRINKAGE_SAMPLES = 10_000
_LOST_VARIANCE = 0.05


@torch.no_grad()
def fit_cores(model: "JointMEGModel", stretches: Stretches, pooled: bool) -> None:
    """Fit the core of each subject in the data. With `pooled`, a group's is fitted first, and theirs start from it."""
    if pooled and model.config.num_cores > 1:
        _fit_core(model, stretches, -1)
        for name, table in [*model.core.named_buffers(), *model.baseline.named_buffers()]:
            if name != "basis":
                table[:-1] = table[-1]
    for subject, own in track(stretches.by_subject().items(), "Fitting the linear core"):
        _fit_core(model, own, subject)


def dithered(values: Tensor, spread: Tensor, seed: int) -> Tensor:
    """Add a trace of white noise to `(..., n)`, whose standard deviations are `spread`."""
    return values + _DITHER * spread * torch.randn(values.shape, generator=torch.Generator().manual_seed(seed)).to(
        values
    )


def _fit_core(model: "JointMEGModel", stretches: Stretches, subject: int) -> None:
    core, order, subjects = model.core, model.config.ar_order, torch.tensor([subject], device=model.device)
    sample = list(stretches.spread(MOST_SAMPLES))
    if (count := sum(each.input_ids.shape[1] - (each.context or 0) for each in sample)) <= 4 * order:
        raise InputError(
            f"An ar_order of {order} needs more than the {count} training samples that a subject has. Give more data, "
            "or lower it: --set ar_order=8 --set regime_lags=8."
        )
    z = [torch.from_numpy(each.input_ids).to(model.device).T for each in sample]
    core.offset[subject] = torch.stack([each.sum(0) for each in z]).sum(0) / sum(map(len, z))
    fit_responses(model, stretches, subject)
    ongoing = [unexplained(model, each, subject)[0][0, (each.context or order) - order :] for each in sample]
    mean = torch.stack([each.sum(0) for each in ongoing]).sum(0) / sum(map(len, ongoing))
    core.offset[subject] += core.basis @ mean
    ongoing = _with_dither([each - mean for each in ongoing])
    for ridge in _RIDGES:
        _fit_rows(core, ongoing, subject, ridge)
        _fit_cross_weights(core, ongoing, subject, ridge)
        if _decays(core, subjects):
            break
    else:
        raise InputError("No stable linear model fits this data, which drifts. Filter it: --set l_freq=1.")
    good = [each.good for each in sample]
    _fit_errors(core, [_errors(core, each, subjects) @ core.basis.T for each in ongoing], good, core.basis, subject)
    del ongoing

    z = [
        values[(each.context or order) - order :] - core.offset[subject] for values, each in zip(z, sample, strict=True)
    ]
    inside, total = (
        sum(float((each @ part).square().sum()) for each in z)
        for part in (core.basis, torch.eye(len(core.basis)).to(core.basis))
    )
    if inside < (1 - _LOST_VARIANCE) * total:
        warn(
            f"{1 - inside / total:.0%} of the data's variance lies outside the model's {core.basis.shape[1]} "
            "components, as after other projectors or another MaxFilter, and is lost. Train from a preset instead."
        )
    _fit_rows(model.baseline, z := _with_dither(z), subject, _RIDGES[0])
    _fit_errors(model.baseline, [_errors(model.baseline, each, subjects) for each in z], good, core.basis, subject)


def _with_dither(pieces: Sequence[Tensor]) -> list[Tensor]:
    spread = (torch.stack([each.square().sum(0) for each in pieces]).sum(0) / sum(map(len, pieces))).sqrt()
    # A subject may lack a dimension that the group has.
    return [dithered(each, spread.clamp(min=1e-4 * spread.max()), index) for index, each in enumerate(pieces)]


def _errors(part: Autoregression, values: Tensor, subjects: Tensor) -> Tensor:
    """Give the errors of the samples `(time, rows)` that have their whole history."""
    return values[part.weights.shape[1] :] - part(values[None, :-1], subjects)[0]


def _fit_rows(part: Autoregression, pieces: Sequence[Tensor], subject: int, ridge: float) -> None:
    order, rows = part.weights.shape[1:]
    moments, spread = np.zeros((rows, order + 2, order + 2)), pieces[0].square().mean(0).sqrt()
    for values in pieces:
        add_moments(moments, (values / spread).T.cpu().double().numpy(), np.ones(rows))
    part.weights[subject] = torch.from_numpy(solve_moments(moments, ridge)[0][:, :-1].T)


def _fit_cross_weights(core: LinearCore, pieces: Sequence[Tensor], subject: int, ridge: float) -> None:
    """Regress what each leading component's own past leaves on the past of all of them."""
    core.cross_weights[subject] = 0
    (size, leading), subjects = core.cross_weights.shape[1:], torch.tensor([subject], device=core.basis.device)
    moments = np.zeros((size, size + leading))
    for values in pieces:
        past = recent(values[None, :-1], core.weights.shape[1], core.var_order, leading)[0]
        both = torch.cat([past, _errors(core, values, subjects)[:, :leading]], 1).cpu().double()
        moments += (both[:, :size].T @ both).numpy()
    gram, cross = moments[:, :size], moments[:, size:]
    # The fewer samples a weight has, the more it is drawn to zero.
    share = ridge + size / sum(map(len, pieces))
    core.cross_weights[subject] = torch.from_numpy(np.linalg.solve(gram + share * np.diag(gram.diagonal()), cross))


def _decays(core: LinearCore, subjects: Tensor) -> bool:
    """Say whether the core comes to rest without noise. Its slowest mode soon outweighs all others."""
    history = torch.randn(1, *core.weights.shape[1:], generator=torch.Generator().manual_seed(0)).to(core.basis)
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
    """Set the Ledoit–Wolf covariance of the components, from errors `(time, channels)`."""
    from sklearn.covariance import ledoit_wolf_shrinkage

    values, axes = [each.cpu().numpy() for each in errors], basis.cpu().double().numpy()
    covariance, count = covariance_with_gaps(zip(values, good, strict=True))
    covariance = axes.T @ covariance @ axes
    spread = np.sqrt(covariance.diagonal())
    some = np.concatenate([each[:: 1 + count // _SHRINKAGE_SAMPLES] for each in values]) @ axes / spread
    shrinkage = max(1e-6, ledoit_wolf_shrinkage(some, assume_centered=True) * len(some) / count)
    shrunk = (1 - shrinkage) * covariance + shrinkage * np.diag(spread**2)
    part.cholesky[subject] = torch.from_numpy(np.linalg.cholesky(shrunk))
