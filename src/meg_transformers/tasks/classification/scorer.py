"""A report's rows for predictions of held-out labels, with intervals over independent units."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from meg_transformers.metrics.dependence import Unit
from meg_transformers.metrics.labels import Measure, balanced_accuracy, estimate, mean_error, r_squared
from meg_transformers.metrics.scores import Score, against_baseline
from meg_transformers.models.classifier.items import Items


@dataclass(frozen=True)
class Scorer:
    """Makes the rows of predictions for one set of held-out items."""

    items: Items
    guess: float  # the mean of the training labels
    group: Unit = "time"  # the largest unit that predicts the label, whose items are no separate evidence

    @cached_property
    def units(self) -> np.ndarray:
        """Which items are independent of one another."""
        return self.items.sources if self.group == "time" else self.items.groups(self.group)

    @property
    def measure(self) -> Measure:
        return r_squared if self.items.are_numbers else balanced_accuracy

    @property
    def title(self) -> str:
        return "R²" if self.items.are_numbers else "Balanced accuracy"

    @property
    def chance(self) -> float:
        return 0.0 if self.items.are_numbers else 1 / len(np.unique(self.items.labels))

    def row(self, name: str, title: str, predicted: np.ndarray) -> Score:
        result = estimate(self.measure, self.items.labels, predicted, self.units)
        verdict = against_baseline(result, self.chance, "higher")
        return Score(
            name, title, self.title, result.value, "higher", verdict, result.interval, None, self.chance, "chance"
        )

    def error_row(self, predicted: np.ndarray, unit: str) -> Score:
        error = estimate(mean_error, self.items.labels, predicted, self.units)
        floor = mean_error(self.items.labels, np.array(self.guess))
        verdict, measure = against_baseline(error, floor, "lower"), f"Mean absolute error of {unit}"
        beside = error.interval, None, floor, "the training mean"
        return Score("mean_error", "Mean error", measure, error.value, "lower", verdict, *beside)

    def contest_row(self, ours: np.ndarray, theirs: np.ndarray, baseline: str) -> Score:
        def lead(truth: np.ndarray, pairs: np.ndarray) -> float:
            return self.measure(truth, pairs[:, 0]) - self.measure(truth, pairs[:, 1])

        row = self.row("against_classical", "Against the best classical decoder", ours)
        verdict = against_baseline(estimate(lead, self.items.labels, np.c_[ours, theirs], self.units), 0, "higher")
        floor = self.measure(self.items.labels, theirs)
        return replace(row, verdict=verdict, floor=floor, floor_name=baseline)
