"""Measure the evaluation suite: python benchmarks/evaluation.py faults|honest|real|hmm|scale [MINUTES...]"""

import json
import os
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import mne
import numpy as np
from common import SAMPLE, command

from meg_transformers.evaluation.compare import compare
from meg_transformers.metrics import states
from meg_transformers.metrics.hmm import fit_hmm
from meg_transformers.metrics.scaling import standardise
from meg_transformers.metrics.surrogates import random_phases
from meg_transformers.simulation import simulate

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from faults import FAULTS, Draw, plant


def draws(subject=1):
    """Two recordings of one subject: 4 minutes of 102 magnetometers each."""
    return [Draw(seed, 240, slice(2, 306, 3), subject) for seed in (0, 1)]


def faults():
    """Plant each fault in the second recording."""
    first, second = draws()
    without = compare(first.raw, second.raw)
    for fault, (_, catchers, _) in FAULTS.items():
        metrics = compare(first.raw, plant(fault, first, second))
        for name in catchers:
            row = metrics[name]
            numbers = " | ".join(
                f"{x:.3f}" for x in (row["value"], without[name]["value"], row["ceiling"], row["floor"])
            )
            print(
                f"| {fault} | `{name}` | {row['verdict']} | {numbers} | {metrics['two_sample']['value']:.2f} |",
                flush=True,
            )


def honest():
    """Count false alarms among the second recordings of six subjects."""
    runs = [compare(*(draw.raw for draw in draws(subject))) for subject in range(1, 7)]
    print(Counter(row["verdict"] for run in runs for row in run.values()))
    print(Counter((name, row["verdict"]) for run in runs for name, row in run.items() if row["verdict"] != "matches"))
    print("two_sample:", [round(run["two_sample"]["value"], 2) for run in runs])


def real():
    """Set runs of real EEG against other runs of the same person, and against a Gaussian generator."""

    def joined(*runs):
        paths = (SAMPLE.parents[2] / "labelled" / "motor" / f"S001R{run:02d}.edf" for run in runs)
        return mne.concatenate_raws([mne.io.read_raw(path, preload=True) for path in paths])

    later = joined(8, 11, 12)
    gaussian = mne.io.RawArray(random_phases(later.get_data(), np.random.default_rng(0)), later.info)
    for title, sides in {
        "earlier against later runs": (joined(3, 4, 7), later),
        "moved against imagined": (joined(3, 7, 11), joined(4, 8, 12)),
        "earlier runs against Gaussian noise with the later ones' cross-spectra": (joined(3, 4, 7), gaussian),
    }.items():
        metrics = compare(*sides)
        print(f"{title}: {Counter(row['verdict'] for row in metrics.values())}")
        for name, row in metrics.items():
            if name in ("two_sample", "replay") or row["verdict"] in ("differs", "partly matches"):
                print(
                    f"  {name}: {row['verdict']}, {row['value']:.3f} ({row['ceiling']:.3f}) {row['worst_part']}",
                    flush=True,
                )


def hmm():
    """Recover the hidden states of three subjects, and time one EM step against hmmlearn's."""
    from hmmlearn.hmm import GaussianHMM

    for subject in (1, 2, 3):
        simulation = simulate(duration=600, sfreq=100, subject=subject)
        data = simulation.raw.get_data("meg")
        model = states.StateModel.fit(data, states=4)
        accuracy = states.matched_accuracy(simulation.states, model.posteriors(data).argmax(axis=1))
        print(f"subject {subject}: {accuracy:.1%} of samples", flush=True)

    features = states.project(standardise(data), model.projection)
    ours = fit_hmm(features, 12, iterations=0, starts=1)
    theirs = GaussianHMM(12, "full", n_iter=1, init_params="", implementation="scaling")
    theirs.startprob_, theirs.transmat_ = ours.initial, ours.transitions
    theirs.means_, theirs.covars_ = ours.means, ours.covariances
    lengths = np.full(len(features) // 2000, 2000)
    steps = {
        "ours": lambda: ours.improve(features, learn_means=True),
        "hmmlearn": lambda: theirs.fit(features, lengths),
    }
    for name, step in steps.items():
        cpu, wall = time.process_time(), time.perf_counter()
        step()
        print(
            f"{name}: {time.process_time() - cpu:.2f} s CPU, {time.perf_counter() - wall:.2f} s wall, {features.shape}"
        )


def scale(*minutes):
    """Time the whole command, report included, on two 306-channel files at 200 Hz."""
    for length in map(float, minutes or (10, 100)):
        with tempfile.TemporaryDirectory() as folder:
            paths = [Path(folder, f"{seed}_raw.fif") for seed in range(2)]
            for seed, path in enumerate(paths):
                simulate(duration=60 * length, seed=seed, preload=False).raw.save(path)
            wall, cpu, memory = command("compare", *paths, "--output", Path(folder, "report"))
            metrics = json.loads(Path(folder, "report", "metrics.json").read_text())["metrics"]
        print(
            f"{length:g} min: {cpu:.0f} s CPU, {wall:.0f} s wall,",
            f"{memory:.0f} MB; of {len(metrics)} verdicts, all match but",
            {name: row["verdict"] for name, row in metrics.items() if row["verdict"] != "matches"},
            flush=True,
        )


if __name__ == "__main__":
    mne.set_log_level("error")
    if len(sys.argv) < 2 or sys.argv[1] not in ("faults", "honest", "real", "hmm", "scale"):
        sys.exit(__doc__)
    print("threads:", os.environ.get("OMP_NUM_THREADS", os.cpu_count()))
    {"faults": faults, "honest": honest, "real": real, "hmm": hmm, "scale": scale}[sys.argv[1]](*sys.argv[2:])
