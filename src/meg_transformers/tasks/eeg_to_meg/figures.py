"""Figures of synthetic MEG beside the real recording and ridge regression. Values are in SI units, by source."""

import numpy as np
from matplotlib.figure import Figure

from meg_transformers.recordings.sensors import Sensors
from meg_transformers.recordings.spans import spread_evenly
from meg_transformers.reports.style import (
    COLOURS,
    LABELS,
    UNITS,
    as_plain_text,
    label_spectrum,
    legend_above,
    side_title,
    subplots,
)


def traces_figure(sensors: Sensors, sfreq: float, window: dict[str, np.ndarray]) -> Figure:
    """Lay each kind of synthetic signal over the real one, for a few sensors."""
    kind, rows = next(iter(sensors.by_type().items()))
    rows, (_, unit, factor) = rows[spread_evenly(len(rows), 6)], UNITS[kind]
    gap = float(f"{6 * factor * np.median(window['real'][rows].std(axis=1)):.1g}")
    offsets, times = -gap * np.arange(len(rows)), np.arange(window["real"].shape[1]) / sfreq
    figure, axes = subplots(1, 3, 4, sharey=True)
    for axis, name in zip(axes[0], ("mean", "ridge", "draw"), strict=True):
        for shown in ("real", name):
            axis.plot(times, factor * window[shown][rows].T + offsets, color=COLOURS[shown], linewidth=0.7)
        side_title(axis, name)
        axis.set(xlabel="Time (s)", xmargin=0)
    axes[0, 0].set_yticks(offsets, [as_plain_text(sensors.names[row]) for row in rows])
    axes[0, 0].set_ylabel(f"Rows are {gap:g} {unit} apart")
    return figure


def bands_figure(table: dict[str, dict[str, dict[str, dict[str, float]]]], titles: dict[str, str]) -> Figure:
    """Show `table[source][band][measure]`, each a mean and a deviation over windows."""
    figure, axes = subplots(2, 2, 6)
    for axis, (measure, title) in zip(axes.flat, titles.items(), strict=True):
        for offset, (name, bands) in enumerate(table.items()):
            means, spreads = ([band[measure][key] for band in bands.values()] for key in ("mean", "std"))
            places = np.arange(len(bands)) + 0.27 * (offset - 1)
            axis.bar(places, means, 0.27, yerr=spreads, color=COLOURS[name], label=LABELS[name], error_kw={"lw": 0.7})
            axis.set_xticks(range(len(bands)), list(bands))
        axis.set_ylabel(title)
    legend_above(axes[0, 0])
    return figure


def spectra_figure(sensors: Sensors, frequencies: np.ndarray, spectra: dict[str, np.ndarray]) -> Figure:
    """Show each source's median spectrum, for each sensor type."""
    kinds = sensors.by_type()
    figure, axes = subplots(1, len(kinds), 3.6)
    for axis, (kind, rows) in zip(axes[0], kinds.items(), strict=True):
        title, _, factor = UNITS[kind]
        for name, power in spectra.items():
            axis.semilogy(frequencies, np.median(power[rows], 0) * factor**2, color=COLOURS[name], label=LABELS[name])
        axis.set_title(title.capitalize())
        label_spectrum(axis, kind)
    axes[0, 0].legend(frameon=False)
    return figure
