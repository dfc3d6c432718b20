"""Decode trials from EEG alone, and with synthetic, ridge-mapped or real MEG beside it."""

from matplotlib.figure import Figure

from meg_transformers.studies.common.drawing import draw_bars
from meg_transformers.studies.common.frame import Outcome, Study
from meg_transformers.studies.common.svm_decoder import FOLDS, decode_trials
from meg_transformers.studies.common.synthesis import Experiment, average


def run(study: Study) -> Outcome:
    """Cross-validate an SVM within each subject, on trials from `tmin` to `tmax` that the generator never saw."""
    tmin, tmax, runs = study.setting("tmin", 0.0), study.setting("tmax", 0.5), study.setting("runs", 10)
    experiment = Experiment(study)
    folder = experiment.generator()

    def decode() -> list[dict]:
        subjects = experiment.trials(folder, tmin, tmax)
        return average([row for trials in subjects for row in decode_trials(trials, runs, study.seed)])

    rows = study.step("the decoders", decode)

    def draw(figure: Figure) -> None:
        axis = figure.subplots()
        draw_bars(axis, {row["input"]: row["accuracy"] for row in rows}, "Accuracy (dashed: the commonest condition)")
        axis.axvline(rows[0]["chance"], color="black", linestyle="--", linewidth=1)

    caption = (
        f"A linear SVM, {runs} runs of {FOLDS} folds within each subject, on trials that the generator never saw. "
        "The deviation is over runs, which share their trials, so it understates the uncertainty. Synthetic MEG holds "
        "no new information about a trial: compare it with ridge-mapped MEG."
    )
    return Outcome(rows, draw, caption)
