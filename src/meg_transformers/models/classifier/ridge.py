"""Ridge regression and whitening for the linear decoders. They run in training only, on the CPU."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

_TINY = 1e-12
_UNINFORMATIVE_VARIANCE = 0.05  # of the weights at a time without an effect, against that at the peak


class Solutions(NamedTuple):
    """Read-outs for several penalties: `coefficients` `(penalties, outputs, n)` and `biases` `(penalties, outputs)`."""

    coefficients: Tensor
    biases: Tensor

    def scores(self, regressors: Tensor) -> Tensor:
        """Return `(penalties, items, outputs)` for `regressors` `(items, n)`."""
        return (self.coefficients @ regressors.T).mT + self.biases[:, None]


def ridge(features: Tensor, targets: Tensor, weights: Tensor, penalties: Sequence[float]) -> Solutions:
    """Regress `targets` `(items, outputs)` on `features` `(items, n)`, with `weights` `(items,)` of about 1.

    The `penalties` are multiples of the features' total variance. They share one Gram matrix.
    """
    centre, mean, roots = weights @ features / weights.sum(), weights @ targets / weights.sum(), weights.sqrt()[:, None]
    design, wanted = (features - centre).mul_(roots), (targets - mean) * roots
    dual = len(design) < design.shape[1]
    gram, right = (_gram(design), wanted) if dual else (_gram(design.T), design.T @ wanted)
    variance, solved = gram.trace() / weights.sum(), []
    for penalty in penalties:
        system = gram.double()
        system.diagonal().add_(penalty * variance + _TINY)
        solved.append(torch.cholesky_solve(right.double(), torch.linalg.cholesky(system)).T.float())
    coefficients = torch.stack(solved) @ design if dual else torch.stack(solved)
    return Solutions(coefficients, mean - coefficients @ centre)


def _gram(rows: Tensor) -> Tensor:
    """Return `rows @ rows.T`. NumPy computes only half of it."""
    values = rows.numpy()
    return torch.from_numpy(values @ values.T)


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


def matched_filter(values: Tensor, targets: Tensor, weights: Tensor, penalties: Sequence[float]) -> Solutions:
    """Regress on whitened `values` `(items, rows, n)`, with smaller weights at the times or bands that show no effect.

    With few items, most of a window holds only noise, which plain ridge regression would fit as readily.
    """
    centred = values - values.mean(0)
    contrasts = (targets - weights @ targets / len(weights)) * weights[:, None]
    effect = torch.tensordot(contrasts.T, centred, 1).square().sum((0, 1))
    by_chance = centred.square().sum((0, 1)) * contrasts.square().mean(0).sum()
    ratio = F.pad((effect / (by_chance + _TINY))[None], (1, 1), "replicate")[0]
    excess = ((ratio[:-2] + 2 * ratio[1:-1] + ratio[2:]) / 4 - 1).clamp(min=0)
    emphasis = (excess / (excess.max() + _TINY) + _UNINFORMATIVE_VARIANCE).sqrt()
    coefficients, biases = ridge((values * emphasis).flatten(1), targets, weights, penalties)
    return Solutions(coefficients * emphasis.repeat(values.shape[1]), biases)
