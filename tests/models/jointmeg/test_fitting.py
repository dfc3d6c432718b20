"""JointMEG learns what the data holds, from every kind of data, and nothing that it does not hold."""

import re

import mne
import numpy as np
import pytest
import torch
from jointmeg_cases import NETWORK, SETTINGS, bursting_raw, trained
from scalp import NAMES, scalp_raw
from scipy.signal import lfilter
from scipy.stats import kurtosis
from small_data import small_raw
from transformers import Trainer, TrainingArguments

import meg_transformers
from meg_transformers import DataWarning, InputError
from meg_transformers.data.store import PreparedData
from meg_transformers.models.jointmeg.covariance import covariance_with_gaps
from meg_transformers.models.jointmeg.fitting import JointMEGFitter
from meg_transformers.outputs import read_json
from meg_transformers.tasks.forecasting.examples import stretches

pytestmark = pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")
AR, CORE, SHIFTED = "AR with correlated noise", "its linear core", "shifted stimuli"
UNFILTERED = NETWORK | {"l_freq": None, "h_freq": None, "channel_type": "misc", "ar_order": 16, "num_regimes": 1}


def misc_raw(values):
    return mne.io.RawArray(values, mne.create_info(len(values), 100.0, "misc"))


@pytest.fixture(scope="module")
def bursts(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bursts") / "run"
    return folder, *trained(bursting_raw(), folder, 10)


def test_it_beats_its_core_and_ar_and_its_channels_burst_together(bursts):
    _, generator, losses = bursts
    assert losses["model"] < losses[CORE] - 0.02 and losses[CORE] < losses[AR] - 0.05
    assert losses["model"] < losses[SHIFTED] - 0.01
    real = generator.feature_extractor.preprocess(bursting_raw(40, seed=1))
    made = generator(duration=40, events=real, seed=0)
    assert np.exp(np.log(made.get_data().std(1) / real.get_data().std(1)).mean()) == pytest.approx(1, abs=0.1)
    real_beta, made_beta = (raw.filter(19, 25).get_data() for raw in (real, made))
    assert kurtosis(made_beta[0]) > kurtosis(real_beta[0]) / 2 > 1  # steady Gaussian noise has 0
    assert np.corrcoef(made_beta[0] ** 2, made_beta[3] ** 2)[0, 1] > 0.8


def test_bayes_rule_decodes_unless_the_labels_were_shuffled(bursts, tmp_path):
    raw, test = bursting_raw(60), bursting_raw(50, seed=2)
    raw.annotations.description = np.random.default_rng(0).permutation(raw.annotations.description)
    shuffled = meg_transformers.from_preset("jointmeg-tiny", raw, settings=NETWORK | {"ar_order": 16})
    accuracies = []
    for model, extractor in ((bursts[1].model, bursts[1].feature_extractor), shuffled):
        found = meg_transformers.decode_stimuli(model.eval(), extractor, test)
        accuracies.append(np.mean(np.equal(found.predicted, found.labels)))
    assert accuracies[0] > 0.95 and accuracies[1] < 0.75


def test_bayes_rule_decodes_real_trials_that_fill_only_part_of_the_band(shared):
    epochs = mne.read_epochs(shared / "labelled" / "trials-epo.fif").pick(range(0, 203, 2))
    right = []
    for training, test in ((epochs[:114], epochs[115:]), (epochs[56:], epochs[:55])):
        model, extractor = meg_transformers.from_preset(
            "jointmeg-tiny", training, settings=NETWORK | {"num_regimes": 1}
        )
        found = meg_transformers.decode_stimuli(model.eval(), extractor, test)
        right += np.equal(found.predicted, found.labels).tolist()
    assert np.mean(right) > 0.75  # chance is 0.25


@pytest.mark.parametrize(
    ("harm", "kept"), [("noise", "all but|and the regimes"), ("regimes", "^the core(?!.*regimes)")]
)
def test_a_part_that_does_harm_is_dropped(bursts, harm, kept):
    model, data = (
        meg_transformers.JointMEGModel.from_pretrained(bursts[0]),
        PreparedData(f"{bursts[0]}.checkpoints/data"),
    )
    if harm == "noise":
        model.network.scaling_head.bias.data += 1
    else:
        model.regimes.weights *= -3
    found = JointMEGFitter().finish(
        model, *(stretches(data, split, model.config) for split in ("train", "validation")), 0
    )
    assert re.search(kept, found["kept"])
    scores = model.scorer(None)(next(iter(stretches(data, "validation", model.config))))
    assert scores["model"]["loss"] <= scores["core"]["loss"] + 1e-6


def test_the_network_learns_that_a_stimulus_ends_a_rhythm(tmp_path):
    raw = small_raw(150, channels=3, sfreq=100, labels=("flash",), response=0)
    raw._data *= np.where(np.abs(np.arange(raw.n_times) % 100 - 30) < 20, 0.3, 1)  # quiet from 0.1 to 0.5 s
    generator, losses = trained(
        raw, tmp_path / "run", 60, learning_rate=0.004, eval_steps=60, num_regimes=2, hidden_size=16
    )
    assert losses["model"] < losses[SHIFTED] - 0.03
    trials = generator.epochs({"flash": 15}, tmin=0, tmax=1, seed=0).get_data()[:, 0]
    assert trials[:, 25:50].std() < 0.6 * trials[:, 75:].std()


def test_the_core_finds_a_lagged_coupling_and_its_entropy():
    noise = np.random.default_rng(0).standard_normal((3, 12_000))
    values = lfilter([1], [1, -0.8], noise)
    values[1, 2:] += 0.9 * values[0, :-2]
    model, extractor = meg_transformers.from_preset("jointmeg-tiny", misc_raw(values), settings=UNFILTERED)
    inputs = extractor(misc_raw(values), return_tensors="pt")
    inputs = {name: value[..., :3000] for name, value in inputs.items()}
    loss = model(**inputs, labels=inputs["input_ids"]).loss.item() + np.log(extractor.iqr).mean()
    assert loss == pytest.approx(0.5 * np.log(2 * np.pi * np.e), abs=0.03)


def test_responses_that_overlap_are_told_apart():
    random, lags = np.random.default_rng(0), np.arange(60)
    truth = {"a": np.sin(np.pi * lags / 45) * (lags < 45), "b": np.sin(2 * np.pi * lags / 45) * (lags < 45)}
    onsets = np.cumsum(random.integers(12, 30, 500))
    labels = np.resize(np.repeat(["a", "b"], 5), len(onsets))  # in blocks, where averages would count twice
    values = random.standard_normal((2, onsets[-1] + 100))
    for onset, label in zip(onsets, labels, strict=True):
        values[0, onset : onset + 60] += 2 * truth[label]
    events = [(onset / 100, 0.05, label) for onset, label in zip(onsets, labels, strict=True)]
    model, extractor = meg_transformers.from_preset(
        "jointmeg-tiny", misc_raw(values), settings=UNFILTERED, events=events
    )
    found = []
    for index in (0, 1, 2):
        conditions = index * (torch.arange(1, 62) // 7 == 0) * (torch.arange(61) > 0)
        z = model.generate(torch.zeros(1, 2, 1), condition_ids=conditions, max_new_tokens=60, do_sample=False)
        found.append(extractor.decode(z[0]).get_data()[0, 1:])
    for name, response in zip(truth, found[1:], strict=True):
        assert np.abs(response - found[0] - 2 * truth[name]).mean() < 0.2


def test_a_covariance_is_found_where_channels_are_missing_in_turn():
    random = np.random.default_rng(0)
    mixing = random.standard_normal((4, 4)) + 2 * np.eye(4)
    masks = [np.arange(4) != index for index in (0, 0, 1, 2)]
    pieces = [(random.standard_normal((5000, 4)) @ mixing.T * good, good) for good in masks]
    np.testing.assert_allclose(covariance_with_gaps(pieces)[0], mixing @ mixing.T, atol=0.35)


def test_an_average_reference_and_bad_channels_that_differ_between_recordings(tmp_path):
    raws = [
        small_raw(40, channels=6, sfreq=100, seed=seed).apply_function(lambda x: 1e-5 * x / x.std()) for seed in (0, 1)
    ]
    for raw in raws:
        raw.set_channel_types(dict.fromkeys(raw.ch_names, "eeg"), on_unit_change="ignore")
    generator, _ = trained(raws, tmp_path / "average", average_reference=True)
    made = generator(duration=5, seed=0).get_data()
    assert generator.model.config.rank == 5 and np.abs(made.sum(0)).max() < 1e-4 * made.std()

    truth = raws[0].copy().filter(1, None).get_data()
    for raw, row in zip(raws, (0, 4), strict=True):
        raw._data[row] *= 1000
        raw.info["bads"] = [raw.ch_names[row]]
    with pytest.warns(DataWarning, match="filled in from the others"):
        generator, losses = trained(raws, tmp_path / "bad")
    made = generator(duration=40, events=raws[0], seed=0).get_data()
    assert losses["model"] < losses[AR]
    np.testing.assert_allclose(made.std(1), truth.std(1), rtol=0.12)
    np.testing.assert_allclose(np.corrcoef(made), np.corrcoef(truth), atol=0.12)


def test_short_epochs_of_one_channel_that_start_at_their_event(tmp_path):
    raw = small_raw(50, channels=1, sfreq=100)
    epochs = mne.Epochs(raw, tmin=0, tmax=0.5, baseline=None, preload=True)
    generator, _ = trained(epochs, tmp_path / "run", l_freq=None)
    made = generator.epochs({"left": 10, "right": 10}, like=epochs, seed=0)
    for name in epochs.event_id:
        assert np.corrcoef(made[name].get_data().mean(0), epochs[name].get_data().mean(0))[0, 1] > 0.9


def test_each_subject_has_a_core_and_fine_tuning_keeps_the_others(tmp_path):
    first, second = (small_raw(40, channels=4, sfreq=100, seed=seed) for seed in (0, 1))
    second._data[1] *= -1
    third = small_raw(40, channels=4, sfreq=100, seed=2, labels=("left", "up"))
    group, _ = trained({"a": first, "b": second}, tmp_path / "group")
    tuned, _ = trained({"c": third}, tmp_path / "tuned", start=tmp_path / "group")
    for generator in (group, tuned):
        found = [np.corrcoef(generator(duration=8, subject=name, seed=0).get_data())[0, 1] for name in "ab"]
        assert found[0] > 0.3 and found[1] < -0.3
    torch.testing.assert_close(tuned.model.core.responses[:2, :3], group.model.core.responses[:2])
    trials = tuned.epochs({"up": 8}, tmin=0.1, tmax=0.15, subject="c", seed=0).get_data()
    assert trials.mean() < -trials.std() / 2  # the second label pushes all channels down


def test_a_plain_trainer_lowers_the_loss(tmp_path):
    raw = small_raw(30, channels=3, sfreq=100)
    raw._data *= np.repeat(np.resize([1, 3], 10), 300)
    model, extractor = meg_transformers.from_preset("jointmeg-tiny", raw, settings=NETWORK | {"num_regimes": 1})
    arguments = TrainingArguments(tmp_path, max_steps=6, learning_rate=0.001, use_cpu=True, save_strategy="no")
    dataset = extractor.as_dataset(raw, config=model.config)
    trainer = Trainer(model, arguments, train_dataset=dataset, eval_dataset=dataset, processing_class=extractor)
    before = trainer.evaluate()["eval_loss"]
    trainer.train()
    assert trainer.evaluate()["eval_loss"] < before - 0.005


def test_evaluate_and_the_card_set_it_beside_its_core_and_ar(bursts, tmp_path):
    folder, _, losses = bursts
    found = meg_transformers.evaluate(folder, bursting_raw(), duration=12, prompts=0)
    assert found["loss"]["value"] == pytest.approx(losses["model"], abs=1e-4) and "top1" not in found
    assert found["loss"]["verdict"] == found["beyond_core"]["verdict"] == "beats baseline"
    assert found["spectrum"]["verdict"] != "differs"
    card = (folder / "README.md").read_text()
    assert "nats a sample and channel" in card and f"kept {read_json(folder / 'training.json')['kept']}." in card


def test_too_little_data_says_what_to_lower(tmp_path):
    with pytest.raises(InputError, match='"ar_order": 16'):
        meg_transformers.train(
            "jointmeg-tiny", small_raw(2.6, 3), tmp_path / "run", settings=SETTINGS | {"ar_order": 48}
        )


def test_a_source_whose_strength_drifts_drifts_in_rollouts_too(tmp_path):
    def variation(raw):
        fast = raw.copy().filter(20, 40).get_data("T7")[0, : raw.n_times // 200 * 200]
        return np.log(fast.reshape(-1, 200).std(1)).std()

    raw, random = scalp_raw(150), np.random.default_rng(0)
    tone = np.exp(0.8 * random.standard_normal(50)).repeat(300)
    raw._data[NAMES.index("T7")] += 5e-6 * tone * random.standard_normal(raw.n_times)
    made = {count: trained(raw, tmp_path / str(count), num_sources=count, num_regimes=1)[0] for count in (0, 64)}
    steady, varied = (variation(each(duration=150, seed=0)) for each in made.values())
    assert 3 * steady < varied < 1.2 * variation(raw)
