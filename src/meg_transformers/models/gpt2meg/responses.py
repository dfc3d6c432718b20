"""An embedding of each channel's evoked responses, which the paper's model lacks."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor, nn

from meg_transformers.models.forecasting.conditioning import ConditionEmbedding

_MAX_AVERAGED_VALUES = 50_000_000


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
    def start_from_averages(self, pieces: Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> None:
        """Start from the leading components of the mean signal after each change, as far as they are reliable.

        `pieces` gives z `(channels, time)`, its conditions `(time,)`, and which channels are good.
        """
        (channels, rank), conditions = self.topographies.weight.shape, self.courses.num_embeddings
        if conditions * self.length * channels > _MAX_AVERAGED_VALUES:
            return
        # Odd and even trials apart, so that their agreement can say how much of a component is noise.
        sums, counts = np.zeros((2, conditions, self.length, channels)), np.zeros((2, conditions, 1, channels))
        seen = np.zeros(conditions, int)
        for z, timeline, good in pieces:
            for change in 1 + np.flatnonzero(np.diff(timeline[: -self.length].astype(int))):
                condition = timeline[change]
                seen[condition] += 1
                # Position t predicts sample t + 1, so it is told the response one step ahead.
                sums[seen[condition] % 2, condition] += z[:, change + 1 : change + 1 + self.length].T * good
                counts[seen[condition] % 2, condition] += good
        odd, even = (sums / np.maximum(counts, 1) * (seen >= 8)[:, None, None]).reshape(2, -1, channels)
        rank = min(rank, channels, len(odd))
        topographies = np.linalg.svd(odd + even, full_matrices=False)[2][:rank].T
        odd, even = ((half @ topographies).reshape(conditions, self.length, rank) for half in (odd, even))
        mean = (odd + even) / 2
        reliability = ((odd * even).sum(1) / np.maximum(np.square(mean).sum(1), 1e-12)).clip(0, 1)
        courses = self.courses.weight.view(conditions, self.length, -1)
        courses[..., :rank] = torch.from_numpy(mean * reliability[:, None] ** 2 / channels**0.25)
        self.topographies.weight[:, :rank] = torch.from_numpy(topographies * channels**0.25)
        # The components add up to one number, the response, so they begin with one direction between them.
        self.output.weight[:] = self.output.weight[:, :1].clone()
