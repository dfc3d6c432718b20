import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option, echo

from meg_transformers.cli import options
from meg_transformers.outputs import table_delimiter, write_table
from meg_transformers.storage import Output, OutputFormat


def _label_files(path: Path) -> list[Path]:
    with path.open("rb") as file:
        return [path] if re.match(rb"recording.subject.epoch.onset.label.score\b", file.readline(10**6)) else []


_LABELS = OutputFormat("table of labels", _label_files)


@options.reads_recordings
def classify(
    model: options.Model,
    data: Annotated[list[Path], Argument(help="Recordings or epochs, folders of them, or a BIDS root.")],
    output: options.OutputFile,
    all_scores: Annotated[bool, Option("--all-scores", help="Add a column for each class's probability.")] = False,
    device: options.Device = None,
    overwrite: options.Overwrite = False,
    **reading: Any,
) -> None:
    """Give each trial, recording or frame its class or its number, and write them as a table."""
    from meg_transformers.recordings.inputs import input_files
    from meg_transformers.tasks.classification.pipeline import ClassificationPipeline

    table_delimiter(output)  # refuses another format before any work
    destination = Output(output, _LABELS, overwrite, input_files(data, reading.get("events")))
    rows = list(ClassificationPipeline.load(model, device).rows(data, all_scores, **reading))
    with destination.writing() as path:
        write_table(path, rows)
    echo(f"Wrote {len(rows):,} labels to {output}.")
