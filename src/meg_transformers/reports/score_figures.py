"""Scores as text and as figures, and the course of a training's losses."""

import math
from collections.abc import Mapping, Sequence

from matplotlib.figure import FigureBase

from meg_transformers.metrics.scores import Score
from meg_transformers.reports.style import BASELINE, GENERATED, REAL, as_plain_text, tidy

_VERDICT_COLOURS = dict.fromkeys(("matches", "beats baseline"), "#0a6a3c") | {"partly matches": "#8a6500"}
_VERDICT_COLOURS |= dict.fromkeys(("differs", "no better"), "#a3202c")


def score_text(value: float | None, score: Score) -> str:
    """Write one of a score's numbers, with as many digits as set the score apart from its floor."""
    if value is None or not math.isfinite(value):
        return "–"
    if score.value and score.floor and 0 < abs(score.floor / score.value - 1) < 0.01:
        return f"{value:#.5g}"
    return (
        f"{value:,.0f}" if abs(value) >= 100 or value == 0 else f"{value:#.3g}" if abs(value) >= 0.1 else f"{value:.2g}"
    )


def draw_scores(figure: FigureBase, scores: Sequence[Score]) -> None:
    """Draw a line for each score, on a scale of its own unless all lie between 0 and 1."""
    if not scores:
        return
    handles, shares = {}, all(0 <= (number or 0) <= 1 for each in scores for number in (each.value, each.floor))
    for axis, score in zip(figure.subplots(len(scores), squeeze=False, sharex=shares)[:, 0], scores, strict=True):
        if score.interval and None not in score.interval:
            axis.plot(score.interval, [0, 0], color=GENERATED, linewidth=5, alpha=0.3, solid_capstyle="butt")
        for label, value, marker, colour, height in (
            ("floor or baseline", score.floor, "x", BASELINE, -11),
            ("ceiling", score.ceiling, "|", REAL, -11),
            ("score", score.value, "o", GENERATED, 5),
        ):
            if value is not None:
                (handles[label],) = axis.plot(
                    value, 0, marker, color=colour, markersize=6 + 4 * (marker == "|"), mew=1.6
                )
                text, place = score_text(value, score), {"textcoords": "offset points", "ha": "center"}
                axis.annotate(text, (value, 0), (0, height), color=colour, fontsize=7, **place).set_in_layout(False)
        axis.axhline(0, color="0.85", linewidth=1, zorder=0)
        if score.interval is None:  # or the smallest difference would fill the line
            axis.update_datalim([(0, 0)])
        axis.set(xmargin=0.08, ylim=(-1, 1))
        axis.set_axis_off()
        beside = {"transform": axis.transAxes, "va": "center", "fontsize": 9}
        axis.text(-0.01, 0.5, as_plain_text(score.title, 150), ha="right", **beside)
        axis.text(
            1.01, 0.5, as_plain_text(score.finding), color=_VERDICT_COLOURS.get(score.verdict or "", "0.35"), **beside
        )
    figure.legend(handles.values(), handles, loc="outside upper center", ncols=3, frameon=False, fontsize=9)


def draw_losses(figure: FigureBase, history: Sequence[Mapping[str, float]]) -> None:
    """Draw the training and validation losses of `Trainer`'s log."""
    tidy(axis := figure.subplots())
    for key, label, style in (("loss", "training", ".-"), ("eval_loss", "validation", "o-")):
        if entries := [entry for entry in history if key in entry]:
            axis.plot([entry["step"] for entry in entries], [entry[key] for entry in entries], style, label=label, ms=3)
    axis.set_xlim(left=0)
    axis.locator_params("x", integer=True)
    axis.set(xlabel="Step", ylabel="Loss")
    if axis.lines:
        axis.legend(frameon=False)
