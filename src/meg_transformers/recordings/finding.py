"""List the recordings in whatever users name: files, folders, BIDS roots, lists and dicts of subjects."""

import logging
import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from meg_transformers.errors import InputError, check_known, listing, warn
from meg_transformers.recordings import files
from meg_transformers.recordings.building import is_generated
from meg_transformers.recordings.reader import OWN_EVENTS, Recording, Source
from meg_transformers.recordings.study_tables import is_table, listed_recordings, table_in
from meg_transformers.recordings.subjects import (
    doubtful_folders,
    folder_subjects,
    folders_above,
    number_after_subject,
    recurring_folders,
    subject_in_path,
)

logger = logging.getLogger(__name__)

Found = tuple[Source, tuple[str, ...]]  # with the names of its folders, from the one that was given on
ARRAY_OPTIONS = ("channel_names", "channel_types")
READING_OPTIONS = tuple(
    field.name for field in fields(Source) if field.name not in ("data", "folder_subject", "listed")
)


def find_recordings(data: Any, **options: Any) -> list[Source]:
    """List the recordings in `data`, each once, without reading their samples. Say what a search passes over.

    Args:
        data: A recording, a folder, a table of recordings, a BIDS root or a `Source`; a list of these; or a dict from
            subject names to them.
        **options: The reading options of `Source`, for all recordings. Those that are `None` are ignored.
    """
    sources = _search_aloud(data, options)
    flag_generated(sources)
    return sources


def _search_aloud(data: Any, options: dict[str, Any]) -> list[Source]:
    sources, passed_over = search(data, **options)
    if passed_over:
        reasons = Counter(passed_over.values())
        # Every BIDS root has calibration files and derivatives, so those alone are no cause for a warning.
        report = warn if any(files.is_recording(path) for path in passed_over) else logger.info
        report(
            f"The search passed over {len(passed_over)}: {listing((path.name for path in passed_over), 5)} "
            f"({'; '.join(list(reasons)[:5])}). `inspect` lists them all. To use one, name it."
        )
    return sources


def search(data: Any, **options: Any) -> tuple[list[Source], dict[Path, str]]:
    """Return what `find_recordings` gives, and the files and folders that were passed over, each with the reason."""
    check_known("option", options, READING_OPTIONS)
    options = {name: value for name, value in options.items() if value is not None}
    passed_over: dict[Path, str] = {}
    sources = _with_folder_subjects(list(_expand(data, options, passed_over)))
    paths = set(files.without_later_parts([source.path for source in sources if source.path]))
    unique: dict[Any, Source] = {}
    for source in sources:
        if source.path is None or source.path in paths:
            unique.setdefault(source.path.resolve() if source.path else id(source.data), source)
    if not unique:
        raise InputError("No recording was given. Name a file, a folder or a BIDS root.")
    if (given := options.keys() & ARRAY_OPTIONS) and not any(isinstance(x.data, np.ndarray) for x in sources):
        raise InputError(
            f"{given.pop()} describes an array, and a recording has its own. To choose among its channels, use the "
            "settings channel_type or channels, or raw.pick."
        )
    events = options.get("events", "none")
    if len(unique) > 1 and not (isinstance(events, str) and events in OWN_EVENTS):
        raise InputError(
            f"One set of events cannot describe {len(unique)} recordings. Put each one's events beside it "
            "(NAME_events.tsv for NAME_raw.fif), or use BIDS."
        )
    _check_names(list(unique.values()))
    return list(unique.values()), {path: why for path, why in passed_over.items() if path.resolve() not in unique}


def _with_folder_subjects(found: Sequence[Found]) -> list[Source]:
    """Name the subjects that have a folder each, and say so if folders may or may not be people."""
    unnamed = [(source, folders) for source, folders in found if source.subject_name is None and folders]
    names = dict(zip((x for x, _ in unnamed), folder_subjects([x for _, x in unnamed]), strict=True))
    if doubtful := doubtful_folders([folders for source, folders in unnamed if names[source] is None]):
        warn(
            f"The folders {listing(doubtful, 4)} could be people or conditions, and count as one subject. If they are "
            "people, call them sub-NAME. Or list the files in a table with the columns file, subject and any labels."
        )
    if twice := sorted(recurring_folders([folders for _, folders in unnamed]) & set(names.values())):
        warn(
            f"There are several folders called {listing(twice, 4)}, and each name counts as one person. If they are "
            "different people, rename them, or list the files in a table with the columns file and subject."
        )
    return [replace(source, folder_subject=names[source]) if names.get(source) else source for source, _ in found]


def _check_names(sources: list[Source]) -> None:
    """Warn of files whose names suggest one recording, and refuse those that may be one subject's or several's."""
    for earlier, later in files.earlier_versions([source.path for source in sources if source.path]).items():
        warn(
            f"{later.name} looks like {earlier.name} after processing. Held-out data may be trained on: name only one."
        )
    numbered: dict[str | None, dict[str, str]] = {}
    for path in (source.path for source in sources if source.path and source.subject is None):
        if (number := number_after_subject(path)) is not None:
            numbered.setdefault(subject_in_path(path), {})[number] = path.name
    for subject, names in numbered.items():
        if len(names) > 1:
            raise InputError(
                f"{listing(names.values(), 3)} may be runs of the subject {subject!r}, or several subjects. Put each "
                "subject's files in a folder sub-NAME, or pass a dict from the subjects' names to their files."
            )


def flag_generated(sources: Sequence[Source]) -> None:
    """Warn of the sources that a model of this package has generated."""
    if names := [source.name for source in sources if is_generated(source.path or source.data)]:
        warn(f"{listing(names, 5)}: generated by a model, and no measurement. Leave out what should not count as real.")


def _in_folder(folder: Path, passed_over: dict[Path, str]) -> list[Path]:
    if (folder / "dataset_dict.json").is_file():
        raise InputError(
            f"{folder} is a saved `datasets` folder. Only a whole set from `prepare` can stand for recordings, in "
            "`train` and `evaluate`. Name the recordings that you want."
        )
    entries = dict(files.walk(folder))
    paths = files.without_later_parts([path for path, reason in entries.items() if reason is None])
    if len(generated := [path for path in paths if is_generated(path)]) < len(paths):
        entries |= dict.fromkeys(generated, "generated by a model")
    versions = files.earlier_versions([path for path in paths if entries[path] is None])
    entries |= {path: f"{later.name} is the same recording, and is used" for path, later in versions.items()}
    skipped = {path: reason for path, reason in entries.items() if reason is not None}
    if not paths:
        rest = f" Passed over, unless you name them: {listing((path.name for path in skipped), 5)}." if skipped else ""
        raise InputError(
            f"{folder} holds no recording in a format that MNE reads (FIF, CTF, KIT, BTi, EDF, ...).{rest}"
        )
    passed_over |= skipped
    return [path for path in paths if path not in skipped]


def _expand(data: Any, options: dict[str, Any], passed_over: dict[Path, str]) -> Iterator[Found]:
    if isinstance(data, Source):
        yield replace(data, **options), ()
    elif isinstance(data, Mapping):
        for subject, item in data.items():
            yield from _expand(item, {**options, "subject": str(subject)}, passed_over)
    elif isinstance(data, list | tuple):
        for item in data:
            yield from _expand(item, options, passed_over)
    elif not isinstance(data, str | os.PathLike):
        yield Source(data, **options), ()
    elif not (path := Path(data).expanduser()).exists():
        raise InputError(f"{path} does not exist. Check the path.")
    elif is_table(path):
        for file, subject, row in listed_recordings(path):
            named = {"subject": subject} if subject else {}
            yield from _expand(file, named | options | {"listed": row}, passed_over)
    elif not path.is_dir() or files.is_recording(path):
        yield Source(path, **options), folders_above(path)
    elif "listed" not in options and (table := table_in(path)):
        listed = list(_expand(table, options, passed_over))
        used = {source.path.resolve() for source, _ in listed if source.path}
        others = [file for file in files.walk_recordings(path) if file.resolve() not in used]
        passed_over |= dict.fromkeys(files.without_later_parts(others), f"not in {table.name}")
        yield from listed
    else:
        for file in _in_folder(path, passed_over):
            yield Source(file, **options), (path.resolve().name, *file.relative_to(path).parts[:-1])


def read_recording(data: Any, **options: Any) -> Recording:
    """Read exactly one recording. The arguments are those of `find_recordings`. It may be a generated one."""
    return data if isinstance(data, Recording) else only_one(_search_aloud(data, options)).read()


def only_one(sources: Sequence[Source]) -> Source:
    """Return the source, and refuse several."""
    if len(sources) > 1:
        raise InputError(
            f"One recording is needed here, but there are {len(sources)}. Name one, such as {sources[0].name}."
        )
    return sources[0]
