"""Memory, time and storage as data grows, fine-tuning, and other helmets. All data is simulated."""

import shutil
import time
import warnings

import mne
import numpy as np
from common import command, run_parts
from matplotlib.figure import Figure

import meg_transformers
from meg_transformers.data.store import PreparedData
from meg_transformers.simulation import write_simulation


def recording(folder, minutes, sfreq):
    root = folder / f"simulated-{minutes}-{sfreq}"
    return root if root.exists() else write_simulation(root, duration=60 * minutes, sfreq=sfreq)


def growth(folder):
    results = {}
    for minutes in (6, 60):
        prepared = folder / f"prepared-{minutes}"
        shutil.rmtree(prepared, ignore_errors=True)
        results["prepare", minutes] = command(
            "prepare", "gpt2meg-tiny", recording(folder, minutes, 200), "-o", prepared
        )
        results["train", minutes] = command(
            "train", "gpt2meg-tiny", prepared, "-o", folder / "grown", "--max-steps", 400
        )
    for name in ("prepare", "train"):
        short, long = results[name, 6], results[name, 60]
        for unit, first, second in zip(("s", "s of CPU", "MB"), short, long, strict=True):
            print(f"{name}: {first:.0f} -> {second:.0f} {unit} ({second / first:.2f} times)")
    spans = np.concatenate([PreparedData(prepared).spans(split) for split in ("train", "validation", "test")])
    size = sum(file.stat().st_size for file in prepared.rglob("*") if file.is_file())
    print(f"{size / (306 * (spans[:, 2] - spans[:, 1]).sum()):.3f} bytes a sample, all files included")


def fetching(folder):
    prepared = folder / "prepared-60"
    meg_transformers.prepare("gpt2meg-tiny", recording(folder, 60, 200), prepared)
    spent = {}

    def timed(name):
        method = getattr(meg_transformers.MEGTrainer, name)

        def wrapper(*arguments, **options):
            start = time.perf_counter()
            result = method(*arguments, **options)
            spent[name] = spent.get(name, 0) + time.perf_counter() - start
            return result

        setattr(meg_transformers.MEGTrainer, name, wrapper)

    timed("get_batch_samples"), timed("train")
    meg_transformers.train("gpt2meg-tiny", prepared, folder / "grown", max_steps=250, overwrite=True)
    print(f"fetching batches: {100 * spent['get_batch_samples'] / spent['train']:.1f} % of {spent['train']:.0f} s")


def hour(folder):
    shutil.rmtree(folder / "prepared-hour", ignore_errors=True)
    wall, cpu, memory = command("prepare", "gpt2meg-tiny", recording(folder, 60, 1000), "-o", folder / "prepared-hour")
    print(f"one hour at 1,000 Hz: {wall:.0f} s ({cpu:.0f} s of CPU), {memory:.0f} MB")


def helmets(folder):
    figure = Figure(figsize=(7, 3.5), layout="constrained")
    for axis, system in zip(figure.subplots(1, 2), ("ctf", "kit"), strict=True):
        root = write_simulation(folder / system, duration=30, system=system, overwrite=True)
        command("train", "gpt2meg-tiny", root, "-o", folder / f"{system}-model", "--max-steps", 150)
        command("generate", folder / f"{system}-model", "--duration", 5, "-o", folder / f"{system}_raw.fif")
        raw = mne.io.read_raw(folder / f"{system}_raw.fif")
        with warnings.catch_warnings(action="error"):
            mne.viz.plot_topomap(raw.get_data("meg")[:, 300], raw.info, axes=axis, show=False)
        axis.set_title(f"{system}: one generated sample")
    figure.savefig(folder / "helmets.png")
    print(f"drew {folder / 'helmets.png'}")


if __name__ == "__main__":
    run_parts(__doc__, {"growth": growth, "fetching": fetching, "hour": hour, "helmets": helmets})
