"""`OUTPUT.checkpoints`: which checkpoints are ours and whole, and how a run replaces another without losing it."""

import re
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from meg_transformers.errors import DamagedError, InputError, listing, warn
from meg_transformers.outputs import has_keys, read_json
from meg_transformers.storage import OutputFormat, matching, migrations, remove_files
from meg_transformers.storage.layout import (
    CHECKPOINT_FILES,
    CHECKPOINTS,
    COMPLETE,
    CONFIG,
    EXTRACTOR,
    FIRST_STAGE,
    OWN_MODELS,
    PREPARED,
    PREPROCESSED,
    RUN,
    RUN_CACHE,
    RUN_DATA,
    STAGE_MODEL,
    TRAINER_STATE,
    TRAINING,
)
from meg_transformers.storage.model_folder import MODEL, check_readable, read_settings
from meg_transformers.storage.ownership import INVENTORY, Inventory, check_unchanged, own_files
from meg_transformers.storage.records import CheckpointMarker, OwnModels, RunRecord, TrainingRecord
from meg_transformers.storage.results import Output, protect_inputs
from meg_transformers.storage.staging import move_together, replace_json, scratch_folder
from meg_transformers.storage.work import work_folder


def _checkpoint_files(folder: Path) -> list[Path]:
    unfinished = (
        list(MODEL.recognise(folder)) and not (folder / TRAINING).exists()
    )  # with that, a user's copy of a model
    return matching(folder, CHECKPOINT_FILES) if (folder / COMPLETE).is_file() or unfinished else []


CHECKPOINT = OutputFormat(
    "checkpoint", _checkpoint_files, marker=COMPLETE, never_edited=("*.safetensors", "*.pt", "*.pth")
)


def list_checkpoints(folder: Path) -> list[Path]:
    """List the folders that are named as `Trainer` names checkpoints, the earliest first."""
    checkpoints = [path for path in folder.glob("checkpoint-*") if re.fullmatch(r"checkpoint-\d+", path.name)]
    return sorted(checkpoints, key=lambda path: int(path.name.removeprefix("checkpoint-")))


def last_checkpoint(folder: Path) -> Path | None:
    """Return the latest checkpoint that was written to its end."""
    return next((path for path in reversed(list_checkpoints(folder)) if (path / COMPLETE).is_file()), None)


def mark_complete(checkpoint: Path, foreign: set[Path], stopped_early: bool) -> None:
    """Record the files that a checkpoint has gained beside the `foreign` ones, and then say that it is whole."""
    files = (set(matching(checkpoint, ["**/*"])) - foreign) | set(matching(checkpoint, CHECKPOINT_FILES))
    record = Inventory.of(CHECKPOINT, checkpoint, files)
    record.files[COMPLETE] = ""
    record.write(checkpoint)
    CheckpointMarker(stopped_early=stopped_early).write(checkpoint)


def delete_checkpoints(checkpoints: Iterable[Path]) -> None:
    """Delete our files of each checkpoint, the marker first, so that a half-deleted one is never taken for whole."""
    for checkpoint in checkpoints:
        remove_files(own_files(checkpoint, CHECKPOINT), checkpoint)


def best_checkpoint(checkpoint: Path) -> Path | None:
    """Return the checkpoint that had the best score when this one was written."""
    step = read_json(checkpoint / TRAINER_STATE).get("best_global_step")
    return checkpoint.with_name(f"checkpoint-{step}") if step else None


def relocate_best(checkpoint: Path) -> None:
    """Mend the path of the best checkpoint in `Trainer`'s state, which is wrong once the folder has moved."""
    if (best := best_checkpoint(checkpoint)) is not None:
        state = read_json(checkpoint / TRAINER_STATE)
        replace_json(checkpoint / TRAINER_STATE, state | {"best_model_checkpoint": str(best)})


def check_checkpoint(checkpoint: Path, with_best: bool = False) -> None:
    """Refuse a checkpoint that is damaged, or, if the run will end with it, whose best one is."""
    if (checkpoint / COMPLETE).is_file():
        CheckpointMarker.read(checkpoint)
    files = matching(checkpoint, CHECKPOINT_FILES)
    check_readable(files)
    for file in files:
        if file.suffix in (".pt", ".pth", ".bin") and not zipfile.is_zipfile(file):
            raise DamagedError(f"{file} is incomplete or damaged.")
    check_unchanged(checkpoint, CHECKPOINT)
    # Trainer would go on with a new optimiser, without a word.
    optimiser, schedule = (any(checkpoint.glob(pattern)) for pattern in ("optimizer*", "scheduler.pt"))
    if (
        not has_keys(checkpoint / TRAINER_STATE, "global_step")
        or optimiser != schedule
        or not any(checkpoint.glob("*model*"))
    ):
        raise DamagedError(f"{checkpoint} lacks some of its files.")
    if with_best and (best := best_checkpoint(checkpoint)) not in (None, checkpoint):
        check_checkpoint(Path(str(best)))


def sound_checkpoint(folder: Path, with_best: bool) -> Path | None:
    """Return the latest whole checkpoint that is not damaged. Refuse to start anew just because all of them are."""
    faults = []
    for checkpoint in reversed(list_checkpoints(folder)):
        if (checkpoint / COMPLETE).is_file():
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


def _run_files(folder: Path) -> list[Path]:
    """List what a run's progress consists of. Its prepared data and cached codes can be computed again."""
    files = [folder / name for name in (RUN, OWN_MODELS) if (folder / name).is_file()]
    files += [file for checkpoint in list_checkpoints(folder) for file in own_files(checkpoint, CHECKPOINT)]
    if (folder / FIRST_STAGE).is_dir():
        files += [*_run_files(folder / FIRST_STAGE), *own_files(folder / FIRST_STAGE / STAGE_MODEL, MODEL)]
    return files


def _is_run(folder: Path) -> bool:
    return has_keys(folder / RUN, "format_version") and (
        migrations.is_hashed_run(read_json(folder / RUN)) or RunRecord.read_if_sound(folder) is not None
    )


def _recognise(folder: Path) -> list[Path]:
    data = [*PREPARED.recognise(folder / RUN_DATA), *PREPROCESSED.recognise(folder / f"{RUN_DATA}.partial")]
    return [*data, *(_run_files(folder) if data or _is_run(folder) else [])]


RUN_FOLDER = OutputFormat("checkpoints", _recognise, marker=INVENTORY)


def run_folder_of(output: Path) -> Path:
    """Return the folder of the run that writes a model to `output`."""
    return output.absolute().with_name(output.absolute().name + CHECKPOINTS)


def read_run(folder: Path, asked: RunRecord) -> RunRecord | None:
    """Return the record of the run that a command would continue, or `None` if no step of one has been kept.

    `asked` is the record of that command, were it to begin anew.
    """
    if last_checkpoint(folder) is None:
        return RunRecord.read_if_sound(folder) if has_progress(folder) else None
    if not _is_run(folder):
        raise InputError(
            f"Cannot resume {folder}: its {RUN} is missing or damaged, so its settings are unknown. "
            "Copy it again, or pass --overwrite in place of --resume to start again."
        )
    if not migrations.is_hashed_run(content := read_json(folder / RUN)):
        return RunRecord.read(folder)
    config, extractor = (saved_settings(folder, file) for file in (CONFIG, EXTRACTOR))
    content, unknown = migrations.run_from_hashes(content, asked.model_dump(), config, extractor)
    check_unchanged_run(folder, unknown)
    return RunRecord.parse(content, folder)


def saved_settings(folder: Path, file: str) -> dict[str, Any]:
    """Return a JSON file of the run's latest checkpoint in which it can be read, or nothing."""
    for checkpoint in reversed(list_checkpoints(folder)):
        if (checkpoint / COMPLETE).is_file() and has_keys(checkpoint / file, "format_version"):
            return read_settings(checkpoint, file)
    return {}


def check_unchanged_run(folder: Path, changed: Sequence[str]) -> None:
    """Refuse to resume a run of which anything has `changed`."""
    if changed:
        raise InputError(
            f"Cannot resume {folder}: {listing(changed)} changed since it began. "
            "Use the same data and settings as before, or pass --overwrite in place of --resume to start again."
        )


def has_progress(folder: Path) -> bool:
    """Say whether a run has left anything that `--resume` would continue."""
    return any(map(last_checkpoint, (folder, folder / FIRST_STAGE))) or bool(
        own_files(folder / FIRST_STAGE / STAGE_MODEL, MODEL)
    )


def has_begun(folder: Path) -> bool:
    """Say whether a run has made progress, or has taken the place of an earlier one and has started to train."""
    started = any((stage / RUN).is_file() for stage in (folder, folder / FIRST_STAGE))
    return has_progress(folder) or (started and bool(_replaced_runs(folder)))


def protect_from_run(folder: Path, inputs: Iterable[Path]) -> None:
    """Refuse an input that a run in this folder would delete, such as one of its checkpoints."""
    protect_inputs(inputs, [file for run in (folder, *_replaced_runs(folder)) for file in _run_files(run)], folder)


def restore_replaced(folder: Path) -> None:
    """Clear what a run left that never began, and bring back the run that it had set aside."""
    if not has_begun(folder):
        remove_files(_run_files(folder), folder)
        for earlier in _replaced_runs(folder)[-1:]:
            _move_run(earlier, folder, folder)


@contextmanager
def replacing_earlier_run(folder: Path, resume: bool) -> Iterator[None]:
    """Set an earlier run aside, unless this one continues it. It is deleted only once the block has succeeded."""
    if not resume and has_progress(folder):
        number = max((int(run.name.removeprefix("replaced-")) for run in _replaced_runs(folder)), default=0) + 1
        _move_run(folder, folder / f"replaced-{number}", folder)
    try:
        yield
        for run in _replaced_runs(folder):
            remove_files(_run_files(run), run)
    finally:
        restore_replaced(folder)


def what_is_kept(folder: Path) -> str:
    """Say what a run that has stopped leaves behind."""
    last = last_checkpoint(folder) or last_checkpoint(folder / FIRST_STAGE)
    text = f"The last checkpoint is {last}; --resume continues it." if last else "No checkpoint had been written yet."
    return text + "".join(f" The run before it is in {run}." for run in _replaced_runs(folder)[-1:])


def note_model(folder: Path, model: Path) -> None:
    """Note that the run wrote this model, or was told to overwrite it, so that `--resume` may replace it."""
    known = OwnModels.read_if_sound(folder)
    OwnModels(weights=[*(known.weights if known else []), _weights_of(model)]).write(folder)


def is_noted(folder: Path, model: Path) -> bool:
    """Say whether `note_model` knows this model."""
    if (known := OwnModels.read_if_sound(folder)) is not None:
        return _weights_of(model) in known.weights
    return migrations.run_wrote_model(list_checkpoints(folder), model)


def clear_codes(folder: Path) -> None:
    """Delete the codes that a run has cached in its own folder."""
    cached = matching(folder, [f"{RUN_CACHE}/{'[0-9a-f]' * 32}/*.safetensors"])
    remove_files([file for file in cached if file.stem.isdigit()], folder / RUN_CACHE)


def _weights_of(model: Path) -> str | None:
    return record.weights if (record := TrainingRecord.read_if_sound(model)) else None


def _replaced_runs(folder: Path) -> list[Path]:
    runs = [run for run in folder.glob("replaced-*") if re.fullmatch(r"replaced-\d+", run.name) and has_progress(run)]
    return sorted(runs, key=lambda run: int(run.name.removeprefix("replaced-")))


def _move_run(source: Path, target: Path, home: Path) -> None:
    files = _run_files(source)
    with scratch_folder(home, target.name) as scratch:
        move_together([(file, target / file.relative_to(source)) for file in files], scratch)
    remove_files(files, source)


@contextmanager
def claimed(
    output: Path, kind: OutputFormat, resume: bool, overwrite: bool, inputs: Callable[[], Iterable[Path]]
) -> Iterator[Output]:
    """Take the model folder and the run's own folder, before any work is done. `inputs` lists what the run reads."""
    folder = run_folder_of(output)
    with work_folder(folder, RUN_FOLDER):
        protect_from_run(folder, inputs())
        restore_replaced(folder)
        begun = has_begun(folder)
        wrote_it = resume and begun and is_noted(folder, output)
        destination = Output(output, kind, overwrite or wrote_it, inputs())
        if begun and not (resume or overwrite):
            raise InputError(
                f"{folder} holds an earlier run. Pass --resume to continue it, or --overwrite to start again."
            )
        with (
            destination.noting_failure(lambda: what_is_kept(folder)),
            replacing_earlier_run(folder, resume),
        ):
            if not resume:
                clear_codes(folder)
            if destination.overwrite and output.exists():
                note_model(folder, output)
            yield destination
