"""Fit the classifier and the classical decoders to one fold, and predict its test."""

import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import mne
import numpy as np
import torch

from meg_transformers.decoding.examples import Examples, example_rows
from meg_transformers.decoding.folds import Fold
from meg_transformers.errors import InputError
from meg_transformers.models.classifier import ClassifierModel
from meg_transformers.models.classifier.adaptation import adapt
from meg_transformers.models.classifier.fitting import fit_linear_part
from meg_transformers.models.classifier.items import Items, run_on
from meg_transformers.tasks.classification.baselines import BASELINES
from meg_transformers.tasks.classification.estimators import MEGClassifier, MEGRegressor

_TESTED_FRAMES = 8000
_BUILDING = threading.Lock()  # building and training a model change the state of the whole process


@dataclass(frozen=True, eq=False)
class Predictions:
    """What one fold says of its test items.

    Attributes:
        rows: Each one's example.
        labels: Their true class ids or numbers.
        outputs: Their classes' probabilities or their number, `(items, outputs)`.
        decoders: The linear decoders that gave them.
        aligned: Whether the subjects were aligned.
        classical: The classical decoders' class ids or numbers, by name.
    """

    rows: np.ndarray
    labels: np.ndarray
    outputs: np.ndarray
    decoders: list[str]
    aligned: bool
    classical: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def predicted(self) -> np.ndarray:
        """The likeliest class ids, or the numbers."""
        return self.outputs.argmax(axis=1) if self.outputs.shape[1] > 1 else self.outputs[:, 0]


@dataclass(frozen=True, eq=False)
class LinearPart:
    """Fits the linear part as `train` does, from these `decoders`, and with `align` as in its settings."""

    decoders: Sequence[str]
    align: bool

    def __call__(self, examples: Examples, fold: Fold, unit: str) -> Predictions:
        """Predict a fold's test. Inner folds hold out whole ones of `unit`."""
        fitted, tested = examples.items(fold.train), examples.items(fold.test, _TESTED_FRAMES)
        with _BUILDING:
            model = ClassifierModel(examples.config.from_dict(examples.config.to_dict())).eval()
        if fitted.are_numbers:
            model.label_scale.copy_(torch.tensor([fitted.labels.mean(), fitted.labels.std()]))
        fit_linear_part(model, self.decoders, fitted, unit, self.align)
        for name in set(tested.groups("subject").tolist()) if model.aligned_decoders else ():
            if model.subject_fit(name) is None:
                with suppress(InputError):  # with too little data, a subject is not aligned
                    adapt(model, [x.unlabelled() for x in tested.examples if x.subject == name])
        scores = model.in_units(tested.collect(values=run_on(tested.examples, model, model.linear_scores)))
        if not fitted.are_numbers:
            absent = np.setdiff1d(np.arange(scores.shape[1]), fitted.labels)
            scores = scores.index_fill(1, torch.from_numpy(absent), -torch.inf).softmax(1)
        return _predictions(model, tested, scores.numpy())


@dataclass(frozen=True, eq=False)
class WholeClassifier:
    """Fits the estimator, network and all.

    Attributes:
        options: The estimator's arguments.
        info: The examples' channels and rate.
        scale: What brings their values to SI units, `(channels,)`.
    """

    options: Mapping[str, object]
    info: mne.Info
    scale: np.ndarray

    def __call__(self, examples: Examples, fold: Fold, unit: str) -> Predictions:
        """Predict a fold's test."""
        train, test = examples[fold.train], examples[fold.test]
        numbers, named = examples.config.predicts_numbers, bool((examples.subjects != "").all())
        estimator = (MEGRegressor if numbers else MEGClassifier)(info=self.info).set_params(**self.options)
        weights = None if (train.weights == 1).all() else train.weights
        with _BUILDING:
            estimator.fit(train.values * self.scale[:, None], train.labels, train.subjects if named else None, weights)
        values, groups = test.values * self.scale[:, None], test.subjects if named else None
        if estimator.model_.aligned_decoders and (new := ~np.isin(test.subjects, train.subjects)).any():
            with suppress(InputError):
                estimator.adapt(values[new], groups=test.subjects[new])
        outputs = np.zeros((len(test), examples.config.num_labels))
        if numbers:
            outputs[:, 0] = estimator.predict(values, groups)
        else:
            outputs[:, estimator.classes_] = estimator.predict_proba(values, groups)
        return _predictions(estimator.model_, examples.items(fold.test), outputs)


def _predictions(model: ClassifierModel, tested: Items, outputs: np.ndarray) -> Predictions:
    aligned = bool(model.aligned_decoders)
    return Predictions(example_rows(tested), tested.labels, outputs, list(model.decoders_for(aligned)), aligned)


def predict_fold(decode: LinearPart | WholeClassifier, examples: Examples, fold: Fold, unit: str) -> Predictions:
    """Return the classifier's predictions, with those of each classical decoder that can be fitted."""
    fitted, tested, classical = examples.items(fold.train), examples.items(fold.test, _TESTED_FRAMES), {}
    for name, _, predict in BASELINES[examples.config.label_level]:
        with suppress(ValueError, np.linalg.LinAlgError):  # such as CSP on one channel
            classical[name] = predict(fitted, tested, examples.config)
    return replace(decode(examples, fold, unit), classical=classical)
