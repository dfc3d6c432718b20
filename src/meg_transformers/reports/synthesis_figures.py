"""Figures of synthetic MEG beside the real recording and ridge regression. Values are in SI units, by source."""

import numpy as np
from matplotlib.figure import Figure

from meg_transformers.metrics.scaling import spread_evenly
from meg_transformers.recordings.sensors import Sensors
from meg_transformers.reports.style import BASELINE, GENERATED, REAL, UNITS, plain, subplots
from meg_transformers.reports.topography import draw_maps

COLOURS = {"real": REAL, "draw": GENERATED, "mean": "#8f2d56", "ridge": BASELINE}
LABELS = {"real": "Real", "draw": "One draw", "mean": "Mean of draws", "ridge": "Ridge"}
_FEWEST_FOR_A_MAP = 8


def sensors_by_type(sensors: Sensors) -> dict[str, np.ndarray]:
    """Give the indices of each sensor type that is present, magnetometers first."""
    return {kind: np.flatnonzero(np.array(sensors.types) == kind) for kind in UNITS if kind in sensors.types}


def traces_figure(sensors: Sensors, sfreq: float, window: dict[str, np.ndarray]) -> Figure:
    """Lay each kind of synthetic signal over the real one, for a few sensors."""
    kind, rows = next(iter(sensors_by_type(sensors).items()))
    rows, (_, unit, factor) = rows[spread_evenly(len(rows), 6)], UNITS[kind]
    gap = float(f"{6 * factor * np.median(window['real'][rows].std(axis=1)):.1g}")
    offsets, times = -gap * np.arange(len(rows)), np.arange(window["real"].shape[1]) / sfreq
    figure, axes = subplots(1, 3, 4, sharey=True)
    for axis, name in zip(axes[0], ("mean", "ridge", "draw"), strict=True):
        for shown in ("real", name):
            axis.plot(times, factor * window[shown][rows].T + offsets, color=COLOURS[shown], linewidth=0.7)
        axis.set_title(LABELS[name], color=COLOURS[name], fontweight="bold", loc="left")
        axis.set(xlabel="Time (s)", xmargin=0)
    axes[0, 0].set_yticks(offsets, [plain(sensors.names[row]) for row in rows])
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
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure


def spectra_figure(sensors: Sensors, frequencies: np.ndarray, spectra: dict[str, np.ndarray]) -> Figure:
    """Show each source's median spectrum, for each sensor type."""
    kinds = sensors_by_type(sensors)
    figure, axes = subplots(1, len(kinds), 3.6)
    for axis, (kind, rows) in zip(axes[0], kinds.items(), strict=True):
        title, unit, factor = UNITS[kind]
        for name, power in spectra.items():
            axis.semilogy(frequencies, np.median(power[rows], 0) * factor**2, color=COLOURS[name], label=LABELS[name])
        axis.set(title=title.capitalize(), xlabel="Frequency (Hz)", ylabel=f"Power (({unit})²/Hz)", xmargin=0)
    axes[0, 0].legend(frameon=False)
    return figure


def mappable(sensors: Sensors) -> np.ndarray | None:
    """Give sensors of one type that are enough for a topography, each at a place of its own."""
    for rows in sensors_by_type(sensors).values():
        rows = rows[sensors.located[rows]]
        rows = rows[np.unique(sensors.positions[rows].round(4), axis=0, return_index=True)[1]]
        if len(rows) >= _FEWEST_FOR_A_MAP:
            return rows
    return None


def topography_figure(sensors: Sensors, rows: np.ndarray, powers: dict[str, dict[str, np.ndarray]]) -> Figure:
    """Map `powers[source][band]` as amplitudes, on one colour scale for each band."""
    _, unit, factor = UNITS[sensors.types[rows[0]]]
    points = sensors.positions[rows]
    figure, axes = subplots(len(powers), len(powers["real"]), 8)
    for column, band in zip(axes.T, powers["real"], strict=True):
        maps = [factor * np.sqrt(power[band][rows]) for power in powers.values()]
        draw_maps(column, maps, points, unit)
        column[0].set_title(band, fontsize=11)
    for axis, name in zip(axes[:, 0], powers, strict=True):
        axis.set_ylabel(LABELS[name], color=COLOURS[name], fontweight="bold", fontsize=11)
    return figure
