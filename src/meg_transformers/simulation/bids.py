"""Write simulated subjects as a BIDS data set, with the truth beside it."""

import tempfile
from pathlib import Path
from typing import Any
from unittest.mock import patch

import mne
import numpy as np

from meg_transformers.errors import check_count
from meg_transformers.outputs import has_keys, read_json, write_json, write_table
from meg_transformers.progress import track
from meg_transformers.simulation.recording import Simulation, simulate
from meg_transformers.storage import Output, OutputFormat, StrPath, matching

FORMAT_VERSION = 1
_TRUTH = "derivatives/truth"
_SETTINGS = f"{_TRUTH}/simulation.json"
_OPTIONAL_TRUTH = {"slow_rhythms": "rhythms.tsv", "envelope": "envelope_ave.fif", "vector_size": "vectors.tsv"}


def _simulation_files(root: Path) -> list[Path]:
    if not has_keys(root / _SETTINGS, "format_version", "task", "subjects"):
        return []
    settings = read_json(root / _SETTINGS)
    patterns = [_SETTINGS, "README", "dataset_description.json", "participants.tsv", "participants.json"]
    for subject in (f"sub-{number:02d}" for number in range(1, settings["subjects"] + 1)):
        prefix = f"{subject}_task-{settings['task']}"
        recorded = ("meg.fif", "split-??_meg.fif", "meg.json", "channels.tsv", "events.tsv", "events.json")
        patterns += [f"{subject}/{subject}_scans.tsv", f"{subject}/meg/{subject}_coordsystem.json"]
        patterns += [f"{subject}/meg/{prefix}_{ending}" for ending in recorded]
        optional = (ending for option, ending in _OPTIONAL_TRUTH.items() if settings.get(option))
        truth = ("ave.fif", "states.tsv", "dipoles.tsv", *optional)
        patterns += [f"{_TRUTH}/{subject}/{prefix}_{ending}" for ending in truth]
    return matching(root, patterns)


SIMULATION = OutputFormat("simulation", _simulation_files, marker=_SETTINGS)


def write_simulation(
    output: StrPath, task: str = "evoked", subjects: int = 1, *, overwrite: bool = False, **options: Any
) -> Path:
    """Simulate subjects and write them as BIDS. Memory does not grow with the duration.

    The truth goes to `derivatives/truth`: each subject's hidden states, noise-free responses and dipoles.

    Args:
        output: The folder to write.
        task: `"evoked"` or `"words"`.
        subjects: How many subjects, named `01`, `02` and so on.
        overwrite: Whether to replace an earlier simulation.
        **options: Further arguments of `simulate`, such as `duration`, `system`, `eeg` and `seed`.

    Returns:
        The BIDS root.
    """
    from mne_bids import make_dataset_description

    check_count("subjects", subjects, 1, 1_000)
    destination = Output(output, SIMULATION, overwrite)
    with destination.writing() as root:
        for subject in track(range(1, subjects + 1), "Simulating subjects"):
            simulation = simulate(task, subject=subject, preload=False, **options)
            _write_recording(simulation.raw, root, f"{subject:02d}", task)
            _write_truth(simulation, root / _TRUTH / f"sub-{subject:02d}", f"sub-{subject:02d}_task-{task}")
        make_dataset_description(
            path=root, name=f"Simulated MEG: {task}", authors=["meg-transformers"], overwrite=True, verbose="error"
        )
        settings = {name: np.asarray(value).tolist() for name, value in options.items()}
        write_json(root / _SETTINGS, {"format_version": FORMAT_VERSION, "task": task, "subjects": subjects, **settings})
    return destination.path


def _write_recording(raw: mne.io.BaseRaw, root: Path, subject: str, task: str) -> None:
    from mne_bids import BIDSPath, write_raw_bids

    path = BIDSPath(subject=subject, task=task, datatype="meg", root=root)
    # mne-bids streams only from a file.
    with tempfile.TemporaryDirectory(dir=root.parent) as scratch:
        raw.save(Path(scratch, "simulated_raw.fif"), verbose="error")
        saved = mne.io.read_raw_fif(Path(scratch, "simulated_raw.fif"), verbose="error")
        # FIF keeps onsets in single precision, which is too coarse for a long recording.
        saved.set_annotations(raw.annotations)
        codes = _trigger_codes(saved)
        # mne-bids looks for head-position coils wherever it sees KIT sensors, which MNE refuses for a FIF file.
        with patch("mne.chpi.extract_chpi_locs_kit", side_effect=ValueError("no head-position coils")):
            write_raw_bids(saved, path, event_id=codes or None, verbose="error")


def _trigger_codes(raw: mne.io.BaseRaw) -> dict[str, int]:
    """Read each condition's code off the stimulus channel, so that events.tsv agrees with it."""
    onsets = dict(zip(raw.annotations.description, raw.annotations.onset, strict=True))
    samples = {str(name): round(onset * raw.info["sfreq"]) for name, onset in onsets.items()}
    return {name: int(raw.get_data("stim", sample, sample + 1)[0, 0]) for name, sample in samples.items()}


def _write_truth(simulation: Simulation, folder: Path, prefix: str) -> None:
    folder.mkdir(parents=True)
    if simulation.evoked:
        mne.write_evokeds(folder / f"{prefix}_ave.fif", list(simulation.evoked.values()), verbose="error")
    states, sfreq = simulation.states, simulation.raw.info["sfreq"]
    edges = np.r_[0, np.flatnonzero(np.diff(states)) + 1, len(states)]
    visits = (
        {"onset": start / sfreq, "duration": length / sfreq, "state": simulation.state_names[states[start]]}
        for start, length in zip(edges[:-1].tolist(), np.diff(edges).tolist(), strict=True)
    )
    write_table(folder / f"{prefix}_states.tsv", visits)
    if simulation.rhythm_visits:
        write_table(folder / f"{prefix}_rhythms.tsv", simulation.rhythm_visits)
    if simulation.envelope_response is not None:
        simulation.envelope_response.save(folder / f"{prefix}_envelope_ave.fif", verbose="error")
    if vectors := simulation.condition_vectors:
        rows = (
            {"condition": name, **{f"v{index + 1}": value for index, value in enumerate(vector.round(6).tolist())}}
            for name, vector in vectors.items()
        )
        write_table(folder / f"{prefix}_vectors.tsv", rows)
    columns = ("x", "y", "z", "orientation_x", "orientation_y", "orientation_z", "peak_time")
    dipoles = (
        {"role": role, **dict(zip(columns, values.round(6).tolist(), strict=True))}
        for role, dipole in simulation.dipoles.items()
        for values in np.c_[dipole.pos, dipole.ori, dipole.times]
    )
    write_table(folder / f"{prefix}_dipoles.tsv", dipoles)
