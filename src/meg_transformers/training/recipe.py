"""A preset or a trained model, with the user's changes: all that a run needs but the data."""

import difflib
import inspect
import json
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from types import MappingProxyType
from typing import Any, Literal, Self, TypeVar

import numpy as np
from pydantic import NonNegativeInt
from torch import nn
from transformers import PreTrainedConfig, TrainingArguments

from meg_transformers.data.splits import SplitSettings
from meg_transformers.errors import InputError, check_known
from meg_transformers.hub.resources import preset_names, resolve_model, resolve_preset_or_model
from meg_transformers.models.architecture import ARCHITECTURES, Architecture, find_architecture
from meg_transformers.models.base import MEGConfig, MEGPreTrainedModel
from meg_transformers.models.feature_extraction import RecordingFeatureExtractor
from meg_transformers.models.loading import load_model
from meg_transformers.models.provenance import Provenance
from meg_transformers.recordings.finding import READING_OPTIONS
from meg_transformers.settings import Count, Fraction, NotNegative, Positive, Seed, Share, checked
from meg_transformers.storage import StrPath
from meg_transformers.storage.layout import CONFIG, EXTRACTOR, GENERATION
from meg_transformers.storage.model_folder import read_settings
from meg_transformers.storage.records import TrainingRecord
from meg_transformers.training.task import Names, Task, TrainingSettings, find_task

Part = TypeVar("Part", bound=nn.Module)
TRAINER_ARGUMENTS = {field.name: field.type for field in fields(TrainingArguments) if field.init}
del TRAINER_ARGUMENTS["output_dir"]
TRAINER_ARGUMENTS |= {
    **dict.fromkeys(("max_steps", "per_device_train_batch_size", "per_device_eval_batch_size"), Count),
    **dict.fromkeys(("learning_rate", "adam_epsilon", "num_train_epochs", "eval_steps", "save_steps"), Positive),
    **dict.fromkeys(("weight_decay", "max_grad_norm", "warmup_steps", "logging_steps"), NotNegative),
    **dict.fromkeys(("adam_beta1", "adam_beta2"), Fraction),
    "gradient_accumulation_steps": Count,
    "save_total_limit": NonNegativeInt | None,
    "dataloader_num_workers": NonNegativeInt,
    "seed": Seed,
    "data_seed": Seed | None,
    "label_smoothing_factor": Literal[0],  # Trainer's is for text, and would take the labels from the model
    "bf16": bool | Literal["auto"],
}
_SAMPLING = {"do_sample": bool, "top_k": NonNegativeInt, "top_p": Share, "temperature": Positive}
_FITTED = (
    "sensors",
    "histories",
    "condition_durations",
    "fitted_samples",
    "fitted_band",
    "fitted_sizes",
    "covariate_centre",
    "artefacts",
)
# A config's other numbers are sizes, rates and weights.
_SIGNED = ("backbone_layer", "text_layer")
_RANGES = {"rope_theta": Positive}


@dataclass(frozen=True)
class Recipe:
    """What to train, and how.

    Attributes:
        name: The preset, or for a trained model the preset that it came from.
        folder: The preset's or the model's files.
        trained: Whether the folder holds weights to start from.
        architecture: The classes.
        config: The model's config. Sizes that follow from the data are still the preset's.
        extractor: The feature extractor; fitted if `trained`.
        arguments: `TrainingArguments` by name, and the task's own settings such as `split` and `patience`.
        generation: The `GenerationConfig` by name, for models that have one.
        changed: The names of the settings that the user changed.
        record: The folder's training record.
        files: What the settings name that a run reads, and must therefore not replace.
    """

    name: str
    folder: Path
    trained: bool
    architecture: Architecture
    config: MEGConfig
    extractor: RecordingFeatureExtractor
    arguments: Mapping[str, Any]
    generation: Mapping[str, Any]
    changed: frozenset[str]
    record: TrainingRecord
    files: tuple[object, ...] = ()
    _loaded: dict[str, tuple[MEGPreTrainedModel, RecordingFeatureExtractor]] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        for name in ("arguments", "generation"):
            object.__setattr__(self, name, MappingProxyType(dict(getattr(self, name))))

    def with_defaults(self, **arguments: object) -> Self:
        """Return a recipe with these training settings, except where the user has set them."""
        new = {name: value for name, value in arguments.items() if name not in self.changed}
        return replace(self, arguments={**self.arguments, **new})

    def with_part(self, setting: str, model: MEGPreTrainedModel, extractor: RecordingFeatureExtractor) -> Self:
        """Return a recipe in which a setting stands for this model."""
        return replace(self, _loaded=self._loaded | {setting: (model, extractor)})

    def models_named(self, *marks: Names) -> list[StrPath]:
        """List the folders or Hub ids that the settings with these marks name."""
        names = (self.arguments.get(setting) for setting in self.task.settings.naming(*marks))
        return [name for name in names if name and name not in preset_names()]

    def provenance(self) -> Provenance:
        """Return what the weights with which the run begins have seen: the model's own, or its parent's and parts'."""
        # A pre-trained model brings its own parts.
        named = self.models_named(Names.PARENT) or self.models_named(Names.PART)
        folders = [self.folder] if self.trained else [resolve_model(name, with_record=True) for name in named]
        return Provenance().then(*map(Provenance.of_folder, folders))

    @property
    def model_class(self) -> type[MEGPreTrainedModel]:
        """The model's class, with its head."""
        return self.architecture.model_class(self.config)

    def config_for(self, extractor: RecordingFeatureExtractor) -> MEGConfig:
        """Return the config with the sizes of the data that `extractor` was fitted on."""
        return self.architecture.config.from_dict(self.config.to_dict() | extractor.config_settings())

    @property
    def task(self) -> Task:
        """What the model is for."""
        return find_task(self.model_class)

    def split(self, window: int, seed: int, kind: type[SplitSettings] = SplitSettings) -> SplitSettings:
        """Return the split that the settings ask for, of stretches that hold `window` samples."""
        return kind(window, self.arguments["split"], self.arguments["held_out"], seed)

    @property
    def quiet(self) -> bool:
        """Whether progress bars are switched off."""
        return bool(self.arguments.get("disable_tqdm"))

    def trained_model(self) -> MEGPreTrainedModel:
        """Load the model to fine-tune."""
        return load_model(self.folder)[0]

    def backbone(self, setting: str, kind: type[Part]) -> tuple[Part, RecordingFeatureExtractor]:
        """Return the module of this kind in the model that a setting names, and that model's feature extractor."""
        name = self.arguments.get(setting)
        if setting not in self._loaded:
            if name is None or name in preset_names() or str(name).endswith((".pth", ".pt", ".ckpt")):
                raise InputError(
                    f"{setting} must name a model folder or a Hub id such as pnpl/MEG-XL, got {name!r}. Make one with "
                    "`meg-transformers train`, or from the authors' file with `meg-transformers convert`."
                )
            self._loaded[setting] = load_model(name)
        model, extractor = self._loaded[setting]
        for part in model.modules():
            if isinstance(part, kind):
                return part, extractor
        wanted = kind.__name__.removesuffix("Model")
        raise InputError(f"{setting} must be a {wanted} or hold one, but {name} holds a {type(model).__name__}.")


def parse_settings(assignments: Iterable[str] | None) -> dict[str, Any]:
    """Read `KEY=VALUE` texts. A value is JSON if it can be, and else text."""
    settings = {}
    for assignment in assignments or ():
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals or not key:
            raise InputError(f"A setting looks like KEY=VALUE, as in learning_rate=0.001; got {assignment!r}.")
        try:
            settings[key] = json.loads({"True": "true", "False": "false", "None": "null"}.get(text, text))
        except ValueError:
            settings[key] = text
    return settings


def load_recipe(name: StrPath, settings: Mapping[str, Any] | None = None) -> Recipe:
    """Read a preset, a model folder or a Hub id, and hand each setting to the parts that know its name."""
    folder, trained = resolve_preset_or_model(name)
    config, extractor, generation = (read_settings(folder, file) for file in (CONFIG, EXTRACTOR, GENERATION))
    record = TrainingRecord.read(folder)
    architecture = find_architecture(config.get("model_type", ""))
    task = find_task(architecture.model_class(architecture.config.from_dict(config)))
    shared = TrainingSettings().model_dump(include={"split", "held_out", "patience"})
    arguments, settings = shared | record.arguments, _without_arrays(settings or {})
    task_types = {name: field.rebuild_annotation() for name, field in task.settings.model_fields.items()}
    config_types = _field_types(architecture.config, *_field_types(PreTrainedConfig))
    extractor_types = _field_types(architecture.feature_extractor, *_FITTED)
    parts: list[tuple[dict[str, Any], Mapping[str, object]]] = [
        (arguments, dict.fromkeys(arguments, Any) | TRAINER_ARGUMENTS | task_types),
        (config, config_types),
        (extractor, extractor_types),
        (generation, {name: _SAMPLING.get(name, type(value)) for name, value in generation.items()}),
    ]
    fixed = {*config_types, *extractor_types} - {*architecture.feature_extractor.cleaning_settings, *arguments}
    # What a negative number means in a config from outside the package is that config's to say.
    inside = next(cls for cls in architecture.config.__mro__ if cls.__module__.startswith("meg_transformers."))
    ours = config_types.keys() & _field_types(inside)
    for key, value in settings.items():
        if key not in (known := {name: None for _, types in parts for name in types}):
            raise _unknown_setting(key, known)
        if trained and key in fixed:
            raise InputError(f"{key} is fixed once a model is trained. To change it, train from a preset.")
        for part, types in parts:
            if key in types:
                part[key] = checked(key, value, types[key])
        # Here and not in the configs, since stored ones must open as they are.
        if key in ours and key not in _SIGNED and isinstance(config[key], int | float):
            checked(key, config[key], _RANGES.get(key, NotNegative))
    follows = architecture.feature_extractor.input_follows
    if not trained and (start := next(filter(arguments.get, follows), None)):
        inherited = {*follows[start]} - {*settings}
        extractor |= {name: value for name, value in _input_of(arguments[start]).items() if name in inherited}
    naming = (*task.settings.naming(Names.PARENT, Names.PART), *architecture.config.file_settings)
    files = [
        (arguments | config | extractor).get(key) for key in (*naming, *architecture.feature_extractor.file_settings)
    ]
    return Recipe(
        name=record.preset or (config["model_type"] if trained else folder.name),
        folder=folder,
        trained=trained,
        architecture=architecture,
        config=architecture.config.from_dict(config),
        extractor=architecture.feature_extractor.from_dict(extractor),
        arguments=arguments,
        generation=generation,
        changed=frozenset(settings),
        record=record,
        files=(folder, *(each for each in files if str(each) not in preset_names())),
    )


def check_options(function: Callable[..., object], options: Iterable[str]) -> None:
    """Refuse a keyword argument that `function` passes on to the reader, if it is a setting or is mistyped."""
    *own, _ = inspect.signature(function).parameters
    for name in sorted({*options} - {*READING_OPTIONS}):
        if name in TRAINER_ARGUMENTS or _architectures_with(name):
            raise InputError(f'{name} is a setting, so pass it as settings={{"{name}": ...}}.')
    check_known("option", options, [*own, *READING_OPTIONS])


def _architectures_with(setting: str) -> list[str]:
    return [
        name
        for name, each in ARCHITECTURES.items()
        if setting in _field_types(each.config) | _field_types(each.feature_extractor)
    ]


def _unknown_setting(setting: str, known: Iterable[str]) -> InputError:
    """Build an error with the nearest names. Most of the others are the Trainer's, and would only bury these."""
    close = difflib.get_close_matches(setting, list(known))
    hint = f"Did you mean {' or '.join(map(repr, close))}?" if close else ""
    others = _architectures_with(setting)
    owner = f"It is a setting of {' and '.join(others)}." if others else ""
    where = "Settings are the arguments of the model's config, of its feature extractor and of TrainingArguments."
    return InputError(f"Unknown setting {setting!r}. {f'{hint} {owner}'.strip() or where}")


def _input_of(name: StrPath | None) -> dict[str, Any]:
    """Return the feature extractor's settings of a model that a run starts from."""
    if name is not None and name not in preset_names():
        with suppress(InputError):  # `Recipe.backbone` reports it
            return read_settings(resolve_model(name), EXTRACTOR)
    return {}


def _without_arrays(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value.tolist() if isinstance(value, np.ndarray) else value for name, value in settings.items()}


def _field_types(cls: type, *without: str) -> dict[str, object]:
    return {field.name: field.type for field in fields(cls) if field.name not in ("format_version", *without)}
