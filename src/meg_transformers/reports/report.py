"""The frame of every report: verdicts first, then figures, written as `report.html` and `metrics.json`."""

import base64
import io
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import mne
from matplotlib.figure import Figure

from meg_transformers import __version__
from meg_transformers.metrics.scores import Score
from meg_transformers.outputs import has_keys, jsonable, write_json
from meg_transformers.progress import track
from meg_transformers.recordings.inputs import input_files
from meg_transformers.reports.score_figures import score_text
from meg_transformers.reports.style import save_png
from meg_transformers.reports.tables import Metrics
from meg_transformers.storage import Output, OutputFormat, StrPath

FORMAT_VERSION = 1
MARKER = "metrics.json"
PAGE = "report.html"


@dataclass(frozen=True)
class Panel:
    """A figure of a report. `draw` is called only if the report is written."""

    section: str
    caption: str
    draw: Callable[[], Figure]


@dataclass
class Report:
    """What an evaluation found. All its text is plain text, and is escaped when written.

    Attributes:
        title: The heading.
        scores: The rows of the opening table.
        notes: What the reader must know about the data, a sentence or two each.
        panels: The figures, grouped by their section in order of appearance.
        details: Further numbers for `metrics.json`. Arrays become lists, and NaN becomes null.
        legend: How to read the table.
        opening: The sentences that sum it up.
    """

    title: str
    scores: list[Score] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    panels: list[Panel] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    legend: str = ""
    opening: list[str] = field(default_factory=list)

    @property
    def metrics(self) -> Metrics:
        """Each score by name, as plain values."""
        return Metrics.of(self.scores, self.opening)

    def withhold_verdicts(self, reason: str) -> None:
        """Say why the scores prove nothing, in place of their verdicts and of what was concluded from those."""
        self.scores = [score.without_verdict(reason) for score in self.scores]
        self.opening = [f"The scores get no verdict: {reason}."]

    def summary(self) -> str:
        """Return the notes and verdicts as lines of text for a terminal."""
        width = max((len(score.title) for score in self.scores if score.value is not None), default=0)
        lines = [*self.notes, *[""] * bool(self.notes and self.scores)]
        omitted: dict[str, list[str]] = {}
        for score in self.scores:
            if score.value is None:
                omitted.setdefault(score.reason, []).append(score.name)
                continue
            references = (("ceiling", score.ceiling), ("floor", score.floor))
            beside = ", ".join(f"{name} {score_text(value, score)}" for name, value in references if value is not None)
            text = score_text(score.value, score) + (f" ({beside})" if beside else "")
            text += f"; worst: {score.worst_part}" * bool(score.worst_part) + "; training data" * score.on_training_data
            lines.append(f"{score.title:<{width}}  {score.verdict or '':<14}  {text}")
        lines += [f"Left out: {', '.join(names)}. {reason}" for reason, names in omitted.items()]
        return "\n".join([*lines, "", *self.opening] if self.opening else lines)

    def write(self, output: Output) -> Path:
        """Write the report's folder, and return the page's path."""
        with output.writing() as folder:
            self.write_files(folder)
        return output.path / PAGE

    def write_files(self, folder: Path) -> None:
        """Put `report.html` and `metrics.json` into a new folder."""
        self._write_page(folder / PAGE)
        content = {"format_version": FORMAT_VERSION, "package_version": __version__, "title": self.title}
        content |= {"opening": self.opening, "notes": self.notes}
        content |= {"metrics": self.metrics, "details": jsonable(self.details)}
        write_json(folder / MARKER, content)

    def _write_page(self, path: Path) -> None:
        environment = jinja2.Environment(autoescape=True)
        environment.filters["number"] = score_text
        source = files("meg_transformers.reports").joinpath("report.html.jinja").read_text(encoding="utf-8")
        parts: Any = environment.from_string(source).module
        page = mne.Report(title=str(parts.text(self.title)), verbose="error")
        page.add_custom_css(str(parts.style()))
        page.add_html(str(parts.verdicts(self)), title="Verdicts" if self.scores else "Summary", tags=("verdicts",))
        sections: dict[str, str] = {}
        for panel in track(self.panels, "Drawing figures"):
            image = io.BytesIO()
            save_png(panel.draw(), image)
            figure = parts.figure(base64.b64encode(image.getvalue()).decode(), panel.caption)
            sections[panel.section] = sections.get(panel.section, "") + str(figure)
        for section, content in sections.items():
            page.add_html(content, title=str(parts.text(section)), tags=("figures",))
        page.save(path, open_browser=False, verbose="error")
        # MNE's footer holds the day of writing, which can be the day of the recording.
        text = re.sub(r"<footer>.*?</footer>", "", path.read_text(encoding="utf-8"), flags=re.DOTALL)
        path.write_text(text, encoding="utf-8")


def _report_files(folder: Path) -> list[Path]:
    ours = has_keys(folder / MARKER, "format_version", "package_version", "metrics")
    return [folder / MARKER, folder / PAGE] if ours else []


REPORT = OutputFormat("report", _report_files, marker=MARKER)


def report_output(output: StrPath, overwrite: bool = False, *inputs: object) -> Output:
    """Refuse, before any work is done, a folder that a report must not go to. `inputs` is as for `input_files`."""
    return Output(output, REPORT, overwrite, input_files(*inputs))
