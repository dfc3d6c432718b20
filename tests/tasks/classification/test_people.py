"""The classifier carries over to new people, and finds what no band was named for."""

import copy
import pickle

import mne
import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.metrics import balanced_accuracy_score
from sklearn.model_selection import GroupKFold, cross_val_score
from small_data import saved
from transformers import pipeline

from meg_transformers import DataWarning, InputError, MEGClassifier, MEGRegressor, evaluate, train
from meg_transformers.models.classifier import fitting

pytestmark = pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")
LINEAR = {"use_network": False, "disable_tqdm": True}
POWER = LINEAR | {"decoders": ["spatial_patterns", "tangent_space"]}
NAMES = ["Fz", "C3", "Cz", "C4", "Pz", "Oz"]
INFO = mne.create_info(NAMES, 100.0, "eeg")


def person(seed, count=40, source=0):
    """Trials whose class raises one channel's power by less than people differ."""
    random, labels = np.random.default_rng(seed), np.arange(count) % 2
    values = random.standard_normal((count, 6, 100)) * np.exp(0.6 * random.standard_normal((6, 1)))
    labels = random.permutation(labels)
    values[:, source] *= 1 + 0.5 * labels[:, None]
    return 1e-5 * values, labels


def group(seeds):
    values, labels = map(np.concatenate, zip(*map(person, seeds), strict=True))
    return values, labels, np.repeat([f"P{seed}" for seed in seeds], 40)


def as_epochs(values, labels, people=None):
    events = np.column_stack([200 * np.arange(len(labels)), 0 * labels, labels + 1])
    metadata = None if people is None else pd.DataFrame({"subject": people})
    return mne.EpochsArray(values, INFO, events, event_id={"left": 1, "right": 2}, metadata=metadata)


@pytest.fixture(scope="module")
def fitted():
    return MEGClassifier(settings=POWER, info=INFO).fit(*group(range(6)))


def test_alignment_decodes_new_people_and_a_trial_does_not_depend_on_its_call(fitted):
    values, labels, people = group(range(10, 14))
    before = fitted.predict_proba(values, people)
    adapted = copy.deepcopy(fitted).adapt(values[:120], groups=people[:120])
    assert adapted.score(values[:120], labels[:120], groups=people[:120]) > 0.9 > 0.8 > fitted.score(values, labels)
    after, rows = adapted.predict_proba(values, people), np.flatnonzero(labels)[::-1]
    np.testing.assert_allclose(adapted.predict_proba(values[rows], people[rows]), after[rows], atol=1e-4)
    np.testing.assert_allclose(after[120:], before[120:], atol=1e-5)  # who has no statistics is not aligned
    np.testing.assert_allclose(adapted.predict_proba(as_epochs(values, labels, people)), after, atol=1e-4)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(adapted)).predict_proba(values, people), after, atol=1e-5)


def test_shuffled_labels_and_labels_of_people_are_not_aligned():
    values, labels, people = group(range(8))
    shuffled = MEGClassifier(settings=POWER, info=INFO).fit(
        values, np.random.default_rng(0).permutation(labels), people
    )
    new = group(range(10, 14))
    assert abs(shuffled.adapt(new[0], groups=new[2]).score(new[0], new[1], groups=new[2]) - 0.5) < 0.2
    size = np.repeat(np.log(values[:, 1].reshape(8, -1).std(1)), 40)
    assert not MEGRegressor(settings=POWER, info=INFO).fit(values, size, people).model_.aligned_decoders


def test_labelled_trials_teach_what_the_group_lacks(fitted):
    values, labels = person(20, 140, source=3)
    unlabelled = copy.deepcopy(fitted).adapt(values[:40]).score(values[40:], labels[40:])
    assert (
        copy.deepcopy(fitted).adapt(values[:40], labels[:40]).score(values[40:], labels[40:]) > 0.7 > 0.62 > unlabelled
    )
    for given, message in (([0] * 10, "have one label"), ([0, 7] * 5, "classes are"), ([0, 1], "but y has 2")):
        with pytest.raises(InputError, match=message):
            fitted.adapt(values[:10], given)
    assert len(fitted.model_.subject_fits) == 6
    with pytest.warns(DataWarning, match="adapted to 'anna', not to 'bea'"):
        copy.deepcopy(fitted).adapt(values[:40], groups="anna").predict(values[40:], "bea")
    assert fitted.predict_proba(np.nan * values[:1]).tolist() == [[0.5, 0.5]]


def test_an_adapted_model_is_saved_and_knows_what_it_has_seen(cli, tmp_path):
    for seed in range(7):
        saved(as_epochs(*person(seed)), tmp_path / f"lab/S{seed}/run-epo.fif")
    train("classifier-tiny", tmp_path / "lab", tmp_path / "model", settings=POWER | {"split": "subject"})
    rows = evaluate(tmp_path / "model", tmp_path / "lab")
    assert rows["aligned"]["value"] > 0.85
    values, labels = person(11, 80)
    first, later = (
        saved(as_epochs(values[x], labels[x]), tmp_path / f"S11/{n}-epo.fif")
        for n, x in enumerate(np.split(np.arange(80), 2))
    )
    for name, options in {"a": ["--adapt"], "b": ["--calibration", first, "--save-model", tmp_path / "theirs"]}.items():
        assert cli("classify", tmp_path / "model", later, "-o", tmp_path / f"{name}.tsv", *options)[0] == 0
        table = pd.read_csv(tmp_path / f"{name}.tsv", sep="\t")
        assert set(table.subject) == {"S11"} and ((table.label == "right") == labels[40:]).mean() > 0.85
    again = pipeline(model=str(tmp_path / "theirs"))(mne.read_epochs(later))
    np.testing.assert_allclose([each["score"] for each in again], table.score, atol=1e-4)
    with pytest.raises(InputError, match="all of this data"):
        evaluate(tmp_path / "theirs", first)
    assert evaluate(tmp_path / "theirs", later)["balanced_accuracy"]["value"] > 0.85


def test_many_trials_are_solved_in_parts_and_all_count(monkeypatch):
    monkeypatch.setattr(fitting, "_TRIALS_AT_ONCE", 60)
    solved, solve = [], fitting.solve
    monkeypatch.setattr(fitting, "solve", lambda *given: solved.append(len(given[1])) or solve(*given))
    values, labels = person(0, 300)
    classifier = MEGClassifier(settings=LINEAR | {"decoders": ["tangent_space"]}, info=INFO).fit(
        values[:240], labels[:240]
    )
    assert max(solved) <= 62 and sum(solved[5::6]) >= 238 and classifier.score(values[240:], labels[240:]) > 0.9


def test_groups_are_routed_and_decisions_are_log_odds(fitted):
    values, labels, people = group(range(6))
    with sklearn.config_context(enable_metadata_routing=True):
        estimator = MEGClassifier(settings=POWER, info=INFO)
        options = {"params": {"groups": people}, "cv": GroupKFold(2), "return_estimator": True}
        folds = sklearn.model_selection.cross_validate(estimator, values, labels, **options)
    assert [len(each.model_.subject_fits) for each in folds["estimator"]] == [3, 3]
    odds = fitted.decision_function(values[:9], people[:9])
    np.testing.assert_allclose(1 / (1 + np.exp(-odds)), fitted.predict_proba(values[:9], people[:9])[:, 1], atol=1e-5)
    assert cross_val_score(estimator, values[:40], labels[:40], cv=2, scoring="roc_auc").mean() > 0.9


@pytest.mark.parametrize(
    "settings", [POWER, {"decoders": [], "max_steps": 60, "learning_rate": 0.02, "hidden_size": 8}]
)
def test_trials_count_by_their_weight(settings):
    values, labels = person(0, 160)
    values[:, 2] += 3e-5 * np.outer(labels, np.sin(np.arange(100) / 4))
    true = np.random.default_rng(0).random(120) < 0.4
    given = values[:120], np.where(true, labels[:120], 1 - labels[:120])
    scores = [
        MEGClassifier(settings=settings, info=INFO)
        .fit(*given, sample_weight=np.where(x, 1, 0.01))
        .score(values[120:], labels[120:])
        for x in (true, ~true)
    ]
    assert scores[0] > 0.8 and scores[1] < 0.2


@pytest.mark.parametrize("kind", ["narrow rhythm", "slow wave", "rare target"])
def test_signals_that_no_band_was_named_for_are_found(kind):
    random, times = np.random.default_rng(0), np.arange(200) / 100
    labels = random.permutation(np.arange(500) % (10 if kind == "rare target" else 2) == 0)
    values = random.standard_normal((500, 6, 200))
    phases = random.uniform(0, 2 * np.pi, (500, 1))
    values[:, 1] += {
        "narrow rhythm": 0.6 * np.sin(2 * np.pi * np.where(labels, 37, 39)[:, None] * times + phases),
        "slow wave": 0.5 * np.outer(labels, times - 1),
        "rare target": 1.1 * np.outer(labels, np.exp(-(((times - 0.4) / 0.08) ** 2))),
    }[kind]
    classifier = MEGClassifier(settings=LINEAR, info=INFO).fit(1e-5 * values[:250], labels[:250])
    predicted = classifier.predict(1e-5 * values[250:])
    assert balanced_accuracy_score(labels[250:], predicted) > 0.85 and predicted[labels[250:]].mean() > 0.75


def test_bands_are_the_users_or_refused():
    settings, (values, labels) = LINEAR | {"decoders": ["tangent_space"]}, person(0)
    model = MEGClassifier(settings=settings | {"bands": [[20, 24.5]]}, info=INFO).fit(values, labels).model_
    assert model.decoders["tangent_space"].ranges == [(40, 49)]
    for bands, message in (([[60, 90]], "filtered at 45 Hz"), ([8, 13], "pairs of rising edges")):
        with pytest.raises(InputError, match=message):
            MEGClassifier(settings=settings | {"bands": bands}, info=INFO).fit(values, labels)


def test_different_caps_train_on_what_they_share(tmp_path):
    data = {
        "a": as_epochs(*person(0, source=2)).pick(NAMES[:4]),
        "b": as_epochs(*person(1, source=2)).pick(NAMES[:1:-1]),
    }
    with pytest.warns(DataWarning, match="2 electrodes that all have"):
        trained = train("classifier-tiny", data, tmp_path / "model", settings=POWER)
    assert trained.feature_extractor.channel_names == ["Cz", "C4"] and trained.scores[0].value > 0.6
