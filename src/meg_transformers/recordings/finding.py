"""List the recordings in whatever users name: files, folders, BIDS roots, lists and dicts of subjects."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from meg_transformers.errors import InputError, check_known
from meg_transformers.recordings import files
from meg_transformers.recordings.reader import OWN_EVENTS, Recording, Source

READING_OPTIONS = tuple(field.name for field in fields(Source) if field.name != "data")


def find_recordings(data: Any, **options: Any) -> list[Source]:
    """List the recordings in `data`, each once, without opening them.

    Args:
        data: A recording, a folder, a BIDS root or a `Source`; a list of these; or a dict from subject names to them.
        **options: The reading options of `Source`, for all recordings. Those that are `None` are ignored.
    """
    check_known("option", options, READING_OPTIONS)
    options = {name: value for name, value in options.items() if value is not None}
    found = list(_expand(data, options))
    paths = set(files.without_later_parts([source.path for source in found if source.path]))
    unique: dict[Any, Source] = {}
    for source in found:
        if source.path is None or source.path in paths:
            unique.setdefault(source.path.resolve() if source.path else id(source.data), source)
    if not unique:
        raise InputError("No recording was given. Name a file, a folder or a BIDS root.")
    events = options.get("events", "none")
    if len(unique) > 1 and not (isinstance(events, str) and events in OWN_EVENTS):
        raise InputError(
            f"One set of events cannot describe {len(unique)} recordings. Put each one's events beside it "
            "(NAME_events.tsv for NAME_raw.fif), or use BIDS."
        )
    return list(unique.values())


def _expand(data: Any, options: dict[str, Any]) -> Iterator[Source]:
    if isinstance(data, Source):
        yield replace(data, **options)
    elif isinstance(data, Mapping):
        for subject, item in data.items():
            yield from _expand(item, {**options, "subject": str(subject)})
    elif isinstance(data, list | tuple):
        for item in data:
            yield from _expand(item, options)
    elif not isinstance(data, str | os.PathLike):
        yield Source(data, **options)
    elif not (path := Path(data).expanduser()).exists():
        raise InputError(f"{path} does not exist. Check the path.")
    elif path.is_dir() and not files.is_recording(path):
        if not (paths := list(files.walk_recordings(path))):
            raise InputError(f"{path} holds no recording in a format that MNE reads (FIF, CTF, KIT, BTi, EDF, ...).")
        yield from (Source(found, **options) for found in paths)
    else:
        yield Source(path, **options)


def read_recording(data: Any, **options: Any) -> Recording:
    """Read exactly one recording. The arguments are those of `find_recordings`."""
    return data if isinstance(data, Recording) else only_one(find_recordings(data, **options)).read()


def only_one(sources: Sequence[Source]) -> Source:
    """Give the source, and refuse several."""
    if len(sources) > 1:
        raise InputError(
            f"One recording is needed here, but there are {len(sources)}. Name one, such as {sources[0].name}."
        )
    return sources[0]
