"""The classifier as an estimator of scikit-learn."""

import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import ClassVar, Literal, Self

import mne
import numpy as np
import pandas as pd
import transformers
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from meg_transformers.data.splits import SplitSettings
from meg_transformers.errors import InputError, listing
from meg_transformers.kernels import Device, on_device
from meg_transformers.models.classifier import ClassifierFeatureExtractor
from meg_transformers.progress import hiding_progress, without_bars
from meg_transformers.randomness import keeping_random_state
from meg_transformers.recordings.labels import SAMPLE_WEIGHT
from meg_transformers.recordings.reader import Source
from meg_transformers.recordings.tables import without_missing
from meg_transformers.recordings.trials import EstimatorInput, as_epochs, epochs_in
from meg_transformers.settings import Seed, checked
from meg_transformers.storage import StrPath
from meg_transformers.tasks.classification.pipeline import ClassificationPipeline
from meg_transformers.tasks.classification.splits import LabelSplit
from meg_transformers.training.fit import Recordings, fit
from meg_transformers.training.recipe import load_recipe


class _Estimator(BaseEstimator):
    # With metadata routing, the subjects arrive without being asked for.
    __metadata_request__fit: ClassVar = {"groups": True}
    __metadata_request__predict: ClassVar = {"groups": True}
    __metadata_request__score: ClassVar = {"groups": True}

    def __init__(
        self,
        preset: StrPath = "classifier-tiny",
        *,
        pretrained: StrPath | None = None,
        settings: Mapping[str, object] | None = None,
        info: mne.Info | None = None,
        sfreq: float | None = None,
        seed: int = 0,
        device: Device = None,
    ) -> None:
        self.preset, self.pretrained, self.settings = preset, pretrained, settings
        self.info, self.sfreq, self.seed, self.device = info, sfreq, seed, device

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags

    @keeping_random_state()
    def _fit(
        self,
        X: EstimatorInput,
        labels: Sequence[str | float],
        label_type: Literal["classes", "numbers"],
        groups: ArrayLike | None,
        sample_weight: ArrayLike | None,
    ) -> Self:
        backbone: dict[str, object] = {"pretrained": self.pretrained} if self.pretrained else {}
        recipe = load_recipe(self.preset, {"disable_tqdm": True, **(self.settings or {}), **backbone})
        extractor = recipe.extractor
        if not isinstance(extractor, ClassifierFeatureExtractor) or extractor.level not in ("auto", "trial"):
            raise InputError(f"preset must be a classifier of trials. For a backbone, pass pretrained={self.preset!r}.")
        bare = not epochs_in(X) and self.info is None
        if bare and self.sfreq is None:
            raise InputError("An array does not say its rate. Pass sfreq= (Hz) or info=, or give Epochs.")
        epochs = _with_column(self._as_epochs(X, self.info, 0.0, groups), "label", labels, "y")
        if sample_weight is not None:
            weights = np.asarray(sample_weight, float).ravel()
            if not np.isfinite(weights).all() or (weights < 0).any() or not weights.any():
                raise InputError("sample_weight must be finite numbers, none below 0, and not all 0.")
            epochs = _with_column(epochs, SAMPLE_WEIGHT, weights / weights[weights > 0].mean(), "sample_weight")
            epochs = epochs[weights > 0]
        if set(epochs.get_channel_types()) == {"misc"}:
            if self.pretrained and bare:
                raise InputError("A backbone must know the channels of an array. Pass their mne.Info as info=.")
            extractor = replace(extractor, channel_type="misc")
        extractor = replace(extractor, target="label", level="trial", label_type=label_type, classes=None)
        data = Recordings(epochs, change_split=_without_test)
        with (
            on_device(self.device),
            tempfile.TemporaryDirectory() as scratch,
            without_bars(transformers.logging),
            hiding_progress(recipe.quiet),
        ):
            trained, _ = fit(
                replace(recipe, extractor=extractor), data, Path(scratch), checked("seed", self.seed, Seed)
            )
        self.model_, self.feature_extractor_ = trained.model, trained.feature_extractor
        self.info_, self.times_ = epochs.info, epochs.times
        return self

    def adapt(self, X: EstimatorInput, y: ArrayLike | None = None, groups: ArrayLike | None = None) -> Self:
        """Adapt to the subjects of these trials, in place of any earlier adaptation to them, and return the estimator.

        Args:
            X: Their trials, which should hold all classes about as often as those of `fit` did.
            y: Labels for some or all of them, `(trials,)`. `None` and NaN are missing.
            groups: As for `fit`. Trials without a name count as one subject, and so do those of later calls.
        """
        epochs = self._new_epochs(X, groups)
        if y is not None:
            labels = [None if pd.isna(label) else label for label in np.asarray(y, object).ravel()]
            epochs = _with_column(epochs, "label", [x if x is None else self._cell(x) for x in labels], "y")
        with hiding_progress(True):
            self._pipeline().adapt(epochs, use_labels=y is not None)
        return self

    def _cell(self, label: object) -> str:
        """Return a label as the model's feature extractor reads it."""
        return str(label)

    def _as_epochs(
        self, X: EstimatorInput, info: mne.Info | None, tmin: float, groups: ArrayLike | None
    ) -> mne.EpochsArray:
        """Return the trials as new epochs, in their order and with their subjects. `info` and `tmin` are an array's."""
        epochs = as_epochs(X, info, tmin, self.sfreq)
        if groups is None:
            groups = _subjects_in(epochs_in(X))
        groups = np.full(len(epochs), groups) if isinstance(groups, str | int) else groups
        return epochs if groups is None else _with_column(epochs, "subject", np.asarray(groups).ravel(), "groups")

    def _pipeline(self) -> ClassificationPipeline:
        return ClassificationPipeline(self.model_, feature_extractor=self.feature_extractor_, device=self.model_.device)

    def _new_epochs(self, X: EstimatorInput, groups: ArrayLike | None) -> mne.EpochsArray:
        check_is_fitted(self, "model_")
        epochs = self._as_epochs(X, self.info_, self.times_[0], groups)
        if not epochs_in(X) and len(epochs.times) != len(self.times_):
            raise InputError(
                f"The trials of X have {len(epochs.times)} samples, but those of fit had {len(self.times_)}. Cut them "
                "alike, or pass Epochs, which know their times."
            )
        return epochs

    def _scores(self, X: EstimatorInput, groups: ArrayLike | None) -> list[dict[str, float]]:
        epochs = self._new_epochs(X, groups)
        results = self._pipeline()(epochs, all_scores=True) if (np.diff(epochs.get_data(copy=False)) > 0).any() else []
        by_epoch = {result["epoch"]: result["scores"] for result in results}
        # A trial of bad data holds no evidence.
        config, mean = self.model_.config, self.model_.label_scale[0].item()
        unknown = dict.fromkeys(config.label2id, mean if config.predicts_numbers else 1 / config.num_labels)
        return [by_epoch.get(index, unknown) for index in range(len(epochs))]


def _with_column(
    epochs: mne.EpochsArray, name: str, cells: Sequence[object] | np.ndarray, argument: str
) -> mne.EpochsArray:
    """Add an argument's value for each trial to the epochs' metadata."""
    if len(cells) != len(epochs):
        raise InputError(f"X has {len(epochs)} trials, but {argument} has {len(cells)}. Give one for each trial.")
    earlier = {} if epochs.metadata is None else epochs.metadata.to_dict("list")
    with mne.use_log_level("error"):
        epochs.metadata = pd.DataFrame(earlier | {name: cells})
    return epochs


def _subjects_in(parts: Sequence[mne.BaseEpochs]) -> np.ndarray | None:
    """Return each trial's subject, if the epochs' metadata names any."""
    names = [Source(part).epoch_subjects() for part in parts]
    if all(each is None for each in names):
        return None
    if any(each is None for each in names):
        raise InputError(
            "Only some of the Epochs in X name their subjects. Name all in their metadata, or pass groups=."
        )
    return np.concatenate([each for each in names if each is not None])


def _without_test(split: SplitSettings) -> SplitSettings:
    assert isinstance(split, LabelSplit)
    return replace(split, with_test=False, named_classes=True)


class MEGClassifier(ClassifierMixin, _Estimator):
    """Classify trials in scikit-learn: `cross_val_score(MEGClassifier(), epochs, labels)`.

    `fit` does what `train` does, but holds out no test split and writes no folder. Give the trials in the order in
    which they were recorded, and do not shuffle the folds: neighbouring trials are alike.

    Args:
        preset: `classifier-tiny`, `classifier`, or the folder of a classifier to go on from.
        pretrained: The folder or Hub id of a backbone.
        settings: As for `train`, such as `{"use_network": False}` or `{"lora_rank": 4}`.
        info: The channels and the rate of an array `(trials, channels, time)`. `Epochs` bring their own.
        sfreq: An array's rate in Hz, in place of `info`.
        seed: The same seed gives the same model.
        device: Where the model runs, such as `"cpu"`, `"cuda:1"` or `"mps"`. By default the accelerator, if any.

    Attributes:
        classes_: The classes, in the order of the columns of `predict_proba`.
        model_: The fitted `ClassifierModel`.
        feature_extractor_: Its feature extractor. Save both into one folder for the pipeline.
        info_: The channels and the rate of the trials of `fit`, which an array is then taken to have.
        times_: Likewise, the seconds of a trial's samples.

    Example:
        ```python
        classifier = meg_transformers.MEGClassifier(settings={"use_network": False})
        print(classifier.fit(epochs[:20], epochs.events[:20, 2]).score(epochs[20:], epochs.events[20:, 2]))
        ```
    """

    __metadata_request__predict_proba: ClassVar = {"groups": True}
    __metadata_request__decision_function: ClassVar = {"groups": True}

    def fit(
        self, X: EstimatorInput, y: ArrayLike, groups: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Learn from trials and their classes.

        Args:
            X: The trials.
            y: Their classes, `(trials,)`.
            groups: Their subjects or sessions. By default the column `subject` of the epochs' metadata, if any.
            sample_weight: Their weights, on top of those with which all classes count alike.
        """
        labels = np.asarray(y).ravel()
        cells = without_missing([None if pd.isna(label) else str(label) for label in labels])
        if missing := [str(label) for label, cell in zip(labels, cells, strict=True) if cell is None]:
            raise InputError(
                f"{len(missing)} of the labels are missing ({listing(dict.fromkeys(missing))}). Leave those trials "
                "out, or give their class another name."
            )
        self.classes_ = np.unique(labels)
        return self._fit(X, list(map(str, labels)), "classes", groups, sample_weight)

    def _cell(self, label: object) -> str:
        if not (same := [name for name in self.classes_ if name == label]):
            raise InputError(f"y has {label!r}, but the classes are {listing(map(str, self.classes_))}. Use those.")
        return str(same[0])

    def predict_proba(self, X: EstimatorInput, groups: ArrayLike | None = None) -> np.ndarray:
        """Return each class's probability, `(trials, classes)`, as if all classes were equally frequent."""
        return np.array([[scores.get(str(name), 0) for name in self.classes_] for scores in self._scores(X, groups)])

    def decision_function(self, X: EstimatorInput, groups: ArrayLike | None = None) -> np.ndarray:
        """Return the log probabilities `(trials, classes)`; or for two classes the second's log odds, `(trials,)`."""
        logs = np.log(self.predict_proba(X, groups).clip(min=1e-45))
        return logs[:, 1] - logs[:, 0] if len(self.classes_) == 2 else logs

    def predict(self, X: EstimatorInput, groups: ArrayLike | None = None) -> np.ndarray:
        """Return each trial's likeliest class."""
        likeliest = self.predict_proba(X, groups).argmax(axis=1)
        return self.classes_[likeliest]

    def score(
        self, X: EstimatorInput, y: ArrayLike, sample_weight: ArrayLike | None = None, groups: ArrayLike | None = None
    ) -> float:
        """Return the accuracy."""
        return float(accuracy_score(y, self.predict(X, groups), sample_weight=sample_weight))


class MEGRegressor(RegressorMixin, _Estimator):
    """Like `MEGClassifier`, for a number of each trial.

    Example:
        ```python
        sizes = epochs.get_data().std(axis=(1, 2)) * 1e12
        regressor = meg_transformers.MEGRegressor(settings={"use_network": False}).fit(epochs[:20], sizes[:20])
        print(regressor.predict(epochs[20:]))
        ```
    """

    def fit(
        self, X: EstimatorInput, y: ArrayLike, groups: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Learn from trials and their numbers `(trials,)`, as `MEGClassifier` does. Those with NaN are left out."""
        try:
            numbers = np.asarray(y, float).ravel().tolist()
        except (TypeError, ValueError) as error:
            raise InputError(f"y must be numbers ({error}). For classes, use MEGClassifier.") from None
        return self._fit(X, numbers, "numbers", groups, sample_weight)

    def predict(self, X: EstimatorInput, groups: ArrayLike | None = None) -> np.ndarray:
        """Return each trial's number."""
        return np.array([scores["label"] for scores in self._scores(X, groups)])

    def score(
        self, X: EstimatorInput, y: ArrayLike, sample_weight: ArrayLike | None = None, groups: ArrayLike | None = None
    ) -> float:
        """Return R²."""
        return float(r2_score(y, self.predict(X, groups), sample_weight=sample_weight))
