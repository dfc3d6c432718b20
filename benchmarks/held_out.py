"""Whether scores are held out, and what the record of seen data costs.

python benchmarks/held_out.py [null record] [--output DIR]
"""

import shutil
import time
import warnings
from unittest import mock

import joblib
import mne
import numpy as np
import pandas as pd
from common import COHORTS, SAMPLE, run_parts

import meg_transformers
from meg_transformers.data import overlap, prepare
from meg_transformers.recordings import sketches
from meg_transformers.storage.records import TrainingRecord

PEOPLE, DRAWS, BLOCK = 10, 50, 6
ELECTRODES = ["F7..", "F8..", "C3..", "Cz..", "C4..", "P3..", "P4..", "Oz.."]


def windows(path):
    """Give a run's first minute as 30 windows of 2 s, which overlap their neighbours by a quarter."""
    raw = mne.io.read_raw(path).pick(ELECTRODES).crop(0, 46).load_data().set_annotations(None)
    return mne.make_fixed_length_epochs(raw, 2.0, overlap=0.5, preload=True)[:30]


def claims(kind, draw, folder):
    """Say whether `train` and `evaluate` claim to beat chance on random labels; `None` if they refuse."""
    mne.set_log_level("ERROR")
    warnings.simplefilter("ignore")
    people = sorted(COHORTS.glob("motor/S*"))
    # Labels of trials and blocks are tried on one person, and the others on enough people to be split.
    chosen = np.roll(people, draw)[: PEOPLE if kind == "person" else 4 if kind == "run" else 1]
    data = {person.name: list(map(windows, sorted(person.glob("*.edf")))) for person in chosen}
    runs, size = (
        [run for own in data.values() for run in own],
        {"trial": 1, "block": BLOCK, "run": 30, "person": 90}[kind],
    )
    labels = np.repeat(np.random.default_rng(draw).permutation(np.arange(30 * len(runs) // size) % 2), size)
    for run, own in zip(runs, labels.reshape(-1, 30), strict=True):
        run.metadata = pd.DataFrame({"label": own})
    output = folder / f"{kind}-{draw}"
    try:
        settings = {"target": "label", "disable_tqdm": True}
        trained = meg_transformers.train("classifier-tiny", data, output, settings=settings, seed=draw, overwrite=True)
    except meg_transformers.InputError:
        return {"kind": kind, "refused": True}
    unit, score = TrainingRecord.read(output).data.split, meg_transformers.evaluate(output, data)["balanced_accuracy"]
    shutil.rmtree(f"{output}.checkpoints")
    claimed = score["verdict"] == "beats baseline"
    return {"kind": kind, "refused": False, "claimed": claimed, "accuracy": trained.scores[0].value, "unit": unit}


def null(folder):
    """Labels are drawn at random for each trial, block, run or person of the real motor cohort."""
    for kind in ("trial", "block", "run", "person"):
        rows = pd.DataFrame(joblib.Parallel(-1)(joblib.delayed(claims)(kind, draw, folder) for draw in range(DRAWS)))
        print(
            f"{kind}: {rows.claimed.sum()} of {DRAWS} claim to beat chance, {rows.refused.sum()} are refused; mean "
            f"accuracy {rows.accuracy.mean():.1%}; split by {rows.unit.value_counts().to_dict()}",
            flush=True,
        )


def timed(owner, name, spent):
    stock = getattr(owner, name)

    def call(*args, **kwargs):
        start = time.process_time()
        result = stock(*args, **kwargs)
        spent.append(time.process_time() - start)
        return result

    return mock.patch.object(owner, name, call)


def record(folder):
    """Prepare ten hours of noise as 64-channel EEG, and one as 306-channel MEG, and time what only the record needs."""
    helmet = mne.io.read_info(SAMPLE)
    helmet = mne.pick_info(helmet, mne.pick_types(helmet, meg=True, exclude=()))
    cap = mne.create_info(mne.channels.make_standard_montage("biosemi64").ch_names, 250.0, "eeg")
    for name, info, files, size in (("EEG", cap, 60, 1e-5), ("MEG", helmet, 6, 1e-12)):
        (root := folder / name).mkdir(exist_ok=True)
        for index in range(files):
            noise = np.random.default_rng(index).standard_normal((len(info.ch_names), round(600 * info["sfreq"])), "f4")
            mne.io.RawArray(size * noise, info).save(root / f"{index}_raw.fif", overwrite=True)
        spent, start = [], time.process_time()
        with (
            timed(sketches.Sketcher, "add", spent),
            timed(sketches.Sketcher, "finish", spent),
            timed(sketches.Sketch, "save", spent),
            timed(overlap.Overlaps, "find", spent),
            timed(prepare, "_keep_sketches", spent),
        ):
            data = meg_transformers.prepare("gpt2meg-tiny", root, folder / "prepared", overwrite=True)
        rest = time.process_time() - start - sum(spent)
        kilobytes = len(TrainingRecord(seen=data.as_seen()).to_bytes()) / 1000
        print(f"{files / 6:g} h of {name}: {kilobytes:.0f} kB; {sum(spent):.1f} s on top of {rest:.1f} s", flush=True)
        for path in (root, folder / "prepared"):
            shutil.rmtree(path)


if __name__ == "__main__":
    run_parts(__doc__, {"null": null, "record": record})
