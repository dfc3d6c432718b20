"""List the studies without importing them, so that `--help` stays quick."""

from pathlib import Path


def study_names() -> list[str]:
    """Give the names of the modules beside this one that define a study."""
    files = sorted(Path(__file__).parent.glob("*.py"))
    return [file.stem.replace("_", "-") for file in files if "\ndef run(study" in file.read_text(encoding="utf-8")]
