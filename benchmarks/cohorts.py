"""The trials of the three cohorts, as a user of MNE would cut them."""

from dataclasses import dataclass

import mne
import numpy as np
import pandas as pd
from common import COHORTS

# Settings are chosen on every third person of the motor cohort, and figures are reported on the others.
PEOPLE = sorted(path.name for path in COHORTS.glob("motor/S*"))
VALIDATION = PEOPLE[::3]
REPORTED = sorted(set(PEOPLE) - set(VALIDATION))


def motor_runs(person):
    """A person's three runs, with standard names and positions, and without the zeros in which some files end."""
    raws = [mne.io.read_raw(path, preload=True) for path in sorted(COHORTS.glob(f"motor/{person}/*.edf"))]
    for raw in raws:
        mne.datasets.eegbci.standardize(raw)
        raw.crop(0, np.flatnonzero(raw.get_data().any(0))[-1] / raw.info["sfreq"]).set_montage("colin27_1005")
        raw.info["line_freq"] = 60
    return raws


@dataclass
class Trials:
    """Epochs, and for each its label, its person, and its run or session."""

    epochs: mne.EpochsArray
    labels: np.ndarray
    people: np.ndarray
    runs: np.ndarray

    @classmethod
    def joined(cls, parts):
        """Join `(epochs, labels, person)`, each of which is one run."""
        sizes = [len(labels) for _, labels, _ in parts]
        values = np.concatenate([epochs.get_data() for epochs, _, _ in parts])
        return cls(
            mne.EpochsArray(values, parts[0][0].info, tmin=parts[0][0].tmin),
            np.concatenate([labels for _, labels, _ in parts]),
            np.repeat([person for _, _, person in parts], sizes),
            np.repeat(np.arange(len(parts)), sizes),
        )

    def __getitem__(self, rows):
        return Trials(self.epochs[rows], self.labels[rows], self.people[rows], self.runs[rows])

    def new_people(self):
        """Yield three folds, which each test every third person."""
        fold = np.unique(self.people, return_inverse=True)[1] % 3
        return ((fold != number, fold == number) for number in range(3))

    def own_runs(self):
        """Yield a fold for each run, which trains on that person's others."""
        for run in np.unique(self.runs):
            tested = self.runs == run
            yield (self.people == self.people[tested][0]) & ~tested, tested


def _cut(path, classes, tmin, tmax, band=None):
    raw = mne.io.read_raw(path, preload=True)
    raw = raw.filter(*band) if band else raw
    names = np.array(sorted(set(raw.annotations.description) & set(classes or raw.annotations.description)))
    events, _ = mne.events_from_annotations(raw, {str(name): code for code, name in enumerate(names)})
    epochs = mne.Epochs(raw.set_annotations(None), events, None, tmin, tmax, baseline=None, preload=True)
    return epochs, names[epochs.events[:, 2]], path.parent.name


def motor():
    return Trials.joined([_cut(path, ["T1", "T2"], -0.1, 3.9) for path in sorted(COHORTS.glob("motor/*/*.edf"))])


def motor_rhythms():
    paths = sorted(COHORTS.glob("motor/*/*.edf"))
    return Trials.joined([_cut(path, ["T1", "T2"], 0.5, 3.9, (8, 30)) for path in paths])


def flicker():
    return Trials.joined([_cut(path, None, 2, 4) for path in sorted(COHORTS.glob("flicker/*/*.edf"))])


def arithmetic():
    parts = []
    for row in pd.read_csv(COHORTS / "arithmetic/recordings.csv", dtype=str).itertuples():
        raw = mne.io.read_raw(COHORTS / "arithmetic" / row.file, preload=True)
        epochs = mne.make_fixed_length_epochs(raw.pick(raw.ch_names[:19]), 5.0, preload=True)[:12]
        parts.append((epochs, [row.condition] * len(epochs), row.subject))
    return Trials.joined(parts)
