"""The plots that several studies draw."""

from typing import Any

import numpy as np

from meg_transformers.reports.style import REAL, as_plain_text


def draw_spectra(axis: Any, results: dict[str, dict[str, Any]]) -> None:
    """Draw each rollout's mean spectrum over the real one."""
    first = next(iter(results.values()))
    real = np.array(first["spectra"]["real"])
    axis.semilogy(
        first["frequencies"], real, color=REAL, linewidth=3.5, alpha=0.6, label=first.get("reference", "real")
    )
    for index, (name, result) in enumerate(results.items()):
        if min(result["spectra"]["generated"]) > 1e-4 * real.min():  # a flat line has no spectrum to show
            axis.semilogy(
                result["frequencies"],
                result["spectra"]["generated"],
                f"C{index + 1}",
                linewidth=1.2,
                label=as_plain_text(name),
            )
    axis.set(xlabel="Frequency (Hz)", ylabel="Power (z²/Hz), mean of channels")
    axis.legend(frameon=False, fontsize=8)


def draw_bars(axis: Any, values: dict[str, float | None], label: str) -> None:
    """Draw one bar a variant, in the colours of `draw_spectra`."""
    colours = [f"C{index + 1}" for index in range(len(values))]
    bars = axis.barh([as_plain_text(name) for name in values], [value or 0 for value in values.values()], color=colours)
    axis.bar_label(
        bars, ["n/a" if value is None else f"{value:.2f}" for value in values.values()], padding=2, fontsize=8
    )
    axis.invert_yaxis()
    axis.margins(x=0.2)
    axis.set_xlabel(label)
