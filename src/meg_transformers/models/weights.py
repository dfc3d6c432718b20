"""Refuse a load that `transformers` would let pass with a log line, and random weights or default settings."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from transformers import PreTrainedModel
from transformers.utils import cached_file

from meg_transformers.errors import DamagedError, InputError, listing
from meg_transformers.hub.folders import CONFIG, GENERATION, MODEL, weight_files, weights_digest
from meg_transformers.hub.resources import SUMMARY
from meg_transformers.models.architecture import ARCHITECTURES, find_architecture
from meg_transformers.outputs import has_keys, read_json, write_json
from meg_transformers.outputs.ownership import RECORD, Record

_HUB_OPTIONS = ("cache_dir", "local_files_only", "proxies", "revision", "subfolder", "token")


def hub_options(loading: Mapping[str, Any]) -> dict[str, Any]:
    """Pick what says where files lie from the arguments of `from_pretrained`."""
    return {name: loading[name] for name in _HUB_OPTIONS if loading.get(name) is not None}


def stored_file(name: str, file: str, options: Mapping[str, Any]) -> Path | None:
    """Give a file of a model folder or a Hub model, if it has that file."""
    try:
        found = cached_file(name, file, **options)
    except OSError:
        return None
    return None if found is None else Path(found)


def check_weights(model: PreTrainedModel, report: Mapping[str, Any], name: str, options: Mapping[str, Any]) -> None:
    """Refuse stored weights that do not fill the stored model, or are not finite. `report` is the loading info.

    A caller who asks for another head, or changes the config, gets new weights for just what that adds.
    """
    missing, surplus = sorted(report["missing_keys"]), sorted(report["unexpected_keys"])
    if missing or surplus:
        prefix, stored = f"{model.base_model_prefix}.", _stored_names(model, name, options)
        stored |= {prefix + key for key in stored} | {key.removeprefix(prefix) for key in stored}
        missing = [key for key in missing if key in stored]
        surplus = [key for key in surplus if key not in stored and hasattr(model, key.partition(".")[0])]
    if missing and any(".base_layer." in key for key in report["unexpected_keys"]):
        raise InputError(f"{name} is a checkpoint of a run with adapters. Finish that run with --resume.")
    if missing:
        raise DamagedError(f"The weights in {name} lack {listing(missing, 3)}. Copy the model again.")
    if surplus:
        raise DamagedError(f"The config of {name} has no place for {listing(surplus, 3)}. Copy the model again.")
    if broken := [key for key, value in model.state_dict().items() if not value.is_meta and not value.isfinite().all()]:
        raise DamagedError(f"The weights {listing(broken, 3)} in {name} are not finite. Copy or train the model again.")


def _stored_names(model: PreTrainedModel, name: str, options: Mapping[str, Any]) -> set[str]:
    """Name the tensors of the model that the stored config describes."""
    config = type(model.config).from_pretrained(name, **options)
    architecture = ARCHITECTURES.get(config.model_type)
    same = type(model).__name__ in (config.architectures or ()) or architecture is None
    with torch.device("meta"):
        return set(
            (type(model) if same else find_architecture(config.model_type).model_class(config))(config).state_dict()
        )


def check_as_written(name: str, options: Mapping[str, Any]) -> None:
    """Refuse weights that differ from their recorded hash, although `save_pretrained` has not replaced them."""
    if (config := stored_file(name, CONFIG, options)) is None:
        return
    folder, summary = config.parent, stored_file(name, SUMMARY, options)
    if (record := Record.read(folder)) is not None and record.kind == MODEL.name:
        damaged = any(
            record.files.get(file.name) and record.has_changed(folder, file.name) for file in weight_files(folder)
        )
    elif (
        summary is None
        or not has_keys(summary, "weights")
        or has_keys(summary, "changed_since")
        or not weight_files(folder)
    ):
        return
    else:
        # An earlier release left no trace of saving over a folder, but for the later date of its config.
        saved_over = not config.is_symlink() and config.stat().st_mtime > summary.stat().st_mtime + 1
        known = read_json(summary)
        damaged = not saved_over and weights_digest(folder) not in (known["weights"], known.get("saved_over"))
    if damaged:
        raise DamagedError(
            f"The weights in {name} are not as they were written, so they are damaged. Copy the model again. To change "
            f"weights on purpose, use save_pretrained; or delete {RECORD} and {SUMMARY}, which describe the old ones."
        )


def note_saved_over(folder: Path) -> None:
    """Note the hash of weights that have replaced a trained model's, in a folder that has no record to hold it."""
    if has_keys(folder / SUMMARY, "weights") and Record.read(folder) is None:
        summary, digest = read_json(folder / SUMMARY), weights_digest(folder)
        if digest != summary["weights"]:
            write_json(folder / SUMMARY, summary | {"saved_over": digest})


def check_generation_config(name: str, options: Mapping[str, Any]) -> bool:
    """Refuse sampling settings that cannot be read, and say whether there are any."""
    if (file := stored_file(name, GENERATION, options)) is None:
        return False
    settings = read_json(file)
    for key in ("top_p", "top_k", "temperature", "guidance_scale"):
        if not isinstance(settings.get(key), int | float | None):
            raise DamagedError(f"{file} is damaged ({key} is {settings[key]!r}, which is no number). Copy it again.")
    return bool(settings)
