"""A preset or a trained model, with the user's changes: all that a run needs but the data."""

import contextlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from huggingface_hub.dataclasses import type_validator
from transformers import PreTrainedConfig, TrainingArguments

from meg_transformers.errors import InputError, check_format, unknown_name
from meg_transformers.hub.resources import SUMMARY, resolve_preset_or_model
from meg_transformers.models.architecture import Architecture, find_architecture
from meg_transformers.models.base import MODEL_FORMAT
from meg_transformers.outputs import StrPath, read_json

TRAINER_ARGUMENTS = {field.name for field in fields(TrainingArguments) if field.init} - {"output_dir"}
_DEFAULTS = {"split": "time", "held_out": 0.2, "patience": 5}
# Some MEG-XL folders of format 1 hold these names.
_OTHER_NAMES = {"channels_per_example": "channels_per_window", "validation_examples": "validation_windows"}


@dataclass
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
    """

    name: str
    folder: Path
    trained: bool
    architecture: Architecture
    config: Any
    extractor: Any
    arguments: dict[str, Any]
    generation: dict[str, Any]
    changed: set[str]

    @property
    def model_class(self) -> Any:
        """The model's class, with its head."""
        return self.architecture.model_class(self.config)

    def config_for(self, extractor: Any) -> Any:
        """Give the config with the sizes of the data that `extractor` was fitted on."""
        return self.architecture.config.from_dict(self.config.to_dict() | extractor.config_settings())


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
    config, extractor, summary, generation = (
        read_json(folder / file)
        for file in ("config.json", "preprocessor_config.json", SUMMARY, "generation_config.json")
    )
    check_format(summary.get("format_version", MODEL_FORMAT), MODEL_FORMAT, f"The model {name}")
    architecture = find_architecture(config.get("model_type", ""))
    arguments, settings = _DEFAULTS | _renamed(summary.get("arguments", {})), _renamed(settings or {})
    config_names = _field_names(architecture.config) - _field_names(PreTrainedConfig)
    extractor_names = _field_names(architecture.feature_extractor) - {"sensors", "histories"}
    parts = [
        (config, config_names, architecture.config),
        (extractor, extractor_names, architecture.feature_extractor),
        (arguments, set(arguments) | TRAINER_ARGUMENTS, TrainingArguments),
        (generation, set(generation), TrainingArguments),
    ]
    for key, value in settings.items():
        if not (takers := [(part, owner) for part, names, owner in parts if key in names]):
            known = [
                *arguments,
                *sorted(config_names),
                *sorted(extractor_names),
                *generation,
                *sorted(TRAINER_ARGUMENTS),
            ]
            raise unknown_name("setting", key, dict.fromkeys(known))
        if trained and key in (config_names | extractor_names) - {
            *architecture.feature_extractor.cleaning_settings,
            *arguments,
        }:
            raise InputError(f"{key} is fixed once a model is trained. To change it, train from a preset.")
        for part, owner in takers:
            part[key] = checked_setting(key, value, part.get(key), owner)
    return Recipe(
        name=summary.get("preset", folder.name if not trained else config["model_type"]),
        folder=folder,
        trained=trained,
        architecture=architecture,
        config=architecture.config.from_dict(config),
        extractor=architecture.feature_extractor.from_dict(extractor),
        arguments=arguments,
        generation=generation,
        changed=set(settings),
    )


def _renamed(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {_OTHER_NAMES.get(name, name): value for name, value in settings.items()}


def _field_names(cls: type) -> set[str]:
    return {field.name for field in fields(cls)} - {"format_version"}


def checked_setting(key: str, value: Any, default: Any, owner: type | None = None) -> Any:
    """Refuse a value of the wrong type here, where the message can name the setting."""
    kinds = {field.name: field.type for field in fields(owner)} if owner else {}
    kind = kinds.get(
        key, Any if default is None or value is None else list if type(default) is tuple else type(default)
    )
    if isinstance(kind, str) or value == "auto" or (isinstance(default, str) and isinstance(value, str)):
        return value
    # A whole number serves as a float, and 1e3 as a whole number.
    twin = float(value) if type(value) is int else int(value) if type(value) is float and value.is_integer() else value
    for candidate in (value, twin):
        with contextlib.suppress(TypeError):
            type_validator(key, candidate, kind)
            return candidate
    example = "" if default is None else f" The preset has {json.dumps(default, default=str)}."
    raise InputError(f"{key} cannot be {value!r}: it has the wrong type.{example}")
