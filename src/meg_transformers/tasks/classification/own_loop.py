"""Score a head that a plain `Trainer` has trained, and that was saved with its backbone's feature extractor."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from meg_transformers.data.evaluation_data import EvaluationData
from meg_transformers.errors import InputError, listing
from meg_transformers.models.classifier import ClassifierConfig, ClassifierFeatureExtractor
from meg_transformers.recordings.events import Events
from meg_transformers.recordings.labels import EPOCH_START
from meg_transformers.recordings.signal import Signal

_OTHERWISE = "Otherwise train the preset classifier on its backbone: --set pretrained=FOLDER."


def with_labels(unseen: EvaluationData, training: Sequence[Signal], config: ClassifierConfig) -> EvaluationData:
    """Make each epoch a trial whose class is its condition, with an extractor that feeds the backbone as before."""
    signals, names = [part.signal for part in unseen.parts], [config.id2label[i] for i in range(config.num_labels)]
    every = [*signals, *training]
    if config.predicts_numbers or config.backbone_config is None or not all(signal.epoched for signal in every):
        raise InputError(
            "This model has its backbone's feature extractor, so it can be scored only on Epochs whose conditions are "
            f"its classes. {_OTHERWISE}"
        )
    if any(list(signal.sensors.names) != list(signals[0].sensors.names) for signal in every):
        raise InputError("These epochs differ in their channels. Score one helmet or cap at a time.")
    if not set(names) & set(conditions := [label for signal in signals for label in signal.events.labels]):
        raise InputError(
            f"The model's classes are {listing(names)}, but the conditions are {listing(dict.fromkeys(conditions))}. "
            "Give both the same names: in the epochs' event_id, or as id2label when the head is made."
        )
    signals, backbone = list(map(labelled_by_condition, signals)), unseen.extractor
    extractor = ClassifierFeatureExtractor(
        sampling_rate=backbone.sampling_rate,
        l_freq=backbone.l_freq,
        h_freq=backbone.h_freq,
        level="trial",
        label_type="classes",
        sensors=signals[0].sensors,
        backbone={"model_type": config.backbone_config["model_type"], "extractor": backbone.to_dict()},
    )
    extractor.extend(signals)
    extractor.fit_scale(signals)
    extractor.label_names = names
    parts = [replace(part, signal=signal) for part, signal in zip(unseen.parts, signals, strict=True)]
    return replace(unseen, extractor=extractor, parts=parts)


def labelled_by_condition(signal: Signal) -> Signal:
    """Move the event of each epoch from its time zero to its start, with the columns that `LabelledSource` gives."""
    starts, stops = np.array(signal.examples()).T / signal.sfreq
    labels, tmin = signal.events.labels, -signal.events.onsets[0]
    columns: dict[str, list[str | None]] = {"trial": [*labels], EPOCH_START: [str(tmin)] * len(labels)}
    return replace(signal, events=Events.create(starts, stops - starts, labels, columns))
