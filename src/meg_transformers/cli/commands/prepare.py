from typing import Annotated, Any

from typer import Argument, echo

from meg_transformers.cli import options


@options.reads_recordings
def prepare(
    model: Annotated[str, Argument(help="The preset to train, or the model folder or Hub id to fine-tune.")],
    data: options.Data,
    output: options.OutputFolder,
    settings: options.Settings = None,
    seed: options.Seed = 0,
    jobs: options.Jobs = options.DEFAULT_JOBS,
    overwrite: options.Overwrite = False,
    **reading: Any,
) -> None:
    """Preprocess, split and tokenise recordings once. If it is interrupted, run it again."""
    from meg_transformers.training import train as training
    from meg_transformers.training.recipe import parse_settings

    prepared = training.prepare(
        model, data, output, settings=parse_settings(settings), seed=seed, jobs=jobs, overwrite=overwrite, **reading
    )
    seconds = ", ".join(f"{value:.0f} s {name}" for name, value in prepared.summary.seconds.items())
    echo(f"{output} holds {len(prepared.recordings)} recordings: {seconds}.")
