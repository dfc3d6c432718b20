"""A backbone as a transformer of scikit-learn."""

from typing import Literal, Self

import mne
import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from meg_transformers.errors import InputError, listing
from meg_transformers.kernels import Device
from meg_transformers.progress import hiding_progress
from meg_transformers.recordings.names import channel_rows
from meg_transformers.recordings.trials import EstimatorInput, as_epochs, epochs_in
from meg_transformers.storage import StrPath
from meg_transformers.tasks.features.pipeline import FeatureExtractionPipeline


class MEGEmbedder(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Turn trials into a frozen model's features: `make_pipeline(MEGEmbedder(folder), StandardScaler(), ...)`.

    It learns nothing from the trials, and each one's features depend on that trial alone. A group model reads every
    trial as one of its average subject.

    Args:
        model: The folder or Hub id of a MEG-XL, a LaBraM or a forecaster's network.
        pool: What to average. `"both"`, over time and channels, gives a few features that suit ongoing activity and any
            cap or helmet. `"time"` keeps each channel's features, `"channels"` each token's, and `"none"` all: for
            evoked responses, take one of these.
        layer: Which of the model's hidden states to take: 0 for the embeddings, and -1 for the last.
        info: The channels and the rate of an array `(trials, channels, time)`. `Epochs` bring their own.
        device: Where the model runs, such as `"cpu"`, `"cuda:1"` or `"mps"`. By default the accelerator, if any.

    Attributes:
        pipeline_: The `FeatureExtractionPipeline`.
        info_: The channels and the rate of the trials of `fit`, which an array is then taken to have.

    Example:
        ```python
        print(meg_transformers.MEGEmbedder("network").fit_transform(epochs).shape)  # (trials, features)
        ```
    """

    def __init__(
        self,
        model: StrPath,
        *,
        pool: Literal["time", "channels", "both", "none"] = "both",
        layer: int = -1,
        info: mne.Info | None = None,
        device: Device = None,
    ) -> None:
        self.model, self.pool, self.layer, self.info, self.device = model, pool, layer, info, device

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags

    def fit(self, X: EstimatorInput, y: ArrayLike | None = None) -> Self:
        """Load the model, and note the channels, to whose order the features keep. The labels `y` are not used."""
        if not epochs_in(X) and self.info is None:
            raise InputError("A backbone must know the channels of an array. Pass their mne.Info as info=.")
        self.pipeline_ = FeatureExtractionPipeline.load(self.model, self.device)
        first = as_epochs(X, self.info, 0.0)[:1]
        self.info_, self._n_features_out = first.info, self._embed(first).shape[1]
        return self

    def transform(self, X: EstimatorInput) -> np.ndarray:
        """Return the features `(trials, features)`."""
        check_is_fitted(self, "pipeline_")
        epochs, names = as_epochs(X, self.info_, 0.0), self.info_.ch_names
        if self.pool in ("time", "none") and self.pipeline_.feature_extractor.sensors is None:
            if ((rows := channel_rows(names, epochs.ch_names)) < 0).any():
                lacking = listing(np.array(names)[rows < 0], 5)
                raise InputError(
                    f"The features are of the channels of fit, and these trials lack {lacking}. "
                    "For features that do not depend on the sensors, pass pool='both'."
                )
            epochs.pick(rows)
        features = self._embed(epochs)
        if features.shape[1] != self._n_features_out:
            raise InputError(
                f"These trials give {features.shape[1]} features, but those of fit gave {self._n_features_out}. Cut "
                "them to the same length, or pass pool='both'."
            )
        if len(broken := np.flatnonzero(np.isnan(features).any(axis=1))):
            raise InputError(f"In the trials {listing(broken, 5)}, most channels are flat or not finite. Drop them.")
        return features

    def _embed(self, epochs: mne.BaseEpochs) -> np.ndarray:
        with hiding_progress():
            return self.pipeline_(epochs, pool=self.pool, layer=self.layer, new_subject=True)
