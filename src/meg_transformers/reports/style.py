"""The look that all figures share."""

import io
from pathlib import Path
from typing import Any, BinaryIO

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

REAL = "#1f5fa8"
GENERATED = "#e0701a"
BASELINE = "#8a8f98"
COLOURS = {
    "real": REAL,
    "simulated": REAL,
    "generated": GENERATED,
    "draw": GENERATED,
    "mean": "#8f2d56",
    "ridge": BASELINE,
}
LABELS = {side: side.capitalize() for side in COLOURS} | {"draw": "One draw", "mean": "Mean of draws"}
# For each channel type: its name, the unit shown, and the factor from SI to that unit.
UNITS = {
    "mag": ("magnetometers", "fT", 1e15),
    "grad": ("gradiometers", "fT/cm", 1e13),
    "eeg": ("EEG", "µV", 1e6),
    "seeg": ("sEEG", "µV", 1e6),
    "ecog": ("ECoG", "µV", 1e6),
    "misc": ("channels", "a.u.", 1.0),
}


class ShownFigure(Figure):
    """A figure that a notebook shows, although pyplot has never heard of it. `size` is in inches."""

    def __init__(self, size: tuple[float, float]) -> None:
        super().__init__(figsize=size, layout="constrained")

    def _repr_png_(self) -> bytes:
        save_png(self, image := io.BytesIO())
        return image.getvalue()


def subplots(rows: int, columns: int, height: float, width: float = 11.0, **options: Any) -> tuple[Figure, Any]:
    """Return a figure, sized in inches, and its (rows, columns) axes. It needs no display and no closing."""
    figure = ShownFigure((width, height))
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for axis in axes.flat:
        tidy(axis)
    return figure, axes


def save_png(figure: Figure, file: Path | BinaryIO, **options: Any) -> None:
    """Write what `savefig` would at 110 dpi, without its dry run of the whole figure."""
    figure.set_dpi(110)
    FigureCanvasAgg(figure).print_png(file, **options)


def tidy(axis: Any) -> None:
    """Give an axis the shared look."""
    axis.spines[["top", "right"]].set_visible(False)
    axis.tick_params(labelsize=9)


def as_plain_text(text: object, limit: int = 40) -> str:
    """Make a user's label safe to draw: short, and never read as a formula."""
    label = str(text)
    return (label if len(label) <= limit else label[: limit - 1] + "…").replace("$", r"\$")


def side_title(axis: Any, side: str) -> None:
    """Head an axis with one of `LABELS`, in its colour."""
    axis.set_title(LABELS[side], color=COLOURS[side], fontweight="bold", loc="left")


def legend_above(axis: Any) -> None:
    """Put the legend of one axis in a row above the whole figure."""
    handles, labels = axis.get_legend_handles_labels()
    axis.figure.legend(handles, labels, loc="outside upper center", ncols=len(labels), frameon=False)


def label_spectrum(axis: Any, kind: str) -> None:
    """Label an axis of power spectra of one channel type."""
    unit = UNITS[kind][1]
    squared = f"({unit})²" if not unit.isalpha() else f"{unit}²"
    axis.set(yscale="log", xlabel="Frequency (Hz)", ylabel=f"Power ({squared}/Hz)", xmargin=0)
