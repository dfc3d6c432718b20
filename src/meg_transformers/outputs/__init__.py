"""The one rule for writing: replace only what we wrote, never an input, and all at once or not at all."""

from meg_transformers.outputs.formats import has_keys, jsonable, read_json, write_json, write_table
from meg_transformers.outputs.ownership import Kind, matching
from meg_transformers.outputs.results import Output
from meg_transformers.outputs.staging import StrPath, remove_files
from meg_transformers.outputs.work import read_or_make, work_folder

__all__ = [
    "Kind",
    "Output",
    "StrPath",
    "has_keys",
    "jsonable",
    "matching",
    "read_json",
    "read_or_make",
    "remove_files",
    "work_folder",
    "write_json",
    "write_table",
]
