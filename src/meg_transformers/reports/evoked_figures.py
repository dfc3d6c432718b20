"""Figures of evoked responses."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from meg_transformers.metrics.evoked import responsive_channels
from meg_transformers.metrics.pair import Pair
from meg_transformers.recordings.names import match_names
from meg_transformers.reports.style import (
    COLOURS,
    LABELS,
    UNITS,
    ShownFigure,
    as_plain_text,
    legend_above,
    subplots,
    tidy,
)

_PAPER_CHANNELS = ("MEG0111", "MEG1011", "MEG2332")


def best_channel(pair: Pair, conditions: list[str] | None) -> int:
    """Return the channel at which the real response to these conditions is strongest."""
    length = pair.trial_length()
    return int(responsive_channels(pair.real.with_trials(0, length, conditions).response(length))[0])


def draw_response(axis: Any, pair: Pair, channel: int, conditions: list[str] | None) -> None:
    """Draw both sides' mean response at one channel, with 95 % intervals."""
    _draw_means(axis, pair, channel, _trials(pair, channel, conditions, pair.trial_length()), "trials")


def draw_condition(axis: Any, pair: Pair, condition: str) -> None:
    """Draw one condition's response at its best channel."""
    draw_response(axis, pair, best_channel(pair, [condition]), [condition])
    axis.set_title(f"Response to “{as_plain_text(condition, 16)}”", fontsize=10, loc="left")


def pooled_figure(pair: Pair, conditions: list[str] | None) -> Figure:
    """Show the response to all conditions at the best channel, and at the paper's three if they are present."""
    channels = _shown_channels(pair, conditions)
    figure, axes = subplots(1, len(channels), 2.9, width=min(11, 5 * len(channels)))
    for axis, channel in zip(axes[0], channels, strict=True):
        draw_response(axis, pair, channel, conditions)
    legend_above(axes[0, 0])
    return figure


def conditions_figure(pair: Pair, conditions: list[str], correlations: np.ndarray) -> Figure:
    """Show up to four conditions' responses, and how each generated condition correlates with each real one."""
    shown = conditions[:4]
    figure = ShownFigure((11, 4.6))
    grid = figure.add_gridspec(2, 3, width_ratios=[1, 1, 1.3])
    for index, condition in enumerate(shown):
        axis = figure.add_subplot(grid[index // 2, index % 2])
        tidy(axis)
        draw_condition(axis, pair, condition)
    axis = figure.add_subplot(grid[:, 2])
    figure.colorbar(axis.imshow(correlations, cmap="RdBu_r", vmin=-1, vmax=1), shrink=0.6, label="Correlation (r)")
    names = [as_plain_text(name, 12) for name in conditions]
    axis.set_xticks(range(len(names)), names, rotation=90, fontsize=8)
    axis.set_yticks(range(len(names)), names, fontsize=8)
    axis.set_xlabel("Generated", color=COLOURS["generated"])
    axis.set_ylabel(LABELS[pair.reference], color=COLOURS["real"])
    return figure


def subjects_figure(pairs: dict[str, Pair]) -> Figure:
    """Show each subject's response to all conditions, and the grand average, at channels that all of them have."""
    first, length = next(iter(pairs.values())), min(pair.trial_length() for pair in pairs.values())
    names = first.sensors.names
    shared = [index for index, name in enumerate(names) if all(name in pair.sensors.names for pair in pairs.values())]
    channels = [channel for channel in _shown_channels(first, None) if channel in shared] or shared[:1]
    figure, axes = subplots(len(pairs) + 1, len(channels), 2 * len(pairs) + 2.3, width=min(11, 6 * len(channels)))
    for column, channel in zip(axes.T, channels, strict=True):
        trials = [_trials(pair, pair.sensors.names.index(names[channel]), None, length) for pair in pairs.values()]
        for axis, subject_trials in zip(column, trials, strict=False):
            _draw_means(axis, first, channel, subject_trials, "trials")
        means = first.named(
            *np.array([[side.mean(axis=0) for side in subject_trials.values()] for subject_trials in trials]).swapaxes(
                0, 1
            )
        )
        _draw_means(column[-1], first, channel, means, "subjects")
    for axis, title in zip(
        axes[:, 0], [*(f"Subject {as_plain_text(name)}" for name in pairs), "Grand average"], strict=True
    ):
        axis.set_title(title, fontsize=10, loc="left")
    legend_above(axes[-1, 0])
    return figure


def _shown_channels(pair: Pair, conditions: list[str] | None) -> list[int]:
    named = [index for index in match_names(_PAPER_CHANNELS, pair.sensors.names) if index is not None]
    return list(dict.fromkeys([best_channel(pair, conditions), *named]))


def _trials(pair: Pair, channel: int, conditions: list[str] | None, length: int) -> dict[str, np.ndarray]:
    """Return each side's `(trials, time)` at one channel, in the unit that is shown."""
    factor = pair.scale[channel] * UNITS[pair.sensors.types[channel]][2]
    sides = pair.sides.items()
    return {
        name: side.with_trials(0, length, conditions).trials([channel], length)[:, 0] * factor for name, side in sides
    }


def _draw_means(axis: Any, pair: Pair, channel: int, sides: dict[str, np.ndarray], noun: str) -> None:
    for name, rows in sides.items():
        times = np.arange(rows.shape[1]) / pair.sfreq
        mean, reach = rows.mean(axis=0), stats.sem(rows) * stats.t.ppf(0.975, len(rows) - 1)
        axis.fill_between(times, mean - reach, mean + reach, color=COLOURS[name], alpha=0.18, linewidth=0)
        axis.plot(times, mean, color=COLOURS[name], linewidth=1.3, label=f"{name}, {len(rows)} {noun}")
    label = f"{as_plain_text(pair.sensors.names[channel])} ({UNITS[pair.sensors.types[channel]][1]})"
    axis.set(xlabel="Time from onset (s)", ylabel=label, xmargin=0)
