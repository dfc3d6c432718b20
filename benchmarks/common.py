"""What the forecaster benchmarks share. Their measures use SciPy and MNE directly, apart from the package's metrics."""

import argparse
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import mne
import numpy as np
import torch
from scipy import stats
from scipy.signal import welch

import meg_transformers
from meg_transformers.outputs import read_json

SAMPLE = Path(os.environ.get("MEG_TEST_DATA", "../shared")) / "recordings" / "neuromag" / "sample_raw.fif"
LABELLED = SAMPLE.parents[2] / "labelled"
COHORTS = SAMPLE.parents[2] / "cohorts"
# A process starts with its parent's peak memory as its own, so a small one stands between.
MEASURED = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)
"""

mne.set_log_level("ERROR")
warnings.simplefilter("ignore", meg_transformers.DataWarning)


def run_parts(description, parts):
    """Run the named parts of a benchmark, or all, in a folder whose models a second run reuses."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--output", type=Path, default=Path("benchmark-runs"))
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    for name in arguments.parts or parts:
        print(f"\n== {name} ({torch.get_num_threads()} threads)", flush=True)
        parts[name](arguments.output)


def command(*arguments):
    """Run the command line in a new process, and give its wall seconds, CPU seconds and peak memory in MB."""
    start = time.perf_counter()
    program = [sys.executable, "-m", "meg_transformers", *map(str, arguments), "--overwrite"]
    run = [sys.executable, "-c", MEASURED, *program]
    *printed, usage = subprocess.run(run, stdout=subprocess.PIPE, text=True, check=True).stdout.splitlines()
    print(*printed, sep="\n")
    return time.perf_counter() - start, *map(float, usage.split())


def trained(preset, data, folder, **options):
    """Train unless `folder` holds a finished model, and give its held-out loss and that of token frequencies."""
    if not (folder / "config.json").exists():
        wall, cpu = time.perf_counter(), time.process_time()
        meg_transformers.train(preset, data, folder, resume=True, **options)
        print(
            f"{folder.name}: trained in {time.perf_counter() - wall:.0f} s ({time.process_time() - cpu:.0f} s of CPU)"
        )
    score = read_json(folder / "training.json")["scores"][0]
    return score["value"], score["baseline"]


def over_people(values, digits=3):
    """The mean of one value for each person, with its 95 % interval by Student's t."""
    values = np.asarray(values, float)
    margin = stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)
    return f"{values.mean():.{digits}f} ({values.mean() - margin:.{digits}f} to {values.mean() + margin:.{digits}f})"


def spectrum_error(real, generated, sfreq=100):
    """Mean absolute difference in dB over channels and 2-40 Hz, by Welch with 1 s segments."""
    frequencies, first = welch(real, sfreq, nperseg=round(sfreq))
    second = welch(generated, sfreq, nperseg=round(sfreq))[1]
    band = (frequencies >= 2) & (frequencies <= 40)
    return np.abs(10 * np.log10(second[:, band] / first[:, band])).mean()


def white_noise(real):
    return np.random.default_rng(0).standard_normal(real.shape) * real.std(axis=1, keepdims=True)


def correlation_agreement(real, generated):
    """Pearson's r between the off-diagonal entries of two channel-correlation matrices."""
    pairs = np.triu_indices(len(real), 1)
    return np.corrcoef(np.corrcoef(real)[pairs], np.corrcoef(generated)[pairs])[0, 1]


def with_shuffled_labels(raw):
    """The same recording, with its conditions dealt out to the trials at random."""
    events = raw.annotations
    labels = np.random.default_rng(0).permutation(list(events.description))
    return meg_transformers.Source(raw, events=list(zip(events.onset, events.duration, labels, strict=True)))
