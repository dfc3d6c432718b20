"""JointMEG's output distribution: a mixture of Gaussians over all channels of a step."""

from typing import NamedTuple

import torch
from torch import Tensor

from meg_transformers.errors import InputError
from meg_transformers.kernels import for_solvers
from meg_transformers.models.forecasting.distributions import IGNORED_LABEL, Gaussian, OutputDistribution
from meg_transformers.models.jointmeg.core import LinearCore
from meg_transformers.models.jointmeg.regimes import Regimes
from meg_transformers.models.jointmeg.space import Space, of_subjects


class Forecast(NamedTuple):
    """What is known of each next sample. All are `(batch, time, ...)`.

    Attributes:
        shifts: What each regime adds to its whitened errors, `(..., regimes, leading)`.
        prior: The regimes' probabilities.
        log_scales: Of the noise in the leading components, and in the others.
        mean: The core's forecast of the components.
        subjects: `(batch,)`.
    """

    shifts: Tensor
    prior: Tensor
    log_scales: Tensor
    mean: Tensor
    subjects: Tensor

    def pack(self) -> Tensor:
        """Return predictions with one row for all channels, `(batch, 1, time, n)`."""
        subjects = self.subjects[:, None, None].expand(-1, self.mean.shape[1], 1)
        return torch.cat([self.shifts.flatten(2), self.prior, self.log_scales, self.mean, subjects], -1)[:, None]


class JointDensity(OutputDistribution):
    """Samples are z `(batch, channels, time)`. The density is over the dimensions that the training data filled."""

    has_logits = False
    extra_normals = 1  # chooses the regime
    unit = "nats a sample and channel"
    space: Space
    core: LinearCore
    regimes: Regimes

    def unpack(self, predictions: Tensor) -> Forecast:
        """Undo `Forecast.pack`."""
        count, leading = self.regimes.count, self.regimes.leading
        sizes = [count * leading, count, 2, self.space.basis.shape[1], 1]
        shifts, prior, log_scales, mean, subjects = predictions[:, 0].split(sizes, -1)
        return Forecast(shifts.unflatten(-1, (count, leading)), prior, log_scales, mean, subjects[:, 0, 0].long())

    def check(self, samples: Tensor) -> Tensor:
        if not samples.is_floating_point():
            raise InputError("JointMEG takes floats in z units, and no tokens. Use the model's feature extractor.")
        return Gaussian(self.vocab_size).check(samples)

    def tokens(self, predictions: Tensor, samples: Tensor) -> Tensor:
        raise InputError("JointMEG has no tokens to score. Use `evaluate`, or for this a model such as gpt2meg.")

    def logits(self, predictions: Tensor) -> Tensor:
        """Return the expected sample, `(batch, channels, time, 1)`."""
        forecast = self.unpack(predictions)
        shift = (forecast.prior[..., None] * forecast.shifts).sum(-2)
        white = torch.nn.functional.pad(shift, (0, forecast.mean.shape[-1] - shift.shape[-1]))
        components = forecast.mean + self.core.colour(white, forecast.subjects)
        return self.space.restore(components, forecast.subjects)[..., None]

    def _errors(self, forecast: Forecast, samples: Tensor, good: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        core, subjects = self.core, forecast.subjects
        white = core.whiten(
            self.space.project(samples.expand(len(subjects), -1, -1), subjects) - forecast.mean, subjects
        )
        return core.marginalise(white, subjects, self.space, good)

    def losses(self, predictions: Tensor, samples: Tensor, good: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """Return the nats `(batch, time)` of the model and of its core alone, and their dimensions `(batch, 1)`."""
        forecast = self.unpack(predictions)
        white, left, least = self._errors(forecast, samples, good)
        return self._nats(forecast, white, left) + least, white.square().sum(-1) / 2 + least, left.sum(-1)

    def _nats(self, forecast: Forecast, white: Tensor, left: Tensor) -> Tensor:
        leading, (first, rest) = self.regimes.leading, forecast.log_scales.unbind(-1)
        each = self.regimes.log_likelihoods(self.regimes.distances(white, forecast.shifts), first[..., None])
        nats = first * left[..., :leading].sum(-1) - (each + forecast.prior.clamp(min=1e-30).log()).logsumexp(-1)
        return nats + rest * left[..., leading:].sum(-1) + white[..., leading:].square().sum(-1) * (-2 * rest).exp() / 2

    def loss(self, predictions: Tensor, labels: Tensor, channel_mask: Tensor | None) -> Tensor:
        scored = (labels != IGNORED_LABEL).any(1)
        with torch.autocast(labels.device.type, enabled=False):
            nats, _, dimensions = self.losses(predictions, labels * scored[:, None], channel_mask)
        return (nats * scored).sum() / (dimensions * scored).sum().clamp(min=1)

    def step_log_prob(self, predictions: Tensor, samples: Tensor, good: Tensor) -> Tensor:
        return -self.losses(predictions, samples, good)[0]

    def surprise(self, predictions: Tensor, z: Tensor, peak: Tensor, good: Tensor) -> Tensor:
        """Share each step's nats among its channels, by their squared errors after symmetric whitening."""
        forecast = self.unpack(predictions[None])
        white, left, least = self._errors(forecast, z, good)
        # Of all rotations of the whitened errors, this one keeps each closest to its own channel.
        factor = self.space.basis @ of_subjects(self.core.cholesky, forecast.subjects)[0]
        patterns, _, axes = torch.linalg.svd(for_solvers(factor), False)
        squares = ((patterns @ axes).to(white) @ white[0].T).square() * good[:, None]
        shares = squares / squares.sum(0).clamp(min=1e-30)
        nats = shares * self._nats(forecast, white, left)[0] + least[0] * good[:, None] / good.sum()
        basis = self.space.basis
        if basis.shape[1] == len(basis):
            return nats
        # No sample of the training data lay outside the components, as after MaxFilter. What does is taken as noise
        # of the size that a channel's errors have.
        channels = self.space.weighted(z[None], forecast.subjects)[0].T
        outside = (channels - basis @ (basis.T @ channels)) * good[:, None]
        return nats + outside.square() / factor.square().sum(1).median() / 2

    def sample(self, predictions: Tensor, normals: Tensor | None) -> Tensor:
        """Draw the core's whitened errors, padded to one a channel, from a rollout's shifts, prior and scales."""
        count, leading = self.regimes.count, self.regimes.leading
        shifts, prior, log_scales = predictions.squeeze(1).split_with_sizes([count * leading, count, 2], -1)
        shifts = shifts.view(-1, count, leading)
        if normals is None:
            return torch.nn.functional.pad((prior[..., None] * shifts).sum(1), (0, len(self.space.basis) - leading))
        first, rest, choice = normals.split_with_sizes([leading, normals.shape[1] - leading - 1, 1], 1)
        regime = torch.searchsorted(prior.cumsum(-1), torch.special.ndtr(choice)).clamp_(max=count - 1).view(-1)
        whitener, scales = self.regimes.whiteners.index_select(0, regime), log_scales.exp().split_with_sizes([1, 1], 1)
        # MPS misreads a strided input before torch 2.12.
        noise = torch.linalg.solve_triangular(whitener, first.unsqueeze(-1).contiguous(), upper=False).squeeze(-1)
        shift = shifts.gather(1, regime.view(-1, 1, 1).expand(-1, 1, leading)).squeeze(1)
        return torch.cat([shift.addcmul(noise, scales[0]), rest * scales[1]], 1)

    def check_steering(self) -> None:
        raise InputError(
            "JointMEG draws from a density and has no logits, so top_p, temperature, guidance and logits processors "
            "do not apply. Leave them out, or use a gpt2meg."
        )
