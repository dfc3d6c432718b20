"""MEG-XL's claims across people and caps: `python benchmarks/megxl_people.py [choose masked frozen tuned context]`.

It is pre-trained on the 64 electrodes of the motor cohort, and then tells rest from arithmetic on the 19 electrodes of
other people. Every third of those validates: `choose` scores only them, and the other parts only the other twenty.
"""

import functools

import cohorts
import mne
import numpy as np
import pandas as pd
import torch
from common import COHORTS, over_people, run_parts, trained
from scipy.signal import welch
from sklearn.linear_model import RidgeClassifierCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from transformers import AutoFeatureExtractor, AutoModel, pipeline

import meg_transformers
from meg_transformers import MEGClassifier, MEGEmbedder

BAND = {"l_freq": 1.0, "h_freq": 24.0, "segment_seconds": 4.8, "context_seconds": 4.8}
LONGER = {"max_steps": 5000, "eval_steps": 1000}
WIDER = LONGER | {"hidden_size": 64, "intermediate_size": 128, "num_attention_heads": 4, "learning_rate": 0.003}
CANDIDATES = {
    "default": {},
    "from-2-hz": BAND | {"l_freq": 2.0},
    "from-2-hz-longer": BAND | LONGER | {"l_freq": 2.0},
    "from-4-hz-longer": BAND | LONGER | {"l_freq": 4.0},
    "wider": BAND | WIDER,
    "wider-from-2-hz": BAND | WIDER | {"l_freq": 2.0},
    "wider-average-reference": BAND | WIDER | {"average_reference": True},
}
CHOSEN = "wider"
# As many tokens a step as the chosen one has.
LONG_CONTEXT = CANDIDATES[CHOSEN] | {"context_seconds": 38.4, "per_device_train_batch_size": 1}
FEW, SEEDS = 4, range(3)  # people with labels; and random networks, whose scores are averaged
arithmetic = functools.cache(cohorts.arithmetic)


def pretrained(output, name):
    settings = CANDIDATES.get(name, LONG_CONTEXT) | {"split": "subject", "disable_tqdm": True}
    trained("megxl-tiny", COHORTS / "motor", folder := output / f"megxl-{name}", settings=settings)
    return folder


def with_random_weights(folder, seed):
    """The same network around the same codec, as it would start."""
    if not (twin := folder.with_name(f"{folder.name}-random-{seed}")).exists():
        model = AutoModel.from_pretrained(folder)
        torch.manual_seed(seed)
        fresh = type(model)(model.config)
        fresh.megxl.set_codec(model.megxl.codec)
        fresh.save_pretrained(twin)
        AutoFeatureExtractor.from_pretrained(folder).save_pretrained(twin)
    return twin


def people_of(validation):
    people = np.unique(arithmetic().people)
    return people[(np.arange(len(people)) % 3 == 0) == validation]


def ridge(features, validation=False, labelled=None):
    """Each person's accuracy in per cent, after training on all others; or on ten draws of a few `labelled` others."""
    trials, random, accuracies = arithmetic(), np.random.default_rng(0), []
    for person in people_of(validation):
        others, test = np.setdiff1d(trials.people, person), trials.people == person
        draws = [random.choice(others, labelled, replace=False) for _ in range(10)] if labelled else [others]
        fits = (
            make_pipeline(StandardScaler(), RidgeClassifierCV()).fit(features[rows], trials.labels[rows])
            for rows in (np.isin(trials.people, each) for each in draws)
        )
        accuracies.append(100 * np.mean([each.score(features[test], trials.labels[test]) for each in fits]))
    return np.array(accuracies)


def beside_random(title, folder, score):
    ours, random = score(folder), np.mean([score(with_random_weights(folder, seed)) for seed in SEEDS], axis=0)
    print(f"{title}: {over_people(ours, 1)}; random {over_people(random, 1)}; gain {over_people(ours - random, 1)}")


@functools.cache
def embedded(folder, pool):
    return MEGEmbedder(folder, pool=pool).fit_transform(arithmetic().epochs)


def choose(output):
    for name in CANDIDATES:
        for pool in ("time", "both"):
            beside_random(
                f"{name}, {pool}", pretrained(output, name), lambda x, pool=pool: ridge(embedded(x, pool), True)
            )


def recordings_of(person):
    table = pd.read_csv(COHORTS / "arithmetic/recordings.csv", dtype=str)
    raws = [mne.io.read_raw(COHORTS / "arithmetic" / file) for file in table.file[table.subject == person]]
    return [raw.pick(raw.ch_names[:19]) for raw in raws]


def masked_gain(folder, data):
    found = meg_transformers.evaluate(folder, data, events="none")["masked_loss"]
    return found["value"], found["floor"], found["floor"] - found["value"]


def masked(output):
    """The loss in nats a code, that of the training codes' frequencies, and the gain."""
    for name in ("default", CHOSEN, "long-context"):
        folder = pretrained(output, name)
        print(name, "on the motor cohort's test people:", np.round(masked_gain(folder, COHORTS / "motor"), 3))
        rows = np.array([masked_gain(folder, recordings_of(person)) for person in people_of(False)])
        print("  on arithmetic:", *map(over_people, rows.T), flush=True)


def frozen(output):
    frequencies, power = welch(arithmetic().epochs.get_data(), 128, nperseg=128)
    edges = [(1, 4), (4, 8), (8, 13), (13, 30), (30, 45)]
    bands = np.log(np.hstack([power[..., (frequencies >= a) & (frequencies < b)].mean(-1) for a, b in edges]))
    for labelled in (FEW, None):
        print(f"Labels of {labelled or 29} people. Band powers: {over_people(ridge(bands, False, labelled), 1)}")
        for name, pool in ((name, pool) for name in ("default", CHOSEN) for pool in ("time", "both")):
            score = functools.partial(
                lambda x, pool, count: ridge(embedded(x, pool), False, count), pool=pool, count=labelled
            )
            beside_random(f"{name}, {pool}", pretrained(output, name), score)


def tuned(output):
    """The network alone, fine-tuned whole, in two folds of ten reported people. Random networks take its rate."""
    trials = arithmetic()

    def score(folder, labelled):
        accuracies = []
        for seed, tested in enumerate(people_of(False).reshape(-1, 2).T):
            others = np.random.default_rng(seed).permutation(np.setdiff1d(trials.people, tested))[:labelled]
            some, settings = trials[np.isin(trials.people, others)], {"freeze_backbone": False, "decoders": []}
            fitted = MEGClassifier(pretrained=folder, settings=settings | {"num_time_bins": 1})
            fitted.fit(some.epochs, some.labels, some.people)
            accuracies += [100 * fitted.score((x := trials[trials.people == name]).epochs, x.labels) for name in tested]
        return np.array(accuracies)

    for labelled in (FEW, None):
        title = f"Labels of {labelled or 20} people"
        beside_random(title, pretrained(output, CHOSEN), functools.partial(score, labelled=labelled))


def context(output):
    """Each window of 5 s is embedded within the context of its recording that the model was pre-trained with."""
    scores, people = {}, dict.fromkeys(arithmetic().people)
    for name in (CHOSEN, "long-context"):
        embed = pipeline("meg-feature-extraction", model=str(pretrained(output, name)))
        features = np.vstack([embed(raw, window=5, pool="both")[:12] for x in people for raw in recordings_of(x)])
        scores[name] = np.array([ridge(features, False, labelled) for labelled in (FEW, None)])
    scores["long less short"] = scores["long-context"] - scores[CHOSEN]
    for name, (few, every) in scores.items():
        print(f"{name}: few labels {over_people(few, 1)}, all {over_people(every, 1)}")


if __name__ == "__main__":
    run_parts(__doc__, {each.__name__: each for each in (choose, masked, frozen, tuned, context)})
