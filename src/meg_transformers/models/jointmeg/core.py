"""The linear core: responses to the stimulus, autoregression, and Gaussian innovations, for each subject."""

import torch
from torch import Tensor, nn

from meg_transformers.kernels import for_solvers, mostly_zero_product
from meg_transformers.models.forecasting.distributions import HALF_LOG_2PI
from meg_transformers.models.jointmeg.configuration_jointmeg import JointMEGConfig
from meg_transformers.models.jointmeg.space import Space, of_subjects
from meg_transformers.models.jointmeg.stimuli import EVENTS

_NEGLIGIBLE = 1e-4  # of the largest singular value


def filter_rows(history: Tensor, weights: Tensor) -> Tensor:
    """Forecast each of `n` rows from its own past, `(batch, order + time - 1, n)`, with `(batch or 1, order, n)`."""
    steps = history.shape[1] - weights.shape[1] + 1
    if steps == 1:
        return (history * weights).sum(1, keepdim=True)
    total = history.new_zeros(len(history), steps, history.shape[2])
    for lag, weight in enumerate(weights.split(1, 1)):
        total.addcmul_(history[:, lag : lag + steps], weight)
    return total


def recent(history: Tensor, order: int, lags: int, components: int) -> Tensor:
    """Return `(batch, time, lags × components)`: the latest samples of a history as `filter_rows` takes it."""
    latest = history[:, order - lags :, :components]
    return (
        latest.reshape(latest.shape[0], 1, -1) if latest.shape[1] == lags else latest.unfold(1, lags, 1).mT.flatten(2)
    )


class Autoregression(nn.Module):
    """Each of some rows regressed on its own past, with errors that are correlated between the components.

    Every table has a row for each core. All start as white noise, and are fitted in closed form.

    Attributes:
        weights: `(cores, order, rows)`, the oldest lag first.
        cholesky: The factor of the errors' covariance, `(cores, components, components)`.
    """

    weights: Tensor
    cholesky: Tensor

    def __init__(self, config: JointMEGConfig, rows: int) -> None:
        super().__init__()
        self.register_buffer("weights", torch.zeros(config.num_cores, config.ar_order, rows))
        self.register_buffer("cholesky", torch.eye(config.components).repeat(config.num_cores, 1, 1))

    def forward(self, history: Tensor, subjects: Tensor) -> Tensor:
        """Forecast `(batch, time, rows)` from the samples before each, `(batch, order + time - 1, rows)`."""
        return filter_rows(history, of_subjects(self.weights, subjects))

    def whiten(self, errors: Tensor, subjects: Tensor) -> Tensor:
        """Turn errors `(batch, time, components)` into standard normals. The leading ones depend on no later one."""
        factor = of_subjects(self.cholesky, subjects)
        rows = errors.reshape(len(factor), -1, errors.shape[-1])
        return torch.linalg.solve_triangular(factor.contiguous().mT, rows.contiguous(), upper=True, left=False).reshape(
            errors.shape
        )

    def colour(self, white: Tensor, subjects: Tensor) -> Tensor:
        """Undo `whiten`."""
        return subject_matmul(white, self.cholesky.mT, subjects)

    def marginalise(
        self, white: Tensor, subjects: Tensor, space: Space, good: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Integrate out the channels that are not `good` `(batch, channels)`.

        Returns:
            The whitened errors without the directions of those channels; how much of each component is left,
            `(batch, 1, components)`; and the negative log-density of no error, `(batch, 1)`.
        """
        left = white.new_ones(len(white), 1, white.shape[-1])
        volume = of_subjects(self.cholesky, subjects).diagonal(dim1=1, dim2=2).log().sum(-1).expand(len(white)).clone()
        if good is not None and not good.all():
            good = good.expand(len(white), -1)
            white = white.clone()
            for row in (~good).any(1).nonzero()[:, 0].tolist():
                directions = self.whiten((space.basis * space.weights[:, None])[~good[row]][None], subjects[row, None])[
                    0
                ]
                _, sizes, axes = (each.to(white) for each in torch.linalg.svd(for_solvers(directions), False))
                count = min(int((sizes > _NEGLIGIBLE * sizes[0]).sum()), white.shape[-1] - 1)
                white[row] -= white[row] @ axes[:count].T @ axes[:count]
                left[row] -= axes[:count].square().sum(0)
                volume[row] += sizes[:count].log().sum()
        return white, left, volume[:, None] + space.log_volume + HALF_LOG_2PI * left.sum(-1)


def subject_matmul(values: Tensor, table: Tensor, subjects: Tensor) -> Tensor:
    """Multiply `(batch, time, n)` by each subject's matrix in a table `(cores, n, m)`."""
    return values @ (table[0] if table.shape[0] == 1 else table[subjects])


class LinearCore(Autoregression):
    """The components are the stimulus's response plus ongoing activity, which is a vector autoregression.

    Attributes:
        shared_responses: To the onsets, the offsets and the covariates, as `stimuli.lagged` lays them out:
            `(cores, inputs × lags, components)`.
        responses: What each condition adds at its onset, or each entry of its vector: `(cores, n, lags, components)`.
        cross_weights: Of the leading components on one another, `(cores, lags × leading, leading)`.
    """

    shared_responses: Tensor
    responses: Tensor
    cross_weights: Tensor

    def __init__(self, config: JointMEGConfig) -> None:
        super().__init__(config, rank := config.components)
        cores, lags, leading = config.num_cores, config.response_length, min(config.var_components, rank)
        self.var_order = config.var_order
        self.register_buffer("shared_responses", torch.zeros(cores, (EVENTS + config.num_covariates) * lags, rank))
        self.register_buffer(
            "responses", torch.zeros(cores, config.condition_size or config.num_conditions, lags, rank)
        )
        self.register_buffer("cross_weights", torch.zeros(cores, config.var_order * leading, leading))

    def shared_response(self, lagged: Tensor, subjects: Tensor) -> Tensor:
        """Return `(batch, time, components)` for lagged impulses."""
        if len(self.shared_responses) == 1:
            return mostly_zero_product(lagged.flatten(2), self.shared_responses[0])
        return subject_matmul(lagged.flatten(2), self.shared_responses, subjects)

    def forward(self, history: Tensor, subjects: Tensor) -> Tensor:
        """Forecast the ongoing activity `(batch, time, components)`."""
        mean, leading = super().forward(history, subjects), self.cross_weights.shape[-1]
        past = recent(history, self.weights.shape[1], self.var_order, leading)
        mean.narrow(-1, 0, leading).add_(subject_matmul(past, self.cross_weights, subjects))
        return mean
