import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option, echo

from meg_transformers.cli import options


@options.reads_recordings
def generate(
    output: options.OutputFile,
    model: Annotated[
        str | None, Argument(help="A model folder or a Hub id. By default the demonstration model.")
    ] = None,
    duration: Annotated[
        float | None, Option(help="Seconds to generate. By default 10, or as long as the events need.")
    ] = None,
    events: Annotated[
        str | None,
        Option(metavar="FILE", help="The stimuli to present: a table, an -eve.fif, or a recording that has them."),
    ] = None,
    subject: Annotated[str | None, Option(help="Which of the model's subjects to generate.")] = None,
    prompt: Annotated[Path | None, Option(help="A recording to continue.")] = None,
    top_p: Annotated[float | None, Option(help="Nucleus sampling. By default the model's setting.")] = None,
    temperature: Annotated[float | None, Option(help="Divides the logits.")] = None,
    guidance_scale: Annotated[float | None, Option(help="Above 1, exaggerates the effect of the stimulus.")] = None,
    coupled: Annotated[bool, Option(help="Draw channels with the training data's correlations.")] = True,
    precision: Annotated[str, Option(help="float32, bfloat16, or auto: bfloat16 where it pays.")] = "auto",
    compile: Annotated[
        bool | None, Option(help="Use torch.compile. By default only for long rollouts of large models.")
    ] = None,
    rollouts: Annotated[
        int, Option(min=1, max=1000, help="How many to generate in one batch, each to its own file.")
    ] = 1,
    seed: options.Seed = 0,
    overwrite: options.Overwrite = False,
    **reading: Any,
) -> None:
    """Generate a recording as a FIF file. Ctrl-C keeps what has been generated."""
    from meg_transformers.tasks.forecasting.pipeline import MEGGenerationPipeline

    numbered = [
        re.sub(r"([-_](raw|meg|eeg))?\.fif(\.gz)?$", rf"_{n}\g<0>", output.name) for n in range(1, rollouts + 1)
    ]
    paths = [output] if rollouts == 1 else [output.with_name(name) for name in numbered]
    seconds = MEGGenerationPipeline.load(model).to_file(
        list(paths),
        prompt,
        overwrite,
        duration=duration,
        seed=seed,
        top_p=top_p,
        temperature=temperature,
        guidance_scale=guidance_scale,
        coupled=coupled,
        precision=precision,
        disable_compile=None if compile is None else not compile,
        events=events or None,
        subject=subject or None,
        **reading,
    )
    echo(f"Wrote {seconds:g} s to {', '.join(map(str, paths))}.")
