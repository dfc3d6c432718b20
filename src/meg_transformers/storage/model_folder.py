"""Read a model folder's files, and tell whether they are whole and still those that earned its scores."""

import ast
import hashlib
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open

from meg_transformers.errors import DamagedError
from meg_transformers.outputs import has_keys, read_json
from meg_transformers.storage import migrations
from meg_transformers.storage.layout import CONFIG, EXTRACTOR, FIGURE, GENERATION, TRAINING, model_files, weight_files
from meg_transformers.storage.ownership import INVENTORY, Inventory, OutputFormat, file_digest, matching
from meg_transformers.storage.records import TrainingRecord


def read_settings(folder: Path, file: str = CONFIG) -> dict[str, Any]:
    """Return one of the JSON files that `transformers` lays out, in today's format; or nothing, if it is absent."""
    return migrations.upgraded(file, read_json(folder / file), folder)


def weights_digest(folder: Path) -> str:
    """Hash a model folder's weights, so that its scores can be tied to them."""
    digests = [file_digest(file) for file in weight_files(folder) if file.suffix == ".safetensors"]
    return hashlib.sha256(bytes.fromhex("".join(digests))).hexdigest()


def extractor_digest(folder: Path) -> str:
    """Hash what the folder's feature extractor holds, so that the scores can be tied to it too."""
    return hashlib.sha256(json.dumps(read_json(folder / EXTRACTOR), sort_keys=True).encode()).hexdigest()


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


def check_as_written(folder: Path, name: str) -> None:
    """Refuse weights that differ from their recorded hash, although `save_pretrained` has not replaced them."""
    weights = weight_files(folder)
    if (inventory := Inventory.read(folder)) is not None and inventory.kind == MODEL.name:
        damaged = any(inventory.files.get(file.name) and inventory.has_changed(folder, file.name) for file in weights)
    elif (record := TrainingRecord.read_if_sound(folder)) and record.weights and weights and not record.changed_since:
        known = weights_digest(folder) in (record.weights, record.saved_over)
        damaged = not (known or migrations.was_saved_over(folder))
    else:
        return
    if damaged:
        raise DamagedError(
            f"The weights in {name} are not as they were written, so they are damaged. Copy the model again. To change "
            f"weights on purpose, use save_pretrained; or delete {INVENTORY} and {TRAINING}, which describe the old "
            "ones."
        )


def read_record(folder: Path) -> TrainingRecord:
    """Return a model's training record. It is `unrecorded` unless it knows all data that the weights have seen."""
    record, inventory = TrainingRecord.read(folder), Inventory.read(folder)
    hashes = [inventory.files.get(file.name) for file in weight_files(folder)] if inventory and record.weights else []
    lost = migrations.lost_track(hashes, record.saved_over) and weights_digest(folder) != record.weights
    return record.changed(unrecorded=True) if lost or not record.seen else record


def write_record_of_weights(seen: TrainingRecord, scratch: Path, destination: Path) -> None:
    """Write the record for the weights in `scratch`, which are about to join `destination`.

    A record that lies there keeps its other entries, and notes that its scores are of other weights.
    """
    if not (destination / TRAINING).exists():
        if seen.seen or seen.sources:
            seen.write(scratch)
    elif has_keys(destination / TRAINING, "format_version") and (old := TrainingRecord.read_if_sound(destination)):
        digest = old.weights and weights_digest(scratch)
        if not digest or digest != old.weights or old.saved_over:
            old.changed(seen=seen.seen, unrecorded=seen.unrecorded, sources=seen.sources, saved_over=digest).write(
                scratch
            )


def changed_since_scored(folder: Path) -> list[str]:
    """List which of the `weights` and the `extractor` are no longer those that earned a folder's scores."""
    record = TrainingRecord.read(folder)
    digests = {"weights": weights_digest(folder), "extractor": extractor_digest(folder)}
    return [part for part, digest in digests.items() if getattr(record, part) not in (None, digest)]


def has_sampling_settings(folder: Path) -> bool:
    """Say whether a folder has a `GenerationConfig`, and refuse one that cannot be read."""
    settings = read_settings(folder, GENERATION)
    for key in ("top_p", "top_k", "temperature", "guidance_scale"):
        if not isinstance(settings.get(key), int | float | None):
            raise DamagedError(
                f"{folder / GENERATION} is damaged ({key} is {settings[key]!r}, which is no number). Copy it again."
            )
    return bool(settings)


def _changed_files(folder: Path) -> list[Path]:
    if not has_keys(folder / TRAINING, "format_version"):
        return matching(folder, [TRAINING, FIGURE])  # somebody else's
    record = TrainingRecord.read_if_sound(folder)
    return [] if record and record.weights in (None, weights_digest(folder)) else weight_files(folder)


MODEL = OutputFormat("model", model_files, marker=CONFIG, changed=_changed_files)
