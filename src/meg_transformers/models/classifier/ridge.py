"""Ridge regression and whitening for the linear decoders. They run in training only, on the CPU."""

import warnings

import torch
import torch.nn.functional as F
from scipy.linalg import LinAlgWarning
from sklearn.linear_model import Ridge
from torch import Tensor

_PENALTY = 0.3  # of the features' total variance
_TINY = 1e-12
_UNINFORMATIVE_VARIANCE = 0.05  # of the weights at a time without an effect, against that at the peak


def ridge(features: Tensor, targets: Tensor, weights: Tensor, penalty: float = _PENALTY) -> tuple[Tensor, Tensor]:
    """Regress `targets` `(items, outputs)` on `features` `(items, n)`. The items' `weights` have mean 1.

    Returns:
        The coefficients `(outputs, n)` and the bias `(outputs,)`.
    """
    centre = weights @ features / len(weights)
    variance = float(weights @ (features - centre).square_().sum(1)) / len(weights)
    with warnings.catch_warnings(action="ignore", category=LinAlgWarning):  # of features that are all constant
        fitted = Ridge(penalty * variance + _TINY, solver="cholesky").fit(
            features.numpy(), targets.numpy(), weights.numpy()
        )
    outputs = targets.shape[1]
    return torch.tensor(fitted.coef_).float().view(outputs, -1), torch.tensor(fitted.intercept_).float().view(outputs)


def second_moments(values: Tensor) -> Tensor:
    """Return the second moments `(rows, rows)` of `(items, rows, time)`."""
    flat = values.transpose(0, 1).flatten(1)
    return flat @ flat.T / flat.shape[1]


def components(moments: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return the `count` largest variances of a covariance matrix, and their directions `(count, rows)`."""
    variances, directions = torch.linalg.eigh(moments.double())
    return variances.flip(0)[:count].clamp(min=0).float(), directions.T.flip(0)[:count].float()


def whitener(moments: Tensor, shrinkage: float, count: int | None = None) -> Tensor:
    """Return the matrix `(count, rows)` that whitens the leading components, with `shrinkage` of the mean variance."""
    variances, directions = components(moments, count or len(moments))
    return directions * (variances + shrinkage * moments.diagonal().mean() + _TINY).rsqrt()[:, None]


def symmetric_whitener(moments: Tensor, shrinkage: float) -> Tensor:
    """Like `whitener`, but each row of the result stays as like its own input as it can."""
    variances, directions = components(moments, len(moments))
    return directions.T * (variances + shrinkage * variances.mean() + _TINY).rsqrt() @ directions


def matched_filter(values: Tensor, targets: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Regress on whitened `values` `(items, rows, time)`, with smaller weights at the times that show no effect.

    With few items, most of a window holds only noise, which plain ridge regression would fit as readily.

    Returns:
        The coefficients `(outputs, rows, time)` and the bias `(outputs,)`.
    """
    centred = values - values.mean(0)
    contrasts = (targets - weights @ targets / len(weights)) * weights[:, None]
    effect = torch.tensordot(contrasts.T, centred, 1).square().sum((0, 1))
    by_chance = centred.square().sum((0, 1)) * contrasts.square().mean(0).sum()
    ratio = F.pad((effect / (by_chance + _TINY))[None], (1, 1), "replicate")[0]
    excess = ((ratio[:-2] + 2 * ratio[1:-1] + ratio[2:]) / 4 - 1).clamp(min=0)
    emphasis = (excess / (excess.max() + _TINY) + _UNINFORMATIVE_VARIANCE).sqrt()
    coefficients, bias = ridge((values * emphasis).flatten(1), targets, weights)
    return coefficients.unflatten(1, values.shape[1:]) * emphasis, bias
