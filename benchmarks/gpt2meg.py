"""Does gpt2meg-tiny learn? `real` needs the MNE sample recording; `evoked` uses the simulator.

`embeddings` asks whether the preset `gpt2meg`, made small, learns the responses with the paper's embeddings alone.
"""

import shutil
import time

import mne
import numpy as np
from common import SAMPLE, command, run_parts, spectrum_error, trained, white_noise, with_shuffled_labels
from transformers import AutoFeatureExtractor, AutoModel, pipeline

from meg_transformers.outputs import read_json
from meg_transformers.simulation import simulate

TRIALS = 30
SMALL = {"hidden_size": 48, "num_hidden_layers": 2, "num_attention_heads": 4, "max_position_embeddings": 64}
SMALL |= {"generate_shift": 16, "max_steps": 2000}
ROLLOUTS = 100  # of each condition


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


def responsive(subject):
    """A recording of the 8 sensors that respond most, and their noise-free responses `(conditions, 8, 1 s)`."""
    simulation = simulate(duration=600, subject=subject, snr=1, preload=False)
    spread = simulation.raw.get_data("meg", stop=12_000).std(axis=1, keepdims=True)
    truth = np.stack([simulation.evoked[name].get_data("meg")[:, :200:2] for name in sorted(simulation.evoked)])
    best = np.sort(np.argsort(-np.square(truth / spread).sum(axis=(0, 2)))[:8])
    return simulation.raw.pick(best).load_data(), truth[:, best]


def generated_averages(folder, **sampling):
    """Each rollout runs freely for at least 0.6 s, and for the model's context, before its stimulus."""
    model, extractor = AutoModel.from_pretrained(folder), AutoFeatureExtractor.from_pretrained(folder)
    lead = max(60, model.config.context_length)
    onsets, steps, means = np.random.default_rng(0).integers(lead, lead + 40, (ROLLOUTS, 1)), np.arange(lead + 140), []
    shown = (steps >= onsets) & (steps < onsets + 50)
    for name in sorted(extractor.condition_names[1:]):
        condition = extractor.condition_names.index(name)
        prompt = np.full((ROLLOUTS, 8, 1), 128)
        ids = model.generate(
            prompt, max_new_tokens=steps[-1].item(), condition_ids=shown * condition, seed=condition, **sampling
        )
        trials = [extractor.detokenize(ids[row, :, onset : onset + 100].numpy()) for row, (onset,) in enumerate(onsets)]
        means.append(extractor.unscale(np.mean(trials, axis=0), 0))
    return np.stack(means)


def print_agreement(label, means, truth, spread):
    """The size is the slope of the means on the truth, which their noise does not inflate."""
    pairs = [(a.ravel(), b.ravel()) for a, b in zip(means / spread, truth / spread, strict=True)]
    r, size = np.array([(np.corrcoef(a, b)[0, 1], a @ b / (b @ b)) for a, b in pairs]).T
    differences = [((each - each.mean(axis=0)) / spread).ravel() for each in (means, truth)]
    apart = np.corrcoef(differences)[0, 1] if np.ptp(means, axis=0).any() else 0
    print(f"{label}: r {r.mean():.2f} {r.round(2)}, size {size.mean():.2f} {size.round(2)}")
    print(f"  r of the differences between conditions {apart:.2f}", flush=True)


def embeddings(folder, subject=2, runs=("default", "shuffled", "no-response-loss"), sizes=SMALL):
    """The method and its settings were chosen on subject 1."""
    raw, truth = responsive(subject)
    filtered = raw.copy().crop(tmax=480).filter(1, 50).resample(100)
    spread = filtered.get_data().std(axis=1, keepdims=True)
    epochs = mne.Epochs(filtered, tmin=0, tmax=0.99, baseline=None)
    means = np.stack([epochs[name].get_data().mean(axis=0) for name in sorted(epochs.event_id)])
    print_agreement(f"subject {subject}, the training trials' averages", means, truth, spread)
    print_agreement("one average for all conditions", np.broadcast_to(means.mean(axis=0), means.shape), truth, spread)
    for name in runs:
        run = folder / f"embeddings-{subject}-{name}"
        settings = sizes | ({"response_loss_weight": 0} if name == "no-response-loss" else {})
        loss = trained("gpt2meg", with_shuffled_labels(raw) if name == "shuffled" else raw, run, settings=settings)
        title = f"{name} at top-p 0.8 (loss {loss[0]:.3f}, frequencies {loss[1]:.3f})"
        print_agreement(title, generated_averages(run, top_p=0.8), truth, spread)
        if name == "default" and sizes is SMALL:
            print_agreement("  at top-p 1, the default", generated_averages(run), truth, spread)


def paper_size(folder):
    """The preset's own sizes, for a short run of small batches."""
    (folder := folder / "paper-size").mkdir(exist_ok=True)
    embeddings(folder, runs=["default"], sizes={"max_steps": 1200, "channels_per_window": 1, "validation_windows": 64})


if __name__ == "__main__":
    run_parts(__doc__, {"real": real, "evoked": evoked, "embeddings": embeddings, "paper-size": paper_size})
