"""`clean` on planted faults, beside pyprep and MNE: `python benchmarks/cleaning.py [choose faults decoding cost]`.

It needs `pip install pyprep`. The thresholds were chosen on every third person of the motor cohort (`choose`), and the
other parts report the other twelve.
"""

import sys
import time

import mne
import numpy as np
import pandas as pd
from cohorts import REPORTED, VALIDATION, motor_runs
from common import command, over_people, run_parts
from scipy.signal import lfilter
from sklearn.linear_model import RidgeClassifierCV

import meg_transformers
from meg_transformers.simulation import simulate

WHOLE = ("flat", "noise", "unrelated", "mains", "drift", "gain")
PARTIAL = ("noise", "unrelated", "flat", "pops", "bursts")


def fault(kind, values, sfreq, random):
    """Return a channel with a fault. Pops and bursts leave the samples between them as they were."""
    size, times = values.std(), np.arange(len(values)) / sfreq
    if kind in ("pops", "bursts"):
        added = np.zeros(len(values))
        for start in random.integers(len(values) - 2 * sfreq, size=4):
            lags = times[: round(sfreq * (1.5 if kind == "pops" else random.uniform(0.5, 2)))]
            pop = random.choice([-1, 1]) * random.uniform(5, 15) * np.exp(-lags / 0.25)
            added[start:][: len(lags)] += pop if kind == "pops" else random.normal(0, random.uniform(2, 4), len(lags))
        return values + size * added
    drift = lfilter([1], [1, -0.998], random.standard_normal(len(values)))
    return {
        "flat": np.full(len(values), values[0]),
        "noise": values + random.normal(0, size * random.uniform(1, 3), len(values)),
        "unrelated": np.roll(values, len(values) // 3 + 77)[::-1],
        "mains": values + size * random.uniform(2, 5) * np.sin(2 * np.pi * 60 * times + random.uniform(0, 6)),
        "drift": values + size * random.uniform(3, 6) * drift / drift.std(),
        "gain": values * random.choice([0.1, 6]),
    }[kind]


def planted(raw, seed):
    """Spoil four channels throughout, and five for a part of the time. Returns the copy, and which those are."""
    random, values = np.random.default_rng(seed), raw.get_data()
    whole, partial = np.split(random.permutation(len(values))[: 4 + len(PARTIAL)], [4])
    for channel, kind in zip(whole, random.permutation(WHOLE), strict=False):
        values[channel] = fault(kind, values[channel], raw.info["sfreq"], random)
    for channel, kind in zip(partial, PARTIAL, strict=True):
        length = raw.n_times if kind in ("pops", "bursts") else round(raw.n_times * random.uniform(0.1, 0.5))
        part = slice(start := random.integers(raw.n_times - length + 1), start + length)
        values[channel, part] = fault(kind, values[channel], raw.info["sfreq"], random)[part]
    return mne.io.RawArray(values, raw.info).set_annotations(raw.annotations), whole, partial


def filled_throughout(raw):
    return [names[0] for names in raw.annotations.ch_names[raw.annotations.description == "repaired/channel"]]


def detectors(raw, cleaned):
    from pyprep import NoisyChannels

    prep = NoisyChannels(raw.copy(), random_state=0)
    prep.find_all_bads()
    lof = mne.preprocessing.find_bad_channels_lof(raw.copy().filter(1, None))
    return {"clean": filled_throughout(cleaned) + cleaned.info["bads"], "pyprep": prep.get_bads(), "LOF": lof}


def faults(output, people=REPORTED):
    """Errors are shares of a channel's variance at the spoilt samples, where interpolation is told the truth."""
    rows = []
    for person in people:
        truth = motor_runs(person)[0]
        raw, whole, partial = planted(truth, int(person[1:]))
        cleaned, names = meg_transformers.clean(raw), np.array(raw.ch_names)
        row, spoilt = {}, raw.get_data() != truth.get_data()
        for name, found in detectors(raw, cleaned).items():
            found = set(found) - set(names[partial])  # for or against which no detector is counted
            row[f"F1, {name}"] = 2 * len(found & set(names[whole])) / (len(found) + len(whole))
        marked = raw.copy()
        marked.info["bads"] = names[[*whole, *partial]].tolist()
        for name, result in {"clean": cleaned, "interpolate_bads": marked.interpolate_bads()}.items():
            errors = result.get_data() - truth.get_data()
            errors[whole] -= errors[whole].mean(1, keepdims=True)
            shares = np.ma.array(errors**2, mask=~spoilt).mean(1) / truth.get_data().var(1)
            row |= {f"error throughout, {name}": shares[whole].mean(), f"error in part, {name}": shares[partial].mean()}
        row["% of other samples changed"] = 100 * (cleaned.get_data() != raw.get_data())[~spoilt].mean()
        rows.append(row)
    for name, values in sorted(pd.DataFrame(rows).items()):
        print(f"{name}: {over_people(values)}")


def choose(output):
    faults(output, VALIDATION)


def decoding(output):
    """Ridge on the samples at 10 Hz, for new people in three folds. Every trial counts, also if it is marked bad."""
    trials = {name: [] for name in ("as recorded", "as recorded, cleaned", "spoilt", "spoilt, cleaned")}
    for person in REPORTED:
        for run, truth in enumerate(motor_runs(person)):
            raws = truth, planted(truth, [int(person[1:]), run])[0]
            events = mne.events_from_annotations(truth, {"T1": 0, "T2": 1})[0]
            for name, raw in zip(
                trials, (x for each in raws for x in (each, meg_transformers.clean(each))), strict=True
            ):
                epochs = mne.Epochs(raw, events, None, -0.1, 3.9, reject_by_annotation=False, preload=True)
                values = 1e5 * epochs.set_eeg_reference().get_data()[..., 1:]
                features = values.reshape(len(values), -1, 16).mean(2)
                trials[name] += zip([person] * len(values), features, epochs.events[:, 2], strict=True)
    for name, rows in trials.items():
        people, features, labels = map(np.array, zip(*rows, strict=True))
        fold, right = np.unique(people, return_inverse=True)[1] % 3, np.zeros(len(labels))
        for test in (fold == number for number in range(3)):
            ridge = RidgeClassifierCV(np.logspace(2, 7, 11)).fit(features[~test], labels[~test])
            right[test] = 100 * (ridge.predict(features[test]) == labels[test])
        print(f"{name}: {over_people(pd.Series(right).groupby(people).mean(), 1)} %", flush=True)


def cost(output):
    """The command on simulated Neuromag files at 1000 Hz, with a noisy channel and a pop each minute."""
    for minutes in (10, 100) if sys.platform == "linux" else (10,):
        if not (file := output / f"long-{minutes}_raw.fif").exists():
            raw, random = simulate(duration=120, sfreq=1000).raw.pick("meg"), np.random.default_rng(0)
            for channel, kind in ((7, "noise"), (100, "pops")):
                raw[channel] = fault(kind, raw.get_data(channel)[0], 1000, random)
            raw.set_annotations(None).save(part := output / "part_raw.fif", overwrite=True)
            mne.concatenate_raws([mne.io.read_raw(part) for _ in range(minutes // 2)]).save(file)
        start = time.perf_counter()
        _, cpu, peak = command("clean", file, "-o", output / f"cleaned-{minutes}_raw.fif")
        needed = 306 * minutes * 60_000 * 8 / 2**20
        print(
            f"{minutes} minutes: {cpu:.0f} s of CPU, {time.perf_counter() - start:.0f} s, {peak:.0f} of {needed:.0f} MB"
        )


if __name__ == "__main__":
    run_parts(__doc__, {each.__name__: each for each in (choose, faults, decoding, cost)})
