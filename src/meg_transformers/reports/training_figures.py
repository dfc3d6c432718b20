"""The figure in a model's card."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from matplotlib.figure import Figure

from meg_transformers.reports.style import save_png

if TYPE_CHECKING:
    from meg_transformers.training.task import HeldOutScore


def draw_scores(scores: Sequence["HeldOutScore"], path: Path) -> None:
    """Draw each score beside its baseline, for a model that is solved in closed form and has no course of losses."""
    figure = Figure(figsize=(7, 0.4 + 0.9 * len(scores)), layout="constrained")
    for axes, score in zip(figure.subplots(len(scores), squeeze=False)[:, 0], scores, strict=True):
        bars = axes.barh([score.baseline_name, "model"], [score.baseline, score.value], color=["0.7", "C0"])
        axes.bar_label(bars, fmt="%.3f", padding=3)
        axes.set_title(score.name, loc="left", fontsize=10)
        axes.set_xticks([])
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    save_png(figure, path, metadata={"Software": None})


def draw_losses(history: list[dict[str, float]], path: Path) -> None:
    """Draw the training and validation losses of `Trainer`'s log."""
    figure = Figure(figsize=(5.5, 3), layout="constrained")
    axes = figure.subplots()
    for key, label, style in (("loss", "training", "-"), ("eval_loss", "validation", "o-")):
        if entries := [entry for entry in history if key in entry]:
            axes.plot([entry["step"] for entry in entries], [entry[key] for entry in entries], style, label=label, ms=3)
    axes.set_xlim(left=0)
    axes.locator_params("x", integer=True)
    axes.set(xlabel="Step", ylabel="Loss")
    axes.legend(frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    save_png(figure, path, metadata={"Software": None})
