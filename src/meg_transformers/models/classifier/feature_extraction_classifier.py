"""From recordings and their labels to the classifier's examples."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Literal

import numpy as np
from transformers import BatchFeature

from meg_transformers.errors import InputError, listing, warn
from meg_transformers.models.architecture import find_architecture
from meg_transformers.models.base import MEGConfig, MEGPreTrainedModel
from meg_transformers.models.classifier.backbones import backbone_inputs
from meg_transformers.models.feature_extraction import Chunk, LowerEdge, RecordingFeatureExtractor, stack_examples
from meg_transformers.recordings.compatibility import DEFAULT_SUBJECT, check_unit, on_sensors
from meg_transformers.recordings.finding import only_one
from meg_transformers.recordings.labelling import LabelledWindows, Labelling
from meg_transformers.recordings.labels import (
    ANY_OTHER,
    GIVEN_LABEL,
    SAMPLE_WEIGHT,
    SPEECH,
    LabelledSource,
    Level,
    check_target,
    selects,
)
from meg_transformers.recordings.names import channel_rows
from meg_transformers.recordings.preprocess import preprocess
from meg_transformers.recordings.reader import Source
from meg_transformers.recordings.signal import Signal
from meg_transformers.settings import NotNegative, Positive
from meg_transformers.storage.layout import ALL_SUBJECTS

_CLIP = 20.0  # in units of a channel's scale
_MOST_ABSENT = 0.2  # of the largest cap's electrodes
_FROM_BACKBONE = ("l_freq", "channel_type", "channels", "notch", "average_reference", "compensation_grade")


@dataclass(kw_only=True, eq=False, repr=False)
class ClassifierFeatureExtractor(RecordingFeatureExtractor):
    """Find the labels, cut the examples and scale their channels.

    Args:
        target: The column that holds the labels: of the events' table, the epochs' metadata or `participants.tsv`.
            By default the labels are the events' conditions. `"speech"` labels frames as speech or silence.
        level: What has a label: each `"trial"`, `"recording"` or `"frame"`. By default it follows from `target`.
        classes: The labels to keep, or a dict from each class to the labels that it joins. `"*"` is any other label.
        label_type: `"classes"` or `"numbers"`. By default a column is numbers unless they look like a few codes.
        tmin: A trial's start in seconds from its event. By default the epochs' own, or else -0.1.
        tmax: Its end. By default the epochs' own, or else the events' median duration, but from 0.8 to 4.
        window_seconds: The length of the windows into which labelled recordings and frames are cut.
        context_seconds: How far a frame's linear decoder sees to either side. For the other arguments see
            `RecordingFeatureExtractor`.
    """

    model_input_names: ClassVar[list[str]] = ["signal_values"]
    missing_channels: ClassVar[Literal["interpolate", "mask"]] = "interpolate"
    cleaning_settings: ClassVar[tuple[str, ...]] = (
        *RecordingFeatureExtractor.cleaning_settings,
        "target",
        "classes",
        "label_type",
    )
    input_follows: ClassVar = {"pretrained": ("authors_preprocessing",)}

    l_freq: LowerEdge = 0.5
    h_freq: Positive | None = 45.0
    target: str | None = None
    level: Level | Literal["auto"] = "auto"
    classes: list[str | int] | dict[str, list[str | int]] | None = None
    label_type: Literal["auto", "classes", "numbers"] = "auto"
    tmin: float | None = None
    tmax: float | None = None
    window_seconds: Positive = 2.0
    context_seconds: NotNegative = 0.4
    label_names: list[str] = field(default_factory=list)  # the classes by id, or the name of the number
    scale: np.ndarray = field(default_factory=lambda: np.zeros(0, np.float32))  # (channels,), SI units
    backbone: dict[str, Any] | None = None  # a pre-trained model's `model_type` and its `extractor`'s state

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tmin is not None and self.tmax is not None and self.tmin >= self.tmax:
            raise InputError(f"tmin must be less than tmax, got {self.tmin:g} and {self.tmax:g}.")
        self._backbone_extractor: RecordingFeatureExtractor | None = None
        if self.backbone is not None:
            kind = find_architecture(self.backbone["model_type"]).feature_extractor
            self._backbone_extractor = kind.from_dict(_without_names(self.backbone["extractor"]))
            self.backbone = self.backbone | {"extractor": self._backbone_extractor.to_dict()}

    @property
    def labelling(self) -> Labelling:
        """The settings that say what an example is."""
        labelling = Labelling(**{entry.name: getattr(self, entry.name) for entry in fields(Labelling)})
        return replace(labelling, label_type="classes") if self.classes and self.label_type == "auto" else labelling

    @property
    def joins_events(self) -> bool:
        """Whether events at one onset become one. A word and its first phoneme are both just speech."""
        return self.target != SPEECH

    @property
    def maps_any_system(self) -> bool:
        """Whether it has a backbone that is tied to no sensors, such as MEG-XL or LaBraM."""
        return self._backbone_extractor is not None and self._backbone_extractor.sensors is None

    @property
    def needs_every_type(self) -> bool:
        """Whether `meg+eeg` needs both. Where that comes from a backbone, it means whichever the data has."""
        return self.backbone is None

    def for_backbone(
        self, model: MEGPreTrainedModel, extractor: RecordingFeatureExtractor, keep: Collection[str]
    ) -> "ClassifierFeatureExtractor":
        """Return an extractor that also feeds a pre-trained model, and cleans as that does but for the settings `keep`.

        Its rate and its band's upper edge stay at least its own, so that the linear decoders lose nothing.
        """
        settings = {name: getattr(extractor, name) for name in _FROM_BACKBONE}
        settings["sampling_rate"] = max(self.sampling_rate, extractor.sampling_rate)
        settings["h_freq"] = self.h_freq and extractor.h_freq and max(self.h_freq, extractor.h_freq)
        if not self.ica and ALL_SUBJECTS in (extractor.ica or {}):  # those of its subjects are not this study's
            settings["ica"] = {ALL_SUBJECTS: extractor.ica[ALL_SUBJECTS]}
        backbone = {"model_type": model.config.model_type, "extractor": extractor.to_dict()}
        feeding = replace(self, backbone=backbone, **{name: x for name, x in settings.items() if name not in keep})
        if not model.mixes_channels and feeding._backbone_extractor is not None:
            feeding._backbone_extractor = feeding._backbone_extractor.for_subsets()
        return feeding

    def __call__(self, data: Any, return_tensors: str | None = None, **options: Any) -> BatchFeature:
        """Cut one recording into the model's inputs. It needs no labels; `as_dataset` gives those too.

        Args:
            data: A `Raw`, an `Epochs`, an array or a path.
            return_tensors: `pt` for torch tensors; otherwise NumPy arrays.
            **options: How to read it: the arguments of `Source`.

        Returns:
            `signal_values` `(examples, channels, time)` in units of each channel's scale, and the inputs of the
            pre-trained backbone, if there is one.
        """
        signal, windows = self.read(data, **options)
        return stack_examples(
            [self.window_inputs(signal, windows, index) for index in range(len(windows))], return_tensors
        )

    def read(self, data: Any, **options: Any) -> tuple[Signal, LabelledWindows]:
        """Preprocess one recording that need have no labels, and find its examples."""
        _, source = self.fitted_sensors, only_one(self.find_unlabelled(data, **options))
        # Each event that the caller gives gets its result.
        signal = self.align_channels(preprocess(source.read(), replace(self.preprocessing, joins_events=False)))
        return signal, self.usable_windows(signal)

    def find_unlabelled(self, data: object, **options: object) -> list[Source]:
        """List recordings that need have no labels."""
        unread: dict[str, Any] = {} if self.level == "trial" else {"events": "none"}
        return [
            LabelledSource(**self._reading(source) | unread, level=self.level, needs_labels=False)
            for source in super().find(data, **options)
        ]

    def usable_windows(self, signal: Signal) -> LabelledWindows:
        """Return a signal's examples, and say so if trials are left out or there are none."""
        windows, count = self.labelling.windows(signal), len(signal.events)
        if self.level != "trial" and not len(windows):
            raise InputError(f"{signal.name} has no good stretch of {self.window_seconds:g} s, the model's window.")
        if self.level == "trial" and not count:
            raise InputError(f"{signal.name} has no events, and this model reads trials. Pass --events, or Epochs.")
        if self.level == "trial" and len(windows) < count:
            needed = f"The model reads {self.tmin:.3g} to {self.tmax:.3g} s around each event"
            if not len(windows):
                raise InputError(f"{needed}, which the trials of {signal.name} do not cover. Give longer ones.")
            warn(f"{needed}. In {signal.name}, {count - len(windows)} of {count} lack good data and are left out.")
        return windows

    def window_inputs(self, signal: Signal, windows: LabelledWindows, index: int) -> dict[str, np.ndarray]:
        """Return the model's inputs, without a batch axis, for one of the `windows` of an aligned signal."""
        labelling, (first, last) = self.labelling, windows.limits[index]
        start = windows.spans[index, 0] - labelling.context_length
        stop = start + labelling.window_length + 2 * labelling.context_length
        values = signal.read(max(start, first), min(stop, last))
        values = np.pad(values, ((0, 0), (max(first - start, 0), max(stop - last, 0))), "reflect")
        inputs = {"signal_values": (values / self.scale[:, None]).clip(-_CLIP, _CLIP)}
        if self._backbone_extractor is not None:
            inputs |= backbone_inputs(self._backbone_extractor, signal.during(start, stop), values)
        return inputs

    def find(self, data: Any, **options: Any) -> list[Source]:
        """List the recordings, each of which is then read with its labels."""
        classes: list[str] | dict[str, list[str]] | None = None
        if isinstance(self.classes, Mapping):
            classes = {name: list(map(str, labels)) for name, labels in self.classes.items()}
        elif self.classes is not None:
            classes = list(map(str, self.classes))
        sources = [
            LabelledSource(
                **self._reading(source), target=self.target, level=self.level, classes=classes
            ).with_participant()
            for source in super().find(data, **options)
        ]
        if len(sources) > 1:
            check_target(sources[0])
        return list(sources)

    @staticmethod
    def _reading(source: Source) -> dict[str, Any]:
        return {entry.name: getattr(source, entry.name) for entry in fields(Source)}

    def fit_signals(self, signals: Sequence[Signal]) -> None:
        """Learn the channels and their scales, what is labelled, and the names of the classes."""
        super().fit_signals(_on_shared_electrodes(signals))
        if self._backbone_extractor is not None:
            self.sensors = self._backbone_extractor.readable_sensors(self.fitted_sensors)
        self.extend(signals)
        self._check_classes(signals)
        self.fit_scale(signals)

    def fit_scale(self, signals: Sequence[Signal]) -> None:
        """Learn each channel's scale."""
        aligned = [
            on_sensors(signal, self.fitted_sensors, self.maps_any_system) for signal in signals if len(signal.spans)
        ]
        spreads = np.ma.masked_equal([signal.spread() for signal in aligned], 0)
        scale = np.ma.median(spreads, axis=0)
        self.scale = scale.filled(np.ma.median(scale)).astype(np.float32)

    def extend(self, signals: Sequence[Signal]) -> None:
        """Take the classes of new data, and keep the channels, the scales and the window."""
        for name, value in vars(self.labelling.resolve(signals)).items():
            setattr(self, name, value)

    def _check_classes(self, signals: Sequence[Signal]) -> None:
        given = {cell for signal in signals for cell in signal.events.columns.get(GIVEN_LABEL, []) if cell}
        groups = self.classes.values() if isinstance(self.classes, Mapping) else [self.classes or []]
        keys = [str(key) for group in groups for key in group if key != ANY_OTHER]
        if given and (unused := [key for key in keys if not any(selects(key, label) for label in given)]):
            raise InputError(
                f"classes names {listing(unused)}, but the labels are {listing(sorted(given))}. Check the spelling, or "
                "leave it out."
            )

    def check_input(self, signal: Signal) -> None:
        """Refuse a signal in another unit than that of the training data, or of the backbone's."""
        if len(self.scale):
            check_unit(signal, self.scale)
        if self._backbone_extractor is not None and len(self.scale):
            self._backbone_extractor.check_input(signal)

    def encode_signal(self, signal: Signal) -> Iterator[Chunk]:
        """Yield each labelled example within the signal's spans."""
        windows = self.labelling.windows(signal).labelled()
        weights = self.labelling.sample_weights(signal)
        for index, (start, stop) in enumerate(windows.spans.tolist()):
            weight = {} if weights is None else {SAMPLE_WEIGHT: np.array(weights[windows.events[index]])}
            yield start, stop, self.window_inputs(signal, windows, index) | {"labels": windows.labels[index]} | weight

    def examples(self, signal: Signal, config: MEGConfig) -> Iterator[Mapping[str, Any]]:
        """Yield the inputs and the `labels` of each labelled example."""
        return (arrays for _, _, arrays in self.encode_signal(signal))

    def is_compatible_with(self, wanted: RecordingFeatureExtractor, trained: bool) -> bool:
        """Say whether data that this extractor prepared suits a preset with its backbone, or a `trained` model."""
        ours, theirs = self.to_dict(), wanted.to_dict()
        names = set(ours) - {"label_names", *self.cleaning_settings} if trained else {"backbone"}
        return type(self) is type(wanted) and all(ours[name] == theirs.get(name) for name in names)

    def config_settings(self) -> dict[str, Any]:
        """Return the shape of an example."""
        labelling = self.labelling
        sizes = {"window_length": labelling.window_length, "context_length": labelling.context_length}
        return sizes | {
            "num_channels": len(self.fitted_sensors),
            "sfreq": self.sampling_rate,
            "label_level": self.level,
        }


def _on_shared_electrodes(signals: Sequence[Signal]) -> Sequence[Signal]:
    """Narrow EEG from different caps to the electrodes that all have. A few that are missing are interpolated."""
    names = signals[0].sensors.names
    matches = np.array([channel_rows(names, signal.sensors.names) for signal in signals])
    shared, most = (matches >= 0).all(axis=0), max(len(signal.sensors) for signal in signals)
    if shared.sum() >= (1 - _MOST_ABSENT) * most or not all(signal.sensors.is_eeg.all() for signal in signals):
        return signals
    if shared.sum() < 2:
        raise InputError(
            f"The caps of these recordings share only {shared.sum()} electrodes by name. Give the same places the same "
            "names, or train on one cap."
        )
    warn(
        f"The caps differ, so the {shared.sum()} electrodes that all have are used: {listing(np.array(names)[shared])}."
    )
    return [signal.take(rows[shared]) for signal, rows in zip(signals, matches, strict=True)]


def _without_names(state: Mapping[str, Any]) -> dict[str, Any]:
    """Return a backbone's extractor without the names from its own data, which the classifier never reads.

    A trial then also gets the same features with or without its subject's name.
    """
    names: dict[str, object] = {"ica": None, "ica_exclude": None, "condition_durations": None}
    if (subjects := state.get("subject_names")) and subjects != [DEFAULT_SUBJECT]:
        names["subject_names"] = [f"backbone subject {i + 1}" for i in range(len(subjects))]
    if conditions := state.get("condition_names"):
        names["condition_names"] = [conditions[0], *(f"condition {i}" for i in range(1, len(conditions)))]
        if isinstance(vectors := state.get("condition_vectors"), Mapping):
            renamed = dict(zip(conditions, names["condition_names"], strict=True))  # type: ignore[call-overload]
            names["condition_vectors"] = {renamed[name]: x for name, x in vectors.items() if name in renamed}
    return {name: names.get(name, value) for name, value in state.items()}
