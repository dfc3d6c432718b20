"""Figures of traces, spectra and covariance, real beside generated."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from meg_transformers.metrics.pair import Pair
from meg_transformers.recordings.spans import spread_evenly
from meg_transformers.reports.style import COLOURS, LABELS, UNITS, as_plain_text, label_spectrum, side_title, subplots

Spectra = dict[str, np.ndarray]  # by side: (channels, frequencies), in units of the real variances per Hz


def draw_traces(axes: Any, pair: Pair) -> None:
    """Draw a few seconds of a few channels of one type on two axes, to one scale."""
    kind, channels = next(iter(pair.sensors.by_type().items()))
    channels = channels[spread_evenly(len(channels), 7)]
    _, unit, factor = UNITS[kind]
    scale = pair.scale[channels, None] * factor
    gap = float(f"{6 * np.median(scale):.1g}")
    offsets = -gap * np.arange(len(channels))
    length = min(round(4 * pair.sfreq), len(pair.real), len(pair.generated))
    for axis, (name, side) in zip(axes, pair.sides.items(), strict=True):
        start = (len(side) - length) // 2
        traces = side.data[channels, start : start + length] * scale + offsets[:, None]
        axis.plot((start + np.arange(length)) / pair.sfreq, traces.T, color=COLOURS[name], linewidth=0.7)
        side_title(axis, name)
        axis.set(xlabel="Time (s)", ylim=(offsets[-1] - gap, gap), xmargin=0)
        axis.set_yticks(
            offsets, [as_plain_text(pair.sensors.names[c]) if name != "generated" else "" for c in channels]
        )
    axes[0].set_ylabel(f"Rows are {gap:g} {unit} apart")


def draw_spectrum(axis: Any, pair: Pair, kind: str, frequencies: np.ndarray, spectra: Spectra) -> None:
    """Draw both sides' median spectrum over the channels of one type, with the 10th to 90th percentiles."""
    for name, power in _in_units(pair, kind, spectra).items():
        low, middle, high = np.percentile(power, [10, 50, 90], axis=0)
        axis.fill_between(frequencies, low, high, color=COLOURS[name], alpha=0.18, linewidth=0)
        axis.plot(frequencies, middle, color=COLOURS[name], label=name)
    label_spectrum(axis, kind)
    axis.legend(frameon=False)


def traces_figure(pair: Pair) -> Figure:
    """Show traces side by side."""
    figure, axes = subplots(1, 2, 3.8)
    draw_traces(axes[0], pair)
    return figure


def spectra_figure(pair: Pair, frequencies: np.ndarray, spectra: Spectra) -> Figure:
    """Show one curve per channel for each side, then both sides together; one row per channel type."""
    kinds = list(pair.sensors.by_type())
    figure, axes = subplots(len(kinds), 3, 3 * len(kinds), sharey="row")
    for row, kind in zip(axes, kinds, strict=True):
        for axis, (name, power) in zip(row, _in_units(pair, kind, spectra).items(), strict=False):
            axis.plot(frequencies, power.T, color=COLOURS[name], linewidth=0.5, alpha=max(0.15, 1 / len(power)))
            axis.set_title(f"{name.capitalize()} {UNITS[kind][0]}", fontsize=11)
            label_spectrum(axis, kind)
        draw_spectrum(row[2], pair, kind, frequencies, spectra)
        for axis in row[1:]:
            axis.set_ylabel("")
    return figure


def covariance_figure(covariances: dict[str, np.ndarray]) -> Figure:
    """Show both covariance matrices on one colour scale, and their entries against each other."""
    figure, axes = subplots(1, 3, 3.6)
    for axis, (name, matrix) in zip(axes[0], covariances.items(), strict=False):
        image = axis.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1)
        side_title(axis, name)
        axis.set(xlabel="Channel (index)", ylabel="Channel (index)")
    figure.colorbar(image, ax=axes[0, :2], shrink=0.8, label="Covariance (z²)")
    entries = [matrix[np.triu_indices(len(matrix), 1)] for matrix in covariances.values()]
    shown = spread_evenly(len(entries[0]), 4000)
    axes[0, 2].axline((0, 0), slope=1, color=COLOURS["real"], linewidth=1)
    axes[0, 2].plot(entries[0][shown], entries[1][shown], ".", color=COLOURS["generated"], markersize=2, alpha=0.5)
    axes[0, 2].set(xlabel=f"{LABELS[next(iter(covariances))]} (z²)", ylabel="Generated (z²)", title="Pairs of channels")
    return figure


def _in_units(pair: Pair, kind: str, spectra: Spectra) -> Spectra:
    channels = pair.sensors.by_type()[kind]
    return {
        name: power[channels] * (pair.scale[channels, None] * UNITS[kind][2]) ** 2 for name, power in spectra.items()
    }
