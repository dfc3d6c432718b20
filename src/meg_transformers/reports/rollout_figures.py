"""Figures of a rollout's stability, its tie to the prompt, and replay."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from meg_transformers.reports.style import BASELINE, COLOURS, GENERATED, REAL, legend_above, subplots

_UNITS = {"variance": "z²", "spectral centroid": "Hz"}


def stability_figure(names: list[str], times: np.ndarray, features: dict[str, np.ndarray]) -> Figure:
    """Show each feature `(windows, features)` against rollout time, over the real range."""
    (reference, real), (_, generated) = features.items()
    rows = -(-len(names) // 4)
    figure, axes = subplots(rows, 4, 1.9 * rows + 0.3)
    for index, axis in enumerate(axes.flat):
        if index >= len(names):
            axis.remove()
            continue
        low, middle, high = np.percentile(real[:, index], [5, 50, 95])
        axis.axhspan(low, high, color=REAL, alpha=0.18, linewidth=0)
        axis.axhline(middle, color=REAL, linewidth=1, label=reference)
        axis.plot(times, generated[:, index], color=GENERATED, linewidth=1.2, label="generated")
        axis.set_title(f"{names[index]} ({_UNITS.get(names[index], 'no unit')})", fontsize=9)
        axis.set_xlabel("Rollout time (s)", fontsize=9)
    legend_above(axes[0, 0])
    return figure


def replay_figure(correlations: dict[str, np.ndarray], threshold: float) -> Figure:
    """Show the distributions of the real and the generated windows' best correlations."""
    figure, axes = subplots(1, 1, 2.8, width=8)
    axis = axes[0, 0]
    for name, values in correlations.items():
        weights = np.full(len(values), 100 / len(values))
        axis.hist(values.clip(0, 1), np.linspace(0, 1, 51), weights=weights, color=COLOURS[name], alpha=0.6, label=name)
    axis.axvline(threshold, color=BASELINE, linestyle="--", label="threshold")
    axis.set(xlabel="Highest correlation (r)", ylabel="Windows (%)", xlim=(0, 1))
    axis.legend(frameon=False)
    return figure


def specificity_figure(horizons: list[float], results: dict[str, list[dict[str, Any]]]) -> Figure:
    """Show how much nearer the true pair is than a swapped one, for each side's `prompt_specificity` by horizon."""
    distances = list(results["generated"][0])
    figure, axes = subplots(1, len(distances), 3.1, width=min(11, 5 * len(distances)))
    for axis, distance in zip(axes[0], distances, strict=True):
        for name, by_horizon in results.items():
            tests = [result[distance]["other continuation"] for result in by_horizon]
            label = "rollout" if name == "generated" else f"{name} data before the rollout"
            axis.plot(horizons, [test["median"] for test in tests], "o-", color=COLOURS[name], label=label)
            axis.vlines(horizons, *np.transpose([test["interval"] for test in tests]), color=COLOURS[name], alpha=0.5)
        axis.axhline(0, color=BASELINE, linewidth=1)
        axis.set(title=distance.capitalize(), xlabel="Horizon (s)", ylabel="Swapped − true distance (no unit)")
    legend_above(axes[0, 0])
    return figure
