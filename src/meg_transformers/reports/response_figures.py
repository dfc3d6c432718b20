"""Butterfly plots with topographies at the peaks, and time-frequency maps, drawn by MNE."""

import mne
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import signal

from meg_transformers.metrics.pair import Pair, Stretch
from meg_transformers.metrics.spectra import TINY
from meg_transformers.recordings.spans import spread_evenly
from meg_transformers.reports.style import BASELINE, UNITS, ShownFigure, as_plain_text, side_title, subplots, tidy
from meg_transformers.reports.topography import draw_maps, mappable

_PEAKS, _LATEST_PEAK = 3, 0.6
_MAX_TRIALS, _SEARCHED_CHANNELS, _SHOWN_CHANNELS = 200, 32, 3
_ONSET = "Time from onset (s)"


def butterfly_figure(pair: Pair, title: str, conditions: list[str] | None) -> Figure:
    """Show both sides' mean response at every channel of one type, and its field at the real response's peaks."""
    before, after = pair.baseline_length(), pair.trial_length()
    mapped = mappable(pair.sensors)
    rows = next(iter(pair.sensors.by_type().values())) if mapped is None else mapped
    sensors = pair.sensors.pick(rows)
    kind = sensors.types[0]
    name, unit, factor = UNITS[kind]
    evoked = {}
    for side, stretch in pair.sides.items():
        trials = stretch.with_trials(before, after, conditions)
        mean = (trials.response(after, before=before) * pair.scale[:, None])[rows]
        mean -= mean[:, :before].mean(axis=1, keepdims=True) if before else 0
        info = sensors.to_info(pair.sfreq)
        evoked[side] = mne.EvokedArray(mean, info, -before / pair.sfreq, nave=len(trials.onsets), verbose="error")
    peaks = (
        _peaks(evoked[pair.reference].data[:, before : before + round(_LATEST_PEAK * pair.sfreq)], pair.sfreq) + before
    )
    reach = 1.05 * factor * max(np.abs(each.data).max() for each in evoked.values())

    figure = ShownFigure((11, 4.4))
    grid = figure.add_gridspec(2, 1 + _PEAKS, width_ratios=[4.2] + [1] * _PEAKS)
    for row, (side, each) in enumerate(evoked.items()):
        axis = figure.add_subplot(grid[row, :] if mapped is None else grid[row, 0])
        look = {
            "units": {kind: unit},
            "scalings": {kind: factor},
            "ylim": {kind: (-reach, reach)},
            "titles": {kind: ""},
        }
        each.plot("all", axes=axis, spatial_colors=False, selectable=False, show=False, verbose="error", **look)
        _restyle(axis, side, f"{each.nave} trials of “{as_plain_text(title, 24)}”, {len(rows)} {name}", each.times)
        for peak in peaks if mapped is not None else ():
            axis.axvline(each.times[peak], color=BASELINE, linewidth=0.7, linestyle=":")
    if mapped is not None:
        axes = [figure.add_subplot(grid[row, 1 + column]) for row in range(2) for column in range(len(peaks))]
        fields = [factor * each.data[:, peak] for each in evoked.values() for peak in peaks]
        draw_maps(axes, sensors, fields, unit, signed=True, location="right")
        for axis, peak in zip(axes, peaks, strict=False):
            axis.set_title(f"{1000 * (peak - before) / pair.sfreq:.0f} ms", fontsize=10)
    return figure


def _restyle(axis: Axes, side: str, description: str, times: np.ndarray) -> None:
    for text in list(axis.texts):
        text.remove()
    for line in axis.lines:
        line.set(linewidth=0.6, alpha=max(0.4, 1 / len(axis.lines)))
    axis.set_title("")
    side_title(axis, side)
    axis.set_title(description, loc="right", fontsize=9)
    axis.axvspan(times[0], 0, color=BASELINE, alpha=0.15, linewidth=0)
    axis.set_xlabel(_ONSET if side == "generated" else "")
    tidy(axis)


def _peaks(response: np.ndarray, sfreq: float) -> np.ndarray:
    """Find the samples, at least 50 ms apart, at which `(channels, time)` has the most power."""
    power = np.square(response).mean(axis=0)
    peaks = signal.find_peaks(np.pad(power, 1), distance=max(1, round(0.05 * sfreq)))[0] - 1
    return np.sort(peaks[np.argsort(-power[peaks])[:_PEAKS]])


def time_frequency_figure(pair: Pair, conditions: list[str] | None) -> Figure:
    """Show both sides' induced power at the channels where the real power changes most."""
    before, after = pair.baseline_length(), pair.trial_length()
    frequencies = np.linspace(max(pair.band[0], min(6, pair.band[1] / 2)), pair.band[1], 20)
    trials = {side: stretch.with_trials(before, after, conditions) for side, stretch in pair.sides.items()}
    channels = spread_evenly(len(pair.sensors), _SEARCHED_CHANNELS)
    # A change counts as far as the odd and the even trials agree on it.
    first, second = (
        _induced_change(pair, trials[pair.reference], channels, frequencies, slice(start, None, 2)) for start in (0, 1)
    )
    channels = channels[np.argsort(-(first * second).sum(axis=(1, 2)))[:_SHOWN_CHANNELS]]
    maps = {side: _induced_change(pair, each, channels, frequencies, slice(None)) for side, each in trials.items()}
    reach = max(np.percentile(np.abs(each), 99.5) for each in maps.values()) or 1
    info, times = pair.sensors.pick(channels).to_info(pair.sfreq), np.arange(-before, after) / pair.sfreq
    figure, axes = subplots(2, len(channels), 5, width=min(11, 1 + 4.5 * len(channels)), sharex=True, sharey=True)
    for row, (side, values) in zip(axes, maps.items(), strict=True):
        power = mne.time_frequency.AverageTFRArray(info, values, times, frequencies)
        for index, axis in enumerate(row):
            look = {"vlim": (-reach, reach), "cmap": "RdBu_r", "colorbar": False, "yscale": "linear"}
            power.plot([index], axes=axis, show=False, verbose="error", **look)
            axis.axvline(0, color="black", linewidth=0.6)
            axis.set_xlabel(_ONSET)
            axis.set_title(as_plain_text(info.ch_names[index]), loc="right", fontsize=9)
            axis.label_outer()
        side_title(row[0], side)
    figure.colorbar(axes[0, 0].images[0], ax=axes, shrink=0.7, label="Change in power (dB)")
    return figure


def _induced_change(
    pair: Pair, side: Stretch, channels: np.ndarray, frequencies: np.ndarray, part: slice
) -> np.ndarray:
    """Return the power without each condition's mean, in dB from its time average: `(channels, frequencies, time)`."""
    chosen = side.with_events(spread_evenly(len(side.onsets), _MAX_TRIALS)[part])
    trials = chosen.trials(channels, pair.trial_length(), pair.baseline_length()).astype(np.float64)
    for name in np.unique(chosen.labels):
        in_class = chosen.labels == name
        trials[in_class] -= trials[in_class].mean(axis=0) if in_class.sum() > 1 else trials.mean(axis=0)
    # Mirrored, so that short epochs fit the wavelets and their edges do not fade.
    margin = round(pair.sfreq)
    padded = np.pad(trials, [(0, 0), (0, 0), (margin, margin)], "reflect")
    power = mne.time_frequency.tfr_array_morlet(
        padded, pair.sfreq, frequencies, frequencies / 3, zero_mean=True, output="avg_power", verbose="error"
    )[..., margin:-margin]
    return 10 * np.log10((power + TINY) / (power + TINY).mean(axis=2, keepdims=True))
