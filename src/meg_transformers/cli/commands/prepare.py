from typing import Annotated

from typer import Argument, echo

from meg_transformers.cli import options


def prepare(
    model: Annotated[str, Argument(help="The preset to train, or the model folder or Hub id to fine-tune.")],
    data: options.Data,
    output: options.OutputFolder,
    events: options.Events = None,
    label_column: options.LabelColumn = None,
    stim_channel: options.StimChannel = None,
    trigger_mask: options.TriggerMask = None,
    subject: options.Subject = None,
    line_freq: options.LineFreq = None,
    allow_maxshield: options.AllowMaxshield = False,
    settings: options.Settings = None,
    seed: options.Seed = 0,
    jobs: options.Jobs = options.DEFAULT_JOBS,
    overwrite: options.Overwrite = False,
) -> None:
    """Preprocess, split and tokenise recordings once. If it is interrupted, run it again."""
    from meg_transformers.training import train as training
    from meg_transformers.training.recipe import parse_settings

    prepared = training.prepare(
        model,
        data,
        output,
        settings=parse_settings(settings),
        seed=seed,
        jobs=jobs,
        overwrite=overwrite,
        **options.reading(locals()),
    )
    seconds = ", ".join(f"{value:.0f} s {name}" for name, value in prepared.manifest["summary"]["seconds"].items())
    echo(f"{output} holds {len(prepared.recordings)} recordings: {seconds}.")
