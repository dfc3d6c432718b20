"""The papers' experiments, one module each."""

import pkgutil


def study_names() -> list[str]:
    """List the studies without importing them, so that `--help` stays quick."""
    return sorted(found.name.replace("_", "-") for found in pkgutil.iter_modules(__path__) if not found.ispkg)
