"""Draw a study's scores, their course over time, and its patterns. Each fills a figure or a part of one."""

from collections.abc import Callable, Mapping

import mne
import numpy as np
import pandas as pd
from matplotlib.figure import Figure, FigureBase

from meg_transformers.decoding.scoring import CLASSIFIER, EYES
from meg_transformers.recordings.sensors import Sensors
from meg_transformers.reports.style import BASELINE, GENERATED, REAL, UNITS, ShownFigure, as_plain_text, tidy
from meg_transformers.reports.topography import draw_maps, mappable

Drawing = tuple[float, Callable[[FigureBase], None]]  # its height in inches, and what draws it
LEVEL = 0.05
MOST_LABELS = 6
_MOST_NAMED = 40


def stacked(*drawings: Drawing) -> Figure:
    """Return a figure with the drawings below one another."""
    heights = [height for height, _ in drawings]
    figure = ShownFigure((11, sum(heights)))
    parts = figure.subfigures(len(drawings), squeeze=False, height_ratios=heights)
    for part, (_, draw) in zip(parts.flat, drawings, strict=True):
        draw(part)
    return figure


def draw_subjects(scores: pd.DataFrame, measure: str, figure: FigureBase) -> None:
    """Draw each subject's score by each decoder, beside chance."""
    tidy(axis := figure.subplots())
    looks = {CLASSIFIER: ("o", REAL), EYES: ("D", GENERATED), "ridge": ("s", BASELINE), "csp": ("^", BASELINE)}
    for index, (name, own) in enumerate(scores.groupby("decoder", sort=False)):
        marker, colour = looks[name]
        face = colour if name == CLASSIFIER else "none"
        axis.plot(np.arange(len(own)) + 0.14 * index, own.score, marker, color=colour, mfc=face, label=name)
    axis.hlines(own.chance, np.arange(len(own)) - 0.3, np.arange(len(own)) + 0.7, "0.3", "--", lw=1, label="chance")
    names = [as_plain_text(name or "All data", 12) for name in own.subject] if len(own) <= _MOST_NAMED else []
    axis.set_xticks(np.arange(len(names)) + 0.2, names, rotation=90 * (len(names) > 10))
    axis.set(ylabel=measure, xlabel="" if names else "Subjects")
    axis.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def draw_over_time(
    times: np.ndarray, p_values: np.ndarray | None, matrix: np.ndarray, measure: str, chance: float, figure: FigureBase
) -> None:
    """Draw the score at each time, and the generalisation `matrix` `(training times, test times)`."""
    line, square = figure.subplots(1, 2, width_ratios=[3, 2])
    tidy(line)
    line.plot(times, scores := matrix.diagonal(), color=REAL)
    line.axhline(chance, color="0.3", linestyle="--", linewidth=1)
    if p_values is not None and (p_values < LEVEL).any():
        label = f"p < {LEVEL}, corrected"
        line.plot(times[p_values < LEVEL], scores[p_values < LEVEL], ".", color=GENERATED, label=label)
        line.legend(frameon=False)
    line.set(xlabel="Time (s)", ylabel=measure, xmargin=0)
    reach = max(matrix.max() - chance, 0.05)
    image = square.pcolormesh(times, times, matrix, cmap="RdBu_r", vmin=chance - reach, vmax=chance + reach)
    square.set(xlabel="Test time (s)", ylabel="Training time (s)", aspect="equal")
    figure.colorbar(image, label=measure).ax.set_ylim(bottom=max(chance - reach, min(matrix.min(), 0)))


def draw_patterns(patterns: Mapping[str, mne.Evoked], sensors: Sensors, figure: FigureBase) -> None:
    """Draw each pattern's channels of one type over time, and its map at its peak."""
    located = mappable(sensors)
    rows = next(iter(sensors.by_type().values())) if located is None else located
    _, unit, factor = UNITS[sensors.types[rows[0]]]
    columns = {"ncols": 1} if located is None else {"ncols": 2, "width_ratios": [3, 1]}
    axes = figure.subplots(len(patterns), squeeze=False, **columns)  # type: ignore[call-overload]
    for (line, *place), (name, evoked) in zip(axes, patterns.items(), strict=True):
        values = factor * evoked.data[rows]
        peak = values.std(axis=0).argmax() if len(rows) > 1 else 0
        tidy(line)
        line.plot(evoked.times, values.T, color=REAL, linewidth=0.5, alpha=0.6)
        line.set(ylabel=unit, xmargin=0)
        line.set_title(f"Pattern of {as_plain_text(name)}", loc="left", fontsize=11)
        if place:
            line.axvline(evoked.times[peak], color=BASELINE, linewidth=1)
            draw_maps(place, sensors.pick(rows), [values[:, peak]], unit, signed=True, location="right")
            place[0].set_title(f"{evoked.times[peak]:.2f} s", fontsize=10)
    axes[-1, 0].set_xlabel("Time (s)")


def draw_bands(patterns: pd.DataFrame, sensors: Sensors, figure: FigureBase) -> None:
    """Draw a map for each label and band."""
    rows, labels = mappable(sensors), patterns.index.unique("label")
    assert rows is not None
    axes = figure.subplots(len(labels), len(patterns) // len(labels), squeeze=False)
    draw_maps(
        list(axes.flat), sensors.pick(rows), list(patterns.to_numpy()[:, rows]), "dB", averaged=True, location="right"
    )
    for axis, band in zip(axes[0], patterns.index.unique("band"), strict=True):
        axis.set_title(band, fontsize=11)
    for axis, name in zip(axes[:, 0], labels, strict=True):
        axis.set_ylabel(as_plain_text(name, 16))
