"""A whole study gives the truth on simulated data, nothing on noise, and the same on any backend."""

import joblib
import mne
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from scipy import stats
from sklearn.metrics import balanced_accuracy_score, r2_score
from sklearn.model_selection import GroupKFold, KFold, PredefinedSplit, StratifiedKFold
from small_data import QUICK, saved, small_raw

from meg_transformers import InputError, cross_validate, prepare, train
from meg_transformers.decoding import cross_validation
from meg_transformers.simulation import simulate

pytestmark = pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")
FEW = {"decoders": ["waveform", "tangent_space"], "disable_tqdm": True}
NAMES = ["Fp1", "Fp2", "F3", "F4", "C3", "C4", "P3", "P4", "Oz", "Cz"]
TIMES = np.arange(50) / 100
BUMP = np.exp(-(((TIMES - 0.3) / 0.03) ** 2))
ODD = "=<b>$x$|é"


def person(seed, channel="C3", size=1.5, labels=None, count=50):
    """Epochs whose label shows at 0.3 s in one channel, in µV for each unit of the label."""
    random = np.random.default_rng(seed)
    labels = random.permutation(np.arange(count) % 2) if labels is None else np.asarray(labels)
    values = random.standard_normal((len(labels), len(NAMES), 50))
    values[:, NAMES.index(channel)] += size * np.outer(labels, BUMP)
    events = np.column_stack(
        [60 * np.arange(len(labels)) + random.integers(5, size=len(labels)), 0 * values[:, 0, :2] + 1]
    )
    metadata = pd.DataFrame({"label": labels})
    return mne.EpochsArray(1e-6 * values, mne.create_info(NAMES, 100.0, "eeg"), events.astype(int), metadata=metadata)


def study(data, settings=None, permutations=100, **options):
    return cross_validate(
        data, settings=FEW | {"target": "label"} | (settings or {}), permutations=permutations, **options
    )


def test_each_person_is_decoded_and_the_effects_time_and_place_are_found(tmp_path):
    people = {f"P{seed}": person(seed, size=2.5) for seed in range(6)}
    for epochs in people.values():
        epochs.metadata["label"] = np.where(epochs.metadata["label"], ODD, "0")
    result = study(people, over_time=True)
    table = result.predictions
    assert len(table) == 300 and result.score == pytest.approx(balanced_accuracy_score(table.label, table.predicted))
    assert table[table.subject == "P3"].label.tolist() == people["P3"].metadata["label"].tolist()
    assert result.score > 0.85 and result.p_value == 1 / 101 and not result.eyes_suffice
    own = result.scores[result.scores.decoder == "classifier"]
    assert result.group_p_value == stats.wilcoxon(own.score - 0.5, alternative="greater").pvalue == 1 / 64
    assert set(result.scores.decoder) == {"classifier", "ridge", "csp", "eyes"}

    found = result.times[result.over_time_p < 0.05]
    assert 0.3 in found and 0.23 < found.min() < found.max() < 0.37
    assert result.generalization[30, 29] > 0.7 > 0.6 > result.generalization[30, 10]
    assert result.patterns[ODD].get_data("C3")[0, 30] == pytest.approx(1.25e-6 * (1 - BUMP.mean()), rel=0.15)

    assert "within each subject had 5 consecutive folds" in result.methods() and "He and Wu" not in result.methods()
    assert "Haufe, S." in result.methods() and len(result._repr_html_()) < 2500 and len(result.plot().axes) > 8
    page = result.save(tmp_path / "study")
    assert "<b>$x$" not in page.read_text() and "'" + ODD in (tmp_path / "study/predictions.tsv").read_text()
    assert [each.comment for each in mne.read_evokeds(tmp_path / "study/patterns-ave.fif")] == ["0", ODD]
    with pytest.raises(InputError, match="overwrite"):
        result.save(tmp_path / "study")


def test_labels_that_mean_nothing_get_no_small_p_value():
    result = study({seed: person(seed, size=0) for seed in range(4)}, over_time=True, split="subject")
    assert min(result.p_value, result.over_time_p.min()) > 0.05 and abs(result.score - 0.5) < 0.1
    assert result.pooled[0].verdict != "beats baseline"


def test_patterns_are_the_simulators_topographies():
    simulation = simulate(duration=100, conditions=2, sfreq=100, line_freq=None, snr=3)
    result = cross_validate(simulation.raw.pick("mag"), settings=FEW | {"decoders": ["slow_waveform"]}, permutations=0)
    (name, first), (_, second) = simulation.evoked.items()
    truth = (first.get_data("mag") - second.get_data("mag")) / 2
    peak = truth.std(axis=0).argmax()
    pattern = result.patterns[name].data[:, result.patterns[name].time_as_index(first.times[peak], True)[0]]
    assert np.corrcoef(pattern, truth[:, peak])[0, 1] > 0.9 and result.p_value is None
    assert pattern.std() == pytest.approx(truth[:, peak].std(), rel=0.25)


def test_a_rhythms_pattern_is_in_its_band_and_channel():
    epochs = person(0, size=0, count=80)
    epochs._data[:, 5] += 2e-6 * np.outer(epochs.metadata["label"], np.sin(2 * np.pi * 10 * TIMES + 1))
    patterns = study(epochs, permutations=0).band_patterns.loc["1"]
    assert patterns.stack().idxmax() == ("8 to 13 Hz", "C4")


@pytest.mark.parametrize("channel", ["Fp1", "EOG"])
def test_eyes_that_give_the_label_away_are_named_first(channel):
    epochs = person(0, "Fp1", 3)
    if channel == "EOG":
        epochs._data[:, 4] += 0.7 * epochs._data[:, 0]
        epochs.drop_channels("Fp2").set_channel_types({"Fp1": "eog"}).rename_channels({"Fp1": "EOG"})
    result = study(epochs)
    assert result.eyes_suffice and str(result).startswith("The eyes' channels alone") and channel in result.methods()


def test_numbers_are_scored_about_each_persons_mean():
    random = np.random.default_rng(0)
    people = {seed: person(seed, labels=random.standard_normal(50) + seed / 2) for seed in range(3)}
    result = study(people, over_time=True)
    table = result.predictions
    means = table.groupby("subject").label.transform("mean")
    assert result.score == pytest.approx(r2_score(table.label - means, table.predicted - means), abs=1e-4)
    assert result.score > 0.6 and result.p_value < 0.02 and abs(result.times[result.over_time.argmax()] - 0.3) < 0.02


def test_a_rare_class_is_found_over_time():
    result = study(
        person(0, size=4, labels=np.random.default_rng(0).permutation(np.arange(150) % 8 == 0) * 1), over_time=True
    )
    assert result.over_time[30] > 0.85 and abs(result.over_time[:15].mean() - 0.5) < 0.06


def test_labels_of_people_leave_people_out_and_permute_them():
    people = {
        seed: person(seed, size=0, labels=[seed % 2] * 10).apply_function(lambda x, s=seed: x * (1 + s / 4))
        for seed in range(6)
    }
    result = study(people)
    assert "6 folds of whole subjects" in result.methods() and "by whole subjects" in result.methods()
    assert result.p_value > 0.05 and result.group_p_value is None
    for split, message in (("time", "belong to the subjects"), (StratifiedKFold(3, shuffle=True), "on both sides")):
        with pytest.raises(InputError, match=message):
            study(people, split=split)


def test_blocks_stay_whole_and_too_few_are_refused():
    result = study(person(0, labels=np.arange(64) // 8 % 2))
    assert (result.predictions.groupby(np.arange(64) // 8).fold.nunique() == 1).all()
    assert "by whole blocks" in result.methods()
    raw = small_raw(42, 3, 100)
    raw.annotations.description[:] = np.sort(raw.annotations.description)
    with pytest.raises(InputError, match="whole blocks are held out.*drifts"):
        cross_validate(raw, settings=FEW)
    on_purpose = cross_validate(raw, settings=FEW, split="time", permutations=100)
    assert on_purpose.p_value > 0.3 and "may only show a slow drift" in str(on_purpose)


def test_a_splitter_and_the_predictions_count_the_callers_rows():
    epochs = mne.concatenate_epochs([person(seed, count=20) for seed in range(3)])
    groups = np.repeat([10, 2, 1], 20)
    table = study(epochs, groups=groups, split=PredefinedSplit(np.where(groups == 10, 0, -1))).predictions
    assert set(table.subject) == {"10"} and table.trial.tolist() == list(range(20))
    epochs._data[25] = np.nan
    table = study(epochs, groups=groups).predictions
    assert table.trial.tolist() == [*range(25), *range(26, 60)]
    assert table.label.astype(int).tolist() == epochs.metadata.label.iloc[table.trial].tolist()
    with pytest.raises(InputError, match="these 59 trials: it counts 60"):
        study(epochs, groups=groups, split=PredefinedSplit(groups))


def test_a_subject_who_lacks_a_class_is_pointed_out_and_left_out_of_the_group_test():
    people = {seed: person(seed) for seed in range(4)} | {"odd": person(9, labels=[0] * 10)}
    with pytest.warns(UserWarning, match="left out in turn.*'odd'"):
        result = study(people)
    assert "4 of 4 subjects" in str(result) and "5 folds of whole subjects" in str(result)


def test_no_fold_is_fitted_to_samples_of_its_test(monkeypatch):
    folds, predict = [], cross_validation.predict_fold
    monkeypatch.setattr(cross_validation, "predict_fold", lambda *given: folds.append(given[2]) or predict(*given))
    result = cross_validate(small_raw(42, 3, 100), settings=FEW | {"tmax": 1.5}, split=KFold(3), permutations=0)
    for fold in folds:  # a trial overlaps the one before it and the one after it
        assert np.abs(np.subtract.outer(np.flatnonzero(fold.train), np.flatnonzero(fold.test))).min() == 2
    assert "were dropped, 4 over all folds" in result.methods()


def test_a_dask_cluster_gives_the_numbers_of_one_process():
    epochs, groups = mne.concatenate_epochs([person(seed, count=20) for seed in range(3)]), np.arange(60) // 20
    options = {"groups": groups, "split": GroupKFold(3), "over_time": True}
    alone = study(epochs, n_jobs=1, **options)
    cluster = LocalCluster(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster), joblib.parallel_config("dask"):
        together = study(epochs, **options)
    pd.testing.assert_frame_equal(alone.predictions, together.predictions, check_exact=True)
    np.testing.assert_array_equal(alone.over_time_p, together.over_time_p)
    assert alone.p_value == together.p_value


def test_prepared_sets_frames_and_recordings_are_cross_validated(cli, tmp_path):
    raw = small_raw(50, 3, 100)
    prepare("classifier-tiny", raw, tmp_path / "set")
    assert cross_validate(tmp_path / "set", settings=FEW, permutations=50).score > 0.9
    frames = cross_validate(raw, settings={"level": "frame"}, permutations=50)
    assert frames.score > frames.chance + 0.15 and frames.p_value < 0.1 and "circular shifts" in frames.methods()
    assert frames.plot().axes
    rows = [(f"{n}{k}_raw.fif", n, k) for n in range(5) for k in (1, 2)]
    for name, n, k in rows:
        saved(small_raw(8, 3, 100, 10 * n + k).apply_function(lambda x, k=k: k * x), tmp_path / name)
    pd.DataFrame(rows, columns=["file", "subject", "state"]).to_csv(tmp_path / "study.csv", index=False)
    status, printed = cli("cross-validate", tmp_path / "study.csv", "-o", tmp_path / "out", "--set", "target=state")
    assert status == 0 and "Balanced accuracy is 1.000" in printed and (tmp_path / "out/report.html").exists()
    with pytest.raises(InputError, match="only trials"):
        cross_validate(tmp_path / "study.csv", settings={"target": "state"}, over_time=True)


def test_a_network_or_a_backbone_is_added_and_is_not_tested_on_what_it_has_seen(tmp_path):
    raw = small_raw(60, 3, 100)
    network = FEW | {"use_network": True, "max_steps": 3, "hidden_size": 4}
    result = cross_validate(raw, settings=network, permutations=0, folds=2)
    assert result.score > 0.9 and "convolutional network" in result.methods()
    train("gpt2meg-tiny", raw.copy().crop(0, 20), tmp_path / "backbone", max_steps=1, settings=QUICK)
    result = cross_validate(raw, settings=FEW | {"pretrained": tmp_path / "backbone"}, permutations=0, folds=2)
    assert result.score > 0.9 and result.predictions.trial.min() > 12 and "backbone has seen" in result.notes[-1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"split": "subject"}, "needs several subjects"),
        ({"split": "subjects"}, "split cannot be"),
        ({"split": "recording"}, "whole recordings are held out"),
        ({"permutations": -1}, "permutations cannot be"),
        ({"groups": [1, 2]}, "a name for each"),
        ({"settings": {"held_out": 0.2}}, "no setting of a cross-validation"),
        ({"permutation": 5}, "Unknown option"),
    ],
)
def test_a_mistake_is_explained(options, message):
    with pytest.raises(InputError, match=message):
        study(person(0), **options)
