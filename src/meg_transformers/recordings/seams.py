"""Find the cuts, pauses and restarts that a format records, but that MNE's readers do not mark."""

import re
from pathlib import Path

import mne
import numpy as np

from meg_transformers.errors import InputError, warn
from meg_transformers.recordings.marks import SEAM
from meg_transformers.recordings.mne_private import file_headers
from meg_transformers.recordings.names import canonical_name

# GDF's "start of a new segment", and EEGLAB's boundary among numeric event types.
_SEAM_CODES = {".gdf": r"32766", ".set": r"-99(\.0)?"}
_BIOSEMI_RESTART = 1 << 16


def annotate_file(raw: mne.io.BaseRaw, path: Path) -> None:
    """Mend the annotations of a file that has just been opened: name its seams, and take its pauses off the clock."""
    if code := _SEAM_CODES.get(path.suffix.lower()):
        raw.annotations.rename({old: SEAM for old in set(raw.annotations.description) if re.fullmatch(code, old)})
    starts, delays = _edf_pauses(raw)
    if not len(starts):
        return
    # MNE has dropped the annotations that lie past the end of the joined samples.
    noted = mne.read_annotations(path)
    resumed, delays = np.append(0, starts + delays), np.append(0, delays)

    def without_pauses(clock: np.ndarray) -> np.ndarray:
        stretch = (np.searchsorted(resumed, clock + 1e-9) - 1).clip(0)
        return np.minimum(clock - delays[stretch], np.append(starts, np.inf)[stretch])

    onsets, ends = without_pauses(noted.onset), without_pauses(noted.onset + noted.duration)
    joined = mne.Annotations(onsets, ends - onsets, noted.description) + mne.Annotations(starts, 0, SEAM)
    raw.set_annotations(joined, verbose="error")
    warn(
        f"{path.name} is discontinuous (EDF+D), with {delays[-1]:g} s of pauses. Its annotations are put on their "
        "samples. The onsets in an events table must count the recorded seconds only."
    )


def find_seams(raw: mne.io.BaseRaw, name: str) -> np.ndarray:
    """Return the first sample after each break that a recording's header or its status channel shows, `(seams,)`."""
    if SEAM not in raw.annotations.description and len(_edf_pauses(raw)[0]):
        raise InputError(
            f"{name} comes from a discontinuous file (EDF+D), whose pauses MNE does not see, so its later events are "
            "late. Pass the file's path in place of the Raw."
        )
    return np.concatenate([_biosemi_restarts(raw), _trial_starts(raw)]).astype(np.int64)


def _first_file(raw: mne.io.BaseRaw) -> Path:
    return Path((raw.filenames or [None])[0] or "")


def _edf_pauses(raw: mne.io.BaseRaw) -> tuple[np.ndarray, np.ndarray]:
    """Return the recorded seconds before each pause of an EDF+D or BDF+D file, and the seconds paused up to its end."""
    path, header = _first_file(raw), file_headers(raw)[0]
    if not len(header.get("tal_idx", ())) or not path.is_file():
        return np.zeros(0), np.zeros(0)
    edges = np.append(0, np.cumsum(header["n_samps"], dtype=np.int64)) * header["dtype_byte"]
    clock = []
    with path.open("rb") as file:
        if file.read(197)[193:] != b"DF+D":
            return np.zeros(0), np.zeros(0)
        for record in range(header["n_records"]):  # each record's first annotation is its time
            file.seek(header["data_offset"] + record * edges[-1] + edges[header["tal_idx"][0]])
            if (stamp := re.match(rb"[+-]\d+\.?\d*", file.read(32))) is None:
                raise InputError(f"{path} is discontinuous (EDF+D), but record {record} has no time. Export it anew.")
            clock.append(float(stamp[0]))
    recorded = np.arange(len(clock)) * header["record_length"][0]
    delays = np.array(clock) - clock[0] - recorded
    resumes = np.flatnonzero(np.diff(delays) > header["record_length"][0] / header["max_samp"]) + 1
    return recorded[resumes], delays[resumes]


def _biosemi_restarts(raw: mne.io.BaseRaw) -> np.ndarray:
    status = [i for i in mne.pick_types(raw.info, stim=True, exclude=()) if canonical_name(raw.ch_names[i]) == "STATUS"]
    # An EDF has 16 bits, and MNE's seventeenth is their sign.
    if not status or _first_file(raw).suffix.lower() == ".edf":
        return np.zeros(0)
    restarted = np.nan_to_num(raw.get_data(status[:1])[0]).astype(np.int64) & _BIOSEMI_RESTART
    return np.flatnonzero(np.diff(restarted) > 0) + 1


def _trial_starts(raw: mne.io.BaseRaw) -> np.ndarray:
    """Return the first sample of each later trial of a CTF or BTi file, which MNE lays end to end."""
    headers = file_headers(raw)
    if "res4_nsamp" in headers[0]:
        total = sum(header["n_samp"] for header in headers)
        starts = np.arange(0, total, headers[0]["res4_nsamp"])
    elif "total_slices" in headers[0]:
        total = headers[0]["total_slices"]
        starts = np.cumsum([epoch["pts_in_epoch"] for epoch in headers[0]["epochs"]])
    else:
        return np.zeros(0)
    if raw.preload and raw.n_times != total:
        return np.zeros(0)  # it may have been resampled, and then the header's samples are not its own
    starts = starts - raw.first_samp
    starts = starts[(starts > 1) & (starts < raw.n_times)]
    clocks = [i for i, name in enumerate(raw.ch_names) if canonical_name(name) == "SCLK01"]
    if not clocks or not len(starts):
        return starts
    # CTF stores a continuous recording as trials too, but then its clock ticks evenly across them.
    ticks = np.diff([raw.get_data(clocks[:1], start - 2, start + 1)[0] for start in starts])
    return starts[np.abs(ticks[:, 1] - ticks[:, 0]) > 0.5 * np.abs(ticks[:, 0])]
