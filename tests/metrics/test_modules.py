import evaluate
import numpy as np
import pandas as pd
import pytest

from meg_transformers.errors import InputError
from meg_transformers.metrics.loading import load_metric
from meg_transformers.simulation import simulate

OPTIONS = {
    "spectrum": {"sfreq": 100},
    "covariance": {},
    "coherence": {"sfreq": 100},
    "states": {"sfreq": 100, "num_states": 3, "components": 8},
    "envelope_states": {"sfreq": 100, "num_states": 3},
    "evoked": {},
    "stability": {"sfreq": 100, "window": 8},
    "prompt_specificity": {"sfreq": 100},
    "replay": {"sfreq": 100},
}


@pytest.fixture(scope="module")
def trials():
    recordings = (simulate(duration=32, sfreq=100, seed=seed).raw.get_data("meg")[::40] for seed in range(3))
    return [data.reshape(8, 8, 400).swapaxes(0, 1) for data in recordings]


def numbers(result):
    return np.concatenate([np.ravel(value) for value in pd.json_normalize(result).iloc[0]])


@pytest.mark.parametrize("name", OPTIONS)
def test_modules_give_the_same_in_tesla_and_at_1e13_times_that(name, trials):
    metric = load_metric(name)
    assert isinstance(metric, evaluate.Metric) and "ives" in metric.inputs_description
    results = []
    for factor in (1, 1e13):
        real, generated, training = (factor * side for side in trials)
        options = OPTIONS[name] | ({"training": training} if name == "replay" else {})
        results.append(numbers(metric.compute(predictions=generated, references=real, **options)))
    assert np.isfinite(results).all() and np.any(results[0])
    np.testing.assert_allclose(*results, rtol=1e-5, atol=1e-9)


def test_batches_add_up_to_the_whole(trials, tmp_path):
    real, generated, _ = trials
    metric = load_metric("spectrum", cache_dir=str(tmp_path))
    metric.add_batch(predictions=generated[:7], references=real[:7])
    metric.add(prediction=generated[7], reference=real[7])
    assert metric.compute(sfreq=100) == pytest.approx(metric.compute(predictions=generated, references=real, sfreq=100))


def test_double_amplitude_has_its_closed_form(trials):
    real = trials[0][0]
    found = load_metric("spectrum").compute(predictions=2 * real, references=real, sfreq=100)
    assert found == pytest.approx(
        {"log_ratio": np.log10(4), "worst_band_ratio": np.log10(4), "shape_distance": 0}, abs=1e-7
    )


def test_replay_finds_the_copied_half(trials):
    real, generated, training = trials
    mixed = [*generated[:4], *training[:4]]
    assert (
        load_metric("replay").compute(predictions=mixed, references=real, training=training, sfreq=100)["copies"] == 0.5
    )


def test_forecasting_module(tmp_path):
    metric = load_metric("forecasting", cache_dir=str(tmp_path))
    metric.add_batch(predictions=np.log([[0.5, 0.3, 0.2], [0.5, 0.25, 0.25]]), references=[0, 1])
    assert metric.compute(values=[0, 2, 4]) == pytest.approx({"loss": np.log(8) / 2, "top1": 0.5, "top5": 1, "mse": 2})


def test_mistakes_are_named(trials):
    with pytest.raises(InputError, match="Did you mean 'spectrum'"):
        load_metric("spectra")
    metric, real = load_metric("spectrum"), trials[0][0]
    for wrong, cause in ((real[:3], "same channels"), (real[:, :50], "400 samples"), (real * np.nan, "NaN")):
        with pytest.raises(InputError, match=cause):
            metric.compute(predictions=wrong, references=real, sfreq=100)
