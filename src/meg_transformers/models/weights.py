"""Refuse a load that `transformers` would let pass with a log line, and random weights or default settings."""

from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from transformers import PreTrainedConfig, PreTrainedModel
from transformers.utils import cached_file

from meg_transformers.errors import DamagedError, listing, warn
from meg_transformers.hub.folders import GENERATION
from meg_transformers.outputs import read_json

_HUB_OPTIONS = ("cache_dir", "local_files_only", "proxies", "revision", "subfolder", "token")


def hub_options(loading: Mapping[str, Any]) -> dict[str, Any]:
    """Pick what says where files lie from the arguments of `from_pretrained`."""
    return {name: loading[name] for name in _HUB_OPTIONS if loading.get(name) is not None}


def stored_file(name: str, file: str, options: Mapping[str, Any]) -> Path | None:
    """Give a file of a model folder or a Hub model, if it has that file."""
    try:
        return Path(cached_file(name, file, **options))
    except OSError:
        return None


def check_weights(model: PreTrainedModel, report: Mapping[str, Any], name: str, options: Mapping[str, Any]) -> None:
    """Refuse stored weights that do not fill the model, or are not finite. `report` is the loading info.

    A caller who asks for another head, or changes the config, gets new weights for just that.
    """
    missing, children = sorted(report["missing_keys"]), dict(model.named_children())
    surplus = sorted(key for key in report["unexpected_keys"] if key.partition(".")[0] in children)
    nothing_matches = set(missing) >= set(model.state_dict())
    if (missing or surplus) and not nothing_matches:
        stored = type(model.config).from_pretrained(name, **options)
        own = {field.name for field in fields(stored)} - {field.name for field in fields(PreTrainedConfig)}
        if any(getattr(stored, key) != getattr(model.config, key) for key in own):
            missing = surplus = []
        elif type(model).__name__ not in (stored.architectures or ()):
            prefix = f"{model.base_model_prefix}." if model.base_model is not model else ""
            missing, surplus = [key for key in missing if key.startswith(prefix)], []
    if missing:
        raise DamagedError(f"The weights in {name} lack {listing(missing, 3)}. Copy the model again.")
    if surplus:
        raise DamagedError(f"The config of {name} has no place for {listing(surplus, 3)}. Copy the model again.")
    if broken := [key for key, value in model.named_parameters() if not value.is_meta and not value.isfinite().all()]:
        raise DamagedError(f"The weights {listing(broken, 3)} in {name} are not finite. Copy or train the model again.")


def check_generation_config(name: str, options: Mapping[str, Any]) -> None:
    """Refuse sampling settings that cannot be read, and say if there are none."""
    file = stored_file(name, GENERATION, options)
    if file is None or not read_json(file):
        warn(f"{name} has no sampling settings ({GENERATION}), so the defaults apply, which may not be the model's.")
