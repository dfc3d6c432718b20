from typing import Annotated, Any

from typer import Argument, Option, echo

from meg_transformers.cli import options
from meg_transformers.storage.layout import CHECKPOINTS


@options.reads_recordings
def train(
    model: Annotated[str, Argument(help="A preset such as gpt2meg-tiny, or a model folder or Hub id to fine-tune.")],
    data: options.Data,
    output: options.OutputFolder,
    max_steps: options.MaxSteps = None,
    settings: options.Settings = None,
    seed: options.Seed = 0,
    jobs: options.Jobs = options.DEFAULT_JOBS,
    resume: Annotated[bool, Option("--resume", help="Continue from the last checkpoint.")] = False,
    device: options.Device = None,
    overwrite: options.Overwrite = False,
    **reading: Any,
) -> None:
    """Train a model on recordings, or fine-tune one."""
    from meg_transformers.training import train as training
    from meg_transformers.training.recipe import parse_settings

    trained = training.train(
        model,
        data,
        output,
        max_steps=max_steps,
        settings=parse_settings(settings),
        seed=seed,
        jobs=jobs,
        resume=resume,
        overwrite=overwrite,
        device=device,
        **reading,
    )
    for score in trained.scores:
        echo(score)
    echo(f"Saved the model in {output}. {output}{CHECKPOINTS} is needed only for --resume.")
