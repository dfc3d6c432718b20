"""Waveforms, band powers and spectra of synthetic MEG, each beside ridge regression."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from meg_transformers.metrics.pair import Side
from meg_transformers.metrics.scaling import correlate, ratio
from meg_transformers.metrics.scores import Better, Score, beside_baseline, left_out
from meg_transformers.metrics.similarity import similarity, split_bands
from meg_transformers.metrics.spectra import log_ratio, power_spectra
from meg_transformers.models.eeg2meg.configuration_eeg2meg import bands_within
from meg_transformers.progress import track
from meg_transformers.recordings.sensors import Sensors
from meg_transformers.reports.report import Panel, Report
from meg_transformers.reports.style import UNITS
from meg_transformers.reports.topography import mappable, topography_figure
from meg_transformers.tasks.eeg_to_meg import figures

_RIDGE = "ridge regression"
_MEASURES: dict[str, tuple[str, str, Better]] = {
    "pearson": ("Pearson r", "over time, averaged over sensors", "higher"),
    "rmse": ("RMSE", "as a share of the real signal's range", "lower"),
    "nmi": ("NMI", "normalised mutual information, 32 bins", "higher"),
    "ssim": ("SSIM", "structural similarity of the sensors × time image", "higher"),
}


@dataclass(frozen=True)
class SynthesisWindows:
    """Standardised MEG windows by source (`real`, `mean`, `draw`, `ridge`), on the sensors that are always good."""

    values: dict[str, list[np.ndarray]]
    sensors: Sensors
    scale: np.ndarray
    sfreq: float
    band: tuple[float, float]
    reference: str = "real"

    def named(self, sources: dict[str, Side]) -> dict[str, Side]:
        """Return the real source the name that figures call it by."""
        return {self.reference if name == "real" else name: each for name, each in sources.items()}


def _beside_ridge(name: str, title: str, measure: str, better: Better, ours: Any, ridge: Any) -> Score:
    if np.isnan(ours).any():
        return left_out(name, title, "There are too few sensors.")
    return beside_baseline(name, title, measure, better, ours, ridge, _RIDGE)


def add_waveforms(report: Report, windows: SynthesisWindows) -> dict[str, dict[str, np.ndarray]]:
    """Score the waveforms, broadband and by band. Give each source's power by band and sensor, in SI units."""
    bands = bands_within(windows.band)
    measures: dict[tuple[str, str, str], list[float]] = {}
    powers: dict[str, dict[str, np.ndarray]] = {name: {} for name in ("real", "draw", "mean", "ridge")}
    count = len(windows.values["real"])
    for index in track(range(count), "Scoring"):
        parts = {name: split_bands(values[index], windows.sfreq, bands) for name, values in windows.values.items()}
        for name, by_band in parts.items():
            for band, values in by_band.items():
                power = np.square(values * windows.scale).mean(axis=1) / count
                powers[name][band] = powers[name].get(band, 0) + power
            parts[name] = {"broadband": windows.values[name][index]} | by_band
        for name in ("mean", "ridge", "draw"):
            for band, values in parts[name].items():
                for measure, value in similarity(parts["real"][band], values).items():
                    measures.setdefault((name, band, measure), []).append(value)

    rows = [(key, "mean", "broadband", key, "the mean") for key in _MEASURES]
    rows += [(f"pearson_{band}", "mean", band, "pearson", f"the mean, {band} band") for band in bands]
    for key, name, band, measure, what in [*rows, ("pearson_draw", "draw", "broadband", "pearson", "one draw")]:
        title, meaning, better = _MEASURES[measure]
        both = measures[name, band, measure], measures["ridge", band, measure]
        report.scores.append(_beside_ridge(key, f"{title} of {what}", meaning, better, *both))
    for kind, sensors in windows.sensors.by_type().items():
        errors = [
            [
                np.sqrt(np.square(((guess - real) * windows.scale)[sensors]).mean())
                for guess, real in zip(windows.values[name], windows.values["real"], strict=True)
            ]
            for name in ("mean", "ridge")
        ]
        unit = "T" if kind == "mag" else "T/m"
        report.scores.append(
            _beside_ridge(f"rmse_{kind}", f"RMSE of the mean, {UNITS[kind][0]}", unit, "lower", *errors)
        )

    table: dict[str, Any] = {}
    for (name, band, measure), scores in measures.items():
        table.setdefault(name, {}).setdefault(band, {})[measure] = {"mean": np.mean(scores), "std": np.std(scores)}
    report.details["by_band"] = table
    shown = {name: values[count // 2] * windows.scale for name, values in windows.values.items()}
    titles = {measure: title for measure, (title, _, _) in _MEASURES.items()}
    traces = partial(figures.traces_figure, windows.sensors, windows.sfreq, shown)
    caption = "Each measure by band: the mean over windows, and their standard deviation."
    report.panels.append(Panel("Waveforms", f"One held-out window. The {windows.reference} MEG is blue.", traces))
    report.panels.append(Panel("Waveforms", caption, partial(figures.bands_figure, table, titles)))
    return powers


def add_powers(report: Report, windows: SynthesisWindows, powers: dict[str, dict[str, np.ndarray]]) -> None:
    """Score one draw's band powers and their topographies."""
    real = {band: power for band, power in powers["real"].items() if power.any()}
    variance = np.square(windows.scale[:, 0])
    kinds = windows.sensors.by_type().values()

    def power_error(name: str) -> list[float]:
        return [10 * log_ratio(power / variance, powers[name][band] / variance) for band, power in real.items()]

    def likeness(name: str) -> list[float]:
        maps = ((power[rows], powers[name][band][rows]) for band, power in real.items() for rows in kinds)
        return [float(correlate(np.sqrt(first), np.sqrt(second))) for first, second in maps]

    rows: list[tuple[str, str, str, Better, Callable[[str], list[float]]]] = [
        (
            "band_power",
            "Band powers of one draw",
            "mean absolute error over bands and sensors, dB",
            "lower",
            power_error,
        ),
        ("topography", "Topographies of one draw", "r between maps of band amplitude", "higher", likeness),
    ]
    for key, title, meaning, better, measure in rows:
        value, floor = (float(np.mean(measure(name))) for name in ("draw", "ridge"))
        report.scores.append(Score(key, title, meaning, value, better, floor=floor, floor_name=_RIDGE))
    report.details["band_power_over_real"] = {
        name: {band: np.median(ratio(powers[name][band], power)) for band, power in real.items()}
        for name in ("draw", "mean", "ridge")
    }
    if (sensors := mappable(windows.sensors)) is not None:
        draw = partial(topography_figure, windows.sensors, sensors, windows.named(powers))
        report.panels.append(Panel("Power", "Each band's amplitude over the helmet, seen from above.", draw))


def add_spectra(report: Report, windows: SynthesisWindows) -> None:
    """Score one draw's spectrum."""
    size = min(round(windows.sfreq), max(window.shape[1] for window in windows.values["real"]))
    band, spectra = (max(windows.band[0], windows.sfreq / size), windows.band[1]), {}
    for name, values in windows.values.items():
        each = [power_spectra(v, windows.sfreq, band, size / windows.sfreq) for v in values if v.shape[1] >= size]
        frequencies, spectra[name] = each[0][0], np.mean([power for _, power in each], axis=0)
    value, floor = (10 * log_ratio(spectra["real"], spectra[name]) for name in ("draw", "ridge"))
    meaning = "mean absolute error over frequencies and sensors, dB"
    report.scores.append(
        Score("spectrum", "Spectrum of one draw", meaning, value, "lower", floor=floor, floor_name=_RIDGE)
    )
    in_units = {name: power * np.square(windows.scale) for name, power in spectra.items()}
    draw = partial(figures.spectra_figure, windows.sensors, frequencies, windows.named(in_units))
    report.panels.append(Panel("Power", "Median spectra. A mean lacks the power that the EEG cannot tell.", draw))
