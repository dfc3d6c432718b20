"""One module per command, holding a function or a `typer.Typer` of its own name."""
