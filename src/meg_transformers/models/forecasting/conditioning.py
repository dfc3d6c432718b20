"""The conditioner, and embeddings of the stimulus and of the subject."""

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from meg_transformers.errors import InputError
from meg_transformers.models.shapes import check_range

NO_COVARIATES = "This model takes no covariates. Train jointmeg or jointmeg-tiny with --set covariates=CHANNEL."
NO_VECTORS = (
    "This model knows its conditions by name alone. Train jointmeg or jointmeg-tiny with --set condition_vectors=FILE."
)


class Conditioner:
    """Turns stimuli into the time-indexed tensor that a backbone takes: condition ids, where 0 is none.

    Attributes:
        num_stimuli: How many the backbone tells apart. It is 0 if the backbone ignores them.
        num_covariates: How many covariates it takes beside them.
    """

    num_covariates = 0

    def __init__(self, num_conditions: int, used: bool, device: torch.device) -> None:
        self.num_conditions, self.num_stimuli, self.device = num_conditions, num_conditions - 1 if used else 0, device

    def __call__(
        self, stimuli: ArrayLike | None, batch: int, length: int, covariates: ArrayLike | None = None
    ) -> Tensor:
        """Return `(batch, length)`. `None` gives the value for no stimulus throughout."""
        if covariates is not None:
            raise InputError(NO_COVARIATES)
        if stimuli is None:
            return torch.zeros((), dtype=torch.long, device=self.device).expand(batch, length)
        conditions = torch.atleast_2d(torch.as_tensor(stimuli, device=self.device))
        if conditions.shape not in ((batch, length), (1, length)):
            raise InputError(f"condition_ids needs shape ({batch}, {length}), got {tuple(conditions.shape)}.")
        return check_range("condition_ids", conditions, 0, self.num_conditions).expand(batch, length)


class ConditionEmbedding(nn.Embedding):
    """A table whose id 0, no stimulus, adds nothing. If it is `time_locked`, each row is a response to an onset."""

    time_locked = False

    def forward(self, input: Tensor) -> Tensor:
        return super().forward(input) * (input > 0)[..., None]

    def typical(self) -> Tensor:
        """Return the vector that a condition added by fine-tuning starts from."""
        return self.weight[1:].sum(0) / max(1, len(self.weight) - 1)


class SubjectEmbedding(nn.Embedding):
    """A table whose id -1, a subject that the model has not seen, is the mean of the others."""

    def forward(self, input: Tensor) -> Tensor:
        return torch.where((input < 0)[..., None], self.typical(), super().forward(input.clamp(min=0)))

    def typical(self) -> Tensor:
        """Return the vector that a subject added by fine-tuning starts from."""
        return self.weight.mean(0)
