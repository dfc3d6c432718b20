"""JointMEG's conditioner, and the stimulus as what a regression on lags takes."""

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from meg_transformers.kernels import require
from meg_transformers.models.batches import moved
from meg_transformers.models.forecasting.conditioning import Conditioner
from meg_transformers.models.shapes import check_shape

EVENTS = 2  # the onset and the offset of any stimulus


class CovariateConditioner(Conditioner):
    """Gives `(batch, time, 1 + covariates)`: the condition id, and then the covariates."""

    def __init__(self, num_conditions: int, num_covariates: int, device: torch.device) -> None:
        super().__init__(num_conditions, True, device)
        self.num_covariates = num_covariates

    def __call__(
        self, stimuli: ArrayLike | None, batch: int, length: int, covariates: ArrayLike | None = None
    ) -> Tensor:
        if stimuli is None and covariates is None:
            return torch.zeros((), device=self.device).expand(batch, length, 1 + self.num_covariates)
        ids = super().__call__(stimuli, batch, length, None if self.num_covariates else covariates)[..., None].float()
        if covariates is None:
            return nn.functional.pad(ids, (0, self.num_covariates))
        values = moved(covariates, self.device).float()
        values = values[None] if values.ndim == 2 else values
        check_shape("covariates", values, 1 if len(values) == 1 else batch, self.num_covariates, length)
        require(values.isfinite().all(), "The covariates hold NaN or infinity. Put zeros where there is no stimulus.")
        return torch.cat([ids, values.mT.expand(batch, -1, -1)], -1)


def impulses(conditions: Tensor) -> Tensor:
    """Return `(batch, time, EVENTS + covariates)`: 1 at each onset, 1 at each offset, and the covariates.

    A stimulus that is on at the first sample begins there, as in an epoch that starts at time zero.
    """
    ids = conditions[..., 0]
    changes = torch.diff(ids, prepend=torch.zeros_like(ids[:, :1])) != 0
    return torch.cat([torch.stack([changes & (ids > 0), changes & (ids == 0)], -1), conditions[..., 1:]], -1)


def lagged(values: Tensor, length: int) -> Tensor:
    """Return `(batch, time, n, length)`: each sample of `(batch, time, n)` after those before it, the oldest first."""
    return nn.functional.pad(values, (0, 0, length - 1, 0)).unfold(1, length, 1)
