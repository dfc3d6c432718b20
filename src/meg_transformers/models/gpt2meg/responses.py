"""An embedding of each channel's evoked responses, which the paper's model lacks."""

from collections import Counter
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor, nn

from meg_transformers.models.forecasting.conditioning import ConditionEmbedding

_MAX_AVERAGED_VALUES = 50_000_000
_FEWEST_TRIALS = 8
Piece = tuple[np.ndarray, np.ndarray, np.ndarray]


class ResponseEmbedding(nn.Module):
    """What a channel does at each lag after a change of condition, as a product of a time course and a topography.

    A transformer can find this three-way interaction in plain sums of embeddings only after long training.

    Args:
        num_conditions: Conditions. A change to 0 is a stimulus's offset, which has a time course too.
        num_channels: Channels.
        length: Lags, in samples.
        rank: Pairs of a time course and a topography.
        width: The width of the result.
    """

    def __init__(self, num_conditions: int, num_channels: int, length: int, rank: int, width: int) -> None:
        super().__init__()
        self.length = length
        self.courses = ConditionEmbedding(num_conditions, length * rank)
        self.topographies = nn.Embedding(num_channels, rank)
        self.output = nn.Linear(rank, width, bias=False)

    def forward(self, conditions: Tensor, channels: Tensor, steps: int) -> Tensor:
        """Give `(batch, channels, steps, width)` for the last `steps` of `conditions` `(batch, time)`."""
        # Nothing says whether the first sample is a change, so it never counts as one.
        conditions = conditions[:, -steps - self.length :]
        changes = torch.where(conditions[:, 1:] != conditions[:, :-1], conditions[:, 1:], -1)
        recent = nn.functional.pad(changes, (self.length, 0), value=-1).unfold(1, self.length, 1)[:, -steps:]
        rows = recent.clamp(min=0) * self.length + torch.arange(self.length - 1, -1, -1, device=recent.device)
        table = self.courses.weight.view(len(self.courses.weight) * self.length, -1)
        happened = (recent >= 0).flatten(0, 1).to(table.dtype)
        courses = nn.functional.embedding_bag(rows.flatten(0, 1), table, mode="sum", per_sample_weights=happened)
        return self.output(courses.unflatten(0, (-1, 1, steps)) * self.topographies(channels)[:, :, None])

    @torch.no_grad()
    def start_from_averages(self, pieces: Iterable[Piece]) -> None:
        """Start from the leading components of the mean signal after each change, as far as they are reliable.

        `pieces` gives z `(channels, time)`, its conditions `(time,)`, and which channels are good.
        """
        channels, rank = self.topographies.weight.shape
        rank, halves = min(rank, channels), _average_responses(pieces, self.length, channels)
        moments = np.zeros((channels, channels))
        for odd, even in halves.values():
            moments += (odd + even).T @ (odd + even)
        topographies = np.linalg.eigh(moments)[1][:, : -rank - 1 : -1]
        courses = self.courses.weight.view(self.courses.num_embeddings, self.length, -1)
        courses[..., :rank] = 0
        for condition, both in halves.items():
            odd, even = both @ topographies
            mean = (odd + even) / 2
            reliability = ((odd * even).sum(0) / np.maximum(np.square(mean).sum(0), 1e-12)).clip(0, 1)
            courses[condition, :, :rank] = torch.from_numpy(mean * reliability**2 / channels**0.25)
        self.topographies.weight[:, :rank] = torch.from_numpy(topographies * channels**0.25)
        # The components add up to one number, the response, so they begin with one direction between them.
        self.output.weight[:] = self.output.weight[:, :1].clone()


def _average_responses(pieces: Iterable[Piece], length: int, channels: int) -> dict[int, np.ndarray]:
    """Give the means `(2, length, channels)` of odd and of even trials, whose agreement says how much is noise.

    Only conditions that occur take memory, and only the first of them where all would not fit.
    """
    sums: dict[tuple[int, int], np.ndarray] = {}
    seen: Counter[int] = Counter()
    for z, timeline, good in pieces:
        for change in 1 + np.flatnonzero(np.diff(timeline[:-length].astype(int))):
            condition = int(timeline[change])
            if condition not in seen and (len(seen) + 1) * length * channels > _MAX_AVERAGED_VALUES:
                continue
            seen[condition] += 1
            # The last row counts each channel's trials.
            total = sums.setdefault((condition, seen[condition] % 2), np.zeros((length + 1, channels), np.float32))
            # Position t predicts sample t + 1, so it is told the response one step ahead.
            total[:-1] += z[:, change + 1 : change + 1 + length].T * good
            total[-1] += good
    frequent = [condition for condition, count in seen.items() if count >= _FEWEST_TRIALS]
    pairs = ((condition, np.stack([sums.pop((condition, half)) for half in (0, 1)])) for condition in frequent)
    return {condition: both[:, :-1] / np.maximum(both[:, -1:], 1) for condition, both in pairs}
