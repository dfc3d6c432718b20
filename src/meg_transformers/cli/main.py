"""The `meg-transformers` program.

Each module of `cli.commands` is one command. They import their work inside the function, so that `--help` is quick.
"""

import importlib
import logging
import os
import pkgutil
import sys
import warnings
from typing import Any

import typer

from meg_transformers import __version__
from meg_transformers.cli import commands
from meg_transformers.errors import DataWarning, InputError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for found in pkgutil.iter_modules(commands.__path__):
    command = getattr(importlib.import_module(f"{commands.__name__}.{found.name}"), found.name)
    if isinstance(command, typer.Typer):
        app.add_typer(command, name=found.name)
    else:
        app.command()(command)


@app.callback(invoke_without_command=True)
def _root(version: bool = typer.Option(False, "--version", help="Print the version.")) -> None:
    """Train, run, check and publish MEG brain models."""
    if version:
        typer.echo(__version__)
        raise typer.Exit


def main(arguments: list[str] | None = None) -> None:
    """Run a command. A user's mistake becomes one message and exit status 1."""
    # The libraries' own chatter would bury our messages. Setting either variable brings it back.
    os.environ.setdefault("MNE_LOGGING_LEVEL", "ERROR")
    os.environ.setdefault("HF_HUB_DISABLE_PROGRESS_BARS", "1")
    logger = logging.getLogger("meg_transformers")
    handler = logging.StreamHandler()
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            app(arguments, prog_name="meg-transformers")
    except (InputError, OSError) as error:
        typer.echo(f"Error: {error}", err=True)
        sys.exit(1)
    finally:
        logger.removeHandler(handler)


def _show_warning(message: Warning | str, category: type[Warning], *details: Any, **options: Any) -> None:
    kind = "Warning" if issubclass(category, DataWarning) else category.__name__
    typer.echo(f"{kind}: {message}", err=True)
