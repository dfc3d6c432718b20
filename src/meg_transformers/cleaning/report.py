"""The report of a cleaning: what was found, and the signal before and after."""

from collections import Counter
from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from scipy.signal import welch

from meg_transformers.cleaning.marks import Mark
from meg_transformers.cleaning.repair import CHANNEL, Repair
from meg_transformers.errors import listing
from meg_transformers.recordings.marks import ARTEFACT, REPAIRED
from meg_transformers.recordings.samples import read_block
from meg_transformers.recordings.spans import blocks, spread_evenly, total_length, union
from meg_transformers.reports.report import Panel, Report
from meg_transformers.reports.style import (
    BASELINE,
    GENERATED,
    REAL,
    UNITS,
    as_plain_text,
    label_spectrum,
    legend_above,
    subplots,
)

_SHOWN, _SHOWN_SECONDS, _MOST_ROWS = 6, 6.0, 40


def cleaning_report(repair: Repair) -> Report:
    """Describe a repair. Call it before the repair is applied in place."""
    (gone, new), data, sfreq = repair.outcome, repair.marked.data, repair.marked.sfreq
    filled = [each for each in new if each.label.startswith(REPAIRED)]
    left = [each for each in new if each not in filled] + [each for index, each in repair.marks if index not in gone]
    picks, length = np.concatenate([each.group.picks for each in repair.fillers]), int(repair.recording.raw.n_times)
    changed = sum(
        total_length(union([each[2:] for each in filled if pick in each.channels or not each.channels]))
        for pick in picks.tolist()
    )
    whole = [data.ch_names[each.channels[0]] for each in filled if each.label == CHANNEL]
    still_bad = [name for name in data.info["bads"] if name not in whole]
    kinds = Counter(each.label.partition("/")[2] for each in filled if each.label != CHANNEL)
    labels = [] if data.annotations is None else data.annotations.description
    artefacts = Counter(label.partition("/")[2] for label in labels if label.startswith(f"{ARTEFACT}/"))
    seconds, share = total_length(union([each[2:] for each in left])) / sfreq, changed / len(picks) / length
    report = Report(
        "Cleaning", opening=[f"{100 * share:.2g} % of the samples were filled in. All others are as they were."]
    )
    report.notes = [
        f"Channels filled in throughout: {listing(whole, 40)}.",
        f"Stretches filled in: {_counted(kinds)}.",
        f"Still marked as bad: {seconds:.3g} s, and the channels {listing(still_bad, 40)}.",
        f"Annotated, but not removed: {_counted(artefacts)}.",
    ]
    report.details = {"filled_share": share, "filled_channels": whole, "filled_stretches": kinds}
    report.details |= {"bad_channels": still_bad, "bad_seconds": seconds, "artefacts": artefacts}
    if filled or left:
        caption = "What was filled in, and what is still marked as bad. Epochs lie end to end."
        report.panels.append(Panel("Where", caption, partial(_marks_figure, repair, filled, left)))
    if shown := _largest(repair, filled):
        caption = "The largest changes. The shaded time was filled in."
        report.panels.append(Panel("Before and after", caption, partial(_traces_figure, repair, shown)))
    if shown and len(repair.recording.spans):
        channels = list(dict.fromkeys(each.channels[0] for each in shown))
        caption = "The spectra of those channels, beside the median of the other channels of their type."
        report.panels.append(Panel("Before and after", caption, partial(_spectra_figure, repair, channels)))
    return report


def _counted(counts: Counter[str]) -> str:
    return ", ".join(f"{count} × {name}" for name, count in counts.most_common()) or "none"


def _window(repair: Repair, mark: Mark) -> tuple[int, int]:
    """Return the samples that show a mark: all of a short one, and the start of a long one."""
    length = round(_SHOWN_SECONDS * repair.marked.sfreq)
    start = max(0, mark.start - max(length // 6, (length - mark.stop + mark.start) // 2))
    return start, min(start + length, int(repair.recording.raw.n_times))


def _sides(repair: Repair, channel: int, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    return read_block(repair.recording, np.array([channel]), start, stop)[0], repair.read(
        np.array([channel]), start, stop
    )[0]


def _largest(repair: Repair, filled: Sequence[Mark]) -> list[Mark]:
    """Return the marks to show, each on one channel: whole channels and stretches in turn, the largest change first."""

    def change(mark: Mark) -> float:
        before, after = _sides(repair, mark.channels[0], *_window(repair, mark))
        return float(np.nan_to_num(np.ptp(before - after) / (after.std() or 1), nan=np.inf))

    first = (int(repair.fillers[0].group.picks[0]),)
    single = [each._replace(channels=(each.channels or first)[:1]) for each in filled]
    ranked = [
        (place, mark)
        for marks in ([each for each in single if (each.label == CHANNEL) == whole] for whole in (True, False))
        for place, mark in enumerate(
            sorted((marks[i] for i in spread_evenly(len(marks), 50)), key=change, reverse=True)
        )
    ]
    return [mark for _, mark in sorted(ranked)[:_SHOWN]]


def _marks_figure(repair: Repair, filled: Sequence[Mark], left: Sequence[Mark]) -> Figure:
    names, sfreq = repair.marked.data.ch_names, repair.marked.sfreq
    rows = sorted({channel for each in (*filled, *left) for channel in each.channels or [-1]})
    figure, ((axis,),) = subplots(1, 1, 1.3 + 0.2 * min(len(rows), _MOST_ROWS))
    for marks, colour, label in ((filled, REAL, "filled in"), (left, GENERATED, "still bad")):
        bars = [(rows.index(row), x.start / sfreq, x.stop / sfreq) for x in marks for row in x.channels or [-1]]
        if bars:
            axis.hlines(*zip(*bars, strict=True), color=colour, linewidth=6, capstyle="projecting", label=label)
    ticks = spread_evenly(len(rows), _MOST_ROWS)
    axis.set_yticks(ticks, ["all channels" if rows[i] < 0 else as_plain_text(names[rows[i]]) for i in ticks])
    axis.set(xlabel="Time (s)", xlim=(0, repair.recording.raw.duration), ylim=(len(rows) - 0.4, -0.6))
    legend_above(axis)
    return figure


def _traces_figure(repair: Repair, marks: Sequence[Mark]) -> Figure:
    data, sfreq = repair.marked.data, repair.marked.sfreq
    figure, axes = subplots(len(marks), 1, 0.6 + 1.35 * len(marks))
    for axis, mark in zip(axes[:, 0], marks, strict=True):
        (channel,), window = mark.channels, _window(repair, mark)
        _, unit, factor = UNITS[data.get_channel_types()[channel]]
        times, sides = np.arange(*window) / sfreq, _sides(repair, channel, *window)
        for values, colour, label in zip(sides, (GENERATED, REAL), ("before", "after"), strict=True):
            axis.plot(times, factor * values, color=colour, linewidth=0.7, label=label)
        axis.axvspan(mark.start / sfreq, mark.stop / sfreq, color=BASELINE, alpha=0.12, linewidth=0)
        axis.set(ylabel=unit, xlim=times[[0, -1]])
        axis.set_title(as_plain_text(f"{data.ch_names[channel]}: {mark.label}", 60), loc="left", fontsize=10)
    axes[-1, 0].set_xlabel("Time (s)")
    legend_above(axes[0, 0])
    return figure


def _spectra_figure(repair: Repair, channels: Sequence[int]) -> Figure:
    recording, sfreq, types = repair.recording, repair.marked.sfreq, np.array(repair.marked.data.get_channel_types())
    size = min(round(2 * sfreq), int(np.diff(recording.spans).max()))
    places = [block for block in blocks(recording.spans, size) if block[1] - block[0] == size]
    sums = np.zeros((2, len(types), size // 2 + 1))
    for block in (places := [places[index] for index in spread_evenly(len(places), 100)]):
        sides = read_block(recording, np.arange(len(types)), *block), repair.read(slice(None), *block)
        frequencies, power = welch(np.nan_to_num(sides, posinf=0, neginf=0), sfreq, nperseg=size)
        sums += power / len(places)
    columns = min(3, len(channels))
    figure, axes = subplots(rows := -(-len(channels) // columns), columns, 0.4 + 2.6 * rows)
    for axis, channel in zip(axes.flat, channels, strict=False):
        before, after = sums[..., 1:-1] * UNITS[types[channel]][2] ** 2
        curves = np.median(after[types == types[channel]], axis=0), before[channel], after[channel]
        for curve, colour, label in zip(
            curves, (BASELINE, GENERATED, REAL), ("others", "before", "after"), strict=True
        ):
            axis.plot(frequencies[1:-1], np.where(curve > 0, curve, np.nan), color=colour, linewidth=1, label=label)
        label_spectrum(axis, types[channel])
        axis.set_title(as_plain_text(recording.raw.ch_names[channel]), loc="left", fontsize=10)
    for axis in axes.flat[len(channels) :]:
        axis.set_visible(False)
    legend_above(axes[0, 0])
    return figure
