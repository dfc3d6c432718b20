import json

import numpy as np
import pytest
from browser import open_report
from eeg2meg_cases import paired_raw, trained_generator
from sklearn.metrics import normalized_mutual_info_score

from meg_transformers import evaluate
from meg_transformers.metrics.similarity import similarity, split_bands

FEW = {"num_draws": 2, "scored_seconds": 4}


def test_the_measures_follow_their_definitions():
    real, noise = np.random.default_rng(0).standard_normal((2, 9, 300))
    assert similarity(real, real) == pytest.approx({"pearson": 1, "rmse": 0, "nmi": 1, "ssim": 1})
    edges = np.linspace(real.min(), real.max(), 33)[1:-1]
    nmi = normalized_mutual_info_score(np.digitize(real, edges).ravel(), np.digitize(real + noise, edges).ravel())
    scores = similarity(1e-13 * real, 1e-13 * (real + noise))
    assert scores["nmi"] == pytest.approx(nmi) and scores["pearson"] == pytest.approx(0.5**0.5, abs=0.03)
    assert scores["rmse"] == pytest.approx(np.sqrt(np.mean(noise**2)) / np.ptp(real)) and 0.3 < scores["ssim"] < 0.8


def test_a_wave_falls_into_its_band():
    bands = split_bands(np.sin(2 * np.pi * 10 * np.arange(400) / 200), 200, {"theta": (4, 8), "alpha": (8, 13)})
    assert bands["alpha"].var() > 0.45 and bands["theta"].var() < 0.03


def test_the_report_sets_every_score_beside_ridge(cli, tmp_path):
    model, data = trained_generator()
    settings = [f"--set={name}={value}" for name, value in FEW.items()]
    assert cli("evaluate", model, data, "--output", tmp_path / "report", *settings)[0] == 0
    content = json.loads((tmp_path / "report" / "metrics.json").read_text())
    metrics = content["metrics"]
    assert {"pearson", "rmse", "nmi", "ssim", "rmse_mag", "pearson_alpha", "band_power", "topography"} < set(metrics)
    assert all(score["floor_name"] == "ridge regression" and score["floor"] for score in metrics.values())
    # Ridge explains nearly all of this data, so its spectrum is no floor for a draw to beat.
    assert metrics["pearson"]["value"] > 0.7 and metrics["spectrum"]["value"] < 2
    assert 1e-14 < metrics["rmse_mag"]["value"] < 2e-13 and content["details"]["held_out"] == "test"
    with open_report(tmp_path / "report" / "report.html") as page:
        assert page.locator("figure img").count() >= 3


def test_unrelated_eeg_scores_about_zero():
    metrics = evaluate(trained_generator()[0], paired_raw(seed=3, eeg_seed=4), num_draws=2, scored_seconds=10)
    assert abs(metrics["pearson"]["value"]) < 0.15


def test_the_prepared_data_gives_the_same_scores():
    model, data = trained_generator()
    direct, prepared = (evaluate(model, item, **FEW) for item in (data, model.with_name("model.checkpoints") / "data"))
    assert prepared["pearson"]["value"] == pytest.approx(direct["pearson"]["value"])
