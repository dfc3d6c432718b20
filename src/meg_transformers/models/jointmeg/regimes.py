"""Regimes: linear corrections of the core, among which the activity switches as in a hidden Markov model."""

import torch
from torch import Tensor, nn

from meg_transformers.models.jointmeg.configuration_jointmeg import JointMEGConfig
from meg_transformers.models.jointmeg.core import recent

# In standard deviations of the core's errors. A stable core that is driven by bounded shifts cannot diverge.
LARGEST_SHIFT = 8.0
_LEAST_EVIDENCE = 1e-20


class Regimes(nn.Module):
    """In each regime, the core's whitened errors in the leading components have their own mean and covariance.

    At first all regimes are the core itself.

    Attributes:
        projection: From `inputs` to uncorrelated features, `(inputs, features)`.
        weights: From these to each regime's mean, `(features, regimes × leading)`.
        whiteners: The inverse of the Cholesky factor of each one's covariance, `(regimes, leading, leading)`.
        log_transitions: From a row's regime to a column's, `(regimes, regimes)`.
    """

    projection: Tensor
    weights: Tensor
    whiteners: Tensor
    log_transitions: Tensor

    def __init__(self, config: JointMEGConfig) -> None:
        super().__init__()
        self.order, self.lags, self.leading = config.ar_order, config.regime_lags, config.leading
        self.count = config.num_regimes
        features = min(config.regime_features, self.lags * self.leading) + self.leading
        self.register_buffer("projection", torch.zeros((self.lags + 1) * self.leading, features))
        self.register_buffer("weights", torch.zeros(features, self.count * self.leading))
        self.register_buffer("whiteners", torch.eye(self.leading).repeat(self.count, 1, 1))
        self.register_buffer("log_transitions", torch.zeros(self.count, self.count))

    def inputs(self, history: Tensor, mean: Tensor) -> Tensor:
        """Return the latest samples beside the core's forecast, by which a regime can undo the core's longer lags."""
        return torch.cat([recent(history, self.order, self.lags, self.leading), mean[..., : self.leading]], -1)

    def shifts(self, features: Tensor) -> Tensor:
        """Return each regime's mean, `(..., regimes, leading)`."""
        shifts = (features @ self.weights).clamp_(-LARGEST_SHIFT, LARGEST_SHIFT)
        return shifts.view(*shifts.shape[:-1], self.count, self.leading)

    def forward(self, history: Tensor, mean: Tensor) -> Tensor:
        """Return the `shifts` for the core's history and forecast."""
        return self.shifts(self.inputs(history, mean) @ self.projection)

    def distances(self, white: Tensor, shifts: Tensor) -> Tensor:
        """Return the squared Mahalanobis distance `(..., regimes)` of the core's whitened errors from each regime."""
        errors = white.narrow(-1, 0, self.leading).unsqueeze(-2) - shifts
        each = torch.bmm(self.whiteners, errors.reshape(-1, self.count, self.leading).permute(1, 2, 0))
        return (each * each).sum(1).T.reshape(errors.shape[:-1])

    def log_likelihoods(self, distances: Tensor, log_scale: Tensor | float = 0.0) -> Tensor:
        """Return the regimes' log-likelihoods up to a shared term, for noise of `exp(log_scale)` times its size."""
        volumes = self.whiteners.diagonal(dim1=1, dim2=2).log().sum(-1)
        return volumes - distances * torch.as_tensor(-2 * log_scale).exp() / 2


def evidence(log_likelihoods: Tensor) -> Tensor:
    """Return likelihoods that rule no regime out, so that the filter recovers from any artefact."""
    return log_likelihoods.softmax(-1) + _LEAST_EVIDENCE


def advance(prior: Tensor, evidence: Tensor, transitions: Tensor) -> Tensor:
    """Take one step of the forward algorithm: from the regimes' probabilities `(batch, 1, regimes)` to the next."""
    following = torch.bmm(prior * evidence, transitions)
    return following / following.sum(-1, keepdim=True)
