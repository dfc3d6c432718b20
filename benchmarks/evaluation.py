"""Measure the evaluation suite on simulated data: python benchmarks/evaluation.py faults|hmm|scale [MINUTES...]"""

import json
import os
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import mne
import numpy as np
from common import command

from meg_transformers.evaluation.compare import compare
from meg_transformers.metrics import states
from meg_transformers.metrics.hmm import fit_hmm
from meg_transformers.metrics.scaling import standardise
from meg_transformers.simulation import simulate


def faults():
    """Plant each fault in 4 minutes of 102 magnetometers; then count false alarms among honest second draws."""
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    from faults import FAULTS, plant

    def draw(seed, subject=1):
        return simulate(duration=240, sfreq=100, subject=subject, seed=seed).raw.pick("mag")

    real, second = draw(0), draw(1)
    honest = compare(real, second)
    for fault, (_, catchers, _) in FAULTS.items():
        metrics = compare(real, plant(fault, real, second))
        for name in catchers:
            row = metrics[name]
            numbers = (row["value"], honest[name]["value"], row["ceiling"], row["floor"])
            print(
                f"| {fault} | `{name}` | {row['verdict']} |", " | ".join(f"{x:.3f}" for x in numbers), "|", flush=True
            )
    runs = [honest, *(compare(draw(0, subject), draw(1, subject)) for subject in range(2, 7))]
    print("second draws:", Counter(row["verdict"] for run in runs for row in run.values()))
    print(Counter((name, row["verdict"]) for run in runs for name, row in run.items() if row["verdict"] != "matches"))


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
    if len(sys.argv) < 2 or sys.argv[1] not in ("faults", "hmm", "scale"):
        sys.exit(__doc__)
    print("threads:", os.environ.get("OMP_NUM_THREADS", os.cpu_count()))
    {"faults": faults, "hmm": hmm, "scale": scale}[sys.argv[1]](*sys.argv[2:])
