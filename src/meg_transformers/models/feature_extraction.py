"""The base of all feature extractors: everything that ties a model to data."""

import copy
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import reduce
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

import mne
import numpy as np
from pydantic import Field
from torch import Tensor
from transformers import BatchFeature, FeatureExtractionMixin

from meg_transformers.errors import DamagedError, InputError, listing, warn
from meg_transformers.models.base import MEGConfig, MEGPreTrainedModel
from meg_transformers.models.provenance import dataset_description
from meg_transformers.models.saving import HubBehaviour
from meg_transformers.randomness import keeping_random_state
from meg_transformers.recordings.bad_data import MOST_MISSING, good_spans
from meg_transformers.recordings.building import make_info
from meg_transformers.recordings.cache import preprocess_all
from meg_transformers.recordings.channels import as_names, channel_type_of
from meg_transformers.recordings.compatibility import (
    check_rate,
    check_same_system,
    on_any_subset,
    on_sensors,
    sensors_among,
    with_missing_channels,
)
from meg_transformers.recordings.finding import find_recordings, only_one, read_recording
from meg_transformers.recordings.history import History
from meg_transformers.recordings.ica import ICACleaning
from meg_transformers.recordings.names import match_names
from meg_transformers.recordings.preprocess import preprocess
from meg_transformers.recordings.preprocessing import Preprocessing
from meg_transformers.recordings.reader import Source
from meg_transformers.recordings.seen import record_run, wholly_trained
from meg_transformers.recordings.sensors import Sensors
from meg_transformers.recordings.serialization import from_json, to_json
from meg_transformers.recordings.signal import Estimator, Signal
from meg_transformers.recordings.spans import total_length
from meg_transformers.settings import MainsFrequency, Positive, plain
from meg_transformers.storage.layout import ALL_SUBJECTS, EXTRACTOR, FORMAT, LOADER
from meg_transformers.storage.migrations import upgraded
from meg_transformers.transformers_private import is_from_auto_class

if TYPE_CHECKING:
    from datasets import Dataset

# In Hz. A lower edge needs a filter of three of its periods.
Rate = Annotated[float, Field(ge=1, le=20_000)]
LowerEdge = Annotated[float, Field(ge=0.001)] | Literal[0] | None
Chunk = tuple[int, int, dict[str, np.ndarray]]
_LEAST_GOOD = 0.1  # of a recording's training data


@dataclass(kw_only=True, eq=False, repr=False)
class RecordingFeatureExtractor(HubBehaviour, FeatureExtractionMixin):
    """Preprocessing, and what fitting learns of the data. Every field is saved with the model.

    Args:
        sampling_rate: The model's rate in Hz.
        l_freq: The lower edge of the pass band in Hz, or `None`.
        h_freq: The upper edge of the pass band in Hz, or `None`.
        channel_type: `meg`, `mag`, `grad`, `eeg`, `seeg`, `ecog` or `misc`; several, as in `meg+eeg`; or `auto`: MEG
            if there is any, else EEG.
        channels: Model only the channels of these names. With `auto` they may be of any of the types above.
        notch: Remove the mains frequency, where it is known.
        line_freq: The mains frequency in Hz, for files that do not state it.
        detect_bad_channels: Also treat noisy channels as bad (MNE's local outlier factor).
        average_reference: Reference the EEG to the mean of its good electrodes.
        compensation_grade: The grade that CTF data is brought to.
        ica: A fitted `mne.preprocessing.ICA` or its file, or a dict of them by subject. Its excluded components are
            removed from every recording.
        ica_exclude: The components to remove, in place of those that the ICA itself excludes.
        authors_preprocessing: Do what the code of MEG-XL and LaBraM does; `convert` sets it. Projectors, the CTF grade
            and channels marked bad stay as they are. MNE filters and resamples the whole recording at its defaults,
            and the notch, if there is one, lies at 50 Hz.
    """

    model_input_names: ClassVar[list[str]] = ["input_values"]
    # What stands in for a missing or bad channel in training. Models that mix channels need an estimate.
    missing_channels: ClassVar[Literal["interpolate", "mask"]] = "mask"
    # What fine-tuning may change. Anything else would make the learnt weights mean something else.
    cleaning_settings: ClassVar[tuple[str, ...]] = ("notch", "line_freq", "detect_bad_channels", "ica", "ica_exclude")
    # Training settings that may name a model, each with the settings that a preset then takes from that model's input,
    # unless the user has set them. The first that is set counts.
    input_follows: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    # The settings that may name a file, which no output may then replace.
    file_settings: ClassVar[tuple[str, ...]] = ("ica",)
    # Whether a recording at a low rate is right to take, since the result is then at that rate too.
    takes_any_rate: ClassVar[bool] = False

    sampling_rate: Rate = 100.0
    l_freq: LowerEdge = 1.0
    h_freq: Positive | None = 50.0
    channel_type: str = "auto"
    channels: list[str] | str | None = None
    notch: bool = True
    line_freq: MainsFrequency = None
    detect_bad_channels: bool = False
    average_reference: bool = False
    compensation_grade: Literal[0, 1, 2, 3] = 3
    ica: Any = None
    ica_exclude: list[int] | None = None
    authors_preprocessing: bool = False
    sensors: Sensors | None = None
    histories: list[History | None] | None = None  # of a generator's training data, by subject id
    fitted_band: list[float] | None = None  # in Hz: what the rates of all training recordings could hold of the band
    format_version: int = FORMAT

    def __post_init__(self) -> None:
        for entry in fields(self):
            setattr(self, entry.name, plain(getattr(self, entry.name)))
        if self.ica_exclude is not None and not self.ica:
            raise InputError("ica_exclude needs an ICA. Fit one with MNE, save it, and set ica to its file.")
        if self.ica:
            by_subject = self.ica if isinstance(self.ica, Mapping) else {ALL_SUBJECTS: self.ica}
            self.ica = {
                subject: ica if isinstance(ica, ICACleaning) else ICACleaning.from_mne(ica, self.ica_exclude)
                for subject, ica in by_subject.items()
            }
        self.channels = as_names(self.channels)
        self._said: set[str] = set()
        self._takes_subsets = False
        _ = self.preprocessing  # checks the settings

    def __repr__(self) -> str:
        state = f"{len(self.sensors)} {self.sensors.system} channels" if self.sensors else "no fixed channels"
        return f"{type(self).__name__}({state}, {self.sampling_rate:g} Hz)"

    @property
    def preprocessing(self) -> Preprocessing:
        """The settings that reading a recording needs."""
        settings = {
            field.name: getattr(self, field.name) for field in fields(Preprocessing) if hasattr(self, field.name)
        }
        return replace(Preprocessing(**settings), ica=self.ica or {})

    @property
    def fitted_sensors(self) -> Sensors:
        """The model's channels."""
        if self.sensors is None:
            raise InputError("This feature extractor is not fitted. Call fit(recording), or load a model's own.")
        return self.sensors

    @property
    def maps_any_system(self) -> bool:
        """Whether another cap or helmet is mapped onto the model's by its positions."""
        return False

    @property
    def channel_names(self) -> list[str]:
        """The names of the model's channels, in its order."""
        return self.fitted_sensors.names

    @property
    def band(self) -> tuple[float, float]:
        """The pass band in Hz."""
        return self.l_freq or 0.0, min(self.h_freq or np.inf, self.sampling_rate / 2)

    @keeping_random_state()
    def fit(self, data: Any, **options: Any) -> Self:
        """Learn the channels, scales and names from all of `data`. Pass the training data alone.

        Args:
            data: A `Raw`, an `Epochs`, an array, a path, a folder or a BIDS root; a list of these; or a dict from
                subject names to them.
            **options: How to read it: the arguments of `Source`, such as `events` and `subject`.

        Example:
            ```python
            extractor = meg_transformers.GPT2MEGFeatureExtractor().fit(raw)
            print(extractor(raw, return_tensors="pt")["input_ids"].shape)
            ```
        """
        with tempfile.TemporaryDirectory() as scratch:
            self.fit_signals(preprocess_all(self.find(data, **options), self.preprocessing, Path(scratch)))
        return self

    def preprocess(self, data: Any, **options: Any) -> mne.io.RawArray:
        """Return one recording as the model sees it: cleaned, filtered, resampled, and with the model's channels."""
        return self.load(data, **options).to_raw()

    def preprocess_epochs(self, data: Any, **options: Any) -> mne.EpochsArray:
        """Like `preprocess`, for `Epochs` or their file, which stay epochs with their events and metadata.

        Each epoch's time zero lands on a sample at the model's rate. Those with bad data are dropped.
        """
        source = only_one(self.find(data, **options))
        epochs = source.epochs()
        return self.load(source).to_epochs(epochs)

    def generated_info(self, sensors: Sensors, sfreq: float, subject: int = 0, references: bool = False) -> mne.Info:
        """Describe what the model generates for a subject id on `sensors`, at `sfreq` Hz.

        With `references`, CTF's reference sensors follow these, since MNE's forward model needs them.
        """
        history = self.history_of(subject)
        if history is None:
            self._say_once(
                "This model was saved without the projectors, reference and filters of its training data, so what it "
                "generates cannot list them. For source analysis, copy them from that data's info, or train it again."
            )
        elif sensors.compensation_grade and not (references and history.references):
            source = "The pipeline's output has them." if history.references else "Train on files that have them."
            self._say_once(
                f"The data has CTF compensation grade {sensors.compensation_grade}, but no reference sensors, so a "
                f"forward model made from its info would be wrong. {source}"
            )
        elif references and history.references:
            sensors = sensors.union(history.references)
        return make_info(sensors, sfreq, self.band, history, synthetic=True)

    def history_of(self, subject: int) -> History | None:
        """Return what had been done to a subject's training data, unless the model was saved without that."""
        return self.histories[subject] if self.histories else None

    def _say_once(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            warn(message)

    @keeping_random_state()
    def as_dataset(self, data: Any, config: MEGConfig, **options: Any) -> "Dataset":
        """Cut recordings into training examples, in memory, for `Trainer` and its default collator.

        A model that a `Trainer` fits to them, or to any subset, records that it has seen all of `data`.

        Args:
            data: As for `fit`.
            config: The model's, which says how long an example is.
            **options: How to read the data: the arguments of `Source`.
        """
        from datasets import Dataset, DatasetInfo

        with tempfile.TemporaryDirectory() as scratch:
            signals = preprocess_all(self.find(data, **options), self.preprocessing, Path(scratch))
            examples = [example for signal in signals for example in self.examples(self.align_channels(signal), config)]
            seen = record_run(list(map(wholly_trained, signals)), [signal.sketch for signal in signals])
        if not examples:
            raise InputError("The data has no good stretch as long as the model's window. Give longer recordings.")
        return Dataset.from_list(examples, info=DatasetInfo(dataset_description(seen))).with_format("torch")

    def find(self, data: Any, **options: Any) -> list[Source]:
        """List the recordings in `data`, with this extractor's mains frequency as their fallback."""
        sources = find_recordings(data, **options)
        return [replace(source, line_freq=source.line_freq or self.line_freq) for source in sources]

    def load(self, data: Any, **options: Any) -> Signal:
        """Read and preprocess one recording. Where the channels are fixed, missing and bad ones are interpolated."""
        recording = read_recording(data, **options)
        recording = replace(recording, line_freq=recording.line_freq or self.line_freq)
        signal = preprocess(recording, self.preprocessing)
        return self.conform(signal, "interpolate")

    def conform(self, signal: Signal, missing: Literal["interpolate", "mask"]) -> Signal:
        """Bring a signal to the model's channels, or refuse it. Every recording passes here before a model reads it.

        Args:
            signal: A preprocessed recording.
            missing: What stands in for channels that are missing or bad.
        """
        check_rate(signal, self.band[1], self.fitted_band[1] if self.fitted_band else None, self.takes_any_rate)
        if self.sensors is not None and self._takes_subsets:
            signal = on_any_subset(signal, self.sensors)
            # A few channels are missing by mishap, and are reported. More are missing on purpose.
            signal = with_missing_channels(signal, missing) if signal.good.mean() >= 1 - MOST_MISSING else signal
        elif self.sensors is not None:
            signal = on_sensors(signal, self.input_sensors(signal), self.maps_any_system)
            signal = with_missing_channels(signal, self.estimator(signal) or missing)
        self.check_input(signal)
        return signal

    def for_subsets(self) -> Self:
        """Return the extractor for a model that takes one channel at a time, and so any subset of its channels."""
        other = copy.copy(self)
        other._takes_subsets = True
        return other

    def readable_sensors(self, available: Sensors) -> Sensors:
        """Return the sensors of a classifier on this model, given those that its data has."""
        if self.sensors is None:
            return available
        return sensors_among(available, self.sensors) if self._takes_subsets else self.sensors

    def input_sensors(self, signal: Signal) -> Sensors:
        """Return those of the model's channels that a signal is brought to."""
        return self.fitted_sensors

    def estimator(self, signal: Signal) -> Estimator | None:
        """Return the model's own way to fill in the bad channels of an aligned signal, if it has one."""
        return None

    def check_input(self, signal: Signal) -> None:
        """Refuse an aligned signal whose unit or subject does not suit what has been fitted."""

    # What `prepare` and `train` call, and what an architecture overrides.

    def fit_signals(self, signals: Sequence[Signal]) -> None:
        """Learn from the signals' `spans`, which hold training data alone. The base fixes the channels."""
        for signal in signals[1:]:
            check_same_system(signals[0], signal)
        for signal in signals:
            check_rate(signal, self.band[1], None)
        self.fitted_band = [self.band[0], min(signal.band[1] for signal in signals)]
        sensors = reduce(Sensors.union, (signal.sensors for signal in signals))
        named = self.channels or []
        if lacking := [name for name, i in zip(named, match_names(named, sensors.names), strict=True) if i is None]:
            raise InputError(
                f"channels names {listing(lacking)}, but no recording has these with channel_type={self.channel_type}. "
                "Check their spelling and their types."
            )
        good = np.any([_often_good(signal.align(sensors)) for signal in signals if len(signal.spans)], axis=0)
        if not good.all():
            lost = listing(np.array(sensors.names)[~good])
            warn(f"Left out, because they are bad in all training data, or nearly so: {lost}.")
        self.sensors = sensors.pick(np.flatnonzero(good))
        if self.sensors.compensation_grade is not None:
            self.compensation_grade = self.sensors.compensation_grade  # type: ignore[assignment]
        if self.channel_type == "auto":
            self.channel_type = channel_type_of(self.sensors.types)

    def extend(self, signals: Sequence[Signal]) -> None:
        """Take in what fine-tuning data adds, keeping all that was learnt. The base adds nothing."""

    def align_channels(self, signal: Signal) -> Signal:
        """Bring a signal to the model's channels for training."""
        return self.conform(signal, self.missing_channels)

    def align_for_scoring(self, signal: Signal) -> Signal:
        """Bring a signal to the model's channels for evaluation."""
        return self.align_channels(signal)

    def encode_signal(self, signal: Signal) -> Iterator[Chunk]:
        """Yield `(start, stop, arrays)` for pieces of the `spans` of an aligned signal: what a prepared set stores.

        Arrays whose last axis is time can later be cut into windows across pieces.
        """
        raise NotImplementedError

    def token_mask(self, good: np.ndarray) -> np.ndarray:
        """Say which rows of tokens may enter a loss, given which channels are `good`."""
        return good

    def examples(self, signal: Signal, config: MEGConfig) -> Iterator[Mapping[str, Any]]:
        """Yield the model's inputs and labels, without a batch axis, for windows of an aligned signal."""
        raise InputError(f"A {config.model_type} has no loss of its own, so there are no examples to train it on.")

    def state_samples(self, config: MEGConfig) -> tuple[int, int, int]:
        """Return the samples that one hidden state, one pass, and one row of features each cover."""
        raise InputError(f"A {config.model_type} gives no features. Use MEG-XL, LaBraM or a forecaster's network.")

    def inputs(self, signal: Signal, values: np.ndarray) -> dict[str, np.ndarray]:
        """Return the model's inputs, without a batch axis, for values `(channels, time)` of an aligned signal."""
        raise NotImplementedError

    def window(self, signal: Signal, start: int, stop: int) -> dict[str, np.ndarray]:
        """Return `inputs` for samples `[start, stop)`. A channel that is bad anywhere in these counts as bad."""
        signal = signal.during(start, stop)
        return self.inputs(signal, signal.read(start, stop))

    def hidden_states(self, model: MEGPreTrainedModel, signal: Signal, start: int, stop: int) -> tuple[Tensor, ...]:
        """Return each layer's states `(1, channels, tokens, width)` for samples `[start, stop)` of a signal."""
        raise NotImplementedError

    def is_compatible_with(self, wanted: "RecordingFeatureExtractor", trained: bool) -> bool:
        """Say whether data that this extractor prepared suits a preset's extractor, or a `trained` model's."""
        return type(self) is type(wanted) and (not trained or self.to_dict() == wanted.to_dict())

    def config_settings(self) -> dict[str, Any]:
        """Return the model's settings that follow from the data, such as the number of channels."""
        return {}

    def to_dict(self) -> dict[str, Any]:
        """Return the content of `preprocessor_config.json`."""
        name = vars(type(self)).get("saved_as", type(self).__name__)
        state = {field.name: to_json(getattr(self, field.name)) for field in fields(self)}
        return state | {"feature_extractor_type": name, "auto_map": {"AutoFeatureExtractor": f"{LOADER}.{name}"}}

    @classmethod
    def from_dict(cls, feature_extractor_dict: dict[str, Any], **kwargs: Any) -> Any:
        """Build an extractor from the content of `preprocessor_config.json`."""
        feature_extractor_dict = upgraded(EXTRACTOR, feature_extractor_dict, "This feature extractor")
        known = {field.name for field in fields(cls)}
        try:
            if is_from_auto_class(kwargs) and not known & set(feature_extractor_dict):
                raise ValueError("it holds no settings")
            # A preset gives some settings only, but what was saved has all.
            saved = feature_extractor_dict.get("auto_map") == {"AutoFeatureExtractor": f"{LOADER}.{cls.__name__}"}
            if saved and (lacking := known - feature_extractor_dict.keys()):
                raise ValueError(f"it lacks {listing(sorted(lacking))}")
            state = {name: from_json(value) for name, value in feature_extractor_dict.items() if name in known}
            return super().from_dict(state, **kwargs)
        except InputError:
            raise
        except (ValueError, TypeError, KeyError) as error:
            raise DamagedError(f"The model's {EXTRACTOR} is damaged ({error}). Copy it again.") from error


def _often_good(signal: Signal) -> np.ndarray:
    """Return which channels are good for enough of the spans to be learnt."""
    seconds = [total_length(good_spans(signal.bad_stretches, row, signal.spans)) for row in range(len(signal.good))]
    return signal.good & (np.array(seconds) >= _LEAST_GOOD * total_length(signal.spans))


def stack_examples(examples: Sequence[dict[str, np.ndarray]], return_tensors: str | None) -> BatchFeature:
    """Join examples of one shape into a batch."""
    stacked = {name: np.stack([example[name] for example in examples]) for name in examples[0]}
    return BatchFeature(stacked, tensor_type=return_tensors)


def to_numpy(values: Any) -> np.ndarray:
    """Return a tensor from any device, or anything like an array, as an array."""
    return np.asarray(values.detach().cpu() if hasattr(values, "detach") else values)
