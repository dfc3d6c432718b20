"""JointMEG's feature extractor."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar, Self, cast

import numpy as np

from meg_transformers.errors import InputError, listing
from meg_transformers.models.ar.feature_extraction_ar import ARFeatureExtractor
from meg_transformers.models.jointmeg.covariance import (
    components_of,
    covariance_with_gaps,
    further_components,
    regression,
)
from meg_transformers.recordings.artefact_fitting import learn_artefacts
from meg_transformers.recordings.artefacts import Artefact
from meg_transformers.recordings.channels import as_names
from meg_transformers.recordings.compatibility import UNSEEN_SUBJECT, check_covariates, on_sensors
from meg_transformers.recordings.events import natural_order
from meg_transformers.recordings.names import match_names
from meg_transformers.recordings.signal import Estimator, Signal
from meg_transformers.recordings.spans import blocks, spread_evenly, total_length
from meg_transformers.recordings.stimuli import Covariates, Vectors, read_condition_vectors, read_covariates

_BLOCK = 1000
_MOST_SAMPLES = 60_000
_MOST_RECORDINGS = 100


@dataclass(kw_only=True, eq=False, repr=False)
class JointMEGFeatureExtractor(ARFeatureExtractor):
    """Robust scaling without tokens, the channels' covariance, and stimuli as numbers.

    Its `input_ids` are floats in z units. A missing or bad channel is filled in with its conditional mean, given the
    others. The arguments of `ForecasterFeatureExtractor` set the preprocessing.

    Args:
        covariates: The names of channels that describe the stimulus, such as a speech envelope.
        condition_vectors: A vector for each condition, such as an image's embedding: a dict, an `.npz`, or a table
            with a column `condition`. Fitting moves them into `vectors`.
        learn_artefacts: Learn each subject's blinks and heartbeats, where the data has them. They are then taken out of
            the model's input, and added to what the pipeline generates. The presets set it.
    """

    growing_fields: ClassVar[tuple[str, ...]] = (*ARFeatureExtractor.growing_fields, "vectors")
    cleaning_settings: ClassVar[tuple[str, ...]] = (
        *ARFeatureExtractor.cleaning_settings,
        "condition_vectors",
        "vector_columns",
        "learn_artefacts",
    )
    file_settings: ClassVar[tuple[str, ...]] = (*ARFeatureExtractor.file_settings, "condition_vectors")
    refitted_fields: ClassVar[tuple[str, ...]] = ("basis", "variances", "artefacts")
    separates_stimuli: ClassVar[bool] = True

    covariates: list[str] | str | None = None
    condition_vectors: object = None
    vector_columns: list[str] | None = None  # if the vectors came from a table
    covariate_scale: np.ndarray = field(
        default_factory=lambda: np.zeros(0, np.float32)
    )  # root mean squares about the centre
    covariate_centre: np.ndarray | None = None  # medians, at which a covariate drives no response
    vectors: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), np.float32))  # (conditions, size)
    weights: np.ndarray = field(default_factory=lambda: np.zeros(0, np.float32))  # (channels,): one over their noise
    basis: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), np.float32))  # (channels, components)
    variances: np.ndarray = field(default_factory=lambda: np.zeros(0, np.float32))  # (components,)
    fitted_samples: int = 0
    learn_artefacts: bool = False
    artefacts: dict[str, list[Artefact]] = field(default_factory=dict)  # by subject

    def __post_init__(self) -> None:
        self.covariates = as_names(self.covariates, "covariates")
        if self.condition_vectors is not None:
            given = cast(Vectors, self.condition_vectors)
            self.condition_vectors, self.vector_columns = read_condition_vectors(given, self.vector_columns)
        super().__post_init__()

    def encode(self, z: np.ndarray) -> np.ndarray:
        """Return z itself."""
        return self.model_input(z)

    def fit_signals(self, signals: Sequence[Signal]) -> None:
        """Learn the channels, names and scales, and the principal components."""
        given = self._named_vectors() | self._take_vectors()
        self.vectors = np.zeros((0, 0), np.float32)
        super().fit_signals(signals)
        if given:
            self.condition_names, self.vectors = self._with_vectors(given)
        training = [signal for signal in signals if len(signal.spans)]
        covariance, self.fitted_samples = covariance_with_gaps(self._centred_blocks(training))
        self.weights, self.basis, self.variances = (each.astype(np.float32) for each in components_of(covariance))
        if self.covariates:
            self._fit_covariates(training)
        self.artefacts = {}
        self._fit_artefacts(training, 0)

    def _fit_artefacts(self, signals: Sequence[Signal], first: int) -> None:
        """Learn those of the subjects from the id `first` on, from continuous recordings."""
        for subject, name in list(enumerate(self.subject_names))[first:] if self.learn_artefacts else ():
            own = [x for x in signals if len(x.spans) and not x.epoched and self.scored_subject_id(x) == subject]
            aligned = [on_sensors(signal, self.fitted_sensors) for signal in own]
            if learnt := aligned and learn_artefacts(
                [x.filled_by(partial(self._conditional_mean, x)) for x in aligned]
            ):
                self.artefacts = self.artefacts | {name: learnt}

    def artefacts_of(self, subject: int) -> list[Artefact]:
        return [] if subject == UNSEEN_SUBJECT else self.artefacts.get(self.subject_names[subject], [])

    def _fit_covariates(self, signals: Sequence[Signal]) -> None:
        """Learn the covariates' scales and centres. The median leaves the silence of a sparse one at zero."""
        values = np.hstack([signal.read_covariates(*span) for signal in signals for span in signal.spans])
        self.covariate_centre = np.median(values, axis=1)
        scale = np.sqrt(np.square(values - self.covariate_centre[:, None], dtype=np.float64).mean(axis=1))
        if (constant := scale <= 1e-6 * np.abs(self.covariate_centre)).any():
            names = listing(np.array(self.covariates)[constant])
            raise InputError(f"The covariate {names} is zero or constant in all training data. Leave it out.")
        self.covariate_scale = scale.astype(np.float32)

    def extend(self, signals: Sequence[Signal]) -> None:
        """Append new subjects, new conditions with their vectors, and the components that the new data adds."""
        given = self._take_vectors()
        if given and not self.vectors.size:
            raise InputError("This model was trained without condition_vectors. To use them, train from a preset.")
        known = len(self.subject_names)
        super().extend(signals)
        if self.vectors.size:
            self.condition_names, self.vectors = self._with_vectors(given)
        if len(self.variances) < len(self.weights):
            covariance = covariance_with_gaps(self._centred_blocks([each for each in signals if len(each.spans)]))[0]
            basis, variances = further_components(covariance, self.weights, self.basis)
            self.basis, self.variances = np.hstack([self.basis, basis]), np.append(self.variances, variances)
        self._fit_artefacts(signals, known)

    def _take_vectors(self) -> dict[str, np.ndarray]:
        given, self.condition_vectors = self.condition_vectors, None
        return given if isinstance(given, dict) else {}

    def _named_vectors(self) -> dict[str, np.ndarray]:
        return dict(zip(self.condition_names[1:], self.vectors[1:], strict=False))

    def _with_vectors(self, given: dict[str, np.ndarray]) -> tuple[list[str], np.ndarray]:
        """Return the conditions' names and vectors, with those `given` added."""
        size = len(next(iter(given.values()))) if given else self.vectors.shape[1]
        if self.vectors.size and size != self.vectors.shape[1]:
            raise InputError(f"This model's condition_vectors have {self.vectors.shape[1]} values each, not {size}.")
        known = self._named_vectors() | given
        if lacking := [name for name in self.condition_names[1:] if name not in known]:
            raise InputError(
                f"condition_vectors has no vector for the conditions {listing(lacking)}, but for {listing(known, 5)}. "
                "Give one for each condition in the events."
            )
        names = self.condition_names + natural_order(set(known) - set(self.condition_names))
        return names, np.stack([np.zeros(size, np.float32), *(known[name] for name in names[1:])])

    def with_condition_vectors(self, given: Vectors) -> tuple[Self, np.ndarray]:
        if not self.vectors.size:
            return super().with_condition_vectors(given)
        names, vectors = self._with_vectors(read_condition_vectors(given, self.vector_columns)[0])
        return replace(self, condition_names=names, vectors=vectors), vectors

    def _centred_blocks(self, signals: Sequence[Signal]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield z `(time, channels)` from all over the data, with its good channels. Each is good somewhere."""
        aligned = [on_sensors(signal, self.fitted_sensors) for signal in signals]
        chosen = {*spread_evenly(len(aligned), _MOST_RECORDINGS), *np.argmax([each.good for each in aligned], axis=0)}
        for signal in (aligned[index] for index in sorted(chosen)):
            subject, pieces = self.scored_subject_id(signal), list(blocks(signal.spans, _BLOCK))
            count = math.ceil(len(pieces) * _MOST_SAMPLES / len(chosen) / total_length(signal.spans))
            pieces = [pieces[index] for index in spread_evenly(len(pieces), count)]
            # The median is left out, since it does not lie in the space that projectors leave.
            z = np.ma.hstack([signal.read_marked(*block) for block in pieces]) / self.iqr[subject, :, None]
            z = z - z.mean(1, dtype=np.float64).astype(np.float32)[:, None]
            patterns, which = np.unique(np.packbits(~np.ma.getmaskarray(z).T, axis=1), axis=0, return_inverse=True)
            for index, pattern in enumerate(np.unpackbits(patterns, axis=1, count=len(z)).astype(bool)):
                yield z[:, which == index].filled(0).T, pattern

    def estimator(self, signal: Signal) -> Estimator | None:
        """Return what gives the bad channels' conditional mean, given the others."""
        return partial(self._conditional_mean, signal) if len(self.variances) else None

    def channel_covariance(self, subject: int) -> np.ndarray:
        """Return that of a subject's channels, `(channels, channels)` in SI units."""
        iqr = self.scales_of(subject)[1]
        patterns = self.basis * (iqr.astype(np.float64) / self.weights[:, None])
        return patterns * self.variances @ patterns.T

    def _conditional_mean(self, signal: Signal, good: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        median, iqr = (each[:, 0].astype(np.float64) for each in self.scales_of(self.subject_id(signal.subject, True)))
        unit = iqr / self.weights
        covariance = (self.basis * self.variances).astype(np.float64) @ self.basis.T
        # MNE makes a projector anew for the good channels, so what they hold along its vectors says nothing.
        for projector in signal.history.projectors if signal.history else ():
            places = match_names(self.channel_names, projector.names)
            removed = np.stack([0 * projector.values[:, 0] if i is None else projector.values[:, i] for i in places])
            removed = removed * (good / unit)[:, None]
            removed /= np.linalg.norm(removed, axis=0).clip(np.finfo(float).tiny)
            covariance += self.variances[0] * removed @ removed.T
        weights = np.zeros((len(good) - good.sum(), len(good)))
        weights[:, good] = regression(covariance, good, 1e-4 + 0.1 * len(good) / self.fitted_samples)
        weights *= unit[~good, None] / unit
        return weights.astype(np.float32), median[~good] - weights @ median

    def check_input(self, signal: Signal) -> None:
        """Refuse covariates in another unit too."""
        super().check_input(signal)
        if self.covariates and len(self.covariate_scale) and len(signal.spans):
            values = np.hstack([signal.read_covariates(*span) for span in signal.spans])
            check_covariates(dict(zip(self.covariates, self._scaled(values), strict=True)))

    def _scaled(self, covariates: np.ndarray) -> np.ndarray:
        centre = 0 if self.covariate_centre is None else self.covariate_centre[:, None]
        return (covariates - centre) / self.covariate_scale[:, None]

    def read_covariates(self, signal: Signal, start: int, stop: int) -> np.ndarray | None:
        return self._scaled(signal.read_covariates(start, stop)) if self.covariates else None

    def scale_covariates(self, given: Covariates | None) -> tuple[list[str], np.ndarray, np.ndarray] | None:
        if not self.covariates:
            return super().scale_covariates(given)
        names = list(self.covariates)
        if given is None:
            self._say_once(f"No covariates were given, so {listing(names)} stays at rest throughout.")
            return None
        values = read_covariates(given, names, self.sampling_rate)
        check_covariates(dict(zip(names, scaled := self._scaled(values), strict=True)))
        return names, values, scaled

    def config_settings(self) -> dict[str, int]:
        """Return the sizes of the model's tables."""
        sizes = {"rank": len(self.variances), "condition_size": self.vectors.shape[1]}
        return super().config_settings() | sizes | {"num_covariates": len(self.covariates or ())}
