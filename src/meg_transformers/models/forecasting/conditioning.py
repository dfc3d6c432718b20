"""Embeddings of the stimulus and of the subject."""

import torch
from torch import Tensor, nn


class ConditionEmbedding(nn.Embedding):
    """A table whose id 0, no stimulus, adds nothing."""

    def forward(self, input: Tensor) -> Tensor:
        return super().forward(input) * (input > 0)[..., None]

    def typical(self) -> Tensor:
        """Give the vector that a condition added by fine-tuning starts from."""
        return self.weight[1:].sum(0) / max(1, len(self.weight) - 1)


class SubjectEmbedding(nn.Embedding):
    """A table whose id -1, a subject that the model has not seen, is the mean of the others."""

    def forward(self, input: Tensor) -> Tensor:
        return torch.where((input < 0)[..., None], self.typical(), super().forward(input.clamp(min=0)))

    def typical(self) -> Tensor:
        """Give the vector that a subject added by fine-tuning starts from."""
        return self.weight.mean(0)
