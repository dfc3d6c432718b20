"""Fit AR by ridge regression."""

from collections.abc import Iterable

import numpy as np
import torch

from meg_transformers.errors import InputError
from meg_transformers.models.ar.modeling_ar import ARModel
from meg_transformers.models.architecture import Fitter
from meg_transformers.models.forecasting.autoregression import add_moments, noise_gain, solve_moments
from meg_transformers.models.forecasting.feature_extraction import ForecasterFeatureExtractor
from meg_transformers.models.forecasting.scoring import TokenStretch

_MOST_POWER = 2.0  # of a rollout, in units of the data's


class ARFitter(Fitter):
    """Solves the whole model."""

    @torch.no_grad()
    def solve(self, model: ARModel, extractor: ForecasterFeatureExtractor, training: Iterable[TokenStretch]) -> bool:
        """Solve each channel's ridge regression in float64. Channels that the data lacks keep their weights."""
        order = model.config.order
        moments = np.zeros((model.config.num_channels, order + 2, order + 2))
        for stretch in training:
            add_moments(moments, stretch.input_ids.astype(np.float64) * stretch.good[:, None], stretch.good)
        model.peak.copy_(torch.from_numpy(extractor.peak))
        if (most := moments[:, -1, -1].max()) <= 2 * order:
            raise InputError(
                f"An order of {order} needs more than {most:.0f} training samples. Lower it: --set order=16."
            )
        for channel in np.flatnonzero(moments[:, -1, -1]).tolist():
            # A channel that was good for too short a time borrows from the others.
            channel_moments = moments[channel] + (
                moments.sum(0) / len(moments) if moments[channel, -1, -1] <= 2 * order else 0
            )
            solution, variance = _stable_fit(channel_moments, model.config.ridge)
            model.weight[channel], model.bias[channel] = torch.from_numpy(solution[:-1]), solution[-1]
            model.residual_std[channel] = np.sqrt(variance)
        return True


def _stable_fit(moments: np.ndarray, ridge: float) -> tuple[np.ndarray, float]:
    """Return one channel's weights and noise variance, at the least penalty from `ridge` up that keeps its size.

    Least squares does not bound a rollout: on band-limited data and on short epochs it often gives one that grows.
    """
    order, rows = len(moments) - 2, moments[-1, -1]
    power = moments[order, order] / rows - (moments[order, -1] / rows) ** 2
    while True:
        (solution,), (error,) = solve_moments(moments[None], ridge)
        variance = max(error / max(rows - order - 1, 1), 1e-12)
        # The rollout runs on rounded weights.
        gain = noise_gain(solution[:-1].astype(np.float32).astype(np.float64))
        if gain * variance <= _MOST_POWER * power or ridge > 1:
            return solution, variance
        ridge *= 10**0.5
