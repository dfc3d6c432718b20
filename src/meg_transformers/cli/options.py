"""Arguments that several commands share, so that their names and help agree."""

import os
from collections.abc import Callable
from functools import wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Data = Annotated[
    list[Path], Argument(help="Recordings, folders or a table of them, a BIDS root or a prepared data set.")
]
Model = Annotated[str, Argument(help="A model folder or a Hub id.")]
OutputFolder = Annotated[Path, Option("--output", "-o", help="The folder to write.")]
OutputFile = Annotated[Path, Option("--output", "-o", help="The file to write.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an earlier result.")]
Seed = Annotated[int, Option(min=0, max=2**32 - 1, help="The same seed gives the same result.")]
Device = Annotated[
    str | None, Option(help="Where the model runs: cpu, cuda, cuda:1 or mps. By default the accelerator, if any.")
]
Settings = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change a setting of the preset. May be repeated.")
]
ChannelType = Annotated[
    str, Option(help="meg, mag, grad, eeg, seeg, ecog or misc; several, as in meg+eeg; or auto: MEG if there is any.")
]
Channels = Annotated[str | None, Option(metavar="NAME,NAME", help="Only the channels of these names.")]
MaxSteps = Annotated[int | None, Option(min=1, help="The most training steps to take. By default the preset's.")]
Jobs = Annotated[int, Option(min=1, help="How many recordings to preprocess at once.")]
DEFAULT_JOBS = min(4, os.cpu_count() or 1)


_EVENTS = "An events table or -eve.fif; or 'triggers', 'annotations' or 'none' to choose among a recording's own."
_READING = {
    "events": (str, Option(metavar="FILE", help=_EVENTS)),
    "label_column": (str, Option(help="The column of the events table that names the condition.")),
    "stim_channel": (str, Option(help="The channel that carries the triggers.")),
    "trigger_mask": (int, Option(min=1, help="The trigger lines that count: 255 keeps the lower eight.")),
    "subject": (str, Option(help="The subject's name, in place of the sub-NAME in a recording's path.")),
    "new_subject": (bool, Option("--new-subject", help="Let a group model take a subject that it has not seen.")),
    "line_freq": (float, Option(help="Mains frequency in Hz, for files that do not state it.")),
    "allow_maxshield": (bool, Option("--allow-maxshield", help="Accept MaxShield data without MaxFilter.")),
}


def reads_recordings(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options that say how to read recordings. Those that are set reach it as `**reading`."""
    declared = [each for each in signature(command).parameters.values() if each.kind is not each.VAR_KEYWORD]
    added = {
        name: Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind | None, option])
        for name, (kind, option) in _READING.items()
        if name not in signature(command).parameters
    }

    @wraps(command, assigned=("__name__", "__doc__"))
    def run(**given: object) -> None:
        command(**{name: value for name, value in given.items() if value or name not in added})

    del run.__wrapped__
    run.__signature__ = Signature([*declared, *added.values()])  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in (*declared, *added.values())}
    return run
