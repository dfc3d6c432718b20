"""GPT2MEG's claims on the motor cohort: `python benchmarks/gpt2meg_people.py [choose claims] [--output DIR]`.

Each person's first two runs train, and the third tests. Every third person validates: `choose` compares settings on
these six, and `claims` reports the other twelve.
"""

import mne
import numpy as np
import pandas as pd
from cohorts import PEOPLE, REPORTED, VALIDATION
from common import COHORTS, over_people, run_parts, trained
from sklearn.linear_model import RidgeClassifierCV
from transformers import pipeline

ELECTRODES = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P3 P4 O1 O2".split()  # noqa: SIM905
INPUT = {"l_freq": None, "h_freq": None, "notch": False, "disable_tqdm": True}
CANDIDATES = {
    "default": {},
    "nearby": {"local_attention_init": True},
    "long-responses": {"local_attention_init": True, "max_position_embeddings": 128, "response_length": 100},
}
CHOSEN, AR_ORDER = "default", 32
GROUP_STEPS, SINGLE_STEPS, GENERATED, FEW = 3000, 600, 200, 3


def runs_of(person):
    """Three runs at 100 Hz, each channel in units of its spread in the first two, so that only dynamics differ."""
    raws = [mne.io.read_raw(path, preload=True) for path in sorted(COHORTS.glob(f"motor/{person}/*.edf"))]
    for raw in raws:
        mne.datasets.eegbci.standardize(raw)
        raw.pick(ELECTRODES).filter(0.3, 45).resample(100)
        raw.annotations.delete(np.flatnonzero(raw.annotations.description == "T0"))
    spread = np.diff(np.percentile(np.hstack([raw.get_data() for raw in raws[:2]]), [25, 75], axis=1), axis=0).T
    return [raw.apply_function(lambda values: 3e-5 * values / spread, channel_wise=False) for raw in raws]


def trials_of(raws):
    cut = [mne.Epochs(raw, event_id=["T1", "T2"], tmin=-0.1, tmax=1, preload=True) for raw in raws]
    return np.concatenate([each.get_data() for each in cut]), np.concatenate([each.events[:, 2] - 1 for each in cut])


def generator(preset, data, folder, **settings):
    trained(preset, data, folder, settings=INPUT | settings)
    return pipeline("meg-generation", model=str(folder))


def loss(model, subject, raw, largest=np.inf):
    """Nats a sample in one unit for all models, once each has its context. `largest` is in interquartile ranges."""
    extractor = model.feature_extractor
    unit = np.log(extractor.iqr[extractor.subject_id(subject)] / 3e-5).mean()
    nats, values = model.score(raw, subject=subject).get_data()[:, 128:], raw.get_data()[:, 128:]
    return nats[np.abs(values) < largest * 3e-5].mean() + unit


def generated(model, subject, person):
    # With one seed for all, people would share their sampling error, and the interval would hide it.
    options = {"tmin": -0.1, "tmax": 1, "stimulus_duration": 1.2, "subject": subject, "seed": PEOPLE.index(person)}
    epochs = model.epochs({"T1": GENERATED, "T2": GENERATED}, **options).apply_baseline()
    return epochs.get_data(), (epochs.events[:, 2] == epochs.event_id["T2"]).astype(int)


def agreement(*sides):
    """Pearson's r between two sets of trials' mean responses to the two conditions."""
    return np.corrcoef([np.ravel([values[labels == k].mean(0) for k in (0, 1)]) for values, labels in sides])[0, 1]


def accuracy(test, *sets):
    """Ridge on means over 100 ms. Each set of training trials weighs as much as each other."""

    def features(values):
        return values[..., 11:].reshape(len(values), -1, 10).mean(2) / 3e-5

    weights = np.concatenate([np.full(len(labels), len(sets[0][1]) / len(labels)) for _, labels in sets])
    ridge = RidgeClassifierCV(np.logspace(0, 4, 9))
    ridge.fit(*(np.concatenate(each) for each in zip(*((features(x), y) for x, y in sets), strict=True)), weights)
    return 100 * np.mean([np.mean(ridge.predict(features(test[0][test[1] == k])) == k) for k in (0, 1)])


def group(output, runs, name, embeddings=True):
    training = {person: each[:2] for person, each in runs.items()}
    data = training if embeddings else {"all": [raw for each in training.values() for raw in each]}
    folder = output / f"people-{name}{'-pooled' * (not embeddings)}"
    return generator("gpt2meg-group-tiny", data, folder, max_steps=GROUP_STEPS, eval_steps=500, **CANDIDATES[name])


def choose(output):
    runs = {person: runs_of(person) for person in PEOPLE}
    for order in (8, 32, 128):
        models = [generator("ar", {p: runs[p][:2]}, output / f"people-ar{order}-{p}", order=order) for p in VALIDATION]
        print("AR", order, over_people([loss(m, p, runs[p][2]) for m, p in zip(models, VALIDATION, strict=True)]))
    for name in CANDIDATES:
        model = group(output, runs, name)
        losses = [loss(model, person, runs[person][2]) for person in VALIDATION]
        r = [agreement(generated(model, person, person), trials_of(runs[person][2:])) for person in VALIDATION]
        print(f"{name}: loss {over_people(losses)}, r {over_people(r)}", flush=True)


def claims(output):
    runs, rows = {person: runs_of(person) for person in PEOPLE}, []
    groups = group(output, runs, CHOSEN), group(output, runs, CHOSEN, embeddings=False)
    for person in REPORTED:
        data, own, test = {person: runs[person][:2]}, trials_of(runs[person][:2]), trials_of(runs[person][2:])
        others = trials_of([raw for name, each in runs.items() if name != person for raw in each[:2]])
        sizes = {"max_steps": SINGLE_STEPS, "eval_steps": 100} | CANDIDATES[CHOSEN]
        models = {
            "group": (groups[0], person),
            "no embeddings": (groups[1], "all"),
            "single": (generator("gpt2meg-group-tiny", data, output / f"people-{person}", **sizes), person),
        }
        made = {name: generated(*each, person) for name, each in models.items()}
        models["AR"] = generator("ar", data, output / f"people-ar{AR_ORDER}-{person}", order=AR_ORDER), person
        first = np.concatenate([np.flatnonzero(own[1] == k)[:FEW] for k in (0, 1)])
        few, real = (own[0][first], own[1][first]), {"own training trials": own, "others' trials": others}
        row = {("loss", name): loss(*each, runs[person][2]) for name, each in models.items()}
        # Tokens clip at four interquartile ranges, beyond which a blink costs GPT2MEG dearly.
        row |= {("loss in range", name): loss(*each, runs[person][2], 3.5) for name, each in models.items()}
        row |= {("r", name): agreement(each, test) for name, each in (made | real).items()}
        for title, start in {"30 real": own, f"{2 * FEW} real": few}.items():
            row[title, "alone"] = accuracy(test, start)
            row |= {(title, name): accuracy(test, start, each) for name, each in (made | {"others": others}).items()}
        rows.append(row)
    table = pd.DataFrame(rows)
    for measure, name in table:
        reference = table[measure, "alone" if "real" in measure else "group"]
        difference = over_people(table[measure, name] - reference)
        print(f"{measure}, {name}: {over_people(table[measure, name])}; less the first row: {difference}")


if __name__ == "__main__":
    run_parts(__doc__, {"choose": choose, "claims": claims})
