"""What a training run hands back."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class HeldOutScore:
    """A held-out score beside its baseline."""

    name: str
    value: float
    baseline_name: str
    baseline: float

    def __str__(self) -> str:
        return f"{self.name}: {self.value:.3f} ({self.baseline_name}: {self.baseline:.3f})"


@dataclass
class Trained:
    """The outcome of training.

    Attributes:
        model: The model, at its best validation loss.
        feature_extractor: Its fitted feature extractor.
        scores: The held-out scores, each beside its baseline.
        details: Further entries for the folder's `training.json`. A `note` opens the card.
    """

    model: Any
    feature_extractor: Any
    scores: list[HeldOutScore]
    details: dict[str, Any] = field(default_factory=dict)
