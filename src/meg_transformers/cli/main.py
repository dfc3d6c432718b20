"""The `meg-transformers` program.

Each module of `cli.commands` is one command. They import their work inside the function, so that `--help` is quick.
"""

import importlib
import pkgutil

import typer

from meg_transformers import __version__
from meg_transformers.cli import commands
from meg_transformers.cli.messages import plain_messages

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for found in pkgutil.iter_modules(commands.__path__):
    command = getattr(importlib.import_module(f"{commands.__name__}.{found.name}"), found.name)
    app.command()(plain_messages()(command))  # here, since typer would swallow an interruption


@app.callback(invoke_without_command=True)
def _root(version: bool = typer.Option(False, "--version", help="Print the version.")) -> None:
    """Train, run, check and publish MEG brain models."""
    if version:
        typer.echo(__version__)
        raise typer.Exit


def main(arguments: list[str] | None = None) -> None:
    """Run a command. A user's mistake becomes one message and exit status 1."""
    app(arguments, prog_name="meg-transformers")
