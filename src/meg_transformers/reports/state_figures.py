"""Figures of hidden brain states. Dictionaries go from `"real"` and `"generated"` to that side's values."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from meg_transformers.reports.style import COLOURS, legend_above, side_title, subplots

_LABELS = {
    "occupancy": "Fractional occupancy (share of time)",
    "lifetime": "Mean lifetime (s)",
    "interval": "Mean interval (s)",
    "switching_rate": "Switching rate (1/s)",
}
_ONSET = "Time from onset (s)"


def statistics_figure(statistics: dict[str, dict[str, np.ndarray]]) -> Figure:
    """Show the four statistics of every state."""
    figure, axes = subplots(1, len(_LABELS), 3)
    for axis, (statistic, label) in zip(axes[0], _LABELS.items(), strict=True):
        for position, (name, table) in enumerate(statistics.items()):
            values = table[statistic][np.isfinite(table[statistic])]
            axis.plot(position + np.linspace(-0.2, 0.2, len(values)), values, "o", color=COLOURS[name], alpha=0.75)
            if len(values):
                axis.hlines(np.median(values), position - 0.3, position + 0.3, color=COLOURS[name])
        axis.set_xticks([0, 1], list(statistics))
        axis.set(ylabel=label, ylim=(0, None), xlim=(-0.6, 1.6))
    return figure


def states_figure(
    frequencies: np.ndarray, spectra: dict[str, np.ndarray], times: np.ndarray, courses: dict[str, np.ndarray]
) -> Figure:
    """Show each state's spectrum and, if both sides have them, its evoked occupancy."""
    figure, axes = subplots(2 if len(courses) == 2 else 1, 2, 5.6 if len(courses) == 2 else 3, sharey="row")
    for column, name in zip(axes.T, spectra, strict=True):
        column[0].plot(frequencies, spectra[name].T + 1e-12, color=COLOURS[name], linewidth=0.9, alpha=0.8)
        column[0].set(yscale="log", xlabel="Frequency (Hz)", ylabel="Power (z²/Hz)", xmargin=0)
        side_title(column[0], name)
        if len(courses) == 2:
            _draw_courses(column[1], times, courses[name].T, name)
    return figure


def matched_courses_figure(times: np.ndarray, courses: dict[str, np.ndarray]) -> Figure:
    """Show the evoked occupancy of six states that both sides share."""
    figure, axes = subplots(2, 3, 5, sharey=True)
    for state, axis in enumerate(axes.flat):
        for name, occupancy in courses.items():
            _draw_courses(axis, times, occupancy[state], name)
        axis.set_title(f"State {state + 1}", fontsize=10)
        axis.label_outer()
    legend_above(axes[0, 0])
    return figure


def raster_figure(times: np.ndarray, trials: dict[str, np.ndarray], states: int) -> Figure:
    """Show the state path of up to 100 trials of each side."""
    figure, axes = subplots(1, 2, 4)
    palette = ListedColormap(colormaps["Set2"](np.arange(states)))
    count = min(100, *map(len, trials.values()))
    for axis, (name, paths) in zip(axes[0], trials.items(), strict=True):
        image = axis.pcolormesh(
            times, np.arange(count) + 1, paths[:count] + 1, cmap=palette, vmin=0.5, vmax=states + 0.5
        )
        axis.axvline(0, color="black", linewidth=0.8)
        axis.set(xlabel=_ONSET, ylabel="Trial")
        side_title(axis, name)
    figure.colorbar(image, ax=axes[0], ticks=np.arange(states) + 1, label="State")
    return figure


def _draw_courses(axis: Any, times: np.ndarray, occupancy: np.ndarray, name: str) -> None:
    axis.plot(times, 100 * occupancy, color=COLOURS[name], linewidth=1, alpha=0.85, label=name)
    axis.axvline(0, color="black", linewidth=0.5)
    axis.set(xlabel=_ONSET, ylabel="Change in occupancy (%)", xmargin=0)
