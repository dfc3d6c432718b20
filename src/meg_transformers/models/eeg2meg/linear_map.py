"""Ridge regression from lagged EEG to MEG: the generator's starting point, and its baseline."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

_TAPS, SPACING = 5, 2
REACH = SPACING * (_TAPS // 2)  # the lags are -4, -2, 0, 2 and 4 samples


class LinearMap(nn.Module):
    """A frozen convolution from `(..., electrodes, time)` to `(..., channels, time)`."""

    weight: Tensor
    bias: Tensor
    penalty: float | None = None  # that of the latest fit

    def __init__(self, electrodes: int, channels: int) -> None:
        super().__init__()
        self.weight = nn.Buffer(torch.zeros(channels, electrodes, _TAPS))
        self.bias = nn.Buffer(torch.zeros(channels))

    def forward(self, eeg: Tensor) -> Tensor:
        """Apply the map, taking the EEG as zero beyond its ends."""
        return F.conv1d(eeg, self.weight, self.bias, padding=REACH, dilation=SPACING)
