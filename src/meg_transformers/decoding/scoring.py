"""Turn the folds' predictions into tables, scores and a group test."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from meg_transformers.decoding.loading import Study
from meg_transformers.decoding.predicting import Predictions
from meg_transformers.metrics.labels import Measure, balanced_accuracy, estimate, r_squared
from meg_transformers.metrics.scores import Estimate, Score, against_baseline
from meg_transformers.tasks.classification.baselines import BASELINES

CLASSIFIER, EYES = "classifier", "eyes"
_AS_WELL = 0.85  # of the lead over chance


@dataclass(frozen=True, eq=False)
class Scoreboard:
    """All held-out predictions of a study.

    Attributes:
        study: The study.
        folds: Each fold's, with rows that count among the study's examples.
        eyes: Likewise from the eyes' channels alone, if there are any.
        within: Whether each subject was decoded apart.
    """

    study: Study
    folds: Sequence[Predictions]
    eyes: Sequence[Predictions]
    within: bool

    @cached_property
    def rows(self) -> np.ndarray:
        """Each prediction's example."""
        return np.concatenate([fold.rows for fold in self.folds])

    @cached_property
    def truth(self) -> np.ndarray:
        """Each prediction's true class id or number."""
        return np.concatenate([fold.labels for fold in self.folds])

    @cached_property
    def subjects(self) -> np.ndarray:
        """Each prediction's subject."""
        return self.study.examples.subjects[self.rows]

    @cached_property
    def predicted(self) -> dict[str, np.ndarray]:
        """The class ids or numbers of each decoder that could be fitted in every fold."""
        predicted = {CLASSIFIER: [fold.predicted for fold in self.folds]}
        for name in self.folds[0].classical:
            if all(name in fold.classical for fold in self.folds):
                predicted[name] = [fold.classical[name] for fold in self.folds]
        predicted |= {EYES: [fold.predicted for fold in self.eyes]} if self.eyes else {}
        return {name: np.concatenate(parts) for name, parts in predicted.items()}

    @property
    def numbers(self) -> bool:
        """Whether the labels are numbers."""
        return self.study.examples.config.predicts_numbers

    @property
    def measure(self) -> Measure:
        """R² or the balanced accuracy."""
        return r_squared if self.numbers else balanced_accuracy

    def chance(self, chosen: np.ndarray) -> float:
        """Return the score of guessing among the classes that the decoders of these predictions knew."""
        if self.numbers:
            return 0.0
        if not self.within:
            return 1 / self.study.examples.config.num_labels
        known = {name: len(set(self.truth[self.subjects == name].tolist())) for name in set(self.subjects[chosen])}
        guesses = pd.Series([1 / known[name] for name in self.subjects[chosen]])
        return float(guesses.groupby(self.truth[chosen]).mean().mean())

    def _estimate(self, measure: Measure, predicted: np.ndarray) -> Estimate:
        truth, dependence = self.truth, self.study.pool.dependence()
        if self.numbers and self.within:  # or else R² would count what the subjects' means explain
            means = pd.Series(truth).groupby(self.subjects).transform("mean").to_numpy()
            truth, predicted = truth - means, (predicted.T - means).T
        units = self.rows if dependence.unit == "time" else dependence.groups[self.study.pool.order][self.rows]
        return estimate(measure, truth, predicted, units)

    def pooled(self) -> list[Score]:
        """Return each decoder's score over all predictions, the classifier's first."""
        titles = {name: f"Classical: {title}" for name, title, _ in BASELINES[self.study.extractor.level]}
        titles |= {CLASSIFIER: "The classifier", EYES: "The eyes' channels alone"}
        measure, chance = "R²" if self.numbers else "Balanced accuracy", self.chance(np.ones(len(self.rows), bool))
        rows = []
        for name, predicted in self.predicted.items():
            found = self._estimate(self.measure, predicted)
            title = titles[name].replace("CSP", "SPoC") if self.numbers else titles[name]
            beside = against_baseline(found, chance, "higher"), found.interval, None, chance, "chance"
            rows.append(Score(name, title, measure, found.value, "higher", *beside))
        return rows

    def eyes_suffice(self) -> bool:
        """Say whether the eyes' channels beat chance, and give most of the score or are not clearly behind it."""
        scores = {score.name: score for score in self.pooled()}
        if EYES not in scores or scores[EYES].verdict != "beats baseline":
            return False
        eyes, whole = ((scores[name].value or 0) - (scores[name].floor or 0) for name in (EYES, CLASSIFIER))

        def lead(truth: np.ndarray, pairs: np.ndarray) -> float:
            return self.measure(truth, pairs[:, 0]) - self.measure(truth, pairs[:, 1])

        ahead = self._estimate(lead, np.column_stack([self.predicted[CLASSIFIER], self.predicted[EYES]]))
        return eyes >= _AS_WELL * whole or against_baseline(ahead, 0, "higher") != "beats baseline"

    def by_subject(self) -> pd.DataFrame:
        """Return a row for each subject and decoder. Beside those with several labels, one with one has no score."""
        rows = [
            (subject, name, self.measure(self.truth[own], predicted[own]), self.chance(own), int(own.sum()))
            for subject in dict.fromkeys(sorted(self.subjects.tolist()))
            for own in [self.subjects == subject]
            for name, predicted in self.predicted.items()
        ]
        table = pd.DataFrame(rows, columns=["subject", "decoder", "score", "chance", "tested"])
        return table.assign(score=table.score.where(table.subject.isin(self._varied) | (not self._varied)))

    @cached_property
    def _varied(self) -> list[str]:
        """The subjects who have several labels."""
        return [name for name in set(self.subjects.tolist()) if len(set(self.truth[self.subjects == name])) > 1]

    def group_p_value(self) -> float | None:
        """Return the one-sided p value of Wilcoxon's test of the subjects' scores, where labels vary within several."""
        table = self.by_subject()
        own = table[table.subject.isin(self._varied) & (table.decoder == CLASSIFIER)]
        if len(leads := (own.score - own.chance).round(9)) < 2:
            return None
        return float(stats.wilcoxon(leads, alternative="greater").pvalue) if leads.any() else 1.0

    def table(self) -> pd.DataFrame:
        """Return a row for each prediction."""
        names, table = self.study.extractor.label_names, self.study.places.iloc[self.rows].reset_index(drop=True)
        order = np.lexsort((table.trial, table.pop("source")))
        table.insert(0, "subject", self.subjects)
        table["fold"] = np.repeat(np.arange(len(self.folds)), [len(fold.rows) for fold in self.folds])
        for column, values in (("label", self.truth), ("predicted", self.predicted[CLASSIFIER])):
            table[column] = values if self.numbers else np.array(names)[values]
        if not self.numbers:
            probabilities = np.concatenate([fold.outputs for fold in self.folds])
            table = table.join(pd.DataFrame(probabilities, columns=[f"probability_{name}" for name in names]))
        return table.iloc[order].reset_index(drop=True)
