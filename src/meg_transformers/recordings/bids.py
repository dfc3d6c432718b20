"""The files beside a recording: BIDS sidecars, and events tables named after it."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import mne
import numpy as np

from meg_transformers.errors import InputError, warn
from meg_transformers.recordings import files, libribrain
from meg_transformers.recordings.marks import SEAM
from meg_transformers.recordings.names import match_names
from meg_transformers.recordings.tables import read_table, read_text

_DATATYPES = ("meg", "eeg", "ieeg")
_NOT_FOR_MNE_BIDS = re.compile(r"(\.bin|epo\.fif(\.gz)?)$")
# For tables that mne-bids cannot read. Like it, we leave MEG sensors alone and call what is unknown misc.
_CHANNEL_TYPES = {kind.upper(): kind for kind in ("eeg", "seeg", "ecog", "dbs", "eog", "ecg", "emg")}
_CHANNEL_TYPES |= {"VEOG": "eog", "HEOG": "eog", "TRIG": "stim"}


def _bids_entry(path: Path) -> tuple[Path, Path] | None:
    """Return the BIDS root and the entry in `meg/` or `eeg/`, which for BTi is the folder around the data."""
    path = path.absolute()
    entry = path if path.name.startswith("sub-") else path.parent
    if entry.name.startswith("sub-") and entry.parent.name in _DATATYPES:
        for folder in entry.parents:
            if folder.name.startswith("sub-"):
                return folder.parent, entry
    return None


def _inherited(path: Path, ending: str) -> Iterator[Path]:
    """Yield the BIDS sidecars, such as `events.tsv`, whose entities all apply to the recording, the closest first."""
    if (found := _bids_entry(path)) is None:
        return
    root, entry = found
    entities = set(entry.name.split("_")[:-1])
    for folder in entry.parents:
        matches = [
            file
            for file in folder.glob(f"*{ending}")
            if set(file.name.removesuffix(ending).split("_")[:-1]) <= entities
            and (file.name == ending or file.name.endswith(f"_{ending}"))
        ]
        yield from sorted(matches, key=lambda file: -len(file.name))
        if folder == root:
            break


def find_sidecar(path: Path, ending: str) -> Path | None:
    """Find the closest BIDS sidecar, such as `events.tsv`, that applies to the recording."""
    return next(_inherited(path, ending), None)


def _described(path: Path, key: str) -> tuple[object, Path | None]:
    """Return a field of the recording's JSON description and the file that states it: the closest that does."""
    entry = _bids_entry(path)
    for file in _inherited(path, f"{entry[1].parent.name}.json") if entry else ():
        try:
            fields = dict(json.loads(read_text(file)))
        except (ValueError, TypeError) as error:
            raise InputError(f"{file} is not a JSON object ({error}). Mend or remove it.") from error
        if key in fields:
            return fields[key], file
    return None, None


def find_events_file(path: Path) -> Path | None:
    """Find a recording's BIDS events, or `NAME_events.tsv`, `NAME_events.csv` or `NAME-eve.fif` beside it."""
    stems = [
        name
        for stem in (files.stem(path), files.unprocessed_stem(path))
        for name in (stem, re.sub(r"[-_](raw|meg|eeg)$", "", stem))
    ]
    beside = [path.with_name(name + ending) for name in stems for ending in ("_events.tsv", "_events.csv", "-eve.fif")]
    if libribrain.is_serialised(path):
        beside += [libribrain.events_folder(path) / f"{name}_events.tsv" for name in stems]
    return find_sidecar(path, "events.tsv") or next((file for file in beside if file.is_file()), None)


def sidecars(path: Path) -> list[Path]:
    """List the files beside a recording that change how it is read."""
    endings = ("channels.tsv", "electrodes.tsv", *(f"{datatype}.json" for datatype in _DATATYPES))
    candidates = [
        find_events_file(path),
        path.with_suffix(".vmrk"),
        *(find_sidecar(path, ending) for ending in endings),
    ]
    if libribrain.is_serialised(path):
        candidates.append(libribrain.sensors_file(path))
    with suppress(InputError):  # it is reported when the recording is read
        candidates.append(_described(path, "PowerLineFrequency")[1])
    return [file for file in dict.fromkeys(candidates) if file is not None and file.is_file()]


def apply_sidecars(opened: mne.io.BaseRaw | mne.BaseEpochs, path: Path) -> None:
    """Apply the channel status and types, electrode positions, mains frequency and trials that BIDS keeps beside."""
    if (entry := _bids_entry(path)) is None:
        return
    epoched = _described(path, "RecordingType")[0] == "epoched"
    described = _info_by_mne_bids(path, *entry, epoched=epoched or isinstance(opened, mne.BaseEpochs))
    channels = find_sidecar(path, "channels.tsv")
    if described is not None:
        # Only what the sidecars say is taken over: mne-bids also drops KIT's trigger channel, and sets annotations.
        keys = ("loc", "coord_frame", *(("kind", "coil_type", "unit") if channels else ()))
        theirs = dict(zip(described.ch_names, described["chs"], strict=True))
        for channel in opened.info["chs"]:
            channel.update({key: theirs.get(channel["ch_name"], channel)[key] for key in keys})
        opened.info["bads"] = [name for name in described["bads"] if name in opened.ch_names]
    if channels is not None:
        _apply_channels(opened.info, channels, with_types=described is None)
    if isinstance(frequency := _described(path, "PowerLineFrequency")[0], int | float):
        opened.info["line_freq"] = frequency
    length = _described(path, "EpochLength")[0]
    if epoched and isinstance(opened, mne.io.BaseRaw) and isinstance(length, int | float) and length > 0:
        sfreq = opened.info["sfreq"]
        starts = np.arange(0, opened.n_times, max(1, round(length * sfreq)))[1:]
        opened.annotations.append(opened.first_time + starts / sfreq, 0, SEAM)


def _info_by_mne_bids(path: Path, root: Path, entry: Path, epoched: bool) -> mne.Info | None:
    if _NOT_FOR_MNE_BIDS.search(path.name):
        return None
    import mne_bids

    try:
        bids_path = mne_bids.get_bids_path_from_fname(entry, check=False).update(root=root)
        if entry != path.absolute():
            bids_path.update(extension=".pdf")
        read = mne_bids.read_epochs_bids if epoched else mne_bids.read_raw_bids
        return read(bids_path, on_ch_mismatch="reorder", verbose="error").info
    # mne-bids rejects tables that a spreadsheet has saved, in many ways. What matters most is read without it.
    except Exception as error:
        warn(f"mne-bids cannot read the files beside {path.name} ({error}); positions come from the recording.")
        return None


def _apply_channels(info: mne.Info, table: Path, with_types: bool) -> None:
    columns = read_table(table, "name").columns
    rows = match_names([name or "" for name in columns["name"]], info.ch_names)
    status, kinds = (
        {info.ch_names[i]: cell.upper() for i, cell in zip(rows, cells, strict=False) if i is not None and cell}
        for cells in (columns.get("status", []), columns.get("type", []))
    )
    info["bads"] = list(dict.fromkeys(info["bads"] + [name for name, cell in status.items() if cell == "BAD"]))
    if with_types:
        types = {
            name: _CHANNEL_TYPES.get(kind, "misc") for name, kind in kinds.items() if kind[:3] not in ("MEG", "HLU")
        }
        info.set_channel_types(types, on_unit_change="ignore", verbose="error")
