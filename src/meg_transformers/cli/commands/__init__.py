"""One module per command, holding a function of its own name."""
