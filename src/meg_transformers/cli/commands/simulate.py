from typing import Annotated

from typer import Option, echo

from meg_transformers.cli import options


def simulate(
    output: options.OutputFolder,
    task: Annotated[str, Option(help="'evoked' (trials of a few conditions) or 'words' (sentences).")] = "evoked",
    subjects: Annotated[int, Option(help="How many subjects.")] = 1,
    duration: Annotated[float, Option(help="Seconds per subject.")] = 300.0,
    system: Annotated[str, Option(help="The scanner: 'neuromag', 'ctf' or 'kit'.")] = "neuromag",
    eeg: Annotated[bool, Option("--eeg", help="Add 64 EEG channels that see the same sources.")] = False,
    sfreq: Annotated[float, Option(help="Sampling rate in Hz.")] = 200.0,
    snr: Annotated[float, Option(help="A response's peak over the background's size, at the best sensors.")] = 1.0,
    conditions: Annotated[int, Option(help="How many conditions the evoked task has.")] = 4,
    stimulus_duration: Annotated[
        list[float] | None, Option(help="Seconds that a stimulus lasts. Repeat it to mix several.", show_default="0.5")
    ] = None,
    line_freq: Annotated[float, Option(help="Mains frequency in Hz; 0 for no line noise.")] = 50.0,
    slow_rhythms: Annotated[
        float, Option(help="Add rhythms that last for seconds, this many times the size of the 1/f background.")
    ] = 0.0,
    envelope: Annotated[
        float, Option(help="Add a channel 'envelope', and a response to it of this many times the background's size.")
    ] = 0.0,
    vector_size: Annotated[
        int, Option(help="Give each condition a vector of this length, of which its response is a linear function.")
    ] = 0,
    seed: options.Seed = 0,
    overwrite: options.Overwrite = False,
) -> None:
    """Write simulated recordings as BIDS, with the truth beside them."""
    from meg_transformers.simulation import write_simulation

    root = write_simulation(
        output,
        task,
        subjects,
        overwrite=overwrite,
        duration=duration,
        system=system,
        eeg=eeg,
        sfreq=sfreq,
        snr=snr,
        conditions=conditions,
        stimulus_duration=stimulus_duration or 0.5,
        line_freq=line_freq,
        slow_rhythms=slow_rhythms,
        envelope=envelope,
        vector_size=vector_size,
        seed=seed,
    )
    echo(f"Wrote {subjects} × {duration:g} s of simulated data to {root}. The truth is in derivatives/truth.")
