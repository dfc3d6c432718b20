"""Figures of hidden brain states. Dictionaries go from each side's name to its values."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from meg_transformers.metrics.pair import Pair
from meg_transformers.metrics.spectra import TINY
from meg_transformers.metrics.states import state_spectra
from meg_transformers.recordings.spans import spread_evenly
from meg_transformers.reports.style import COLOURS, LABELS, legend_above, side_title, subplots
from meg_transformers.reports.topography import draw_maps, mappable

_LABELS = {
    "occupancy": "Fractional occupancy (share of time)",
    "lifetime": "Mean lifetime (s)",
    "interval": "Mean interval (s)",
    "switching_rate": "Switching rate (1/s)",
}
_ONSET = "Time from onset (s)"
_MAX_SAMPLES, _SPECTRUM_CHANNELS = 30_000, 24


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


def state_maps_figure(pair: Pair, paths: list[np.ndarray], states: int) -> Figure:
    """Show each state's power over the sensors and its spectrum, for both sides' paths `(time,)` of one model."""
    rows, channels = mappable(pair.sensors), spread_evenly(len(pair.sensors), _SPECTRUM_CHANNELS)
    figure, axes = subplots(1 if rows is None else 3, states, 2.6 if rows is None else 5.8)
    maps, shares = [], []
    for (name, side), path in zip(pair.sides.items(), paths, strict=True):
        data, visits = side.data[:, :_MAX_SAMPLES], np.eye(states, dtype=np.float32)[path[:_MAX_SAMPLES]]
        power = np.square(data) @ visits / visits.sum(axis=0).clip(min=1)
        change = 10 * np.log10((power.T + TINY) / (np.square(data).mean(axis=1) + TINY))
        maps += list(change * (visits.sum(axis=0) >= pair.sfreq / 2)[:, None])  # less would be noise
        shares.append(np.bincount(path, minlength=states) / len(path))
        frequencies, spectra = state_spectra(data[channels], visits, pair.sfreq, pair.band)
        for axis, spectrum in zip(axes[-1], spectra, strict=True):
            axis.semilogy(frequencies, spectrum + TINY, color=COLOURS[name], linewidth=1.1, label=name)
    for state, (top, axis) in enumerate(zip(axes[0], axes[-1], strict=True)):
        top.set_title(f"State {state + 1}\n{shares[0][state]:.0%} | {shares[1][state]:.0%}", fontsize=10)
        axis.set(xlabel="Hz", ylabel="" if state else "Power (z²/Hz)", xmargin=0)
        if state:
            axis.sharey(axes[-1, 0])
            axis.tick_params(which="both", labelleft=False)
    legend_above(axes[-1, 0])
    if rows is not None:
        shown, label = [each[rows] for each in maps], "Power against its mean (dB)"
        draw_maps(list(axes[:2].flat), pair.sensors.pick(rows), shown, label, averaged=True, location="right")
        for axis, name in zip(axes[:2, 0], pair.sides, strict=True):
            axis.set_ylabel(LABELS[name], color=COLOURS[name], fontweight="bold", fontsize=11)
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
