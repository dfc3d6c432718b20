from typing import Annotated, Any, Literal

from typer import Option, echo

from meg_transformers.cli import options
from meg_transformers.storage import Output


@options.reads_recordings
def cross_validate(
    data: options.Data,
    output: options.OutputFolder,
    split: Annotated[
        Literal["auto", "time", "recording", "subject"],
        Option(help="Decode each subject apart, holding out time or recordings; or leave out whole subjects."),
    ] = "auto",
    permutations: Annotated[int, Option(min=0, help="How often the labels are permuted for the p values.")] = 1000,
    over_time: Annotated[bool, Option("--over-time", help="Also decode each time of a trial.")] = False,
    folds: Annotated[int | None, Option(min=2, help="By default 5, or one for each subject or recording.")] = None,
    settings: options.Settings = None,
    seed: options.Seed = 0,
    jobs: Annotated[int | None, Option(min=1, help="How many folds to fit at once. By default up to 8.")] = None,
    device: options.Device = None,
    overwrite: options.Overwrite = False,
    **reading: Any,
) -> None:
    """Run a whole decoding study, and write its tables, patterns and report."""
    from meg_transformers.decoding import cross_validation
    from meg_transformers.decoding.result import STUDY
    from meg_transformers.recordings.inputs import input_files
    from meg_transformers.reports.report import PAGE
    from meg_transformers.training.recipe import parse_settings

    destination = Output(output, STUDY, overwrite, input_files(data, reading.get("events")))
    result = cross_validation.cross_validate(
        data,
        split=split,
        settings=parse_settings(settings),
        permutations=permutations,
        over_time=over_time,
        folds=folds,
        n_jobs=jobs,
        seed=seed,
        device=device,
        **reading,
    )
    with destination.writing() as folder:
        result.write_files(folder)
    echo(f"{result}\nWrote {output / PAGE}.")
