"""Refuse a load that `transformers` would let pass with a log line, and random weights or default settings."""

from collections.abc import Mapping
from typing import Any

import torch
from transformers import PreTrainedModel

from meg_transformers.errors import DamagedError, InputError, listing
from meg_transformers.models.architecture import ARCHITECTURES, find_architecture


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
