import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option, echo

from meg_transformers.cli import options
from meg_transformers.errors import InputError
from meg_transformers.outputs import table_delimiter, write_table
from meg_transformers.storage import Output, OutputFormat


def _label_files(path: Path) -> list[Path]:
    with path.open("rb") as file:
        return [path] if re.match(rb"recording.subject.epoch.onset.label.score\b", file.readline(10**6)) else []


_LABELS = OutputFormat("table of labels", _label_files)


@options.reads_recordings
def classify(
    model: options.Model,
    data: Annotated[list[Path], Argument(help="Recordings or epochs, folders or a table of them, or a BIDS root.")],
    output: options.OutputFile,
    all_scores: Annotated[bool, Option("--all-scores", help="Add a column for each class's probability.")] = False,
    adapt: Annotated[bool, Option("--adapt", help="First align each subject by their data, without labels.")] = False,
    calibration: Annotated[
        list[Path] | None, Option(help="Labelled trials of the same subjects, to adapt to first. May be repeated.")
    ] = None,
    save_model: Annotated[Path | None, Option(help="A folder to write the adapted model to.")] = None,
    device: options.Device = None,
    overwrite: options.Overwrite = False,
    **reading: Any,
) -> None:
    """Give each trial, recording or frame its class or its number, and write them as a table."""
    from meg_transformers.recordings.inputs import input_files
    from meg_transformers.storage.model_folder import MODEL
    from meg_transformers.tasks.classification.pipeline import ClassificationPipeline

    table_delimiter(output)  # refuses another format before any work
    if adapt and calibration:
        raise InputError("Pass --adapt or --calibration, not both: each replaces what the other has fitted.")
    if save_model and not (adapt or calibration):
        raise InputError("--save-model writes an adapted model. Pass --adapt or --calibration too.")
    inputs = [*input_files(data, calibration, reading.get("events")), Path(model)]
    destination = Output(output, _LABELS, overwrite, inputs)
    model_folder = save_model and Output(save_model, MODEL, overwrite, inputs)
    classifier = ClassificationPipeline.load(model, device)
    if adapt or calibration:
        classifier.adapt(calibration or data, use_labels=bool(calibration), **reading)
    rows = list(classifier.rows(data, all_scores, **reading))
    with destination.writing() as path:
        write_table(path, rows)
    if model_folder:
        with model_folder.writing() as folder:
            classifier.save_pretrained(folder)
    echo(f"Wrote {len(rows):,} labels to {output}.")
