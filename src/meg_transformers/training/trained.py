"""What `train` returns."""

import textwrap
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from meg_transformers.metrics.scores import Score
from meg_transformers.models.base import MEGPreTrainedModel
from meg_transformers.models.feature_extraction import RecordingFeatureExtractor
from meg_transformers.reports.score_figures import draw_losses, draw_scores, score_text
from meg_transformers.reports.style import ShownFigure
from meg_transformers.reports.tables import Tabular
from meg_transformers.storage.records import HeldOutScore


@dataclass(repr=False)
class Trained(Tabular):
    """The outcome of training. It shows as a table of its scores.

    Attributes:
        model: The model, at its best validation loss.
        feature_extractor: Its fitted feature extractor.
        scores: The held-out scores, each beside its baseline.
        details: Further entries for the training record. A `note` opens the card.
        history: `Trainer`'s log, if the model took any steps.
    """

    model: MEGPreTrainedModel
    feature_extractor: RecordingFeatureExtractor
    scores: list[HeldOutScore] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    history: list[dict[str, float]] = field(default_factory=list)

    def _rows(self) -> list[Score]:
        return [Score(x.name, x.name, value=x.value, floor=x.baseline, floor_name=x.baseline_name) for x in self.scores]

    def _sentences(self) -> list[str]:
        steps = f", after {self.history[-1]['step']:,} steps" if self.history else ""
        opening = f"{type(self.model).__name__} with {self.model.num_parameters():,} parameters{steps}."
        return [opening, *(str(self.details[key]) for key in ("split", "caution") if self.details.get(key))]

    def _table(self) -> pd.DataFrame:
        rows = [(score_text(x.value, x), score_text(x.floor, x), x.floor_name) for x in self._rows()]
        return pd.DataFrame(rows, [x.name for x in self.scores], ["model", "baseline", "which is"])

    def plot(self) -> Figure:
        """Return a figure of the losses during training, and of each held-out score beside its baseline."""
        heights = [2.6 if self.history else 0.01, 0.5 + 0.55 * len(self.scores)]
        top, bottom = (
            (figure := ShownFigure((7, sum(heights)))).subfigures(2, squeeze=False, height_ratios=heights).flat
        )
        if self.history:
            draw_losses(top, self.history)
        titles = (textwrap.fill(f"{x.name}, against {x.baseline_name}", 50) for x in self.scores)
        draw_scores(bottom, [replace(row, title=title) for row, title in zip(self._rows(), titles, strict=True)])
        return figure
