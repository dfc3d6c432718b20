"""An embedding of each channel's evoked responses, which the paper's model lacks."""

import torch
from torch import Tensor, nn

from meg_transformers.models.forecasting.conditioning import ConditionEmbedding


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
        self.courses.time_locked = True
        self.topographies = nn.Embedding(num_channels, rank)
        self.output = nn.Linear(rank, width, bias=False)

    def forward(self, conditions: Tensor, channels: Tensor, steps: int) -> Tensor:
        """Return `(batch, channels, steps, width)` for the last `steps` of `conditions` `(batch, time)`."""
        # Nothing says whether the first sample is a change, so it never counts as one.
        conditions = conditions[:, -steps - self.length :]
        changes = torch.where(conditions[:, 1:] != conditions[:, :-1], conditions[:, 1:], -1)
        recent = nn.functional.pad(changes, (self.length, 0), value=-1).unfold(1, self.length, 1)[:, -steps:]
        rows = recent.clamp(min=0) * self.length + torch.arange(self.length - 1, -1, -1, device=recent.device)
        table = self.courses.weight.view(len(self.courses.weight) * self.length, -1)
        happened = (recent >= 0).flatten(0, 1).to(table.dtype)
        courses = nn.functional.embedding_bag(rows.flatten(0, 1), table, mode="sum", per_sample_weights=happened)
        return self.output(courses.unflatten(0, (-1, 1, steps)) * self.topographies(channels)[:, :, None])
