import warnings

import datasets
import numpy as np
import pytest
import torch
from forecaster_cases import forecaster

from meg_transformers import DataWarning, InputError


def flat_model(**sizes):
    """Its forecasts are uniform, so that a token is the quantile of its normal."""
    model = forecaster("gpt2meg", **sizes)
    model.head.weight.data.zero_()
    return model


def examples(correlation, count=40):
    normals = np.linalg.cholesky(correlation) @ np.random.default_rng(0).standard_normal((count, 5, 48))
    ids = (32 * torch.special.ndtr(torch.from_numpy(normals))).long().numpy()
    return [{"input_ids": each, "condition_ids": np.zeros(48, int), "subject_ids": 1, "labels": each} for each in ids]


TRUTH = 0.7 ** np.abs(np.subtract.outer(np.arange(5), np.arange(5)))


@pytest.mark.parametrize("form", [None, "torch", "numpy"])
def test_the_fit_finds_the_correlation_that_drew_the_data(form):
    model = flat_model().train()
    model.fit_coupling(datasets.Dataset.from_list(examples(TRUTH)).with_format(form))
    np.testing.assert_allclose(model.coupling @ model.coupling.T, TRUTH, atol=0.07)
    assert model.training


def test_masked_channels_and_padding_are_left_out():
    model, data = flat_model(), examples(TRUTH)
    for each in data:
        each["input_ids"][1], each["channel_mask"] = each["input_ids"][0], [True, False, True, True, True]
        each["labels"] = np.pad(each["input_ids"], ((0, 0), (0, 30)), constant_values=-100)
        each["input_ids"], each["condition_ids"] = each["labels"].clip(0), np.zeros(78, int)
    model.fit_coupling(data)
    expected = TRUTH.copy()
    expected[1] = expected[:, 1] = np.arange(5) == 1
    np.testing.assert_allclose(model.coupling @ model.coupling.T, expected, atol=0.07)


def test_neither_independent_channels_nor_a_single_one_look_unfitted(monkeypatch):
    monkeypatch.setattr("sklearn.covariance.ledoit_wolf", lambda values, **_: (np.eye(5), 1.0))
    independent = flat_model()
    independent.fit_coupling(examples(np.eye(5), count=2))
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataWarning)
        for model in (independent, flat_model(num_channels=1)):
            prompt = torch.zeros(1, model.config.num_channels, 1, dtype=torch.long)
            assert model.generate(prompt, max_new_tokens=1).shape[-1] == 2


@pytest.mark.parametrize(
    ("dataset", "message"),
    [
        ([], "needs examples with input_ids"),
        ({"input_ids": np.zeros((2, 5, 20), int)}, "needs examples with input_ids"),
        ([{"input_ids": np.zeros(20, int)}], r"shape \(channels, time\)"),
        ([{"input_ids": np.zeros((5, 9), int)}], "more than 9 samples"),
    ],
)
def test_a_data_set_that_does_not_serve_is_explained(dataset, message):
    with pytest.raises(InputError, match=message):
        flat_model().fit_coupling(dataset)
