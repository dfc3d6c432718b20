from pathlib import Path
from typing import Annotated

from typer import Argument, Option, echo

from meg_transformers.cli import options


def demo(
    data: Annotated[Path | None, Argument(help="Your recording. By default a simulated one.")] = None,
    output: options.OutputFolder = Path("demo"),
    duration: Annotated[float, Option(min=2, max=3600, help="Seconds to generate.")] = 60.0,
    events: options.Events = None,
    label_column: options.LabelColumn = None,
    stim_channel: options.StimChannel = None,
    trigger_mask: options.TriggerMask = None,
    subject: options.Subject = None,
    line_freq: options.LineFreq = None,
    allow_maxshield: options.AllowMaxshield = False,
    max_steps: options.MaxSteps = None,
    seed: options.Seed = 0,
    overwrite: options.Overwrite = False,
) -> None:
    """Train a tiny model, generate MEG, and set it beside the real thing, in a few minutes."""
    from meg_transformers.demo import FIGURE, run_demo

    report = run_demo(
        output,
        data,
        duration=duration,
        max_steps=max_steps,
        seed=seed,
        overwrite=overwrite,
        **options.reading(locals()),
    )
    echo(report.summary())
    echo(f"Look at {output / FIGURE} and {output / 'report.html'}. Beside them are generated_raw.fif and the model.")
