"""Decoding across people, on the real cohorts, beside the simple pipelines that a user could write.

python benchmarks/people.py [PART...]
"""

import copy
import resource
import time

import cohorts
import joblib
import mne
import numpy as np
import pandas as pd
from common import run_parts
from peers import NETWORKS, PEERS
from sklearn.metrics import balanced_accuracy_score

from meg_transformers import MEGClassifier, progress
from meg_transformers.simulation import simulate

LINEAR = {"use_network": False}
CASES = {
    "motor, new person": (cohorts.motor, "new_people"),
    "motor rhythms, new person": (cohorts.motor_rhythms, "new_people"),
    "motor rhythms, own": (cohorts.motor_rhythms, "own_runs"),
    "arithmetic, new person": (cohorts.arithmetic, "new_people"),
    "flicker, new person": (cohorts.flicker, "new_people"),
    "flicker, own": (cohorts.flicker, "own_runs"),
}


def ours(train, test, settings):
    """Predict before and after `adapt` has had the unlabelled trials, and by each part."""
    classifier = MEGClassifier(settings=settings).fit(train.epochs, train.labels, groups=train.people)
    found = {"not adapted": classifier.predict(test.epochs, groups=test.people)}
    if not set(test.people) & set(train.people):
        classifier.adapt(test.epochs, groups=test.people)
    share = classifier.model_.network_share
    shares = (
        {"both": share.item(), "linear": 0, "network": 1} if classifier.model_.config.has_network else {"linear": 0}
    )
    for name, value in shares.items():
        share.fill_(value)
        found[name] = classifier.predict(test.epochs, groups=test.people)
    return found


def compare(decode):
    def fold(case, train, test):
        mne.set_log_level("ERROR")
        with progress.hiding_progress(True):
            return pd.DataFrame(decode(case, train, test) | {"truth": test.labels})

    scores = {}
    for case, (load, folds) in CASES.items():
        trials = load()
        jobs = (joblib.delayed(fold)(case, trials[train], trials[test]) for train, test in getattr(trials, folds)())
        found = pd.concat(joblib.Parallel(-1)(jobs))
        truth = found.pop("truth")
        scores[case] = {name: round(100 * balanced_accuracy_score(truth, each), 1) for name, each in found.items()}
        print(case, scores[case], flush=True)
    print("mean", pd.DataFrame(scores).mean(axis=1).round(1).to_dict())


def cases(folder):
    compare(lambda case, train, test: ours(train, test, None) | {"peer": PEERS[case](train, test)})


def networks(folder):
    """Train braindecode's networks, which need `pip install braindecode`."""
    compare(lambda case, train, test: {name: decode(train, test) for name, decode in NETWORKS.items()})


def ten_trials(folder):
    """Adapt to ten trials from a new person's first run or session, and score their other trials."""

    def fold(trials, train, test):
        mne.set_log_level("ERROR")
        group, rows = (
            MEGClassifier(settings=LINEAR).fit(trials.epochs[train], trials.labels[train], trials.people[train]),
            [],
        )
        for person in np.unique(trials.people[test]):
            own = trials[trials.people == person]
            # The first of each class in turn: a session of the flicker opens with eight trials of rest.
            turns = pd.Series(own.labels).groupby(own.labels).cumcount().to_numpy()
            given = np.isin(np.arange(len(turns)), np.argsort(turns, kind="stable")[:10])
            first, rest = own[given], own[~given]
            models = {
                "group": group,
                "ten alone": MEGClassifier(settings=LINEAR).fit(first.epochs, first.labels),
                "adapted without labels": copy.deepcopy(group).adapt(first.epochs),
                "adapted": copy.deepcopy(group).adapt(first.epochs, first.labels),
            }
            rows.append(
                {name: balanced_accuracy_score(rest.labels, x.predict(rest.epochs)) for name, x in models.items()}
            )
        return pd.DataFrame(rows)

    for load in (cohorts.motor_rhythms, cohorts.flicker):
        trials = load()
        rows = 100 * pd.concat(joblib.Parallel(-1)(joblib.delayed(fold)(trials, *each) for each in trials.new_people()))
        lead = rows["adapted"] - rows["group"]
        print(
            load.__name__, rows.mean().round(1).to_dict(), f"lead over the group {lead.mean():.1f} ± {lead.sem():.1f}"
        )


def heads(folder):
    """Decode faint responses of twelve simulated people, whose heads and sources lie differently."""
    parts = []
    for subject in range(21, 33):
        raw = simulate(duration=60, subject=subject, seed=subject, sfreq=100, line_freq=None, snr=0.25).raw
        epochs = mne.Epochs(raw.pick("meg"), tmin=-0.1, tmax=0.69, baseline=None, preload=True)
        parts.append((epochs, epochs.events[:, 2], str(subject)))
    trials = cohorts.Trials.joined(parts)
    found = pd.concat(
        pd.DataFrame(ours(trials[train], trials[test], LINEAR) | {"truth": trials.labels[test]})
        for train, test in trials.new_people()
    )
    truth = found.pop("truth")
    print({name: round(100 * balanced_accuracy_score(truth, each), 1) for name, each in found.items()})


def scale(folder):
    """Fit the linear part to the motor cohort, and to ten times as many people: copies with noise of their own."""
    trials, random = cohorts.motor(), np.random.default_rng(0)
    for copies in (1, 10):
        values = np.tile(trials.epochs.get_data(copy=False), (copies, 1, 1))
        for trial in values[len(trials.labels) :]:
            trial += 2 * trial.std() * random.standard_normal(trial.shape, "f4")
        people = [f"{person}-{index}" for index in range(copies) for person in trials.people]
        start, classifier = time.process_time(), MEGClassifier(settings=LINEAR, info=trials.epochs.info)
        classifier.fit(values, np.tile(trials.labels, copies), groups=people)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        memory = f"peak {peak:.1f} GB, of which the trials are {values.nbytes / 1e9:.1f}"
        print(f"{18 * copies} people: {time.process_time() - start:.0f} s; {memory}", flush=True)


if __name__ == "__main__":
    parts = {"cases": cases, "networks": networks, "ten-trials": ten_trials}
    run_parts(__doc__, parts | {"heads": heads, "scale": scale})
