"""The classifier's scores and times, each beside a classical decoder on the same folds. The scores are scikit-learn's.

python benchmarks/classification.py [PART...]
"""

import time

import mne
import numpy as np
import torch
from common import SAMPLE, run_parts
from mne.decoding import CSP, Vectorizer
from scipy.stats import sem
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import RidgeClassifierCV
from sklearn.metrics import balanced_accuracy_score
from sklearn.model_selection import KFold, LeaveOneGroupOut
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import meg_transformers
from meg_transformers import MEGClassifier, Source
from meg_transformers.outputs import write_table
from meg_transformers.simulation import simulate
from meg_transformers.simulation.brain import make_brain

LABELLED = SAMPLE.parents[2] / "labelled"
QUIET = {"disable_tqdm": True}
EARLIER, LATER = 114, 55  # trials; the one between them overlaps both


def ridge(train, labels, test):
    decoder = make_pipeline(Vectorizer(), StandardScaler(), RidgeClassifierCV(np.logspace(1, 6, 11)))
    return decoder.fit(train.get_data(), labels).predict(test.get_data())


def csp(train, labels, test):
    decoder = make_pipeline(CSP(4, log=True), LinearDiscriminantAnalysis())
    train, test = (each.copy().filter(8, 30).get_data() for each in (train, test))
    return decoder.fit(train, labels).predict(test)


@torch.no_grad()
def parts(classifier, epochs):
    """Return the predictions of both parts together, of the linear part and of the network."""
    model, inputs = classifier.model_, classifier.feature_extractor_(epochs, return_tensors="pt")
    batches = [{name: value[row : row + 4] for name, value in inputs.items()} for row in range(0, len(epochs), 4)]
    linear, network = (torch.cat([*map(part, batches)]) for part in (model.linear_scores, model.network_scores))
    scores = {"both": torch.lerp(linear, network, model.network_share), "linear": linear, "network": network}
    classes = np.array([*model.config.id2label.values()], int)
    return {name: classes[each.argmax(1)] for name, each in scores.items()}


def cross_validate(epochs, folds, baselines, shuffle=False):
    labels = np.random.default_rng(0).permutation(epochs.events[:, 2]) if shuffle else epochs.events[:, 2]
    predicted, seconds, shares = {}, [], []
    for train, test in folds:
        start = time.process_time()
        classifier = MEGClassifier().fit(epochs[train], labels[train])
        seconds.append(time.process_time() - start)
        shares.append(classifier.model_.network_share.item())
        found = parts(classifier, epochs[test])
        found |= {decode.__name__: decode(epochs[train], labels[train], epochs[test]) for decode in baselines}
        for name, values in found.items():
            predicted.setdefault(name, np.zeros_like(labels))[test] = values
    scores = ", ".join(f"{name} {balanced_accuracy_score(labels, each):.1%}" for name, each in predicted.items())
    print(f"{'shuffled: ' * shuffle}{scores}; network's shares {shares}; slowest fit {max(seconds):.0f} s", flush=True)


def trials(folder):
    epochs = mne.read_epochs(LABELLED / "trials-epo.fif")
    for shuffle in (False, True):
        # Each epoch overlaps its neighbours, so those at a fold's borders are dropped.
        folds = [
            (np.setdiff1d(train, [test[0] - 1, test[-1] + 1]), test) for train, test in KFold(5).split(epochs.events)
        ]
        cross_validate(epochs, folds, [ridge], shuffle)


def motor(folder):
    runs = []
    for path in sorted(LABELLED.glob("motor/*.edf")):
        raw = mne.io.read_raw(path, preload=True)
        events, codes = mne.events_from_annotations(raw, {"T1": 1, "T2": 2})
        runs.append(mne.Epochs(raw.set_annotations(None), events, codes, 0.5, 3.5, baseline=None, preload=True))
    epochs, groups = mne.concatenate_epochs(runs), np.repeat(np.arange(len(runs)), [len(run) for run in runs])
    for shuffle in (False, True):
        cross_validate(epochs, LeaveOneGroupOut().split(groups, groups=groups), [ridge, csp], shuffle)


def few_trials(folder):
    """Five trials of each class, from the earlier ones. The backbone has seen all of those, without labels."""
    epochs = mne.read_epochs(LABELLED / "trials-epo.fif")
    earlier, later, labels = epochs[:EARLIER], epochs[-LATER:], epochs.events[:EARLIER, 2]
    if not (folder / "pretrained/config.json").exists():
        start, settings = time.process_time(), QUIET | {"bf16": False}
        options = {"events": "none", "max_steps": 600, "settings": settings, "overwrite": True}
        meg_transformers.train("gpt2meg-tiny", earlier, folder / "pretrained", **options)
        print(f"Pre-training: {time.process_time() - start:.0f} s")
    for part in meg_transformers.from_preset("gpt2meg-tiny", earlier, events="none"):
        part.save_pretrained(folder / "untrained")
    scores, seconds = {}, []
    for draw in range(10):
        random = np.random.default_rng(draw)
        train = np.sort([random.permutation(np.flatnonzero(labels == name))[:5] for name in set(labels)], axis=None)
        found = {"ridge": ridge(earlier[train], labels[train], later)}
        for backbone in (None, "untrained", "pretrained"):
            start = time.process_time()
            classifier = MEGClassifier(pretrained=backbone and folder / backbone).fit(earlier[train], labels[train])
            seconds.append(time.process_time() - start)
            found |= {f"{backbone or 'no'} backbone, {name}": x for name, x in parts(classifier, later).items()}
        for name, predicted in found.items():
            scores.setdefault(name, []).append(100 * balanced_accuracy_score(later.events[:, 2], predicted))
    for name, values in scores.items():
        lead = np.subtract(scores["pretrained backbone, " + (name.partition(", ")[2] or "both")], values)
        print(f"{name}: {np.mean(values):.1f} %; pre-training leads by {lead.mean():.1f} ± {sem(lead):.1f}")
    print(f"Slowest fit: {max(seconds):.0f} s")


def fit(folder, name, data, **settings):
    start = time.process_time()
    trained = meg_transformers.train("classifier-tiny", data, folder / name, settings=settings | QUIET, overwrite=True)
    print(f"-- {name}: {time.process_time() - start:.0f} s with its scores. {trained.details['split']}")
    print(*trained.scores, f"The network's share: {trained.details['network_share']}", sep="\n", flush=True)


def alpha(folder, subjects=40):
    """Recover each simulated subject's alpha frequency, from a minute of MEG."""
    root, rows = folder / "alpha-data", []
    for subject in range(1, subjects + 1):
        if not (path := root / f"sub-{subject:02d}" / f"sub-{subject:02d}_raw.fif").exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            simulate(duration=60, subject=subject, sfreq=100, line_freq=None).raw.save(path)
        truth = make_brain(subject, "neuromag", False, 100.0, ()).alpha_frequency
        rows.append({"participant_id": f"sub-{subject:02d}", "alpha": truth})
    shuffled = np.random.default_rng(0).permutation([row["alpha"] for row in rows])
    write_table(root / "participants.tsv", [row | {"shuffled": x} for row, x in zip(rows, shuffled, strict=True)])
    for target in ("alpha", "shuffled"):
        fit(folder, target, root, target=target)


def frames(folder):
    """Say for each sample of a simulated listener whether a word is being heard."""
    raw = simulate("words", duration=600, subject=7, seed=3).raw
    fit(folder, "frames", raw, target="speech")
    # Another schedule of words, which has nothing to do with this recording.
    other = simulate("words", duration=600, subject=7, seed=4, preload=False).raw.annotations
    fit(folder, "frames-shuffled", Source(raw, events=other), target="speech")


if __name__ == "__main__":
    run_parts(__doc__, {"trials": trials, "motor": motor, "few-trials": few_trials, "alpha": alpha, "frames": frames})
