"""Slow changes in the strength of single sources, such as a muscle's tone, which outlast the regimes' memory."""

import math

import torch
from torch import Tensor, nn

from meg_transformers.kernels import upload
from meg_transformers.models.jointmeg.configuration_jointmeg import JointMEGConfig
from meg_transformers.models.jointmeg.core import filter_rows

BANDS = 3
_DECAYS, _TAPS = (0.88, 0.5), 20  # of the two low-passes that part the bands: at 100 Hz, near 3 and 12 Hz
_KNOT_STEPS = 250  # between independent draws of the gains


class Envelopes(nn.Module):
    """Log-normal gains on three bands of each independent source in the leading components.

    They act on the ongoing activity of a rollout, and are no part of the density. At first all gains are 1.

    Attributes:
        unmixing: From the leading components to the sources, `(cores, sources, sources)`. `mixing` undoes it.
        means: Of the log gains, `(cores, bands × sources)`.
        factors: Whose product with standard normals gives the log gains' variation, `(cores, n, bands × sources)`.
    """

    unmixing: Tensor
    mixing: Tensor
    means: Tensor
    factors: Tensor

    def __init__(self, config: JointMEGConfig) -> None:
        super().__init__()
        cores, count = config.num_cores, min(config.num_sources, config.components)
        for name in ("unmixing", "mixing"):
            self.register_buffer(name, torch.zeros(cores, count, count))
        self.register_buffer("means", torch.zeros(cores, BANDS * count))
        self.register_buffer("factors", torch.zeros(cores, BANDS * count, BANDS * count))


class Modulation:
    """Applies the envelopes of some `subjects` `(batch,)` to one batch of rollouts, a step or a block at a time."""

    def __init__(self, envelopes: Envelopes, subjects: Tensor, seed: int) -> None:
        self.unmixing, self.mixing, self.means, self.factors = (table[subjects] for table in envelopes.buffers())
        self.generator, self.time, self.count = torch.Generator().manual_seed(seed), 0, self.mixing.shape[-1]
        self.past = self.means.new_zeros(len(subjects), _TAPS - 1, self.count)
        lags = torch.arange(_TAPS - 1, -1, -1, device=subjects.device)[None, :, None]
        self.filters = [(decay**lags / (decay**lags).sum()).to(self.past) for decay in _DECAYS]
        self.knots = self._knot(), self._knot()

    def _knot(self) -> Tensor:
        normals = torch.randn(len(self.means), 1, self.means.shape[1], generator=self.generator)
        return upload(normals, self.means.device) @ self.factors

    def bands(self, ongoing: Tensor) -> Tensor:
        """Turn the next components `(batch, time, n)` into `(batch, time, bands × sources)`, which add up to these."""
        line = torch.cat([self.past, sources := ongoing[..., : self.count] @ self.unmixing], 1)
        slow, below = (filter_rows(line, each) for each in self.filters)
        self.past = line[:, 1 - _TAPS :]
        return torch.cat([slow, below - slow, sources - below], -1)

    def _log_gains(self, steps: int) -> Tensor:
        parts, stop = [], self.time + steps
        while self.time < stop:
            place = self.time % _KNOT_STEPS
            count = min(_KNOT_STEPS - place, stop - self.time)
            # Between two draws, this mixture keeps their variance.
            angles = torch.arange(place, place + count, device=self.means.device)[:, None] * (math.pi / 2 / _KNOT_STEPS)
            parts.append(self.means[:, None].addcmul(self.knots[0], angles.cos()).addcmul(self.knots[1], angles.sin()))
            self.time += count
            self.knots = self.knots if self.time % _KNOT_STEPS else (self.knots[1], self._knot())
        return torch.cat(parts, 1)

    def __call__(self, ongoing: Tensor) -> Tensor:
        """Return what the gains add to the leading ones of the next components `(batch, time, n)`."""
        added = self.bands(ongoing) * self._log_gains(ongoing.shape[1]).expm1_()
        return added.unflatten(-1, (BANDS, -1)).sum(-2) @ self.mixing
