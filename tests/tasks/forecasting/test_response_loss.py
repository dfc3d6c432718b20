"""The paper's GPT2MEG learns responses from the trial averages. `benchmarks/gpt2meg.py embeddings` has weak ones."""

import numpy as np
import pytest
import torch
from small_data import QUICK, small_raw

import meg_transformers
from meg_transformers import DataWarning, Source
from meg_transformers.tasks.forecasting.response_loss import TrialAverages

SMALL = QUICK | {"hidden_size": 24, "num_hidden_layers": 1, "num_attention_heads": 2, "max_position_embeddings": 24}
SMALL |= {"vocab_size": 32, "channels_per_window": 1, "per_device_train_batch_size": 12, "eval_steps": 1000}
BUMP = np.r_[np.zeros(4), np.sin(2 * np.pi * np.arange(30) / 30), np.zeros(16)]  # from the sample after the onset


def test_the_targets_are_each_subjects_average_of_the_next_sample(tmp_path):
    data = {"a": small_raw(100, 2, 100), "b": small_raw(100, 2, 100, seed=1, response=0)}
    data["a"].annotations.description[5] = "rare"
    prepared = meg_transformers.prepare("gpt2meg", data, tmp_path / "data")
    averages, names = TrialAverages(prepared), prepared.extractor.condition_names
    window = np.repeat([names.index(name) for name in ("left", "right", "rare")], [10, 50, 5])
    targets = averages.targets(0, window, np.array([1]))[0]
    assert np.isnan(targets[:10]).all() and np.isnan(targets[60:]).all()
    in_units_of_the_noise = prepared.extractor.iqr[0, 1] / prepared.extractor.iqr[1, 1] * 1.35
    np.testing.assert_allclose(targets[10:60] * in_units_of_the_noise, -3 * BUMP, atol=0.5)
    assert np.abs(averages.targets(1, window, np.array([0, 1]))[:, 10:60]).max() < 0.15


def test_the_papers_embeddings_learn_the_averages_but_not_from_shuffled_labels(tmp_path):
    raw, level = small_raw(22, 1, 100, response=0), 1e-11
    # A response that holds its level is learnt in a few steps.
    for event in raw.annotations:
        during = slice(round(100 * event["onset"]) + 1, round(100 * event["onset"]) + 51)
        raw[:, during] = raw[:, during][0] + (level if event["description"] == "left" else -level)
    # Dealt out evenly, since so few trials would leave much of the difference in a random deal.
    onsets = raw.annotations.onset[np.argsort(list(raw.annotations.description), kind="stable")]
    shuffled = Source(raw, events=[(onset, 0.5, ("left", "right")[n % 2]) for n, onset in enumerate(onsets)])

    def share_learnt(data, name):
        """Half of the taught feature after `left` less that after `right`, on tokens that hold no response."""
        settings = SMALL | {"l_freq": None, "held_out": 0.1}
        trained = meg_transformers.train("gpt2meg", data, tmp_path / name, max_steps=60, settings=settings)
        conditions = torch.tensor([[1], [2]]) * (torch.arange(24) >= 4)
        states = trained.model(torch.full((2, 1, 24), 16), conditions, output_hidden_states=True).hidden_states
        left, right = states[-1][:, 0, 4:, -1].mean(1).detach().numpy() / 2 * trained.feature_extractor.iqr[0, 0]
        return (left - right) / 2 / level

    assert share_learnt(raw, "true") == pytest.approx(1, abs=0.3)
    assert abs(share_learnt(shuffled, "shuffled")) < 0.3


def test_a_weight_that_can_do_nothing_is_reported(tmp_path):
    with pytest.warns(DataWarning, match="response_loss_weight has no effect"):
        settings = SMALL | {"response_loss_weight": 1}
        meg_transformers.train("gpt2meg", small_raw(3, 1, labels=()), tmp_path / "run", max_steps=1, settings=settings)
