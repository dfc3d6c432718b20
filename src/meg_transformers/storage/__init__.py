"""What the package stores: the files' names, their records, their migrations, and safe writing.

The one rule for writing: replace only what we wrote, never an input, and all at once or not at all.
"""

from meg_transformers.storage.ownership import OutputFormat, matching
from meg_transformers.storage.results import Output
from meg_transformers.storage.staging import StrPath, remove_files
from meg_transformers.storage.work import read_or_make, work_folder

__all__ = ["Output", "OutputFormat", "StrPath", "matching", "read_or_make", "remove_files", "work_folder"]
