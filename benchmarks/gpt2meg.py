"""Does gpt2meg-tiny learn? `real` needs the MNE sample recording; `evoked` uses the simulator."""

import shutil
import time

import mne
import numpy as np
from common import SAMPLE, command, run_parts, spectrum_error, trained, white_noise, with_shuffled_labels
from transformers import AutoFeatureExtractor, pipeline

from meg_transformers.outputs import read_json
from meg_transformers.simulation import simulate

TRIALS = 30


def real(folder):
    run, copy = folder / "real-gpt2meg-tiny", folder / "copy"
    start = time.perf_counter()
    command("train", "gpt2meg-tiny", SAMPLE, "--output", run)
    command("generate", run, "--duration", 20, "--seed", 0, "--output", folder / "generated_raw.fif")
    print(f"train and generate: {time.perf_counter() - start:.0f} s")
    score = read_json(run / "training.json")["scores"][0]
    print(f"held-out loss {score['value']:.3f}, token frequencies {score['baseline']:.3f}")

    truth = AutoFeatureExtractor.from_pretrained(run).preprocess(SAMPLE).get_data()
    generated = mne.io.read_raw(folder / "generated_raw.fif").get_data("meg")
    print(f"spectrum error {spectrum_error(truth, generated):.2f} dB")
    print(f"  real halves {spectrum_error(*np.array_split(truth, 2, axis=1)):.2f} dB")
    print(f"  white noise {spectrum_error(truth, white_noise(truth)):.2f} dB")

    shutil.copytree(run, copy, dirs_exist_ok=True)
    command("generate", copy, "--duration", 20, "--seed", 0, "--output", folder / "again_raw.fif")
    print(
        "a copy in a new process agrees:",
        np.array_equal(generated, mne.io.read_raw(folder / "again_raw.fif").get_data("meg")),
    )


def evoked(folder):
    simulation = simulate(duration=600, seed=0)
    names = list(simulation.evoked)
    spread = simulation.raw.get_data("meg").std(axis=1, keepdims=True)
    # The noise-free responses, unfiltered, over the second from onset, in units of each sensor's spread.
    truth = np.zeros((len(names), len(spread), 100))
    for row, name in zip(truth, names, strict=True):
        response = simulation.evoked[name].get_data("meg")[:, :200:2] / spread
        row[:, : response.shape[1]] = response
    best = np.argsort(-(truth**2).sum(axis=-1))[:, :20]

    order = np.random.default_rng(0).permutation(np.repeat(names, TRIALS))
    events = [(0.5 + 1.15 * trial, 0.5, name) for trial, name in enumerate(order)]
    for label, data in (("simulated", simulation.raw), ("shuffled", with_shuffled_labels(simulation.raw))):
        trained("gpt2meg-tiny", data, folder / f"{label}-gpt2meg-tiny")
        generator = pipeline("meg-generation", model=str(folder / f"{label}-gpt2meg-tiny"))
        values = generator(duration=events[-1][0] + 1, events=events, seed=0).get_data("meg") / spread
        trials = np.stack([values[:, round(100 * onset) :][:, :100] for onset, _, _ in events])
        means = [trials[order == name].mean(axis=0) for name in names]
        # Rows are truths, each on its own 20 sensors; columns are generated conditions.
        r = np.array(
            [[np.corrcoef(t[b].ravel(), m[b].ravel())[0, 1] for m in means] for t, b in zip(truth, best, strict=True)]
        )
        print(f"{label}; true (rows) against generated (columns): {names}\n{r.round(2)}")
        print(f"  lowest own r {r.diagonal().min():.2f}")
        print(f"  {(r.argmax(axis=0) == range(len(names))).sum()} of {len(names)} are closest to their own truth")


if __name__ == "__main__":
    run_parts(__doc__, {"real": real, "evoked": evoked})
