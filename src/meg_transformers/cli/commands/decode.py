import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option, echo

from meg_transformers.cli import options
from meg_transformers.outputs import table_delimiter, write_table
from meg_transformers.storage import Output, OutputFormat


def _ranking_files(path: Path) -> list[Path]:
    with path.open("rb") as file:
        return [path] if re.fullmatch(rb"onset.label(.word_\d+.score_\d+)+\s*", file.readline(10**6)) else []


_RANKING = OutputFormat("table of words", _ranking_files)


@options.reads_recordings
def decode(
    model: options.Model,
    recording: Annotated[Path, Argument(help="A recording of someone who hears or reads words.")],
    output: options.OutputFile,
    top_k: Annotated[int, Option(min=1, help="How many words to list for each onset.")] = 10,
    vocabulary: Annotated[
        Path | None, Option(help="A text file of the words to choose among, one a line. By default the model's own.")
    ] = None,
    device: options.Device = None,
    overwrite: options.Overwrite = False,
    **reading: Any,
) -> None:
    """Rank the words that may have begun at each onset, and write them as a table."""
    from meg_transformers.recordings.inputs import input_files
    from meg_transformers.tasks.words.pipeline import WordDecodingPipeline, as_rows

    table_delimiter(output)  # refuses another format before any work
    destination = Output(output, _RANKING, overwrite, input_files(recording, reading.get("events"), vocabulary))
    ranked = WordDecodingPipeline.load(model, device)(recording, top_k=top_k, vocabulary=vocabulary, **reading)
    with destination.writing() as path:
        write_table(path, as_rows(ranked))
    echo(f"Wrote the likeliest words for {len(ranked)} onsets to {output}.")
