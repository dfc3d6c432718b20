"""Checkpoints: which of them are ours, which are whole, and how they go."""

import re
import zipfile
from collections.abc import Iterable
from pathlib import Path

from meg_transformers.errors import DamagedError, InputError, check_format, warn
from meg_transformers.hub.folders import ADAPTERS, FITTED_BUFFERS, MODEL, MODEL_FILES, check_readable
from meg_transformers.hub.resources import SUMMARY
from meg_transformers.outputs import Kind, has_keys, matching, read_json, remove_files, write_json
from meg_transformers.outputs.ownership import Record, check_unchanged, own_files

CHECKPOINT_FORMAT = 1
MARKER = "complete.json"
STATE = "trainer_state.json"
_FILES = (
    MARKER,
    STATE,
    *MODEL_FILES,
    ADAPTERS,
    "adapter_model.safetensors",
    FITTED_BUFFERS,
    "optimizer.pt",
    "optimizer.bin",
    "optimizer_0/*",
    "pytorch_model_fsdp.bin",
    "pytorch_model_fsdp_0/*",
    "rng_state*.pth",
    "scaler.pt",
    "scheduler.pt",
    "training_args.bin",
)


def _checkpoint_files(folder: Path) -> list[Path]:
    unfinished = (
        list(MODEL.recognise(folder)) and not (folder / SUMMARY).exists()
    )  # with that, a user's copy of a model
    return matching(folder, _FILES) if (folder / MARKER).is_file() or unfinished else []


CHECKPOINT = Kind("checkpoint", _checkpoint_files, marker=MARKER, never_edited=("*.safetensors", "*.pt", "*.pth"))


def list_checkpoints(folder: Path) -> list[Path]:
    """List the folders that are named as `Trainer` names checkpoints, the earliest first."""
    found = [path for path in folder.glob("checkpoint-*") if re.fullmatch(r"checkpoint-\d+", path.name)]
    return sorted(found, key=lambda path: int(path.name.removeprefix("checkpoint-")))


def last_checkpoint(folder: Path) -> Path | None:
    """Give the latest checkpoint that was written to its end."""
    return next((path for path in reversed(list_checkpoints(folder)) if (path / MARKER).is_file()), None)


def mark_complete(checkpoint: Path, foreign: set[Path], stopped_early: bool) -> None:
    """Record the files that a checkpoint has gained beside the `foreign` ones, and then say that it is whole."""
    files = (set(matching(checkpoint, ["**/*"])) - foreign) | set(matching(checkpoint, _FILES))
    record = Record.of(CHECKPOINT, checkpoint, files)
    record.files[MARKER] = ""
    record.write(checkpoint)
    write_json(checkpoint / MARKER, {"format_version": CHECKPOINT_FORMAT, "stopped_early": stopped_early})


def delete_checkpoints(checkpoints: Iterable[Path]) -> None:
    """Delete our files of each checkpoint, the marker first, so that a half-deleted one is never taken for whole."""
    for checkpoint in checkpoints:
        remove_files(own_files(checkpoint, CHECKPOINT), checkpoint)


def best_checkpoint(checkpoint: Path) -> Path | None:
    """Give the checkpoint that had the best score when this one was written."""
    step = read_json(checkpoint / STATE).get("best_global_step")
    return checkpoint.with_name(f"checkpoint-{step}") if step else None


def check_checkpoint(checkpoint: Path, with_best: bool = False) -> None:
    """Refuse a checkpoint that is damaged, or, if the run will end with it, whose best one is."""
    if (checkpoint / MARKER).is_file():
        if not has_keys(checkpoint / MARKER, "format_version"):
            raise DamagedError(f"{checkpoint / MARKER} is damaged.")
        check_format(
            read_json(checkpoint / MARKER)["format_version"], CHECKPOINT_FORMAT, f"The checkpoint {checkpoint}"
        )
    files = matching(checkpoint, _FILES)
    check_readable(files)
    for file in files:
        if file.suffix in (".pt", ".pth", ".bin") and not zipfile.is_zipfile(file):
            raise DamagedError(f"{file} is incomplete or damaged.")
    check_unchanged(checkpoint, CHECKPOINT)
    # Trainer would go on with a new optimiser, without a word.
    optimiser, schedule = (any(checkpoint.glob(pattern)) for pattern in ("optimizer*", "scheduler.pt"))
    if not has_keys(checkpoint / STATE, "global_step") or optimiser != schedule or not any(checkpoint.glob("*model*")):
        raise DamagedError(f"{checkpoint} lacks some of its files.")
    if with_best and (best := best_checkpoint(checkpoint)) not in (None, checkpoint):
        check_checkpoint(Path(str(best)))


def sound_checkpoint(folder: Path, with_best: bool) -> Path | None:
    """Give the latest whole checkpoint that is not damaged. Refuse to start anew just because all of them are."""
    faults = []
    for checkpoint in reversed(list_checkpoints(folder)):
        if (checkpoint / MARKER).is_file():
            try:
                check_checkpoint(checkpoint, with_best)
            except DamagedError as error:
                faults.append(str(error).removesuffix(" Copy it again."))
                continue
            if faults:
                warn(f"{faults[0]} The run goes back to {checkpoint.name}.")
            return checkpoint
    if faults:
        raise InputError(
            f"{faults[0]} No sound checkpoint comes before it. Copy it again, or pass --overwrite in place of --resume "
            "to start again."
        )
    return None
