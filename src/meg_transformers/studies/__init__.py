"""The papers' experiments, one module each."""

import pkgutil


def study_names() -> list[str]:
    """List the studies without importing them, so that `--help` stays quick."""
    return sorted(module.name.replace("_", "-") for module in pkgutil.iter_modules(__path__) if not module.ispkg)
