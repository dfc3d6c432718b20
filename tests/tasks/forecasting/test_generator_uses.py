"""Trials, surprise, and stimuli as numbers."""

import mne
import numpy as np
import pandas as pd
import pytest
from jointmeg_cases import SETTINGS, closed_form, trained
from scipy.signal import oaconvolve
from scipy.stats import norm
from small_data import saved, small_raw
from transformers import pipeline

import meg_transformers
from meg_transformers import DataWarning, InputError
from meg_transformers.recordings.stimuli import read_condition_vectors, read_covariates
from meg_transformers.simulation import simulate

pytestmark = pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")
FEW = list(range(2, 306, 12))


def correlation(first, second):
    return np.corrcoef(np.ravel(first), np.ravel(second))[0, 1]


@pytest.fixture(scope="module")
def generators(small_model, tmp_path_factory):
    raw, folder = small_raw(80), tmp_path_factory.mktemp("generators")
    meg_transformers.train("ar-tiny", raw, folder / "ar")
    return {
        "jointmeg": trained(raw, folder / "jointmeg")[0],
        "gpt2meg": pipeline("meg-generation", model=str(small_model[0])),
        "ar": pipeline("meg-generation", model=str(folder / "ar")),
    }


@pytest.fixture(scope="module")
def real_epochs():
    """At a rate of their own, with a baseline, metadata, codes that are not the model's, and channels it lacks."""
    raw = small_raw(42, seed=1)
    raw.add_channels([mne.io.RawArray(np.ones((2, raw.n_times)), mne.create_info(2, 200, ["stim", "eog"]))])
    raw.info["subject_info"] = {"last_name": "Private"}
    events, codes = mne.events_from_annotations(raw, {"left": 7, "right": 3})
    metadata = pd.DataFrame({"rt": np.arange(len(events))})
    return mne.Epochs(raw, events, codes, -0.15, 0.6, metadata=metadata, decim=3, preload=True)


@pytest.mark.filterwarnings("ignore:Concatenation of Annotations")
@pytest.mark.parametrize("name", ["jointmeg", "gpt2meg"])
def test_trials_join_the_users_own_and_have_their_responses(generators, real_epochs, name):
    made = generators[name].epochs({"left": 5, "right": 6}, like=real_epochs, seed=0)
    joined = mne.concatenate_epochs([real_epochs, made])
    assert made.event_id == {"left": 7, "right": 3} and len(joined["right"]) == len(real_epochs["right"]) + 6
    assert "Synthetic" in made.info["description"]
    assert not made.get_data(["stim", "eog"]).any()
    for condition in made.event_id:
        assert correlation(*(each[condition].get_data("mag").mean((0, 1)) for each in (made, real_epochs))) > 0.7


@pytest.mark.filterwarnings("ignore:Concatenation of Annotations")
@pytest.mark.parametrize(
    "change", [lambda x: x.resample(128), lambda x: x.shift_time(-0.013), lambda x: x.crop(0, 0.4)], ids=range(3)
)
def test_trials_join_epochs_that_were_changed_and_name_nobody(generators, real_epochs, change, tmp_path):
    like = change(real_epochs.copy().set_meas_date(0))
    like.add_proj(mne.compute_proj_epochs(like, 1, 0, 0)).apply_proj()
    made = generators["jointmeg"].epochs({"left": 3}, like=like, seed=0)
    assert len(mne.concatenate_epochs([like, made])) == len(like) + 3
    assert [made.info[key] for key in ("meas_date", "subject_info", "dig")] == [None] * 3
    values = made.get_data("grad")
    assert np.abs(like.info["projs"][0]["data"]["data"] @ values).max() < 1e-5 * values.std()
    assert values.std(0).min() > 0.01 * values.std()
    made.save(tmp_path / "made-epo.fif")


def test_trials_last_as_in_training_and_repeated_stimuli_keep_their_onsets():
    raw, events = small_raw(60, 3, sfreq=100, labels=()), [(0.4 * n, 0.4, "tone") for n in range(1, 145)]
    events = [
        (onset + 0.1 * (n // 2), duration + 0.1 * (n % 2), name) for n, (onset, duration, name) in enumerate(events)
    ][:120]
    for onset, _, _ in events:
        raw._data[2, round(100 * onset) + 10 :][:10] += 1e-12 * np.hanning(10)
    generator = closed_form("jointmeg-tiny", raw, events, l_freq=None)
    made = generator(duration=3, events=events[:5], do_sample=False).get_data()[2]
    assert made[round(100 * events[3][0]) + 15] - made[round(100 * events[3][0]) + 5] > 7e-13
    assert generator.feature_extractor.condition_durations == {"tone": 0.45}
    default, same, other = (
        generator.epochs({"tone": 1}, stimulus_duration=n, seed=0).get_data() for n in (None, 0.45, 0.2)
    )
    assert np.array_equal(default, same) and not np.array_equal(default, other)


def test_trials_keep_their_latency_at_another_rate_and_repeat_with_their_seed(generators, real_epochs):
    generator, fast = generators["jointmeg"], real_epochs.copy().pick("meg").resample(250)
    fast.baseline = None
    own = generator.epochs({"left": 1}, do_sample=False).get_data("mag")[0, 0]
    other = generator.epochs({"left": 1}, like=fast, do_sample=False).get_data("mag")[0, 0]
    assert len(own) == 101
    np.testing.assert_allclose(other, np.interp(fast.times, np.arange(-20, 81) / 100, own), atol=0.05 * own.max())
    first, again, third = (generator.epochs({"left": 3, "right": 3}, seed=seed) for seed in (0, 0, 1))
    np.testing.assert_array_equal(first.get_data(), again.get_data())
    assert first.event_id == {"left": 1, "right": 2} and (first.events != third.events).any()


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ({}, "how many trials"),
        ({"trials": {"left": 0}}, "whole number from 1"),
        ({"trials": {"lefd": 2}}, "Did you mean 'left'"),
        ({"trials": {"left": 2}, "tmin": -200, "tmax": 800}, "in seconds"),
        ({"trials": {"left": 2}, "duration": 5}, "'duration' does not apply"),
        ({"trials": {"left": 2}, "seed": -1}, "seed cannot be -1"),
        ({"like": small_raw(3)}, "like must be mne.Epochs"),
        ({"like": mne.Epochs(small_raw(5, channels=14), preload=True)}, "Drop them first"),
    ],
)
def test_a_wrong_request_for_trials_is_refused(generators, request_, message):
    with pytest.raises(InputError, match=message):
        generators["jointmeg"].epochs(**request_)


def test_the_command_writes_trials_and_replaces_only_its_own(generators, real_epochs, cli, tmp_path):
    model, mine, made = generators["jointmeg"].model.name_or_path, tmp_path / "mine-epo.fif", tmp_path / "made-epo.fif"
    real_epochs.save(mine)
    assert not cli("generate", model, "--trials", "left=2", "--trials", "right=1", "--tmax", 0.5, "-o", made)[0]
    assert mne.read_epochs(made)["left"].get_data().shape == (2, 12, 71)
    assert not cli("generate", model, "--like", mine, "--trials", "left=2", "-o", made, "--overwrite")[0]
    assert len(mne.concatenate_epochs([mne.read_epochs(mine), mne.read_epochs(made)])) == len(real_epochs) + 2
    before = mine.read_bytes()
    for arguments, message in [
        (("--trials", "left=1", "-o", mine, "--overwrite"), "mine-epo.fif"),
        (("--like", made, "-o", made, "--overwrite"), "made-epo.fif"),
        (("--trials", "left", "-o", made), "CONDITION=N"),
        (("--duration", 3, "-o", made), "NAME_raw.fif"),
        (("--trials", "left=1", "-o", tmp_path / "a_raw.fif"), "-epo.fif"),
    ]:
        status, printed = cli("generate", model, *arguments)
        assert status and message in printed
    assert mine.read_bytes() == before


@pytest.mark.parametrize("name", ["jointmeg", "gpt2meg", "ar"])
def test_a_larger_artefact_is_never_less_surprising(generators, name):
    generator, raw, found = generators[name], small_raw(4, seed=3), []
    for size in (0, 5e-13, 1e-12, 1e-11, 1e-10, 1e-9):
        spoilt = raw.copy()
        spoilt._data[2, 400:460] += size * np.sin(np.arange(60) / 2.3)
        nats = generator.score(spoilt)
        found.append(nats.get_data(tmin=2, tmax=2.3).mean(1))
    assert (nats.n_times, nats.ch_names, set(nats.get_channel_types())) == (400, raw.ch_names, {"misc"})
    assert (np.diff(np.array(found)[:, 2]) > 0).all() and (np.diff(np.sum(found, 1)) > 0).all()
    assert np.argmax(found[-1]) == 2


def test_a_jump_outside_the_components_is_the_most_surprising():
    raw = small_raw(40, seed=5)
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((12, 7)))[0]  # a low rank, as after MaxFilter
    spread = raw.get_data().std(1, keepdims=True)
    raw._data = spread * (basis @ basis.T @ (raw.get_data() / spread))
    generator, later = closed_form("jointmeg-tiny", raw), raw.copy().crop(30)
    assert generator.model.config.components == 7
    later._data[4, 1000:1040] += 300 * spread[4]
    assert generator.score(later).get_data(tmin=5, tmax=5.2).mean(1).argmax() == 4


def test_surprise_is_the_negative_log_density_and_one_unit_for_all(generators):
    raw, ar = small_raw(30, seed=3), generators["ar"]
    z = ar.feature_extractor.scale(ar.feature_extractor.preprocess(raw).get_data(), 0)[4]
    weight, bias, std = (each[4].detach().numpy() for each in (ar.model.weight, ar.model.bias, ar.model.residual_std))
    expected = -norm.logpdf(z[len(weight) :], np.convolve(z[:-1], weight[::-1], "valid") + bias, std)
    np.testing.assert_allclose(ar.score(raw).get_data()[4, len(weight) :], expected, atol=1e-3)
    means = {name: each.score(raw.copy().crop(0, 8)).get_data().mean() for name, each in generators.items()}
    assert means["jointmeg"] < means["ar"] - 0.1 and means["ar"] - 0.15 < means["gpt2meg"] < 1.2  # white noise has 1.12


@pytest.mark.parametrize("name", ["jointmeg", "gpt2meg"])
def test_a_short_or_broken_recording_is_scored(generators, name):
    assert np.isfinite(generators[name].score(small_raw(2, labels=()).crop(0, 0.1)).get_data()).all()
    raw = small_raw(4, labels=("other",))
    raw.annotations.append(2, 0.5, "BAD_blink")
    raw.info["bads"] = raw.ch_names[:1]
    with pytest.warns(DataWarning, match="does not know the conditions 'other'"):
        nats = generators[name].score(raw)
    values = nats.get_data()
    assert nats.info["bads"] == raw.ch_names[:1] and "BAD_segment" in nats.annotations.description
    assert not values[0].any() and not values[:, 200:250].any() and values[1:, 250:].all()


def test_a_model_that_cannot_names_one_that_can(generators):
    gpt, raw = generators["gpt2meg"], small_raw(3)
    repeat = closed_form("repeat", raw)
    for call in (
        lambda: gpt.repair(raw),
        lambda: gpt.annotate(raw),
        lambda: gpt(duration=1, covariates={"envelope": np.ones(100)}),
        lambda: gpt(duration=1, condition_vectors={"new": [1, 2]}),
        lambda: generators["jointmeg"](duration=1, covariates={"envelope": np.ones(100)}),
        lambda: generators["jointmeg"](duration=1, condition_vectors={"new": [1, 2]}),
        lambda: generators["ar"].epochs({"left": 2}),
        lambda: repeat.score(raw),
        lambda: meg_transformers.train("gpt2meg-tiny", raw, "unused", settings={"covariates": ["envelope"]}),
    ):
        with pytest.raises(InputError, match="jointmeg"):
            call()


@pytest.fixture(scope="module")
def listening(tmp_path_factory):
    simulation, folder = simulate(duration=80, envelope=1), tmp_path_factory.mktemp("listening")
    raw = simulation.raw.pick([*FEW, 307]).set_annotations(None)
    return simulation, *trained(saved(raw, folder / "speech_raw.fif"), folder / "run", covariates="envelope"), folder


def test_it_learns_the_response_to_an_envelope(listening):
    simulation, generator, losses, _ = listening
    assert losses["model"] < losses["shifted stimuli"] - 0.01
    new = simulate(duration=6, envelope=1, seed=1).raw.pick("misc")
    wanted = oaconvolve(new.get_data(), simulation.envelope_response.data[FEW], axes=1)[:, : new.n_times : 2]
    rollouts = generator(covariates=new, seed=0, num_return_sequences=40)
    mean = np.mean([each.get_data("mag") for each in rollouts], 0)
    assert correlation(mean, wanted) > 0.8 and mean.std() == pytest.approx(wanted.std(), rel=0.25)
    np.testing.assert_allclose(rollouts[0].get_data("envelope"), new.get_data()[:, ::2], atol=0.02)
    with pytest.warns(DataWarning, match="'envelope' stays at rest throughout"):
        silent = generator(duration=6, seed=0, num_return_sequences=40)
    assert correlation(np.mean([each.get_data("mag") for each in silent], 0), wanted) < 0.2


def test_covariates_reach_prompts_scores_evaluation_and_the_command_line(listening, cli, tmp_path):
    simulation, generator, _, folder = listening
    raw = simulation.raw.copy().crop(70)
    backwards = raw.copy().apply_function(lambda values: values[::-1], "envelope")
    assert generator.score(raw).get_data().mean() < generator.score(backwards).get_data().mean() - 0.01
    first, second = (generator(each, covariates={"envelope": np.zeros(20)}, seed=0) for each in (raw, backwards))
    assert first.n_times == 20 and not np.array_equal(first.get_data(), second.get_data())
    found = meg_transformers.evaluate(folder / "run", folder / "speech_raw.fif", duration=4, prompts=0)
    assert found["stimulus_use"]["verdict"] == "beats baseline"

    (table := tmp_path / "speech.csv").write_text(
        "Time;Envelope\n" + "".join(f"0,{n:02d};{n % 3},5\n" for n in range(50))
    )
    assert not cli("generate", folder / "run", "--covariates", table, "-o", tmp_path / "a_raw.fif")[0]
    assert mne.io.read_raw(tmp_path / "a_raw.fif").get_data("envelope")[0, :4].tolist() == [0.5, 1.5, 2.5, 0.5]
    for call, message in [
        (lambda: generator(duration=1, covariates=table), "have 50 samples"),
        (lambda: generator(covariates={"envelop": [1]}), "Did you mean 'envelope'"),
        (lambda: generator(covariates={"envelope": [1, np.nan]}), "finite"),
        (lambda: generator.score(raw.copy().pick("mag")), "add_channels"),
        (lambda: generator.score(raw.copy().apply_function(lambda x: x * np.nan, "envelope")), "NaN"),
        (lambda: read_covariates(table, ["envelope"], 200), "not 0.005 s apart"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_it_answers_stimuli_that_it_never_saw_unless_the_vectors_were_shuffled():
    options = {"sfreq": 100, "vector_size": 4, "snr": 2}
    simulation = simulate(duration=120, conditions=[f"seen {n}" for n in range(100)], **options)
    new = simulate(duration=1, conditions=list("abcdef"), **options)
    wanted, vectors = np.array([each.data[FEW, :50] for each in new.evoked.values()]), simulation.condition_vectors
    shuffled = dict(zip(vectors, np.random.default_rng(0).permutation(list(vectors.values())), strict=True))
    found = []
    for given in (vectors, shuffled):
        generator = closed_form("jointmeg-tiny", simulation.raw.copy().pick(FEW), condition_vectors=given)
        settings = {"tmin": 0, "tmax": 0.49, "condition_vectors": new.condition_vectors, "do_sample": False}
        made = generator.epochs(dict.fromkeys(new.evoked, 1), **settings)
        responses = np.concatenate([made[name].get_data() for name in new.evoked])
        found.append(np.sum((responses - responses.mean(0)) * (wanted - wanted.mean(0))) / wanted.var(0).sum() / 6)
    assert found[0] > 0.7 and abs(found[1]) < 0.15  # the share of the true differences that is generated
    assert "a" not in generator.feature_extractor.condition_names


def test_vectors_come_from_files_on_the_command_line_and_fine_tuning_adds_some(cli, tmp_path):
    data, run = saved(small_raw(30, 3, labels=("1", "2")), tmp_path / "a_raw.fif"), tmp_path / "run"
    (table := tmp_path / "vectors.csv").write_text("Condition,x,y\n1.0,1,0\n2.0,0,1\n")
    settings = [part for key, value in SETTINGS.items() for part in ("--set", f"{key}={value}")]
    status, printed = cli(
        "train", "jointmeg-tiny", data, "-o", run, "--max-steps", 2, *settings, "--set", f"condition_vectors={table}"
    )
    assert not status, printed
    assert not any(str(tmp_path).encode() in path.read_bytes() for path in run.iterdir())
    np.savez(tmp_path / "new.npz", twin=[0, 1])
    trials = ("--trials", "twin=8", "--tmin", 0.1, "--tmax", 0.15, "-o", tmp_path / "a-epo.fif")
    assert not cli("generate", run, "--condition-vectors", tmp_path / "new.npz", *trials)[0]
    values = mne.read_epochs(tmp_path / "a-epo.fif").get_data("mag")
    assert values.mean() < -values.std()

    more = small_raw(30, 3, labels=("1", "3"), seed=1)
    with pytest.raises(InputError, match="no vector for the conditions '3'"):
        trained(more, tmp_path / "lacking", start=run)
    tuned, _ = trained(more, tmp_path / "tuned", start=run, condition_vectors={"3": [0, 2]})
    assert tuned.model.condition_vectors.tolist() == [[0, 0], [1, 0], [0, 1], [0, 2]]
    with pytest.raises(InputError, match="have 2 values each, not 3"):
        tuned(duration=1, condition_vectors={"new": [1, 2, 3]})


def test_a_later_table_of_vectors_is_matched_by_its_headers(tmp_path):
    (path := tmp_path / "vectors.csv").write_text("Unnamed: 0,y,condition,x\n0,2,a,1\n")
    assert read_condition_vectors(path, ["x", "y"])[0]["a"].tolist() == [1, 2]
    with pytest.raises(InputError, match="but needs 'x', 'z'"):
        read_condition_vectors(path, ["x", "z"])


def test_a_table_of_covariates_cannot_be_at_another_rate_or_lack_a_sample(tmp_path):
    (path := tmp_path / "speech.csv").write_text("Time (ms),envelope\n0,1\n10,2\n20,3\n")
    assert read_covariates(path, ["envelope"], 100).tolist() == [[1, 2, 3]]
    with pytest.raises(InputError, match="apart throughout"):
        read_covariates(path, ["envelope"], 1000)
    path.write_text('envelope\n1\n""\n3\n')
    with pytest.raises(InputError, match="line 3 holds no sample"):
        read_covariates(path, ["envelope"], 100)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("condition,x\na,1\na,2\n", "more than one row for 'a'"),
        ("condition,x,y\na,1,\n", "line 2: y is missing"),
        ("condition,x\na,big\n", "not plainly a number"),
        ("condition\na\n", "no numbers"),
        ("name,x\na,1\n", "no column called 'condition'"),
    ],
)
def test_a_doubtful_table_of_vectors_gets_a_message(tmp_path, text, message):
    (path := tmp_path / "vectors.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_condition_vectors(path)
