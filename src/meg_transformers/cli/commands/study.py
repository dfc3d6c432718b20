from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option, echo

from meg_transformers.cli import options
from meg_transformers.studies import study_names


@options.reads_recordings
def study(
    name: Annotated[str, Argument(help=f"One of: {', '.join(study_names())}.")],
    output: options.OutputFolder,
    data: Annotated[list[Path] | None, Argument(help="Recordings. Without any, the study simulates its own.")] = None,
    model: Annotated[str | None, Option(help="A trained model to use, where the study needs just one.")] = None,
    max_steps: options.MaxSteps = None,
    settings: options.Settings = None,
    seed: options.Seed = 0,
    device: options.Device = None,
    overwrite: options.Overwrite = False,
    **reading: Any,
) -> None:
    """Run one of the papers' experiments, and write its table and figure. If it is interrupted, run it again."""
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    from meg_transformers.studies.common.frame import run_study
    from meg_transformers.training.recipe import parse_settings

    outcome = run_study(
        name,
        data or [],
        output,
        model=model,
        max_steps=max_steps,
        settings=parse_settings(settings),
        seed=seed,
        overwrite=overwrite,
        device=device,
        **reading,
    )
    columns = list(dict.fromkeys(column for row in outcome.rows for column in row))
    table = Table(*(column.replace("_", " ") for column in columns), box=None)
    for row in outcome.rows:
        cells = [row.get(column) for column in columns]
        table.add_row(
            *(
                Text("n/a" if cell is None else f"{cell:.3g}" if isinstance(cell, float) else str(cell))
                for cell in cells
            )
        )
    console = Console()
    console.width = max(console.width, 14 * len(columns))
    console.print(table)
    echo(f"{outcome.caption}\nWrote table.tsv and figure.png in {output}. {output}.runs holds the models.")
