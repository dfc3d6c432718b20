"""Figures of a classifier's scores and predictions."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from meg_transformers.metrics.scores import Score
from meg_transformers.recordings.sensors import Sensors
from meg_transformers.reports.style import BASELINE, GENERATED, REAL, as_plain_text, subplots
from meg_transformers.reports.topography import draw_maps, mappable

_MOST_NAMED, _MOST_COUNTED, _MOST_BARS = 40, 12, 10


def scores_figure(scores: Sequence[Score]) -> Figure:
    """Draw scores of one measure with their intervals, beside chance. The first is the model's."""
    figure, axes = subplots(1, 1, 1 + 0.35 * len(scores), 8)
    axis, chance = axes[0, 0], scores[0].floor or 0
    for row, score in enumerate(scores):
        colour = GENERATED if not row else REAL if score.name in ("linear", "network") else BASELINE
        axis.plot(score.interval or [], [row, row] if score.interval else [], color=colour)
        axis.plot(score.value, row, "o", color=colour)
    axis.axvline(chance, color="0.3", linestyle="--", linewidth=1)
    axis.set_yticks(range(len(scores)), ["The model", *(score.title for score in scores[1:])])
    lowest = min(-0.02, *((score.value or 0) - 0.1 * (not chance) for score in scores))
    axis.set(xlabel=f"{scores[0].title} (dashed: chance)", xlim=(lowest, 1.02), ylim=(len(scores) - 0.5, -0.5))
    return figure


def confusion_figure(counts: np.ndarray, names: Sequence[str]) -> Figure:
    """Draw `counts` `(true class, predicted class)`, coloured as shares of each true class."""
    size = min(9.0, 3.5 + 0.3 * len(names))
    figure, axes = subplots(1, 1, size, size + 1.5)
    axis, shares = axes[0, 0], counts / counts.sum(axis=1, keepdims=True).clip(min=1)
    figure.colorbar(axis.imshow(shares, cmap="Blues", vmin=0, vmax=1), label="Share of the true class", shrink=0.8)
    if len(names) <= _MOST_NAMED:
        labels = [as_plain_text(name, 24) for name in names]
        axis.set_xticks(range(len(names)), labels, rotation=40, ha="right", rotation_mode="anchor")
        axis.set_yticks(range(len(names)), labels)
    for (row, column), count in np.ndenumerate(counts) if len(names) <= _MOST_COUNTED else ():
        axis.text(column, row, f"{count:,}", ha="center", va="center", color="w" if shares[row, column] > 0.6 else "k")
    axis.set(xlabel="Predicted", ylabel="True")
    return figure


def prediction_figure(truth: np.ndarray, predicted: np.ndarray, name: str) -> Figure:
    """Draw predicted numbers against the true ones."""
    figure, axes = subplots(1, 1, 4.5, 5)
    axis = axes[0, 0]
    axis.axline((truth.mean(), truth.mean()), slope=1, color=BASELINE, linewidth=1)
    axis.plot(truth, predicted, "o", color=GENERATED, markersize=5 if len(truth) < 200 else 1.5, alpha=0.8)
    axis.set(xlabel=f"True {as_plain_text(name)}", ylabel=f"Predicted {as_plain_text(name)}")
    axis.set_aspect("equal", "datalim")
    return figure


def information_figure(
    label: str, points: np.ndarray, course: np.ndarray, floor: float, at_peak: np.ndarray, sensors: Sensors
) -> Figure:
    """Draw shares of variance: their `course` over times or frequencies, and `at_peak` `(channels,)` as a map."""
    figure, axes = subplots(1, 2, 3.4, 10, width_ratios=[2, 1])
    line, place = axes[0]
    line.plot(points, 100 * course, color=REAL, marker="." if len(points) < 30 else "")
    line.axhline(100 * floor, color=BASELINE, linestyle="--")
    line.set(xlabel=label, ylabel="Variance explained (%)", xmargin=0.01)
    if (rows := mappable(sensors)) is not None:
        draw_maps([place], sensors.pick(rows), [100 * at_peak[rows]], "%", averaged=True, location="right")
    else:
        best = np.argsort(at_peak)[-_MOST_BARS:]
        place.barh(
            range(len(best)),
            100 * at_peak[best],
            color=REAL,
            tick_label=[as_plain_text(sensors.names[i], 16) for i in best],
        )
        place.set(xlabel="Variance explained (%)", ylim=(len(best) - _MOST_BARS - 0.5, len(best) - 0.5))
    place.set_title(f"At {points[course.argmax()]:.3g} {label[label.index('(') + 1 : -1]}", fontsize=11)
    return figure
