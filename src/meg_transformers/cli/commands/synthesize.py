from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option, echo

from meg_transformers.cli import options


@options.reads_recordings
def synthesize(
    model: options.Model,
    eeg: Annotated[Path, Argument(help="A recording with EEG, continuous or in epochs.")],
    output: options.OutputFile,
    draws: Annotated[
        int,
        Option(
            "--draws",
            "--num-draws",
            min=1,
            help="1 gives a draw with realistic power. More give their mean, the best guess at the waveform.",
        ),
    ] = 1,
    scheduler: Annotated[str | None, Option(help="ddim, ddpm or dpm-solver. By default the model's.")] = None,
    steps: Annotated[int | None, Option(min=1, help="The sampler's steps. By default the model's.")] = None,
    seed: options.Seed = 0,
    device: options.Device = None,
    overwrite: options.Overwrite = False,
    **reading: Any,
) -> None:
    """Synthesise MEG from EEG, as a FIF file with the input's timing and annotations."""
    from meg_transformers.errors import InputError
    from meg_transformers.recordings.inputs import input_files
    from meg_transformers.recordings.write import fif_output, save_fif
    from meg_transformers.tasks.eeg_to_meg.pipeline import EEGToMEGPipeline

    destination = fif_output(output, overwrite, input_files(eeg, reading.get("events")))
    synthesizer = EEGToMEGPipeline.load(model, device)
    request = synthesizer.preprocess(eeg, **reading)
    # MNE, and our own reader, tell the two kinds of file apart by their names. Unlike `names_epochs`,
    # this takes a bare `epo.fif`, as the command always has.
    if request.recording.epoched != output.name.endswith(("epo.fif", "epo.fif.gz")):
        kind, ending = ("holds epochs", "-epo.fif") if request.recording.epoched else ("is continuous", "_raw.fif")
        raise InputError(f"{eeg.name} {kind}, like the result. Give the output a name that ends in {ending}.")
    sampled = synthesizer.forward(request, num_draws=draws, seed=seed, scheduler=scheduler, num_inference_steps=steps)
    meg = synthesizer.postprocess(sampled)
    with destination.writing() as path:
        save_fif(meg, path)
    seconds = request.signal.length / request.signal.sfreq
    what = "one draw" if draws == 1 else f"the mean of {draws + draws % 2} draws"
    echo(f"Wrote {seconds:.1f} s of {len(meg.ch_names)} synthetic MEG channels ({what}) to {output}.")
