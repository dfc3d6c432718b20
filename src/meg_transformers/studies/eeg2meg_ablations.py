"""Retrain the EEG-to-MEG generator without each of its parts."""

from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from meg_transformers.evaluation.evaluate import evaluate
from meg_transformers.studies.common.drawing import draw_bars
from meg_transformers.studies.common.frame import Outcome, Study
from meg_transformers.studies.common.svm_decoder import decode_trials
from meg_transformers.studies.common.synthesis import INPUTS, Experiment, average


def run(study: Study) -> Outcome:
    """Train the `preset` once for each variant. `encoder` names a converted LaBraM."""
    study.refuse_model()
    tmin, tmax, runs = study.setting("tmin", 0.0), study.setting("tmax", 0.5), study.setting("runs", 10)
    encoder, seconds = study.setting("encoder", ""), study.setting("duration", 30.0)
    experiment = Experiment(study)
    variants: dict[str, dict[str, Any]] = {
        "full": {},
        **({"no pre-trained encoder": {"encoder": None}} if encoder else {}),
        "no spatial focus": {"use_spatial_focus": False},
        "no spectral calibration": {"use_spectral_calibration": False},
        "no waveform": {"use_waveform": False},
        "no linear map": {"use_linear_map": False},
        "plain": {"use_waveform": False, "use_linear_map": False},
    }

    def judge(folder: Path, with_ridge: bool) -> list[dict[str, Any]]:
        draws = max(2, experiment.sampling.num_draws)
        metrics = evaluate(str(folder), experiment.sources, seed=study.seed, num_draws=draws, scored_seconds=seconds)
        kinds = {"value": "synthetic"} | ({"floor": "ridge"} if with_ridge else {})
        subjects = experiment.trials(folder, tmin, tmax)
        decoded = average(
            [
                row
                for each in subjects
                for kind in kinds.values()
                for row in decode_trials(each, runs, study.seed, INPUTS[kind])
            ]
        )
        return [
            {"pearson": metrics["pearson"][key], "spectrum_error_db": metrics["spectrum"][key]}
            | {name: row[name] for name in ("accuracy", "chance")}
            for key, row in zip(kinds, decoded, strict=True)
        ]

    rows, baseline = [], []
    for name, settings in variants.items():
        folder = experiment.train(name.replace(" ", "-"), **{"encoder": encoder or None} | settings)
        ours, *ridge = study.step(f"the scores of {name}", partial(judge, folder, name == "full"))
        rows.append({"variant": name, **ours})
        baseline += [{"variant": "ridge regression", **scores} for scores in ridge]
    rows += baseline
    labels = {"pearson": "r of the mean", "spectrum_error_db": "Spectrum of a draw (dB off)", "accuracy": "Accuracy"}

    def draw(figure: Figure) -> None:
        for axis, (key, label) in zip(figure.subplots(1, 3), labels.items(), strict=True):
            draw_bars(axis, {row["variant"]: row[key] for row in rows}, label)
            axis.label_outer()

    caption = "Held-out scores, and an SVM's accuracy on EEG with each variant's MEG. The plain model is the paper's."
    if not encoder:
        caption += " No variant has a pre-trained encoder; --set encoder=FOLDER gives them one, and adds its ablation."
    return Outcome(rows, draw, caption)
