"""`OUTPUT.checkpoints`: what a run keeps there, and how a new run replaces an earlier one without losing it."""

import filecmp
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from meg_transformers.data.prepare import PREPROCESSED
from meg_transformers.hub.folders import EXTRACTOR, MODEL, PREPARED
from meg_transformers.hub.resources import SUMMARY
from meg_transformers.outputs import Kind, has_keys, matching, read_json, remove_files, write_json
from meg_transformers.outputs.ownership import RECORD, own_files
from meg_transformers.outputs.results import protect_inputs
from meg_transformers.outputs.staging import move_together, scratch_folder
from meg_transformers.training.checkpoints import CHECKPOINT, CHECKPOINT_FORMAT, last_checkpoint, list_checkpoints

RUN_FILE = "run.json"
CODEC = "codec"  # a first stage's own run folder, which ends with a `model`
_MODELS = "models.json"


def _run_files(folder: Path) -> list[Path]:
    """List what a run's progress consists of. Its prepared data and cached codes can be computed again."""
    files = [folder / name for name in (RUN_FILE, _MODELS) if (folder / name).is_file()]
    files += [file for checkpoint in list_checkpoints(folder) for file in own_files(checkpoint, CHECKPOINT)]
    if (folder / CODEC).is_dir():
        files += [*_run_files(folder / CODEC), *own_files(folder / CODEC / "model", MODEL)]
    return files


def _recognise(folder: Path) -> list[Path]:
    data = [*PREPARED.recognise(folder / "data"), *PREPROCESSED.recognise(folder / "data.partial")]
    return [*data, *(_run_files(folder) if data or has_keys(folder / RUN_FILE, "format_version", "settings") else [])]


RUN_FOLDER = Kind("checkpoints", _recognise, marker=RECORD)


def has_progress(folder: Path) -> bool:
    """Say whether a run has left anything that `--resume` would continue."""
    return any(map(last_checkpoint, (folder, folder / CODEC))) or bool(own_files(folder / CODEC / "model", MODEL))


def has_begun(folder: Path) -> bool:
    """Say whether a run has made progress, or has taken the place of an earlier one and has started to train."""
    started = any((stage / RUN_FILE).is_file() for stage in (folder, folder / CODEC))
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
    last = last_checkpoint(folder) or last_checkpoint(folder / CODEC)
    text = f"The last checkpoint is {last}; --resume continues it." if last else "No checkpoint had been written yet."
    return text + "".join(f" The run before it is in {run}." for run in _replaced_runs(folder)[-1:])


def note_model(folder: Path, model: Path) -> None:
    """Note that the run wrote this model, or was told to overwrite it, so that `--resume` may replace it."""
    known = read_json(folder / _MODELS).get("weights", []) if has_keys(folder / _MODELS, "weights") else []
    write_json(folder / _MODELS, {"format_version": CHECKPOINT_FORMAT, "weights": [*known, _weights_of(model)]})


def is_noted(folder: Path, model: Path) -> bool:
    """Say whether `note_model` knows this model. A run of the first release noted none, but saved its extractor."""
    if has_keys(folder / _MODELS, "weights"):
        return _weights_of(model) in read_json(folder / _MODELS)["weights"]
    saved = [run / EXTRACTOR for run in list_checkpoints(folder) if (run / EXTRACTOR).is_file()]
    return (model / EXTRACTOR).is_file() and any(filecmp.cmp(file, model / EXTRACTOR, False) for file in saved)


def clear_codes(folder: Path) -> None:
    """Delete the codes that a run has cached in its own folder."""
    cached = matching(folder, [f"cache/{'[0-9a-f]' * 32}/*.safetensors"])
    remove_files([file for file in cached if file.stem.isdigit()], folder / "cache")


def _weights_of(model: Path) -> str | None:
    return read_json(model / SUMMARY)["weights"] if has_keys(model / SUMMARY, "weights") else None


def _replaced_runs(folder: Path) -> list[Path]:
    runs = [run for run in folder.glob("replaced-*") if re.fullmatch(r"replaced-\d+", run.name) and has_progress(run)]
    return sorted(runs, key=lambda run: int(run.name.removeprefix("replaced-")))


def _move_run(source: Path, target: Path, home: Path) -> None:
    files = _run_files(source)
    with scratch_folder(home, target.name) as scratch:
        move_together([(file, target / file.relative_to(source)) for file in files], scratch)
    remove_files(files, source)
