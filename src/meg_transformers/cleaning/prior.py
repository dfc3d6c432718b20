"""What a trained JointMEG knows of how the channels relate."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from meg_transformers.errors import InputError
from meg_transformers.recordings.compatibility import find_subject, sensors_among
from meg_transformers.recordings.history import Weights
from meg_transformers.recordings.names import channel_rows
from meg_transformers.recordings.reader import Source
from meg_transformers.recordings.sensors import Sensors

if TYPE_CHECKING:
    from meg_transformers.models.feature_extraction import RecordingFeatureExtractor


@dataclass(frozen=True, eq=False)
class Prior:
    """A model's sensors, their covariance `(channels, channels)` in SI units, and its training data's projectors."""

    sensors: Sensors
    covariance: np.ndarray
    projectors: list[Weights]

    @classmethod
    def of(cls, extractor: "RecordingFeatureExtractor", source: Source) -> Self:
        """Return the prior for a recording's subject, and refuse a model that has none."""
        from meg_transformers.models.jointmeg import JointMEGFeatureExtractor  # cleaning alone needs no torch

        if not isinstance(extractor, JointMEGFeatureExtractor):
            raise InputError(
                "This model has not learnt how its channels relate, so it cannot find or fill in a bad one. Train "
                "jointmeg or jointmeg-tiny, or call meg_transformers.clean, which needs no model."
            )
        names, from_path = extractor.subject_names, source.subject is None
        subject = find_subject(names, source.subject_name, new=source.new_subject, from_path=from_path)
        history = extractor.history_of(subject)
        return cls(
            extractor.fitted_sensors, extractor.channel_covariance(subject), history.projectors if history else []
        )

    def check(self, sensors: Sensors, name: str) -> None:
        """Refuse a recording of another helmet or cap. It may have any subset of the model's channels."""
        shared = sensors_among(sensors, self.sensors)
        if shared.difference_from(sensors):
            shared.find_in(sensors, name)

    def rows_of(self, sensors: Sensors) -> np.ndarray:
        """Return each sensor's row of the covariance, or -1. At another CTF grade, the model knows none of the MEG."""
        other_grade = sensors.is_meg & (sensors.compensation_grade != self.sensors.compensation_grade)
        return np.where(other_grade, -1, channel_rows(sensors.names, self.sensors.names))
