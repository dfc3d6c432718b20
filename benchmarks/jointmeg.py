"""JointMEG on simulated and real data, with the tiny preset at its defaults.

python benchmarks/jointmeg.py [simulated others real trials stimuli repair memory] [--output DIR]
"""

import mne
import numpy as np
from common import LABELLED, SAMPLE, command, run_parts, trained
from scipy.signal import oaconvolve
from sklearn.linear_model import RidgeClassifierCV
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from transformers import pipeline

import meg_transformers
from meg_transformers.outputs import read_json
from meg_transformers.simulation import simulate, write_simulation

CHECKS = "spectrum covariance coherence bursts matched_states envelope_states evoked_conditions".split()  # noqa: SIM905


def generator(data, folder, settings=None, **options):
    """Train unless the folder holds a model, print its held-out scores, and give its pipeline."""
    trained("jointmeg-tiny", data, folder, settings={"disable_tqdm": True} | (settings or {}), **options)
    summary = read_json(folder / "training.json")
    scores = ", ".join(f"{each['baseline']:.4f} for {each['baseline_name']}" for each in summary["scores"])
    print(
        f"{folder.name}: loss {summary['scores'][0]['value']:.4f}, against {scores}; kept {summary['kept']}", flush=True
    )
    return pipeline("meg-generation", model=str(folder))


def compared(output, subject):
    made = generator(simulate(duration=600, subject=subject, seed=41).raw, output / f"simulated-{subject}")
    real = simulate(duration=240, subject=subject, seed=42).raw
    metrics = meg_transformers.compare(real, made(duration=240, events=real, seed=0), channel_type="mag")
    worse = {name: row["verdict"] for name, row in metrics.items() if row["verdict"] not in ("matches", "inconclusive")}
    print(
        f"two_sample {metrics['two_sample']['value']:.2f} ({metrics['two_sample']['ceiling']:.2f}); {worse}", flush=True
    )
    return metrics


def simulated(output):
    metrics = compared(output, 1)
    for name in CHECKS:
        print(f"{name}: {metrics[name]['value']:.3f}; ceiling {metrics[name]['ceiling']:.3f}")


def others(output):
    for subject in (2, 3):
        compared(output, subject)


def amplitude(generated, real):
    """The geometric mean over channels of the ratio of standard deviations; channels are the last axis but one."""
    spreads = [np.moveaxis(each, -2, 0).reshape(each.shape[-2], -1).std(1) for each in (generated, real)]
    return np.exp(np.log(spreads[0] / spreads[1]).mean())


def real(output):
    motor = [mne.io.read_raw(path, preload=True) for path in sorted((LABELLED / "motor").glob("*.edf"))]
    for name, raws in {"motor": motor, "sample": [mne.io.read_raw(SAMPLE, preload=True).del_proj()]}.items():
        made = generator(raws, output / name, line_freq=60)
        seen = [made.feature_extractor.preprocess(raw, line_freq=60) for raw in raws]
        notes, length = seen[0].annotations, seen[0].duration
        events = [(n["onset"] + length * i, n["duration"], n["description"]) for i in range(30) for n in notes]
        rollout = made(duration=600, events=[each for each in events if each[0] < 600], seed=0).get_data("data")
        values = np.hstack([raw.get_data() for raw in seen])
        whole, last = (amplitude(each, values) for each in (rollout, rollout[:, -6000:]))
        print(f"amplitude of 10 minutes: {whole:.3f}, and of the last of them: {last:.3f}")


def ridge_accuracy(training, test):
    steps = mne.decoding.Scaler(scalings="mean"), mne.decoding.Vectorizer(), RidgeClassifierCV(np.logspace(0, 7, 8))
    fitted = make_pipeline(*steps).fit(training.get_data(), training.events[:, 2])
    return fitted.score(test.get_data(), test.events[:, 2])


def trials(output):
    """Five consecutive folds. The trial on either side of a test fold overlaps it, and is left out."""
    epochs, rows = mne.read_epochs(LABELLED / "trials-epo.fif"), []
    for fold, (train, test) in enumerate(KFold(5).split(epochs.events)):
        seen, unseen = epochs[np.setdiff1d(train, [test[0] - 1, test[-1] + 1])], epochs[test]
        made = generator(seen, output / f"trials-{fold}")
        # One draw's accuracy varies by several points.
        draws = [made.epochs(dict.fromkeys(seen.event_id, 100), like=seen, seed=seed) for seed in range(10)]
        generated, row = (
            draws[0],
            [np.mean([ridge_accuracy(each, unseen) for each in draws]), ridge_accuracy(seen, unseen)],
        )
        found = meg_transformers.decode_stimuli(made.model, made.feature_extractor, unseen)
        rows.append(
            [
                *row,
                np.mean(np.equal(found.predicted, found.labels)),
                amplitude(generated.get_data(), unseen.get_data()),
                amplitude(generated.get_data(), seen.get_data()),
            ]
        )
        print(np.round(rows[-1], 3), flush=True)
    print("ridge on generated trials, on real ones; Bayes' rule; amplitude against held-out and training trials")
    print(np.mean(rows, 0).round(3))


def correlation(first, second):
    return np.corrcoef(np.ravel(first), np.ravel(second))[0, 1]


def stimuli(output):
    """Means over rollouts are set beside the simulator's, on the magnetometers."""
    simulation = simulate(duration=600, sfreq=100, envelope=0.5, seed=1)
    made = generator(
        simulation.raw.copy().pick(["mag", "misc"]), output / "envelope", {"covariates": ["envelope"]}, events="none"
    )
    new = simulate(duration=20, sfreq=100, envelope=0.5, seed=2).raw.get_data("misc")[0]
    wanted = oaconvolve(new[None], simulation.envelope_response.get_data("mag"), axes=1)[:, : len(new)]
    for name, values in {"envelope": new, "reversed envelope": new[::-1]}.items():
        rollouts = made(covariates={"envelope": values}, seed=0, num_return_sequences=100)
        print(f"{name}: r = {correlation(np.mean([raw.get_data('mag') for raw in rollouts], 0), wanted):.2f}")

    options = {"sfreq": 100, "vector_size": 8}
    simulation = simulate(duration=600, conditions=[f"seen {n}" for n in range(200)], seed=1, **options)
    truth = simulate(duration=1, conditions=[f"new {n}" for n in range(12)], **options)
    vectors, wanted = (
        simulation.condition_vectors,
        np.array([each.get_data("mag")[:, :60] for each in truth.evoked.values()]),
    )
    shuffled = dict(zip(vectors, np.random.default_rng(0).permutation(list(vectors.values())), strict=True))
    for name, given in {"vectors": vectors, "shuffled-vectors": shuffled}.items():
        made = generator(simulation.raw.copy().pick("mag"), output / name, {"condition_vectors": given})
        generated = made.epochs(
            dict.fromkeys(truth.evoked, 40), tmin=0, tmax=0.59, condition_vectors=truth.condition_vectors, seed=0
        )
        found = np.array([generated[each].get_data().mean(0) for each in truth.evoked])
        print(
            f"{name}: r = {correlation(found, wanted):.2f}, and without what all stimuli share "
            f"{correlation(found - found.mean(0), wanted - wanted.mean(0)):.2f}"
        )


def repair(output):
    """Ten draws of ten hidden channels, in the last fifth of the real recording, on which the model was not trained."""
    raw = mne.io.read_raw(SAMPLE, preload=True)
    made, later = generator(raw.copy().crop(0, 19), output / "repair"), raw.copy().crop(19.2)
    rows = []
    for seed in range(10):
        hidden = np.random.default_rng(seed).choice(made.feature_extractor.channel_names, 10, replace=False).tolist()
        broken = later.copy().pick("meg")
        broken.info["bads"] += hidden
        filled = made.repair(broken), broken.copy().interpolate_bads(origin=(0, 0, 0.04))
        truth, *estimates = (each.copy().pick(hidden).filter(1, 40).get_data() for each in (later, *filled))
        rows.append([np.mean((each - truth).var(1) / truth.var(1)) for each in estimates])
    print("variance left at 1-40 Hz by repair, and by interpolate_bads:", np.mean(rows, 0).round(3))


def memory(output):
    """Peak memory of the commands, on 306 channels."""
    for minutes in (15, 45):
        data = write_simulation(output / f"data-{minutes}", duration=60 * minutes, sfreq=100, overwrite=True)
        peak = command("train", "jointmeg-tiny", data, "-o", output / "memory", "--max-steps", 10)[2]
        print(f"train on {minutes} minutes: {peak:.0f} MB", flush=True)
    for minutes in (1, 10):
        _, cpu, peak = command("generate", output / "memory", "--duration", 60 * minutes, "-o", output / "long_raw.fif")
        print(f"generate {minutes} minutes: {peak:.0f} MB, {cpu:.0f} s of CPU", flush=True)


if __name__ == "__main__":
    run_parts(__doc__, {each.__name__: each for each in (simulated, others, real, trials, stimuli, repair, memory)})
