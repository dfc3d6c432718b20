from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option, echo

from meg_transformers.cli import options
from meg_transformers.errors import InputError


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
    covariates: Annotated[
        Path | None, Option(help="JointMEG's covariates: a table at the model's rate, or a recording that has them.")
    ] = None,
    condition_vectors: Annotated[
        Path | None, Option(help="For JointMEG, the vectors of new conditions: a table or an .npz.")
    ] = None,
    trials: Annotated[
        list[str] | None, Option(metavar="CONDITION=N", help="For NAME-epo.fif: how many trials. May be repeated.")
    ] = None,
    tmin: Annotated[float | None, Option(help="Where an epoch starts, in seconds.", show_default="-0.2")] = None,
    tmax: Annotated[float | None, Option(help="Where it ends.", show_default="0.8")] = None,
    stimulus_duration: Annotated[
        float | None, Option(help="Seconds that a trial's stimulus lasts. By default as in training.")
    ] = None,
    like: Annotated[Path | None, Option(help="Epochs whose times, rate, channels and codes to take.")] = None,
    top_p: Annotated[float | None, Option(help="Nucleus sampling. By default the model's setting.")] = None,
    temperature: Annotated[float | None, Option(help="Divides the logits.")] = None,
    guidance_scale: Annotated[float | None, Option(help="Above 1, exaggerates the effect of the stimulus.")] = None,
    coupled: Annotated[bool, Option(help="Draw channels with the training data's correlations.")] = True,
    artefacts: Annotated[bool, Option(help="Add the blinks and heartbeats that a JointMEG has learnt.")] = True,
    precision: Annotated[str, Option(help="float32, bfloat16, or auto: bfloat16 where it pays.")] = "auto",
    compile: Annotated[
        bool | None, Option(help="Use torch.compile. By default only for long rollouts of large models.")
    ] = None,
    rollouts: Annotated[
        int, Option(min=1, max=1000, help="How many to generate in one batch, each to its own file.")
    ] = 1,
    seed: options.Seed = 0,
    device: options.Device = None,
    overwrite: options.Overwrite = False,
    **reading: Any,
) -> None:
    """Generate a recording as a FIF file, of which Ctrl-C keeps what there is; or trials, as NAME-epo.fif."""
    from meg_transformers.recordings.write import names_epochs
    from meg_transformers.storage.results import labelled
    from meg_transformers.tasks.forecasting.pipeline import MEGGenerationPipeline

    settings = reading | {
        "duration": duration,
        "seed": seed,
        "top_p": top_p,
        "temperature": temperature,
        "guidance_scale": guidance_scale,
        "coupled": coupled,
        "artefacts": artefacts,
        "precision": precision,
        "disable_compile": None if compile is None else not compile,
        "events": events or None,
        "subject": subject or None,
        "covariates": covariates,
        "condition_vectors": condition_vectors,
    }
    cutting = {"trials": trials and _counts(trials), "tmin": tmin, "tmax": tmax, "like": like}
    cutting["stimulus_duration"] = stimulus_duration
    if names_epochs(output):
        if rollouts > 1 or prompt or events or duration or covariates:
            raise InputError(
                f"{output.name} is to hold trials, which --trials CONDITION=N or --like FILE lay out. Leave out "
                "--duration, --events, --covariates, --prompt and --rollouts, or name the file NAME_raw.fif."
            )
        given = {name: value for name, value in (settings | cutting).items() if value is not None}
        seconds = MEGGenerationPipeline.load(model, device).to_file(output, None, overwrite, **given)
        echo(f"Wrote {seconds:g} s of trials to {output}.")
        return
    if any(value is not None for value in cutting.values()):
        raise InputError(
            "The options for trials need an output whose name ends in -epo.fif. Rename it, or leave them out."
        )
    paths = [output] if rollouts == 1 else [labelled(output, str(number)) for number in range(1, rollouts + 1)]
    seconds = MEGGenerationPipeline.load(model, device).to_file(list(paths), prompt, overwrite, **settings)
    echo(f"Wrote {seconds:g} s to {', '.join(map(str, paths))}.")


def _counts(assignments: list[str]) -> dict[str, int]:
    counts: dict[str, int] = {}
    for assignment in assignments:
        name, _, count = assignment.rpartition("=")
        if not name or not count.isdecimal():
            raise InputError(f"--trials looks like CONDITION=N, as in face=100; got {assignment!r}.")
        counts[name] = counts.get(name, 0) + int(count)
    return counts
