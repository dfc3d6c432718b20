"""Arguments that several commands share, so that their names and help agree."""

import os
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

Data = Annotated[list[Path], Argument(help="Recordings, folders of them, a BIDS root or a prepared data set.")]
Model = Annotated[str, Argument(help="A model folder or a Hub id.")]
OutputFolder = Annotated[Path, Option("--output", "-o", help="The folder to write.")]
OutputFile = Annotated[Path, Option("--output", "-o", help="The file to write.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an earlier result.")]
Seed = Annotated[int, Option(min=0, max=2**32 - 1, help="The same seed gives the same result.")]
Settings = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change a setting of the preset. May be repeated.")
]
Events = Annotated[
    str | None,
    Option(
        metavar="FILE",
        help="An events table or -eve.fif; or 'triggers', 'annotations' or 'none' to choose among a recording's own.",
    ),
]
LabelColumn = Annotated[str | None, Option(help="The column of the events table that names the condition.")]
StimChannel = Annotated[str | None, Option(help="The channel that carries the triggers.")]
TriggerMask = Annotated[int | None, Option(min=1, help="The trigger lines that count: 255 keeps the lower eight.")]
Subject = Annotated[str | None, Option(help="The subject's name, in place of the sub-NAME in a recording's path.")]
LineFreq = Annotated[float | None, Option(help="Mains frequency in Hz, for files that do not state it.")]
AllowMaxshield = Annotated[bool, Option("--allow-maxshield", help="Accept MaxShield data without MaxFilter.")]
ChannelType = Annotated[
    str, Option(help="meg, mag, grad, eeg, seeg, ecog or misc; several, as in meg+eeg; or auto: MEG if there is any.")
]
Channels = Annotated[str | None, Option(metavar="NAME,NAME", help="Only the channels of these names.")]
MaxSteps = Annotated[int | None, Option(min=1, help="The most training steps to take. By default the preset's.")]
Jobs = Annotated[int, Option(min=1, help="How many recordings to preprocess at once.")]
DEFAULT_JOBS = min(4, os.cpu_count() or 1)


def reading(arguments: dict[str, Any]) -> dict[str, Any]:
    """Pick the options that say how to read recordings out of a command's `locals()`."""
    names = ("events", "label_column", "stim_channel", "trigger_mask", "subject", "line_freq", "allow_maxshield")
    return {name: arguments[name] for name in names if arguments.get(name)}
