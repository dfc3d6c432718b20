"""Open one recording on disk through MNE, and find the recordings in a folder."""

import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import mne

from meg_transformers.errors import InputError
from meg_transformers.recordings.names import guess_type

_SUFFIXES = (".fif", ".fif.gz", ".ds", ".sqd", ".con", ".edf", ".bdf", ".gdf", ".vhdr", ".set", ".cnt", ".mff", ".cdt")
_UNTYPED_SUFFIXES = (".edf", ".bdf", ".gdf", ".vhdr", ".set", ".cnt")
_BTI_DATA = re.compile(r"(h?c|e),rf.*")
_NOT_RECORDINGS = re.compile(
    r"[-_](ave|eve|cov|fwd|inv|ica|src|bem|sol|head|trans|proj|annot|info|fiducials|morph|dig|markers)\.(fif|sqd)"
    r"|acq-(calibration|crosstalk)|^(ct_sparse|sss_cal)|^hz\d*\.ds$"
)
_SKIPPED_FOLDERS = ("derivatives", "sourcedata", "code", "stimuli", "sub-emptyroom")
_TRUNCATED = re.compile(r"Invalid tag|does not match the file size|file size.*(smaller|truncat)", re.IGNORECASE)
_LATER_PART = re.compile(r"-\d+\.fif(\.gz)?$|split-0*([2-9]|[1-9]\d)")


def is_recording(path: Path) -> bool:
    """Say whether a file or folder is named like a recording."""
    name = path.name.lower()
    return (name.endswith(_SUFFIXES) or bool(_BTI_DATA.fullmatch(name))) and not _NOT_RECORDINGS.search(name)


def is_events_table(path: Path) -> bool:
    """Say whether a file of events is a text table, rather than a recording or one of MNE's event files."""
    return not is_recording(path) and not path.name.endswith((".fif", ".fif.gz", ".eve", "-eve.txt", "-eve.lst"))


def walk_recordings(folder: Path) -> Iterator[Path]:
    """Yield the recordings below `folder`, in name order. Derived data and empty-room recordings are passed over."""
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or path.name in _SKIPPED_FOLDERS or "_task-noise" in path.name:
            continue
        if is_recording(path):
            yield path
        elif path.is_dir() and not folder.resolve().is_relative_to(path.resolve()):
            yield from walk_recordings(path)


def without_later_parts(paths: list[Path]) -> list[Path]:
    """Drop the files that MNE reads as the continuation of another one in the list."""
    folders = {path.parent for path in paths if _LATER_PART.search(path.name)}
    parts = {part for path in paths if path.parent in folders for part in data_files(path)[1:]}
    return [path for path in paths if path.resolve() not in parts]


def data_files(path: Path) -> list[Path]:
    """List the files that hold a recording's samples, the first part first."""
    try:
        opened = open_file(path)
    except InputError:
        return [path.resolve()]  # it is reported when it is read
    names = opened.filenames if isinstance(opened, mne.io.BaseRaw) else [path]
    return [Path(name).resolve() for name in names if name is not None]


def open_file(path: Path) -> mne.io.BaseRaw | mne.BaseEpochs:
    """Open a recording without loading its samples."""
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    if path.is_file() and path.stat().st_size == 0:
        raise InputError(f"{path} is empty. Copy the recording again.")
    try:
        with warnings.catch_warnings(record=True) as caught, mne.use_log_level("warning"):
            warnings.simplefilter("always")
            opened = _open(path)
            if isinstance(opened, mne.io.BaseRaw):
                opened.get_data(start=opened.n_times - 1)
    # MNE's readers raise nearly every kind of exception on a damaged file.
    except Exception as error:
        reason = " ".join(str(error).split())[:300] or type(error).__name__
        raise InputError(
            f"Cannot read {path} as a recording: it is damaged, truncated or of another kind (MNE says: {reason}). "
            "Copy it again, or export it as FIF."
        ) from error
    if any(_TRUNCATED.search(str(warning.message)) for warning in caught):
        raise InputError(
            f"{path} is truncated: it ends before its data does. Copy it again; or, to use the part that is there, "
            "open it with MNE and save it anew."
        )
    if path.name.lower().endswith(_UNTYPED_SUFFIXES):
        _retype_auxiliary_channels(opened.info)
    return opened


def _open(path: Path) -> mne.io.BaseRaw | mne.BaseEpochs:
    name = path.name.lower()
    if re.search(r"[-_]epo\.fif(\.gz)?$", name):
        return mne.read_epochs(path, proj=False)
    if name.endswith((".fif", ".fif.gz")):
        # A gzipped file cannot seek, so reading it block by block would unpack it again for every block.
        return mne.io.read_raw_fif(path, allow_maxshield="yes", preload=name.endswith(".gz"))
    if _BTI_DATA.fullmatch(name) or (not path.suffix and path.with_name("config").is_file()):
        head_shape = path.with_name("hs_file")
        return mne.io.read_raw_bti(
            os.fspath(path.absolute()),
            path.with_name("config").absolute(),
            head_shape.absolute() if head_shape.exists() else None,
        )
    if name.endswith((".eeg", ".vmrk")) and path.with_suffix(".vhdr").exists():
        path = path.with_suffix(".vhdr")
    try:
        return mne.io.read_raw(path)
    except TypeError:
        if not name.endswith(".set"):
            raise
        return mne.read_epochs_eeglab(path)


def _retype_auxiliary_channels(info: mne.Info) -> None:
    """These formats call every channel EEG, eye and heart electrodes included."""
    electrodes = [info.ch_names[i] for i in mne.pick_types(info, eeg=True, exclude=())]
    types = {name: kind for name in electrodes if (kind := guess_type(name)) not in ("eeg", "mag", "grad")}
    info.set_channel_types(types, on_unit_change="ignore", verbose="error")
