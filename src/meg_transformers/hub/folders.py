"""The files that make up a model folder and a prepared data set, and how to tell that they are whole."""

import ast
import hashlib
import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Protocol

from safetensors import SafetensorError, safe_open

from meg_transformers.errors import DamagedError, InputError
from meg_transformers.hub.cards import FIGURE, make_card
from meg_transformers.hub.resources import CONFIG, EXTRACTOR, GENERATION, LOADER, MANIFEST, SUMMARY, resource
from meg_transformers.outputs import Kind, has_keys, matching, read_json
from meg_transformers.outputs.ownership import CARD, file_digest

ADAPTERS = "adapter_config.json"
FITTED_BUFFERS = "adapter_buffers.safetensors"
# Exact forms, since `model_best.safetensors` is the user's.
WEIGHTS = ("model.safetensors", "model-?????-of-?????.safetensors", "model.safetensors.index.json")
MODEL_FILES: tuple[str, ...] = (*WEIGHTS, CONFIG, GENERATION, EXTRACTOR, f"{LOADER}.py", SUMMARY, FIGURE)
DATA_FILES = (
    MANIFEST,
    "dataset_dict.json",
    EXTRACTOR,
    *(
        f"{split}/{name}"
        for split in ("train", "validation", "test")
        for name in ("data-?????-of-?????.arrow", "state.json", "dataset_info.json")
    ),
)


class SizedExtractor(Protocol):
    """A feature extractor, as far as it decides a model's sizes."""

    def config_settings(self) -> Mapping[str, object]:
        """Give the model's settings that follow from the data."""


def weight_files(folder: Path) -> list[Path]:
    """List the weights that `from_pretrained` would read: the single file, or else the shards and their index."""
    return matching(folder, WEIGHTS[:1]) or matching(folder, WEIGHTS[1:])


def weights_digest(folder: Path) -> str:
    """Hash a model folder's weights, so that its scores can be tied to them."""
    digests = [file_digest(file) for file in weight_files(folder) if file.suffix == ".safetensors"]
    return hashlib.sha256(bytes.fromhex("".join(digests))).hexdigest()


def extractor_digest(folder: Path) -> str:
    """Hash what the folder's feature extractor holds, so that the scores can be tied to it too."""
    return hashlib.sha256(json.dumps(read_json(folder / EXTRACTOR), sort_keys=True).encode()).hexdigest()


def check_fit(config: Mapping[str, object], extractor: SizedExtractor, where: str) -> None:
    """Refuse a feature extractor that belongs to another model. `config` is the content of `config.json`."""
    for name, needed in extractor.config_settings().items():
        found = config.get(name, needed)
        # A model may have been given room for more of these than its data had.
        roomy = name in ("num_conditions", "num_subjects") and isinstance(found, int) and found > int(str(needed))
        if found != needed and not roomy:
            raise InputError(
                f"{where}, the model has {name}={found} but the feature extractor has {needed}, so they do not "
                "belong together. Use the feature extractor that the model was trained with, and push the two together."
            )


def check_readable(files: Iterable[Path]) -> None:
    """Refuse a JSON, Python or safetensors file that is cut short or garbled."""
    for file in files:
        if file.suffix == ".json":
            read_json(file)
        try:
            if file.suffix == ".py" and not ast.parse(file.read_bytes()).body:
                raise ValueError("it holds no code")
            if file.suffix == ".safetensors":
                with safe_open(file, "numpy"):
                    pass
        except (SafetensorError, SyntaxError, ValueError) as error:
            raise DamagedError(f"{file} is incomplete or damaged ({error}). Copy it again.") from error


def _mentions(file: Path, pattern: str) -> bool:
    """Go by a file's bytes, so that one of ours is known even if it is cut short."""
    return file.is_file() and re.search(pattern.encode(), file.read_bytes()) is not None


def _model_files(folder: Path) -> list[Path]:
    if (folder / f"{LOADER}.py").is_file() or _mentions(folder / CONFIG, LOADER):
        return matching(folder, [*MODEL_FILES, CARD])
    return []


def _saved_parts(folder: Path) -> list[Path]:
    """What `save_pretrained` may replace. Its folder may hold some parts only, or a config that was written by hand."""
    types = "|".join(card.stem for card in resource("model_cards").glob("[!_]*.md"))
    parts = [GENERATION, ADAPTERS, "adapter_model.safetensors"]
    subclass = has_keys(folder / CONFIG, "format_version", "model_type", "transformers_version")
    if _model_files(folder) or subclass or _mentions(folder / CONFIG, rf'"model_type":\s*"({types})"'):
        return matching(folder, [*MODEL_FILES, *parts, "model.*.safetensors", "model.safetensors.index.*.json"])
    extractor = _mentions(folder / EXTRACTOR, LOADER) and not (folder / MANIFEST).exists()
    return matching(folder, [EXTRACTOR] * extractor + parts * (not (folder / CONFIG).exists()))


def _changed_model_files(folder: Path) -> list[Path]:
    if not has_keys(folder / SUMMARY, "format_version"):
        return matching(folder, [SUMMARY, FIGURE])  # `save_pretrained` writes neither
    scored = read_json(folder / SUMMARY).get("weights")
    return [] if scored in (None, weights_digest(folder)) else weight_files(folder)


def _original_card(folder: Path) -> str:
    check_readable(matching(folder, [CONFIG, EXTRACTOR, SUMMARY]))
    if not has_keys(folder / CONFIG, "model_type") or not has_keys(folder / EXTRACTOR, "feature_extractor_type"):
        raise InputError(f"{folder} lacks what its card was made from.")
    return str(make_card(folder))


def _data_files(folder: Path) -> list[Path]:
    signs = has_keys(folder / MANIFEST, "format_version", "recordings", "summary") or (
        (folder / "dataset_dict.json").is_file() and _mentions(folder / EXTRACTOR, LOADER)
    )
    return matching(folder, DATA_FILES) if signs else []


MODEL = Kind("model", _model_files, marker=CONFIG, changed=_changed_model_files, original_card=_original_card)
SAVED_PARTS = replace(MODEL, recognise=_saved_parts)
PREPARED = Kind(
    "prepared data set", _data_files, marker=MANIFEST, never_edited=("*.arrow", "state.json", "dataset_*.json")
)
