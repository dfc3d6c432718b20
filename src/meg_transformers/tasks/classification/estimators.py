"""The classifier as an estimator of scikit-learn."""

import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal, Self, TypeAlias

import mne
import numpy as np
import pandas as pd
import transformers
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from meg_transformers.data.splits import SplitSettings
from meg_transformers.errors import InputError, listing
from meg_transformers.kernels import Device, on_device
from meg_transformers.models.classifier import ClassifierFeatureExtractor
from meg_transformers.progress import hiding_progress, without_bars
from meg_transformers.randomness import keeping_random_state
from meg_transformers.recordings.labels import without_missing
from meg_transformers.settings import Seed, checked
from meg_transformers.storage import StrPath
from meg_transformers.tasks.classification.pipeline import ClassificationPipeline
from meg_transformers.tasks.classification.splits import LabelSplit
from meg_transformers.training.fit import Recordings, fit
from meg_transformers.training.recipe import load_recipe

# scikit-learn's splitters turn `Epochs` into a list of single ones.
EstimatorInput: TypeAlias = mne.BaseEpochs | Sequence[mne.BaseEpochs] | np.ndarray


class _Estimator(BaseEstimator):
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
    def _fit(self, X: EstimatorInput, labels: Sequence[str | float], label_type: Literal["classes", "numbers"]) -> Self:
        backbone: dict[str, object] = {"pretrained": self.pretrained} if self.pretrained else {}
        recipe = load_recipe(self.preset, {"disable_tqdm": True, **(self.settings or {}), **backbone})
        extractor = recipe.extractor
        if not isinstance(extractor, ClassifierFeatureExtractor) or extractor.level not in ("auto", "trial"):
            raise InputError(f"preset must be a classifier of trials. For a backbone, pass pretrained={self.preset!r}.")
        bare = not _epochs_in(X) and self.info is None
        if bare and self.sfreq is None:
            raise InputError("An array does not say its rate. Pass sfreq= (Hz) or info=, or give Epochs.")
        if len(epochs := self._as_epochs(X, self.info, 0.0)) != len(labels):
            raise InputError(f"X has {len(epochs)} trials, but y has {len(labels)} labels. Give one label for each.")
        epochs.metadata = pd.DataFrame({"label": labels})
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

    def _as_epochs(self, X: EstimatorInput, info: mne.Info | None, tmin: float) -> mne.EpochsArray:
        """Return the trials as new epochs, in the order in which they came. `info` and `tmin` are an array's."""
        if parts := _epochs_in(X):
            info, tmin = parts[0].info.copy(), parts[0].tmin
            if any(part.ch_names != info.ch_names or not np.array_equal(part.times, parts[0].times) for part in parts):
                raise InputError("The Epochs in X differ in their channels or times. Give all the same, in one order.")
            info["bads"] = list(dict.fromkeys(name for part in parts for name in part.info["bads"]))
            values = np.concatenate([part.get_data(verbose="error") for part in parts])
        else:
            try:
                values = np.asarray(X, float)
            except (TypeError, ValueError) as error:
                raise InputError(f"X must be Epochs, or trials of numbers that all have one shape ({error})") from None
            if values.ndim != 3 or not values.size:
                raise InputError(f"X must be Epochs, or an array (trials, channels, time); got shape {values.shape}.")
            info = info or mne.create_info(values.shape[1], self.sfreq, "misc")
            if len(info.ch_names) != values.shape[1]:
                raise InputError(f"X has {values.shape[1]} channels, but info has {len(info.ch_names)}. Pick the same.")
        return mne.EpochsArray(values, info, tmin=tmin, proj=False, verbose="error")

    def _scores(self, X: EstimatorInput) -> list[dict[str, float]]:
        check_is_fitted(self, "model_")
        classify = ClassificationPipeline(
            self.model_, feature_extractor=self.feature_extractor_, device=self.model_.device
        )
        epochs = self._as_epochs(X, self.info_, self.times_[0])
        if not _epochs_in(X) and len(epochs.times) != len(self.times_):
            raise InputError(
                f"The trials of X have {len(epochs.times)} samples, but those of fit had {len(self.times_)}. Cut them "
                "alike, or pass Epochs, which know their times."
            )
        by_epoch = {result["epoch"]: result["scores"] for result in classify(epochs, all_scores=True)}
        # A trial of bad data holds no evidence.
        config, mean = self.model_.config, self.model_.label_scale[0].item()
        unknown = dict.fromkeys(config.label2id, mean if config.predicts_numbers else 1 / config.num_labels)
        return [by_epoch.get(index, unknown) for index in range(len(epochs))]


def _without_test(split: SplitSettings) -> SplitSettings:
    assert isinstance(split, LabelSplit)
    return replace(split, with_test=False, named_classes=True)


def _epochs_in(X: EstimatorInput) -> list[mne.BaseEpochs]:
    """List the `Epochs` that the trials are. An array has none."""
    if isinstance(X, mne.BaseEpochs):
        return [X]
    return list(X) if isinstance(X, Sequence) and all(isinstance(part, mne.BaseEpochs) for part in X) else []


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

    def fit(self, X: EstimatorInput, y: ArrayLike) -> Self:
        """Learn from trials and their classes `(trials,)`."""
        labels = np.asarray(y).ravel()
        cells = without_missing([None if pd.isna(label) else str(label) for label in labels])
        if missing := [str(label) for label, cell in zip(labels, cells, strict=True) if cell is None]:
            raise InputError(
                f"{len(missing)} of the labels are missing ({listing(dict.fromkeys(missing))}). Leave those trials "
                "out, or give their class another name."
            )
        self.classes_ = np.unique(labels)
        return self._fit(X, list(map(str, labels)), "classes")

    def predict_proba(self, X: EstimatorInput) -> np.ndarray:
        """Return each class's probability, `(trials, classes)`, as if all classes were equally frequent."""
        return np.array([[scores[str(name)] for name in self.classes_] for scores in self._scores(X)])

    def predict(self, X: EstimatorInput) -> np.ndarray:
        """Return each trial's likeliest class."""
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]


class MEGRegressor(RegressorMixin, _Estimator):
    """Like `MEGClassifier`, for a number of each trial.

    Example:
        ```python
        sizes = epochs.get_data().std(axis=(1, 2)) * 1e12
        regressor = meg_transformers.MEGRegressor(settings={"use_network": False}).fit(epochs[:20], sizes[:20])
        print(regressor.predict(epochs[20:]))
        ```
    """

    def fit(self, X: EstimatorInput, y: ArrayLike) -> Self:
        """Learn from trials and their numbers `(trials,)`. Those with NaN are left out."""
        try:
            numbers = np.asarray(y, float).ravel().tolist()
        except (TypeError, ValueError) as error:
            raise InputError(f"y must be numbers ({error}). For classes, use MEGClassifier.") from None
        return self._fit(X, numbers, "numbers")

    def predict(self, X: EstimatorInput) -> np.ndarray:
        """Return each trial's number."""
        return np.array([scores["label"] for scores in self._scores(X)])
