"""Ridge regression from lagged EEG to MEG: the generator's starting point, and its baseline."""

from collections.abc import Iterable
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn

_TAPS, _SPACING = 5, 2
REACH = _SPACING * (_TAPS // 2)  # the lags are -4, -2, 0, 2 and 4 samples
_PENALTIES = [10 ** (exponent / 2) for exponent in range(-8, 7)]
_FOLDS = 5


class LinearMap(nn.Module):
    """A frozen convolution from `(..., electrodes, time)` to `(..., channels, time)`."""

    weight: Tensor
    bias: Tensor

    def __init__(self, electrodes: int, channels: int) -> None:
        super().__init__()
        self.weight = nn.Buffer(torch.zeros(channels, electrodes, _TAPS))
        self.bias = nn.Buffer(torch.zeros(channels))

    def forward(self, eeg: Tensor) -> Tensor:
        """Apply the map, taking the EEG as zero beyond its ends."""
        return F.conv1d(eeg, self.weight, self.bias, padding=REACH, dilation=_SPACING)

    @torch.no_grad()
    def fit(self, pieces: Iterable[tuple[Tensor, Tensor]], length: int) -> float:
        """Fit in one pass, with the penalty that is best over five contiguous folds, and give that penalty.

        The penalty is a multiple of the number of samples. It pulls towards the present map, which at first is zero.

        Args:
            pieces: EEG and MEG in time order. The EEG has `REACH` further samples at either end.
            length: The number of MEG samples in all pieces.
        """
        size = self.weight[0].numel() + 1
        present = torch.cat([self.bias[:, None], self.weight.flatten(1)], dim=1).cpu().double()
        grams = torch.zeros(_FOLDS, size, size, dtype=torch.float64)
        crosses = torch.zeros(_FOLDS, size, len(self.bias), dtype=torch.float64)
        done = 0
        for eeg, meg in pieces:
            lagged = eeg.unfold(-1, meg.shape[-1], _SPACING).flatten(0, 1)
            design = F.pad(lagged, (0, 0, 1, 0), value=1.0).double()
            edges = [max(0, fold * length // _FOLDS - done) for fold in range(_FOLDS + 1)]
            for fold, (start, stop) in enumerate(pairwise(edges)):
                rows = design[:, start:stop]
                grams[fold] += rows @ rows.T
                crosses[fold] += rows @ meg[:, start:stop].double().T
            done += meg.shape[-1]
        crosses -= grams @ present.T
        errors = torch.zeros(len(_PENALTIES), dtype=torch.float64)
        for gram, cross in zip(grams, crosses, strict=True):
            for index, solution in enumerate(_solve(grams.sum(0) - gram, crosses.sum(0) - cross, _PENALTIES)):
                # The squared error, but for a term that no solution changes.
                errors[index] += (solution * (gram @ solution - 2 * cross)).sum()
        penalty = _PENALTIES[int(errors.argmin())]
        fitted = (present + _solve(grams.sum(0), crosses.sum(0), [penalty])[0].T).float()
        self.bias.copy_(fitted[:, 0])
        self.weight.copy_(fitted[:, 1:].reshape(self.weight.shape))
        return penalty


def _solve(gram: Tensor, cross: Tensor, penalties: list[float]) -> list[Tensor]:
    """Give a solution for each penalty. The first regressor is the constant, which is not penalised."""
    count = gram[0, 0]
    x_mean, y_mean = gram[0, 1:] / count, cross[0] / count
    values, vectors = torch.linalg.eigh(gram[1:, 1:] / count - torch.outer(x_mean, x_mean))
    rotated = vectors.T @ (cross[1:] / count - torch.outer(x_mean, y_mean))
    slopes = [vectors @ (rotated / (values[:, None] + penalty)) for penalty in penalties]
    return [torch.cat([(y_mean - x_mean @ slope)[None], slope]) for slope in slopes]
