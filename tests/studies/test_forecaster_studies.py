import numpy as np
import pytest
import torch
from small_data import QUICK, saved, small_raw

from meg_transformers.models.loading import load_model
from meg_transformers.studies.common import frame
from meg_transformers.studies.common.frame import run_study
from meg_transformers.studies.common.linear_decoder import make_decoder
from meg_transformers.studies.trial_length import _without_onset_response

pytestmark = pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")
SMALL = QUICK | {"channels_per_window": 2}


@pytest.fixture
def study(small_model, tmp_path):
    def run(name, model=small_model[0], max_steps=2, **settings):
        rows = run_study(
            name, [small_model[1]], tmp_path / name, model=model, max_steps=max_steps, settings=settings
        ).rows
        assert len((tmp_path / name / "table.tsv").read_text().splitlines()) == len(rows) + 1
        assert (tmp_path / name / "figure.png").stat().st_size > 10_000
        return rows

    return run


def test_forecasters_are_scored_on_the_same_samples(study):
    repeat, ar, *_ = study("forecasters", None, presets=["repeat", "ar-tiny"], duration=10)
    assert repeat["loss"] is None and ar["loss"] < ar["frequencies_loss"] and ar["mse"] < repeat["mse"]
    assert ar["frequencies_loss"] == pytest.approx(repeat["frequencies_loss"], abs=2e-3)
    assert ar["spectrum"] < repeat["spectrum"]


def test_bayes_decodes_held_out_trials_only(study):
    true, _ = study("bayes", **SMALL)
    assert true["p"] < 0.01 and true["trials"] <= 16  # a fifth of 78


def test_generated_trials_teach_the_decoder(study):
    real, generated = study("transfer", trials=[5], real_trials=5, seeds=2, epochs=10)
    assert generated["zero_shot_test"] > 0.8 and real["test_sd"] is not None
    assert sum(parameter.numel() for parameter in make_decoder(306, 50, 118).parameters()) == 4_361_378


def test_a_narrow_top_p_takes_power_away_and_distorts_the_spectrum(study):
    narrow, usual, whole = study("top-p", values=[0.1, 0.8, 1], duration=8)
    assert narrow["power_ratio"] < usual["power_ratio"] < whole["power_ratio"]
    # Against 0.8, since this briefly trained model's tails are too heavy, and so add noise of their own at 1.
    assert narrow["spectrum"] > 1.5 * usual["spectrum"] and narrow["white_noise"] == whole["white_noise"]


def test_the_next_sample_is_easier_at_a_higher_rate(study):
    slow, _, fast, _ = study("sampling-rate", None, presets=["ar-tiny"], rates=[100, 200])
    assert fast["loss"] < slow["loss"] - 1


def test_geometry_finds_embeddings_that_mirror_the_sensors(study, small_model, tmp_path):
    model, extractor = load_model(small_model[0])
    model.channel_embedding.weight.data = torch.tensor(np.tile(extractor.sensors.positions, 16), dtype=torch.float32)
    model.save_pretrained(tmp_path / "planted"), extractor.save_pretrained(tmp_path / "planted")
    everything = study("geometry", tmp_path / "planted")[0]
    assert everything["r"] == pytest.approx(1, abs=1e-4) and everything["shuffled_95th_percentile"] < 0.5


def test_trial_length_separates_the_offset_response_from_the_onset_response(study):
    assert [row["duration"] for row in study("trial-length", trials=3)] == [0.2, 0.5, 0.8]
    lengths = np.random.default_rng(0).permutation([20, 50, 80] * 20)
    starts = 50 + np.r_[0, np.cumsum(lengths + 50)[:-1]]
    onset, offset = np.zeros((2, starts[-1] + 200))
    onset[starts + 10], offset[starts + lengths + 12] = 5, 1
    np.testing.assert_allclose(
        _without_onset_response((onset + offset)[None], starts, starts + lengths, 50)[0], offset, atol=0.2
    )


def test_an_interrupted_study_keeps_its_finished_runs(tmp_path, monkeypatch):
    trained, real_train = [], frame.train

    def train(model, data, output, **options):
        trained.append(output.name)
        if len(trained) == 3:
            raise KeyboardInterrupt
        return real_train(model, data, output, **options)

    monkeypatch.setattr(frame, "train", train)
    arguments = "ablations", [saved(small_raw(seconds=20), tmp_path / "a_raw.fif")], tmp_path / "out"
    options = {"max_steps": 1, "settings": SMALL | {"duration": 4}}
    with pytest.raises(KeyboardInterrupt):
        run_study(*arguments, **options)
    assert not (tmp_path / "out").exists()
    rows = run_study(*arguments, **options).rows
    assert trained == [
        "full",
        "random-labels",
        "one-label",
        "one-label",
        "no-channel-embedding",
        "no-condition-embedding",
    ]
    assert [row["variant"] for row in rows[:3]] == ["full", "random labels", "one label"]
