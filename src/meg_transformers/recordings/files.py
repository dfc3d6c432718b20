"""Tell which files are recordings, which of them belong together, and find those in a folder."""

import re
from collections.abc import Iterator
from pathlib import Path

import mne

from meg_transformers.errors import InputError
from meg_transformers.recordings import libribrain
from meg_transformers.recordings.annotations import is_annotation_file
from meg_transformers.recordings.formats import BTI_DATA, open_file
from meg_transformers.recordings.mne_private import next_part

_FIF = (".fif", ".fif.gz")
_MEG_SUFFIXES = (*_FIF, ".ds", ".sqd", ".con", "_meg.bin", libribrain.SUFFIX)
_EEG_SUFFIXES = (".edf", ".bdf", ".gdf", ".vhdr", ".ahdr", ".set", ".cnt", ".mff", ".cdt", ".nxe", ".nedf")
_SUFFIXES = (*_MEG_SUFFIXES, *_EEG_SUFFIXES, ".mefd", ".ns3")
# Other programs use these suffixes too. Artemis, Nicolet, Persyst, Curry and Nihon Kohden keep a second file beside.
_COMPANIONS = {".bin": ".txt", ".data": ".head", ".lay": ".dat", ".dat": ".dap", ".eeg": ".21e"}
_READ_IF_NAMED = (".mat", ".raw")  # FieldTrip and EGI
_OTHER_CONTENT = re.compile(
    r"[-_](ave|eve|cov|fwd|inv|ica|src|bem|sol|head|trans|proj|annot|info|fiducials|morph|dig|markers)\.(fif|sqd)"
    r"|acq-(calibration|crosstalk)|^(ct_sparse|sss_cal)|^hz\d*\.ds$"
)
_SKIPPED_FOLDERS = ("derivatives", "sourcedata", "code", "stimuli")
_NOT_RAW_DATA = "a folder that BIDS keeps for other things than raw data"
_EMPTY_ROOM = re.compile(r"^sub-emptyroom$|_task-(noise|empty(room)?)\d*([_.]|$)")
_LATER_PART = re.compile(r"-\d+\.fif(\.gz)?$|split-0*([2-9]|[1-9]\d)")
_PROCESSING = re.compile(r"_proc-[^_]+|^sflip[-_]|([-_](t?sss|mc|trans|ica))+(?=([-_](raw|meg|eeg))?$)")


def is_recording(path: Path) -> bool:
    """Say whether a file or folder is a recording: by its name, or where that leaves doubt by what it holds."""
    name = path.name.lower()
    if (companion := _COMPANIONS.get(path.suffix.lower())) and not name.endswith(_SUFFIXES):
        return any(path.with_suffix(suffix).is_file() for suffix in (companion, companion.upper()))
    if not (name.endswith(_SUFFIXES) or BTI_DATA.fullmatch(name)) or is_annotation_file(path):
        return False
    return not _OTHER_CONTENT.search(name) or (name.endswith(_FIF) and _holds_samples(path))


def _holds_samples(path: Path) -> bool:
    try:
        open_file(path)
    except InputError:
        return False
    return True


def is_events_table(path: Path) -> bool:
    """Say whether a file of events is a text table, rather than a recording or one of MNE's own files."""
    of_mne = path.name.endswith((*_FIF, ".eve", "-eve.txt", "-eve.lst"))
    return not (of_mne or is_recording(path) or is_annotation_file(path))


def walk(folder: Path) -> Iterator[tuple[Path, str | None]]:
    """Yield, in name order, the recordings below `folder` with `None`, and what is passed over with the reason."""
    for path in sorted(folder.iterdir()):
        if path.name.startswith("."):
            continue
        usable = is_recording(path)
        if path.name == "derivatives" and libribrain.holds_recordings(path / "serialised"):
            yield from walk(path / "serialised")
            others = (other for other in sorted(path.glob("[!.]*")) if other.name not in ("serialised", "events"))
            yield from ((other, _NOT_RAW_DATA) for other in others)
        elif path.name in _SKIPPED_FOLDERS and path.is_dir():
            yield path, _NOT_RAW_DATA
        elif _EMPTY_ROOM.search(path.name) and (usable or path.is_dir()):
            yield path, "an empty-room recording"
        elif usable:
            yield path, None
        elif path.is_dir():
            if not folder.resolve().is_relative_to(path.resolve()):
                yield from walk(path)
        elif path.name.lower().endswith(_SUFFIXES):
            yield path, "holds no recording"
        elif path.name.lower().endswith(_READ_IF_NAMED):
            yield path, "FieldTrip and EGI files are read only when they are named"


def walk_recordings(folder: Path) -> Iterator[Path]:
    """Yield the recordings below `folder`, in name order. Derived data and empty-room recordings are passed over."""
    return (path for path, reason in walk(folder) if reason is None)


def without_later_parts(paths: list[Path]) -> list[Path]:
    """Drop the files that MNE reads as the continuation of another one in the list."""
    folders = {path.parent for path in paths if _LATER_PART.search(path.name)}
    parts = {part for path in paths if path.parent in folders for part in data_files(path)[1:]}
    return [path for path in paths if path.resolve() not in parts]


def stem(path: Path) -> str:
    """Return a file's name without its format's suffix."""
    return Path(path.name.removesuffix(".gz")).stem


def unprocessed_stem(path: Path) -> str:
    """Return the stem that a file had before MaxFilter or an ICA added to it: `a_raw` for `a_raw_tsss.fif`."""
    return _PROCESSING.sub("", stem(path))


def earlier_versions(paths: list[Path]) -> dict[Path, Path]:
    """Map each file that has a processed version beside it to that one, or to the one with the longest name."""
    names = {path: re.sub(r"_split-\d+|[-_](raw|meg)$", "", unprocessed_stem(path)) for path in paths}
    # LibriBrain keeps its raw files and their processed versions in different folders.
    folders = {name: path.parent for path, name in names.items() if libribrain.is_serialised(path)}
    groups: dict[tuple[Path, str], list[Path]] = {}
    for path, name in names.items():
        groups.setdefault((folders.get(name, path.parent), name), []).append(path)
    earlier: dict[Path, Path] = {}
    for group in groups.values():
        if processed := [path for path in group if unprocessed_stem(path) != stem(path)]:
            latest = max(processed, key=lambda path: (len(path.name), path.name))
            earlier |= {path: latest for path in group if path != latest}
    return earlier


def data_files(path: Path) -> list[Path]:
    """List the files that hold a recording's samples, the first part first."""
    try:
        opened = open_file(path)
    except InputError:
        return [path.resolve()]  # it is reported when it is read
    names = opened.filenames if isinstance(opened, mne.io.BaseRaw) else _epochs_parts(path)
    return [Path(name).resolve() for name in names if name is not None] or [path.resolve()]


def _epochs_parts(path: Path) -> list[Path]:
    """List the parts of a split epochs file, of which MNE keeps no list."""
    parts = [path]
    while path.name.lower().endswith(_FIF) and (following := next_part(parts[-1])) is not None:
        parts.append(following)
    return parts


def may_be_epochs(path: Path) -> bool:
    """Say whether a file may hold epochs with metadata, which only FIF stores."""
    return path.name.lower().endswith((".fif", ".fif.gz")) and not re.search(r"(raw|meg|eeg|sss)\.fif", path.name)
