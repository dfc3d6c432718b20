from pathlib import Path
from typing import Annotated

from typer import Argument, Option, echo

from meg_transformers.cli import options


@options.reads_recordings
def clean(
    recording: Annotated[Path, Argument(help="A recording, continuous or in epochs.")],
    output: options.OutputFile,
    model: Annotated[
        str | None, Option(help="A JointMEG that has seen the bad channels good. By default none is needed.")
    ] = None,
    overwrite: options.Overwrite = False,
    **reading: object,
) -> None:
    """Find bad channels, pops, dropouts and bursts, fill them in, and report what changed."""
    from meg_transformers.cleaning.clean import clean_to_file, report_folder
    from meg_transformers.reports.report import PAGE

    echo(clean_to_file(recording, output, model, overwrite, **reading).summary())
    echo(f"Wrote {output}. See what changed in {report_folder(output) / PAGE}.")
