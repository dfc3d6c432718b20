"""Fit JointMEG's regimes by expectation-maximisation, as an autoregressive hidden Markov model of the core's errors."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from meg_transformers.metrics.hmm import forward_backward, guess_states
from meg_transformers.models.forecasting.scoring import Stretches
from meg_transformers.models.jointmeg.fit_core import MOST_SAMPLES, dithered
from meg_transformers.models.jointmeg.modeling_jointmeg import JointMEGModel
from meg_transformers.models.jointmeg.regimes import Regimes
from meg_transformers.models.jointmeg.responses import residuals
from meg_transformers.progress import track

_SAMPLES_PER_COMPONENT = 80  # that each regime needs, on average
_FADE = 0.9  # for each lag, so that the features favour the latest samples
_STEPS = 6
_PRIOR_SAMPLES = 100  # of the core's, which every regime counts among its own
_RIDGE = 3.0
# The noise that shrinkage allows for. The true level of 1 gives the lowest loss, but bursts that are too weak.
_NOISE = 0.5
_SEQUENCE = 500
_NEVER = -30.0  # the log-odds of a regime that the data is too short for


@torch.no_grad()
def fit_regimes(model: JointMEGModel, stretches: Stretches) -> None:
    """Fit as many regimes as the data can fill. With fewer than two, all of them stay the core."""
    regimes, sample, generator = model.regimes, stretches.spread(MOST_SAMPLES), torch.Generator().manual_seed(0)

    def pieces() -> Iterator[tuple[Tensor, Tensor]]:
        for index, stretch in enumerate(sample):
            subjects, order = torch.tensor([stretch.subject_id], device=model.device), model.config.ar_order
            ongoing = residuals(model, stretch, stretch.subject_id)[0][:, (stretch.context or order) - order :]
            ongoing = dithered(ongoing, model.spread, index)
            mean = model.core(ongoing[:, :-1], subjects)
            white = model.core.whiten(ongoing[:, order:] - mean, subjects)
            if not stretch.good.all():
                # A channel that was filled in has no noise of its own, and a regime would learn that.
                noise, good = torch.randn(white.shape, generator=generator).to(white), torch.from_numpy(stretch.good)
                white = (
                    noise + model.core.marginalise(white - noise, subjects, model.space, good[None].to(model.device))[0]
                )
            yield regimes.inputs(ongoing[:, :-1], mean)[0], white[0, :, : regimes.leading]

    count = min(regimes.count, int(np.diff(sample.pieces[:, 2:]).sum()) // (_SAMPLES_PER_COMPONENT * regimes.leading))
    if count < 2:
        return
    inputs, white = (torch.cat(each) for each in zip(*pieces(), strict=True))
    regimes.projection.copy_(_projection(regimes, inputs))
    features, power = (
        inputs @ regimes.projection,
        inputs[:, -2 * regimes.leading : -regimes.leading] / model.spread[: regimes.leading],
    )
    del inputs
    posteriors = guess_states(power.cpu().numpy(), count, False, 0)
    posteriors, transitions = np.resize(posteriors, (len(white), count)), 0.95 * np.eye(count) + 0.05 / count
    for _ in track(range(_STEPS), "Fitting regimes"):
        for regime, weights in enumerate(torch.from_numpy(posteriors.T).to(white)):
            _fit_regime(regimes, regime, features, white, weights)
        found = [
            regimes.distances(each, regimes.shifts(some))
            for each, some in zip(white.split(_SEQUENCE), features.split(_SEQUENCE), strict=True)
        ]
        each = regimes.log_likelihoods(torch.cat(found))[:, :count].cpu().double().numpy()
        _, posteriors, moves = forward_backward(each, np.full(count, 1 / count), transitions, _SEQUENCE)
        transitions = (moves + 0.01) / (moves + 0.01).sum(1, keepdims=True)
    regimes.log_transitions[:, count:] = _NEVER
    regimes.log_transitions[:count, :count] = torch.from_numpy(np.log(transitions))


def _projection(regimes: Regimes, inputs: Tensor) -> Tensor:
    """Return the map to the strongest patterns over space and lags and the core's forecast, all made uncorrelated."""
    moments, leading = (inputs.T @ inputs).cpu().double() / len(inputs), regimes.leading
    fade = (_FADE ** torch.arange(regimes.lags - 1, -1, -1).double()).repeat_interleave(leading)
    patterns = torch.linalg.eigh(moments[:-leading, :-leading] * fade * fade[:, None])[1]
    kept = torch.block_diag(
        fade[:, None] * patterns[:, leading - regimes.projection.shape[1] :], torch.eye(leading).double()
    )
    kept /= (kept * (moments @ kept)).sum(0).clamp(min=1e-30).sqrt()
    variances, axes = torch.linalg.eigh(kept.T @ moments @ kept)
    return kept @ axes * torch.where(variances > 1e-4, variances.rsqrt(), 0)


def _fit_regime(regimes: Regimes, regime: int, features: Tensor, white: Tensor, posterior: Tensor) -> None:
    """Fit one regime by weighted least squares, of which only the directions that stand out of the noise are kept."""
    members, size, leading = posterior > 0.01, features.shape[1], regimes.leading
    both = torch.cat([features[members], white[members]], 1) * posterior[members, None].sqrt()
    moments = (both.T @ both).cpu().double()
    gram, cross, power = moments[:size, :size], moments[:size, size:], moments[size:, size:]
    inverse = torch.linalg.cholesky(gram + _RIDGE * torch.eye(size)).inverse()
    left, values, right = torch.linalg.svd(inverse @ cross, full_matrices=False)
    # Gavish and Donoho's optimal shrinkage of singular values.
    ratio, unit = leading / size, _NOISE * size**0.5
    above = ((values / unit).square() - ratio - 1).clamp(min=0).square() - 4 * ratio
    weights = inverse.T @ (left * above.clamp(min=0).sqrt() * unit**2 / values.clamp(min=1e-30)) @ right
    errors = power - cross.T @ weights - weights.T @ cross + weights.T @ gram @ weights
    covariance = (errors + _PRIOR_SAMPLES * torch.eye(leading)) / (float(posterior[members].sum()) + _PRIOR_SAMPLES)
    regimes.weights[:, regime * leading : (regime + 1) * leading] = weights
    regimes.whiteners[regime] = torch.linalg.cholesky(covariance).inverse().tril()
