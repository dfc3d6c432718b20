"""The command line that the training examples share."""

import argparse
from collections.abc import Callable
from pathlib import Path

from meg_transformers.cli.messages import plain_messages


def run_script(main: Callable[..., None], description: str, preset: str, output: str) -> None:
    """Parse the arguments, and call `main(data, output, preset, **options)` with the options of `train`."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", nargs="+", type=Path, help="recordings or a prepared data set; by default simulated")
    parser.add_argument("--output", type=Path, default=Path(output), help="the model folder to write")
    parser.add_argument("--preset", default=preset, help="a preset, or a model to fine-tune")
    parser.add_argument("--max-steps", type=int)
    parser.add_argument("--set", action="append", dest="settings", metavar="KEY=VALUE", help="change a setting")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", help="cpu, cuda, cuda:1 or mps; by default the accelerator, if any")
    parser.add_argument("--resume", action="store_true")
    parser.add_argument("--overwrite", action="store_true")
    arguments = vars(parser.parse_args())
    from meg_transformers.training.recipe import parse_settings

    with plain_messages():
        main(**arguments | {"settings": parse_settings(arguments["settings"])})
