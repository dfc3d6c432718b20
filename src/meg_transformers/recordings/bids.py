"""The files beside a recording: BIDS sidecars, and events tables named after it."""

import json
import re
from pathlib import Path

import mne

from meg_transformers.errors import warn
from meg_transformers.recordings.names import match_names
from meg_transformers.recordings.tables import read_table


def subject_in_path(path: Path) -> str | None:
    """Give the NAME of the innermost `sub-NAME` in a path."""
    names = re.findall(r"(?:^|[/_])sub-([A-Za-z0-9]+)", path.absolute().as_posix())
    return names[-1] if names else None


def _bids_entry(path: Path) -> tuple[Path, Path] | None:
    """Give the BIDS root and the entry in `meg/` or `eeg/`, which for BTi is the folder around the data."""
    path = path.absolute()
    entry = path if path.name.startswith("sub-") else path.parent
    if entry.name.startswith("sub-") and entry.parent.name in ("meg", "eeg"):
        for folder in entry.parents:
            if folder.name.startswith("sub-"):
                return folder.parent, entry
    return None


def find_sidecar(path: Path, ending: str) -> Path | None:
    """Find the closest BIDS sidecar, such as `events.tsv`, whose entities all apply to the recording."""
    if (found := _bids_entry(path)) is None:
        return None
    root, entry = found
    entities = set(entry.name.split("_")[:-1])
    for folder in entry.parents:
        matches = [
            file
            for file in folder.glob(f"*{ending}")
            if set(file.name.removesuffix(ending).split("_")[:-1]) <= entities
        ]
        if matches := [file for file in matches if file.name == ending or file.name.endswith(f"_{ending}")]:
            return max(matches, key=lambda file: len(file.name))
        if folder == root:
            break
    return None


def find_events_file(path: Path) -> Path | None:
    """Find a recording's BIDS events, or `NAME_events.tsv`, `NAME_events.csv` or `NAME-eve.fif` beside it."""
    stem = Path(path.name.removesuffix(".gz")).stem
    stems = dict.fromkeys([stem, re.sub(r"[-_](raw|meg|eeg)$", "", stem)])
    beside = [path.with_name(name + ending) for name in stems for ending in ("_events.tsv", "_events.csv", "-eve.fif")]
    return find_sidecar(path, "events.tsv") or next((file for file in beside if file.is_file()), None)


def sidecars(path: Path) -> list[Path]:
    """List the files beside a recording that change how it is read."""
    endings = ("channels.tsv", "electrodes.tsv", "meg.json", "eeg.json")
    found = [find_events_file(path), path.with_suffix(".vmrk"), *(find_sidecar(path, ending) for ending in endings)]
    return [file for file in found if file is not None and file.is_file()]


def with_sidecars(raw: mne.io.BaseRaw, path: Path) -> mne.io.BaseRaw:
    """Apply the channel status and types, electrode positions and mains frequency that BIDS keeps beside a file."""
    if (found := _bids_entry(path)) is None:
        return raw
    import mne_bids

    root, entry = found
    try:
        bids_path = mne_bids.get_bids_path_from_fname(entry, check=False).update(root=root)
        if entry != path.absolute():
            bids_path.update(extension=".pdf")
        described = mne_bids.read_raw_bids(bids_path, on_ch_mismatch="reorder", verbose="error")
        # Events are read by our own table reader, so the file's annotations go back in.
        described.set_meas_date(raw.info["meas_date"])
        annotations = raw.annotations.copy()
        if annotations.orig_time is None:
            annotations.onset -= raw.first_time
        raw = described.set_annotations(annotations, verbose="error")
    # mne-bids rejects tables that a spreadsheet has saved, in many ways. What matters most is read below.
    except Exception as error:
        warn(f"mne-bids cannot read the files beside {path.name} ({error}); channel types come from the recording.")
        if (description := find_sidecar(path, f"{entry.parent.name}.json")) is not None:
            frequency = json.loads(description.read_bytes()).get("PowerLineFrequency")
            raw.info["line_freq"] = frequency if isinstance(frequency, int | float) else raw.info["line_freq"]
    if (channels := find_sidecar(path, "channels.tsv")) is not None:
        columns = read_table(channels, "name").columns
        rows = zip(columns["name"], columns.get("status", []), strict=False)
        bad = [name for name, status in rows if name and status and status.lower() == "bad"]
        names = [raw.ch_names[i] for i in match_names(bad, raw.ch_names) if i is not None]
        raw.info["bads"] = list(dict.fromkeys(raw.info["bads"] + names))
    return raw
