"""The figures of BioCodec's and MEG-XL's reports."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from meg_transformers.reports.style import BASELINE, GENERATED, REAL, legend_above, subplots


def traces(signal: np.ndarray, decoded: np.ndarray, sfreq: float) -> Figure:
    """Draw each row of a `(channels, time)` signal with its reconstruction."""
    figure, axes = subplots(len(signal), 1, 1 + 1.1 * len(signal), sharex=True)
    times = np.arange(signal.shape[1]) / sfreq
    for axis, real, estimate in zip(axes[:, 0], signal, decoded, strict=True):
        axis.plot(times, real, color=REAL, label="signal")
        axis.plot(times, estimate, color=GENERATED, label="decoded")
    axes[-1, 0].set_xlabel("Time (s)")
    figure.supylabel("Interquartile ranges", fontsize=10)
    legend_above(axes[0, 0])
    return figure


def levels(accuracy: np.ndarray, commonest: np.ndarray, chance: float) -> Figure:
    """Draw the accuracy at each level of the quantiser, beside that of always guessing its commonest code."""
    figure, axes = subplots(1, 1, 3.5, width=7)
    axis, places = axes[0, 0], np.arange(1, len(accuracy) + 1)
    axis.bar(places - 0.2, accuracy, 0.4, color=GENERATED, label="model")
    axis.bar(places + 0.2, commonest, 0.4, color=BASELINE, label="commonest code")
    axis.axhline(chance, color="black", linestyle=":", label="uniform chance")
    axis.set(xlabel="Level", ylabel="Accuracy", xticks=places)
    legend_above(axis)
    return figure


def top_k_curves(curves: Mapping[str, Sequence[float]]) -> Figure:
    """Draw balanced top-k accuracy for every k, from the `signal` and perhaps the `linear decoder` and `noise`."""
    figure, axes = subplots(1, 1, 4, width=7)
    axis, ranks = axes[0, 0], np.arange(1, len(curves["signal"]) + 1)
    for source, curve in curves.items():
        axis.plot(
            ranks, curve, color={"signal": GENERATED, "noise": BASELINE}.get(source, REAL), label=f"from the {source}"
        )
    axis.plot(ranks, ranks / len(ranks), color="black", linestyle=":", label="chance")
    axis.set(xlabel="k", ylabel="Balanced top-k accuracy", ylim=(0, 1.02))
    axis.legend(frameon=False, loc="lower right")
    return figure
