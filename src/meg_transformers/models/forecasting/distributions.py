"""Output distributions: what a forecaster's predictions `(..., channels, time, n)` say of the samples."""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor, nn

from meg_transformers.errors import InputError
from meg_transformers.generation.sampling import draw_tokens
from meg_transformers.kernels import require, upload
from meg_transformers.models.forecasting.mulaw import mulaw_decode
from meg_transformers.models.shapes import check_range
from meg_transformers.recordings.signal import NORMAL_IQR

IGNORED_LABEL = -100
HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
_NO_DENSITY = "This model gives no density of each channel's samples. Use jointmeg, gpt2meg, wavenet or ar."


class OutputDistribution:
    """Scores samples `(..., channels, time)` under predictions, and draws them. Here the predictions are logits.

    Every method gets a step's channels together, so a subclass may be a joint density over them.

    Attributes:
        needs_coupling: Whether a step's channels would otherwise be drawn independently.
        has_logits: Whether it draws from logits, which top-p and guidance can change.
        extra_normals: How many normals a draw takes beside one for each channel.
        unit: What the loss is measured in.
    """

    needs_coupling = False
    has_logits = True
    extra_normals = 0
    unit = "nats a token"

    def __init__(self, vocab_size: int) -> None:
        self.vocab_size = vocab_size

    def check(self, samples: Tensor) -> Tensor:
        """Return the model's input in the dtype that it computes from, or refuse it."""
        return check_range("input_ids", samples, 0, self.vocab_size)

    def logits(self, predictions: Tensor) -> Tensor:
        """Return logits over the tokens, by which all forecasters are compared."""
        return predictions

    def tokens(self, predictions: Tensor, samples: Tensor) -> Tensor:
        """Return the tokens that samples stand for."""
        return samples.long()

    def loss(self, predictions: Tensor, labels: Tensor, channel_mask: Tensor | None) -> Tensor:
        """Return the mean loss in nats over the channels where `channel_mask` `(batch, channels)` is true, or all."""
        targets = self.tokens(predictions, labels)
        known = targets != IGNORED_LABEL
        known = known if channel_mask is None else known & channel_mask[..., None]
        targets = check_range("labels", targets * known, 0, self.vocab_size).where(known, IGNORED_LABEL).flatten()
        total = nn.functional.cross_entropy(self.logits(predictions).flatten(0, 2).float(), targets, reduction="sum")
        return total / known.sum().clamp(min=1)

    def log_prob(self, predictions: Tensor, samples: Tensor) -> Tensor:
        """Return each sample's log-probability."""
        tokens = self.tokens(predictions, samples).expand(predictions.shape[:-1])
        return self.logits(predictions).log_softmax(-1).gather(-1, tokens[..., None])[..., 0]

    def step_log_prob(self, predictions: Tensor, samples: Tensor, good: Tensor) -> Tensor:
        """Return the log-probability `(batch, time)` of the `good` channels of samples `(channels, time)` together."""
        return self.log_prob(predictions, samples)[:, good].sum(1)

    def surprise(self, predictions: Tensor, z: Tensor, peak: Tensor, good: Tensor) -> Tensor:
        """Return the negative log-density `(channels, time)` of unclipped z. `peak` is the z of the last token."""
        raise InputError(_NO_DENSITY)

    def scores(self, predictions: Tensor, samples: Tensor) -> dict[str, Tensor]:
        """Return each sample's `top1`, `top5` and `loss`."""
        in_top5 = (predictions >= predictions.gather(-1, samples[..., None])).sum(-1, dtype=torch.int32) <= 5
        ranks = self.guess_scores(predictions.max(-1).indices, samples, in_top5)
        return ranks | {"loss": -self.log_prob(predictions, samples)}

    def guess_scores(self, best: Tensor, tokens: Tensor, in_top5: Tensor | None = None) -> dict[str, Tensor]:
        """Score a best guess. By default its top five are its bin ±2, moved inward at the vocabulary's ends."""
        near = (best.clamp(2, self.vocab_size - 3) - tokens).abs() <= 2
        return {"top1": best == tokens, "top5": near if in_top5 is None else in_top5}

    def baselines(self, previous: Tensor) -> dict[str, Tensor]:
        """Return by name the guesses that need only the previous tokens."""
        return {}

    def sample(self, predictions: Tensor, normals: Tensor | None) -> Tensor:
        """Draw `(batch, channels)` from the normals of the channels still to draw, or else take the likeliest."""
        if normals is None:
            return predictions.argmax(-1)
        return draw_tokens(predictions, normals[:, : predictions.shape[1]])

    def check_steering(self) -> None:
        """Refuse logits processors and guidance, if they do not apply."""


@cache
@torch.inference_mode(False)  # training may need them after a rollout
def _bins(vocab_size: int, device: torch.device) -> Tensor:
    values = mulaw_decode(np.arange(vocab_size) + np.array([[0], [0.5]]), vocab_size)
    return upload(torch.from_numpy(values).float(), device)


class AmplitudeTokens(OutputDistribution):
    """Logits over each channel's mu-law amplitudes. The scores gain `mse`, in units of the channel's peak."""

    needs_coupling = True

    def middles(self, like: Tensor) -> Tensor:
        """Return the bins' middles, in units of the peak."""
        return _bins(self.vocab_size, like.device)[0]

    def edges(self, like: Tensor) -> Tensor:
        """Return the edges between them."""
        return _bins(self.vocab_size, like.device)[1, :-1]

    def surprise(self, predictions: Tensor, z: Tensor, peak: Tensor, good: Tensor) -> Tensor:
        # The bins widen with the amplitude, so a token's probability alone would favour large samples.
        edges, one = self.edges(z), z.new_ones(1)
        nats = torch.diff(edges, prepend=-one, append=one).log() - predictions.log_softmax(-1)
        inside = nats.gather(-1, torch.bucketize(z / peak, edges, right=True)[..., None])[..., 0]
        # A clipped sample is as surprising as the least likely one in range, and more so by a Gaussian's tail.
        beyond = nats.amax(-1) + (z.square() - peak.square()) * NORMAL_IQR**2 / 2
        return torch.where(z.abs() > peak, beyond, inside) + peak.log()

    def guess_scores(self, best: Tensor, tokens: Tensor, in_top5: Tensor | None = None) -> dict[str, Tensor]:
        middles = self.middles(best)
        return super().guess_scores(best, tokens, in_top5) | {"mse": (middles[best] - middles[tokens]).square()}

    def baselines(self, previous: Tensor) -> dict[str, Tensor]:
        return {"repeat": previous}


class PointForecast(AmplitudeTokens):
    """Logits that only mark one token, so that there is no loss in nats."""

    needs_coupling = False

    def surprise(self, predictions: Tensor, z: Tensor, peak: Tensor, good: Tensor) -> Tensor:
        raise InputError(_NO_DENSITY)

    def scores(self, predictions: Tensor, samples: Tensor) -> dict[str, Tensor]:
        return self.guess_scores(predictions.argmax(-1), samples)


class Gaussian(AmplitudeTokens):
    """Each channel's mean, standard deviation and peak, in z units. Samples are floats in z units, or tokens."""

    has_logits = False

    def check(self, samples: Tensor) -> Tensor:
        if not samples.is_floating_point():
            return super().check(samples)
        fix = "Use the model's feature extractor, which repairs them."
        require(samples.isfinite().all(), f"The input holds NaN or infinity. {fix}")
        return samples.float()

    def logits(self, predictions: Tensor) -> Tensor:
        mean, std, peak = predictions.float().split(1, -1)
        edges = (self.edges(peak) * peak - mean) / std
        # The CDF less its step at the mean, since float32 cannot resolve the upper tail beside 1.
        above = (edges > 0).float()
        side = 1 - 2 * above
        tails = nn.functional.pad(side * torch.erfc(-side * edges / math.sqrt(2)) / 2, (1, 1))
        step = nn.functional.pad(nn.functional.pad(above, (1, 0)), (0, 1), value=1.0)
        return (tails.diff() + step.diff()).clamp(min=1e-12).log()

    def tokens(self, predictions: Tensor, samples: Tensor) -> Tensor:
        if not samples.is_floating_point():
            return samples.long()
        return torch.bucketize(samples / predictions[..., :1, 2], self.edges(samples), right=True)

    def surprise(self, predictions: Tensor, z: Tensor, peak: Tensor, good: Tensor) -> Tensor:
        mean, std, _ = predictions.unbind(-1)
        return ((z - mean) / std).square() / 2 + std.log() + HALF_LOG_2PI

    def scores(self, predictions: Tensor, samples: Tensor) -> dict[str, Tensor]:
        ranks = self.guess_scores(self.tokens(predictions, predictions[..., 0]), self.tokens(predictions, samples))
        return ranks | {"loss": -self.log_prob(predictions, samples)}

    def sample(self, predictions: Tensor, normals: Tensor | None) -> Tensor:
        return predictions[..., 0] if normals is None else predictions[..., 0] + normals * predictions[..., 1]

    def check_steering(self) -> None:
        raise InputError(
            "This model adds Gaussian noise to a prediction and has no logits, so top_p, temperature, "
            "guidance and logits processors do not apply. Leave them out."
        )
