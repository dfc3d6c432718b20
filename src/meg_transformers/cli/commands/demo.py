from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option, echo

from meg_transformers.cli import options


@options.reads_recordings
def demo(
    data: Annotated[Path | None, Argument(help="Your recording. By default a simulated one.")] = None,
    output: options.OutputFolder = Path("demo"),
    preset: Annotated[str, Option(help="The generator to train, such as gpt2meg-stream-tiny.")] = "jointmeg-tiny",
    duration: Annotated[float, Option(min=2, max=3600, help="Seconds to generate.")] = 60.0,
    max_steps: options.MaxSteps = None,
    seed: options.Seed = 0,
    device: options.Device = None,
    overwrite: options.Overwrite = False,
    **reading: Any,
) -> None:
    """Train a tiny model, generate MEG, and set it beside the real thing, in a few minutes."""
    from meg_transformers.demo import FIGURE, run_demo

    report = run_demo(
        output,
        data,
        preset=preset,
        duration=duration,
        max_steps=max_steps,
        seed=seed,
        overwrite=overwrite,
        device=device,
        **reading,
    )
    echo(report.summary())
    echo(f"Look at {output / FIGURE} and {output / 'report.html'}. Beside them are generated_raw.fif and the model.")
