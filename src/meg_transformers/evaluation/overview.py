"""One figure that sets generated data beside real data."""

from typing import Any

from matplotlib.figure import Figure

from meg_transformers.evaluation.alignment import read_pair
from meg_transformers.metrics.spectra import power_spectra
from meg_transformers.recordings.events import natural_order
from meg_transformers.reports.evoked_figures import draw_condition
from meg_transformers.reports.signal_figures import draw_spectrum, draw_traces
from meg_transformers.reports.style import UNITS, ShownFigure, as_plain_text, tidy

_SPECTRUM_SAMPLES = 120_000


def plot_overview(real: Any, generated: Any, *, title: str = "", **options: Any) -> Figure:
    """Draw traces, spectra and, if both recordings have events, the responses to up to four conditions.

    Args:
        real: A real recording, as for `compare`.
        generated: A generated recording.
        title: A heading.
        **options: The reading options of `compare`.

    Example:
        ```python
        generated = pipeline("meg-generation", model="model")(duration=10, seed=0)
        meg_transformers.plot_overview(raw, generated).savefig("overview.png")
        ```
    """
    pair, _ = read_pair(real, generated, **options)
    conditions = natural_order(pair.shared_conditions(fewest=3)[:4])
    figure = ShownFigure((12, 7.6 if len(conditions) > 2 else 6.6))
    layout = figure.add_gridspec(2, 1, height_ratios=[1, 1.25 if len(conditions) > 2 else 1])
    top, bottom = figure.add_subfigure(layout[0]), figure.add_subfigure(layout[1])
    draw_traces(top.subplots(1, 2), pair)

    rows, columns = (2, 2) if len(conditions) > 2 else (1, len(conditions))
    grid = bottom.add_gridspec(rows, 1 + columns, width_ratios=[1.3] + [1] * columns)
    segment = 2.0 if min(len(pair.real), len(pair.generated)) >= 20 * pair.sfreq else 1.0
    spectra = {
        name: power_spectra(side.data[:, :_SPECTRUM_SAMPLES], pair.sfreq, pair.band, segment)
        for name, side in pair.sides.items()
    }
    kind = next(iter(pair.sensors.by_type()))
    axis = bottom.add_subplot(grid[:, 0])
    draw_spectrum(axis, pair, kind, spectra["generated"][0], {name: power for name, (_, power) in spectra.items()})
    axis.set_title(f"Spectra of the {UNITS[kind][0]}", fontsize=10, loc="left")
    for index, condition in enumerate(conditions):
        draw_condition(bottom.add_subplot(grid[index // 2, 1 + index % 2]), pair, condition)
    for axis in figure.axes:
        tidy(axis)
    if title:
        figure.suptitle(as_plain_text(title, 120), fontsize=13)
    return figure
