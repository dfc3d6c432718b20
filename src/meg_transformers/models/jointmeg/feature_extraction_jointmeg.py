"""JointMEG's feature extractor."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self, cast

import numpy as np

from meg_transformers.errors import InputError, listing, warn
from meg_transformers.models.ar.feature_extraction_ar import ARFeatureExtractor
from meg_transformers.models.jointmeg.covariance import components_of, covariance_with_gaps, regression
from meg_transformers.recordings.channels import as_names
from meg_transformers.recordings.events import natural_order
from meg_transformers.recordings.limits import suggests_other_unit
from meg_transformers.recordings.names import match_names
from meg_transformers.recordings.signal import Signal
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
    """

    growing_fields: ClassVar[tuple[str, ...]] = (*ARFeatureExtractor.growing_fields, "vectors")
    cleaning_settings: ClassVar[tuple[str, ...]] = (
        *ARFeatureExtractor.cleaning_settings,
        "condition_vectors",
        "vector_columns",
    )
    separates_stimuli: ClassVar[bool] = True

    covariates: list[str] | str | None = None
    condition_vectors: object = None
    vector_columns: list[str] | None = None  # if the vectors came from a table
    covariate_scale: np.ndarray = field(default_factory=lambda: np.zeros(0, np.float32))  # root mean squares
    vectors: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), np.float32))  # (conditions, size)
    weights: np.ndarray = field(default_factory=lambda: np.zeros(0, np.float32))  # (channels,): one over their noise
    basis: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), np.float32))  # (channels, components)
    variances: np.ndarray = field(default_factory=lambda: np.zeros(0, np.float32))  # (components,)
    fitted_samples: int = 0

    def __post_init__(self) -> None:
        self.covariates = as_names(self.covariates, "covariates")
        if self.condition_vectors is not None:
            given = cast(Vectors, self.condition_vectors)
            self.condition_vectors, self.vector_columns = read_condition_vectors(given, self.vector_columns)
        super().__post_init__()

    def encode(self, z: np.ndarray) -> np.ndarray:
        """Give z itself."""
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
            pieces = (signal.read_covariates(*block) for signal in training for block in blocks(signal.spans, 100_000))
            power = np.sum([np.square(piece, dtype=np.float64).sum(1) for piece in pieces], axis=0)
            if not power.all():
                silent = listing(np.array(self.covariates)[power == 0])
                raise InputError(f"The covariate {silent} is zero in all training data. Leave it out.")
            scale = np.sqrt(power / sum(total_length(signal.spans) for signal in training))
            self.covariate_scale = scale.astype(np.float32)

    def extend(self, signals: Sequence[Signal]) -> None:
        """Append new subjects, and new conditions with their vectors."""
        given = self._take_vectors()
        if given and not self.vectors.size:
            raise InputError("This model was trained without condition_vectors. To use them, train from a preset.")
        super().extend(signals)
        if self.vectors.size:
            self.condition_names, self.vectors = self._with_vectors(given)

    def _take_vectors(self) -> dict[str, np.ndarray]:
        given, self.condition_vectors = self.condition_vectors, None
        return given if isinstance(given, dict) else {}

    def _named_vectors(self) -> dict[str, np.ndarray]:
        return dict(zip(self.condition_names[1:], self.vectors[1:], strict=False))

    def _with_vectors(self, given: dict[str, np.ndarray]) -> tuple[list[str], np.ndarray]:
        """Give the conditions' names and vectors, with those `given` added."""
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
        aligned = [signal.align(self.fitted_sensors, "ignore") for signal in signals]
        chosen = {*spread_evenly(len(aligned), _MOST_RECORDINGS), *np.argmax([each.good for each in aligned], axis=0)}
        for signal in (aligned[index] for index in sorted(chosen)):
            subject, found = self.scored_subject_id(signal.subject), list(blocks(signal.spans, _BLOCK))
            count = math.ceil(len(found) * _MOST_SAMPLES / len(chosen) / total_length(signal.spans))
            values = np.hstack([signal.read(*found[index]) for index in spread_evenly(len(found), count)])
            # The median is left out, since it does not lie in the space that projectors leave.
            z = (values / self.iqr[subject, :, None]).T
            yield z - z.mean(0, dtype=np.float64).astype(np.float32), signal.good

    def interpolate(self, signal: Signal) -> Signal:
        """Fill in what is missing or bad, and say so."""
        filled = self.repair(signal)
        if not filled.good.all():
            warn(
                f"{signal.name}: {(~filled.good).sum()} of the model's channels are missing or bad "
                f"({listing(np.array(self.channel_names)[~filled.good])}). They are filled in from the others, and "
                "left out of every loss."
            )
        return filled

    def adapt(self, signal: Signal) -> Signal:
        """Give every channel, as the model needs."""
        return self.interpolate(signal)

    def repair(self, signal: Signal) -> Signal:
        aligned = signal.align(self.fitted_sensors, "ignore")
        if (good := aligned.good).all():
            return aligned
        median, iqr = (each[:, 0].astype(np.float64) for each in self.scales_of(self.scored_subject_id(signal.subject)))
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
        return replace(aligned, interpolation=weights.astype(np.float32), levels=median[~good] - weights @ median)

    def read_covariates(self, signal: Signal, start: int, stop: int) -> np.ndarray | None:
        return signal.read_covariates(start, stop) / self.covariate_scale[:, None] if self.covariates else None

    def scale_covariates(self, given: Covariates | None) -> tuple[list[str], np.ndarray, np.ndarray] | None:
        if not self.covariates:
            return super().scale_covariates(given)
        names = list(self.covariates)
        if given is None:
            self._say_once(f"No covariates were given, so {listing(names)} is zero throughout.")
            return None
        values = read_covariates(given, names, self.sampling_rate)
        scaled = values / self.covariate_scale[:, None]
        for name, factor in zip(names, np.sqrt(np.square(scaled).mean(1)), strict=True):
            if factor and suggests_other_unit(factor):
                warn(f"The covariate {name!r} is {factor:.1e} times as large as in training. Check its unit.")
        return names, values, scaled

    def config_settings(self) -> dict[str, int]:
        """Give the sizes of the model's tables."""
        sizes = {"rank": len(self.variances), "condition_size": self.vectors.shape[1]}
        return super().config_settings() | sizes | {"num_covariates": len(self.covariates or ())}
