"""Read other projects' PyTorch checkpoints without running their code, and load them strictly."""

import argparse
import pickle
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from meg_transformers.errors import InputError, listing
from meg_transformers.hub.cards import make_card
from meg_transformers.hub.resources import resource
from meg_transformers.models.base import MEGPreTrainedModel
from meg_transformers.models.feature_extraction import RecordingFeatureExtractor
from meg_transformers.storage import StrPath
from meg_transformers.storage.ownership import CARD
from meg_transformers.storage.records import TrainingRecord, WeightSource


def read_checkpoint(path: StrPath) -> dict[str, Any]:
    """Load a checkpoint with `weights_only=True`, allowing also `argparse.Namespace` and NumPy scalars."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"There is no file {path}. Give the checkpoint file itself, such as a .ckpt, .pt or .pth.")
    scalar = np.float64(0).__reduce__()[0]
    number_types = {type(np.dtype(code)) for code in "?" + np.typecodes["AllInteger"] + np.typecodes["Float"]}
    # NumPy 1 pickled scalars under another module's name.
    allowed: list[Any] = [argparse.Namespace, np.dtype, scalar, (scalar, "numpy.core.multiarray.scalar"), *number_types]
    try:
        with torch.serialization.safe_globals(allowed):
            content = torch.load(path, map_location="cpu", weights_only=True)  # or safetensors, by the name
    except Exception as error:  # a damaged pickle can raise nearly anything
        refused = re.search(r"GLOBAL ([\w.]+)", str(error)) if isinstance(error, pickle.UnpicklingError) else None
        if refused:
            raise InputError(
                f"{path.name} holds a Python object ({refused[1]}), and loading that could run code. If you trust "
                "the file, load it yourself and save only its tensors and plain settings with torch.save."
            ) from error
        raise InputError(
            f"{path.name} is not a PyTorch checkpoint, or is cut short. Download it again; "
            "a file of a few hundred bytes is a Git LFS pointer."
        ) from error
    if not isinstance(content, dict):
        raise InputError(f"{path.name} holds a {type(content).__name__}, but a checkpoint is a dictionary of tensors.")
    return content


def find_weights(checkpoint: Mapping[str, Any], names: Iterable[str], kind: str) -> dict[str, Tensor]:
    """Return the tensors under the first of `names` that the checkpoint has, without `torch.compile`'s prefix."""
    names = list(names)
    weights = next((checkpoint[name] for name in names if isinstance(checkpoint.get(name), Mapping)), None)
    if weights is None:
        raise InputError(
            f"This is not a {kind} checkpoint: those keep their weights under {' or '.join(map(repr, names))}, "
            f"and this file has {listing(checkpoint)}. Check the file and the model's name."
        )
    if others := [key for key, value in weights.items() if not isinstance(value, Tensor)]:
        raise InputError(f"Among the checkpoint's weights, {listing(others)} are not tensors. Use the original file.")
    return {str(key).replace("_orig_mod.", ""): value for key, value in weights.items()}


def shape_of(weights: Mapping[str, Tensor], key: str, ndim: int) -> tuple[int, ...]:
    """Return the shape of a tensor from which a model's size is read."""
    if key not in weights:
        raise InputError(f"The checkpoint is missing the tensor {key!r}. Use the original, complete file.")
    if weights[key].ndim != ndim:
        raise InputError(f"The tensor {key!r} has {weights[key].ndim} axes, not {ndim}. Use the original file.")
    return tuple(weights[key].shape)


def rename(key: str, rules: Mapping[str, str]) -> str:
    """Apply each regular expression of `rules` in turn."""
    for pattern, replacement in rules.items():
        key = re.sub(pattern, replacement, key)
    return key


@torch.no_grad()
def load_strictly(ours: Mapping[str, Tensor], weights: Mapping[str, Tensor], their_names: Mapping[str, str]) -> None:
    """Fill every tensor of a model, and use every tensor of `weights`.

    Args:
        ours: Our model's `state_dict()`, whose tensors are filled in place.
        weights: The checkpoint's tensors, less any that are known to be of no use.
        their_names: Rules for `rename` that turn our names into the checkpoint's. Messages then use the names
            that the user can find in the file.
    """
    source = {rename(key, their_names): key for key in ours}
    shared = [key for key in source if key in weights]
    faults = {
        "Missing": [key for key in source if key not in weights],
        "Surplus": [key for key in weights if key not in source],
        "Of the wrong shape": [
            f"{key}: {tuple(weights[key].shape)}, not {tuple(ours[source[key]].shape)}"
            for key in shared
            if weights[key].shape != ours[source[key]].shape
        ],
        "Not finite": [key for key in shared if not weights[key].isfinite().all()],
    }
    if problems := [f"{fault}: {listing(keys, 5)}." for fault, keys in faults.items() if keys]:
        raise InputError(
            f"The checkpoint's tensors do not fit the model. {' '.join(problems)} "
            "Use the original, complete file, and check the model's name."
        )
    for theirs, key in source.items():
        ours[key].copy_(weights[theirs])


def save_converted(
    model: MEGPreTrainedModel,
    feature_extractor: RecordingFeatureExtractor,
    folder: Path,
    source: WeightSource,
    preset: str | None = None,
) -> None:
    """Fill a new model folder, with a card that says where the weights came from.

    Further training takes its settings from `preset`.
    """
    record = (
        TrainingRecord.read(resource("hub_configs") / preset).changed(preset=preset) if preset else TrainingRecord()
    )
    note = "Converted from a checkpoint in the authors' format. The weights keep their own licence."
    model.save_pretrained(folder)
    feature_extractor.save_pretrained(folder)
    record.changed(note=note, sources=[source]).write(folder)
    make_card(folder).save(folder / CARD)
