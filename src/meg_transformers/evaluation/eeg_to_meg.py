"""Evaluate an EEG-to-MEG generator on held-out windows, always beside ridge regression."""

import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from meg_transformers.data.paired import SHORTEST, spread_pieces
from meg_transformers.data.store import PreparedData, is_prepared
from meg_transformers.errors import InputError
from meg_transformers.evaluation.held_out import find_held_out
from meg_transformers.metrics.scaling import correlate, ratio
from meg_transformers.metrics.scores import Better, Estimate, Score, against_baseline, jackknife, left_out
from meg_transformers.metrics.similarity import similarity, split_bands
from meg_transformers.metrics.spectra import log_ratio, power_spectra
from meg_transformers.models.eeg2meg.configuration_eeg2meg import BANDS
from meg_transformers.models.eeg2meg.sampling import Sampling, synthesize
from meg_transformers.models.hardware import default_device, reuse_freed_memory
from meg_transformers.models.loading import load_model
from meg_transformers.progress import track
from meg_transformers.recordings.cache import preprocess_all
from meg_transformers.recordings.events import Events
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import as_spans, intersect
from meg_transformers.reports import synthesis_figures as figures
from meg_transformers.reports.report import Panel, Report
from meg_transformers.reports.style import UNITS
from meg_transformers.training.eeg_to_meg import NOT_PRETRAINED

_RIDGE = "ridge regression"
_MEASURES: dict[str, tuple[str, str, Better]] = {
    "pearson": ("Pearson r", "over time, averaged over sensors", "higher"),
    "rmse": ("RMSE", "as a share of the real signal's range", "lower"),
    "nmi": ("NMI", "normalised mutual information, 32 bins", "higher"),
    "ssim": ("SSIM", "structural similarity of the sensors × time image", "higher"),
}
_LEGEND = (
    "The mean of several draws is the best guess at the waveform, and is scored on that. One draw should have the real "
    "power, and is scored on that; ridge regression is a mean too, so it is expected to be too quiet. A score beats "
    "the baseline if its difference from ridge's, window by window, is beyond chance."
)


@dataclass(frozen=True)
class _Windows:
    """Standardised MEG windows by source (`real`, `mean`, `draw`, `ridge`), on the sensors that are always good."""

    values: dict[str, list[np.ndarray]]
    sensors: Any
    scale: np.ndarray
    sfreq: float
    band: tuple[float, float]


def evaluate(
    model: str,
    data: Sequence[Any],
    *,
    seed: int = 0,
    num_draws: int = 8,
    scored_seconds: float = 60.0,
    scheduler: str | None = None,
    num_inference_steps: int | None = None,
    **options: Any,
) -> Report:
    """Synthesise held-out MEG from its EEG, and compare.

    Args:
        model: The model's folder.
        data: Recordings with both EEG and MEG, or one prepared data set.
        seed: For the draws.
        num_draws: How many draws make the mean.
        scored_seconds: About how much held-out data to score, spread evenly.
        scheduler: As for `generate`; by default the model's own.
        num_inference_steps: Likewise.
        **options: How to read the recordings.
    """
    draw, mean = (Sampling(count, seed, scheduler, num_inference_steps) for count in (1, num_draws))
    if num_draws < 2 or not isinstance(scored_seconds, int | float) or not 1 <= scored_seconds <= 3600:
        raise InputError(f"num_draws is at least 2, and scored_seconds 1 to 3600; got {num_draws}, {scored_seconds!r}.")
    network, extractor = load_model(model)
    network.to(default_device())
    reuse_freed_memory()
    with tempfile.TemporaryDirectory() as scratch:
        signals, read = _load(extractor, data, options, Path(scratch))
        parts, status, note = find_held_out(Path(model), signals)
        spans = [(index, a, b) for index, part in enumerate(parts) for a, b in part.scored if b - a >= SHORTEST]
        if not spans:
            raise InputError(f"No held-out stretch has {SHORTEST} samples. Give longer recordings or epochs.")
        samples = round(scored_seconds * extractor.sampling_rate)
        pieces = spread_pieces(np.array(spans), network.config.window_length, samples)
        arrays = [read(*piece) for piece in pieces]
    good = np.all([signals[index].good for index in set(pieces[:, 0])], axis=0)[extractor.sensors.is_meg]
    eeg = [torch.from_numpy(window["input_values"]) for window in arrays]
    sources = {
        "real": [torch.from_numpy(window["labels"]) for window in arrays],
        "mean": synthesize(network, eeg, mean),
        "ridge": [network.linear_map(window.to(network.device)).cpu() for window in eeg],
        "draw": synthesize(network, eeg, draw),
    }
    windows = _Windows(
        {name: [window.numpy()[good] for window in values] for name, values in sources.items()},
        extractor.meg_sensors.pick(np.flatnonzero(good)),
        extractor.scales("meg")[1][good].astype(np.float64),
        extractor.sampling_rate,
        extractor.band,
    )

    seconds = np.diff(pieces[:, 1:]).sum() / windows.sfreq
    notes = [
        note,
        f"Scores are means over {len(pieces)} windows ({seconds:.0f} s) and {good.sum()} sensors. The mean is of "
        f"{num_draws + num_draws % 2} draws. Ridge regression was fitted on the model's own training data.",
    ]
    if all(signal.synthetic for signal in signals):
        notes.append("The data is simulated.")
    if not network.config.pretrained_encoder:
        notes.append(f"{NOT_PRETRAINED}.")
    if network.config.use_linear_map and not network.mean_gain:
        notes.append("The network added nothing on the validation data, so its mean is ridge regression itself.")
    report = Report("Evaluation of an EEG-to-MEG generator", notes=notes, legend=_LEGEND)
    report.details |= {"held_out": status, "seed": seed, "num_draws": num_draws, "windows": len(pieces)}
    _add_powers(report, windows, _add_waveforms(report, windows))
    _add_spectra(report, windows)
    return report


def _load(
    extractor: Any, data: Sequence[Any], options: dict[str, Any], scratch: Path
) -> tuple[list[Signal], Callable[[int, int, int], dict[str, np.ndarray]]]:
    """Give the recordings, and a function that reads the model's inputs by recording, start and stop."""
    if not any(map(is_prepared, data)):
        sources = extractor.find(list(data), **{"events": "none"} | options)
        signals = [extractor.adapt(signal) for signal in preprocess_all(sources, extractor.preprocessing, scratch)]
        return signals, lambda index, start, stop: extractor.read(signals[index], start, stop)
    prepared = PreparedData(next(filter(is_prepared, data)))
    if len(data) > 1 or not prepared.extractor.serves(extractor, trained=True):
        raise InputError("A prepared data set must stand alone, and be made for this model. Give the recordings.")

    def read(index: int, start: int, stop: int) -> dict[str, np.ndarray]:
        stored = prepared.recordings[index]["spans"]
        split = next(name for name in stored if len(intersect(as_spans([(start, stop)]), as_spans(stored[name]))))
        return prepared.read(split, index, start, stop)

    shared = {"name": "the prepared data", "sensors": extractor.sensors, "events": Events(), "storage": np.zeros(0)}
    shared |= {"sfreq": extractor.sampling_rate, "band": extractor.band}
    return [
        Signal(
            **shared | {name: entry[name] for name in ("subject", "length", "digest")},
            good=~np.isin(np.arange(len(extractor.sensors)), entry["bad_channels"]),
            spans=as_spans(sorted(span for spans in entry["spans"].values() for span in spans)),
            synthetic=prepared.manifest["summary"]["synthetic"],
        )
        for entry in prepared.recordings
    ], read


def _beside_ridge(name: str, title: str, measure: str, better: Better, ours: Any, ridge: Any) -> Score:
    """Make a row of two scores for each window. The verdict comes from their differences."""
    ours, ridge = np.asarray(ours, float), np.asarray(ridge, float)
    if np.isnan(ours).any():
        return left_out(name, title, "There are too few sensors.")
    value, lead = jackknife(np.mean, ours), jackknife(np.mean, ours - ridge)
    # With fewer than three windows there is no interval, and no lead is beyond chance.
    verdict = against_baseline(lead if lead.interval else Estimate(lead.value, 0, (-np.inf, np.inf)), 0, better)
    return Score(name, title, measure, value.value, better, verdict, value.interval, None, float(ridge.mean()), _RIDGE)


def _add_waveforms(report: Report, windows: _Windows) -> dict[str, dict[str, np.ndarray]]:
    """Score the waveforms, broadband and by band. Give each source's power by band and sensor, in SI units."""
    low, high = windows.band
    bands = {name: edges for name, edges in BANDS.items() if edges[0] < high and edges[1] > low}
    found: dict[tuple[str, str, str], list[float]] = {}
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
                    found.setdefault((name, band, measure), []).append(value)

    rows = [(key, "mean", "broadband", key, "the mean") for key in _MEASURES]
    rows += [(f"pearson_{band}", "mean", band, "pearson", f"the mean, {band} band") for band in bands]
    for key, name, band, measure, what in [*rows, ("pearson_draw", "draw", "broadband", "pearson", "one draw")]:
        title, meaning, better = _MEASURES[measure]
        both = found[name, band, measure], found["ridge", band, measure]
        report.scores.append(_beside_ridge(key, f"{title} of {what}", meaning, better, *both))
    for kind, sensors in figures.sensors_by_type(windows.sensors).items():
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
    for (name, band, measure), scores in found.items():
        table.setdefault(name, {}).setdefault(band, {})[measure] = {"mean": np.mean(scores), "std": np.std(scores)}
    report.details["by_band"] = table
    shown = {name: values[count // 2] * windows.scale for name, values in windows.values.items()}
    titles = {measure: title for measure, (title, _, _) in _MEASURES.items()}
    traces = partial(figures.traces_figure, windows.sensors, windows.sfreq, shown)
    caption = "Each measure by band: the mean over windows, and their standard deviation."
    report.panels.append(Panel("Waveforms", "One held-out window. The real MEG is blue.", traces))
    report.panels.append(Panel("Waveforms", caption, partial(figures.bands_figure, table, titles)))
    return powers


def _add_powers(report: Report, windows: _Windows, powers: dict[str, dict[str, np.ndarray]]) -> None:
    real = {band: power for band, power in powers["real"].items() if power.any()}
    variance = np.square(windows.scale[:, 0])
    kinds = figures.sensors_by_type(windows.sensors).values()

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
    if (sensors := figures.mappable(windows.sensors)) is not None:
        draw = partial(figures.topography_figure, windows.sensors, sensors, powers)
        report.panels.append(Panel("Power", "Each band's amplitude over the helmet, seen from above.", draw))


def _add_spectra(report: Report, windows: _Windows) -> None:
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
    draw = partial(figures.spectra_figure, windows.sensors, frequencies, in_units)
    report.panels.append(Panel("Power", "Median spectra. A mean lacks the power that the EEG cannot tell.", draw))
