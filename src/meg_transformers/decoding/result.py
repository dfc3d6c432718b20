"""What `cross_validate` returns."""

from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import mne
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from meg_transformers.decoding import figures
from meg_transformers.decoding.figures import LEVEL, MOST_LABELS, Drawing
from meg_transformers.metrics.scores import Score
from meg_transformers.outputs import write_table
from meg_transformers.recordings.sensors import Sensors
from meg_transformers.reports.report import MARKER, PAGE, REPORT, Panel, Report
from meg_transformers.reports.tables import Tabular
from meg_transformers.reports.topography import mappable
from meg_transformers.storage import Output, OutputFormat, StrPath, matching

_TABLES = ("scores", "predictions", "over_time", "generalization", "band_patterns")
_PATTERNS, _METHODS = "patterns-ave.fif", "methods.txt"


def _study_files(folder: Path) -> list[Path]:
    ours = (folder / _METHODS).is_file() and list(REPORT.recognise(folder))
    return matching(folder, [MARKER, PAGE, _PATTERNS, _METHODS, *(f"{name}.tsv" for name in _TABLES)]) if ours else []


STUDY = OutputFormat("decoding study", _study_files, marker=MARKER)


@dataclass(frozen=True, eq=False, repr=False)
class DecodingResult(Tabular):
    """The result of a decoding study.

    Attributes:
        pooled: Each decoder's score over all held-out predictions, with its interval. The classifier's is first.
        p_value: Of the permutation test that the data holds information on the labels. `None` without permutations.
        group_p_value: Of Wilcoxon's test of the subjects' scores against chance, if labels vary within several.
        eyes_suffice: Whether the eyes' channels alone decode about as well as all channels.
        scores: A row for each `subject` and `decoder`, with its `score`, `chance` and the items `tested`.
        predictions: A row for each held-out item: `subject`, `recording`, `trial`, `fold`, `label`, `predicted`, and
            `probability_NAME` for each class.
        patterns: For each class of trials, its difference from the mean of the classes, in the sensors' units. For a
            number, the change with each standard deviation.
        band_patterns: The same for power, in dB, with a row for each label and band and a column for each channel.
        sensors: The channels.
        notes: What was decoded, and then what a reader must know of the folds and the test.
        times: With `over_time`, the seconds that were decoded, `(times,)`.
        over_time_p: The p value of each, corrected over time.
        generalization: The score of each time's decoder at every time, `(training times, test times)`.
    """

    pooled: list[Score]
    p_value: float | None
    group_p_value: float | None
    eyes_suffice: bool
    scores: pd.DataFrame
    predictions: pd.DataFrame
    patterns: dict[str, mne.Evoked]
    band_patterns: pd.DataFrame
    sensors: Sensors
    notes: list[str]
    _methods: str = field(repr=False)
    times: np.ndarray | None = None
    over_time_p: np.ndarray | None = None
    generalization: np.ndarray | None = None

    @property
    def score(self) -> float:
        """The classifier's balanced accuracy or R², over all held-out predictions."""
        return float(self.pooled[0].value or 0)

    @property
    def chance(self) -> float:
        """The score of guessing."""
        return self.pooled[0].floor or 0.0

    @property
    def over_time(self) -> np.ndarray | None:
        """The score at each of `times`."""
        return None if self.generalization is None else self.generalization.diagonal().copy()

    def methods(self) -> str:
        """Return a paragraph for a paper that says what was done, and its references."""
        return self._methods

    def conclusions(self) -> list[str]:
        """Return the sentences that sum the study up. A confound by the eyes comes first."""
        main, sentences = self.pooled[0], []
        if self.eyes_suffice:
            sentences.append(
                f"The eyes' channels alone decode about as well as all channels ({self.pooled[-1].value:.3f} against "
                f"{self.score:.3f}), so the score may rest on eye movements and not on the brain."
            )
        test = "" if self.p_value is None else f", permutation p = {self.p_value:.2g}"
        sentences.append(f"{main.measure} is {self.score:.3f} (chance {self.chance:.3f}{test}).")
        if self.group_p_value is not None:
            own = self.scores[self.scores.decoder == main.name].dropna()
            above = f"{(own.score > own.chance).sum()} of {len(own)} subjects are above chance"
            floor = f" With so few it cannot be under {0.5 ** len(own):.2g}." * (0.5 ** len(own) > LEVEL / 5)
            sentences.append(f"{above} (Wilcoxon p = {self.group_p_value:.2g}).{floor}")
        if self.times is not None and (course := self.over_time) is not None:
            test = "" if self.over_time_p is None else f" (corrected p = {self.over_time_p.min():.2g})"
            sentences.append(f"Over time it peaks at {course.max():.3f}, at {self.times[course.argmax()]:.2f} s{test}.")
        return sentences

    def _table(self) -> pd.DataFrame:
        rows = {
            score.title: (f"{score.value:.3f}", "{:.3f} to {:.3f}".format(*score.interval) if score.interval else "")
            for score in self.pooled
        }
        return pd.DataFrame.from_dict(rows, "index", columns=[self.pooled[0].measure, "95 % interval"])

    def _sentences(self) -> list[str]:
        return [*self.conclusions(), *self.notes[1:]]

    def _drawings(self) -> dict[tuple[str, str], Drawing]:
        """Return the drawings by their section and caption."""
        measure, drawings = self.pooled[0].measure, {}
        if self.scores.score.notna().any():
            caption = "Each subject's score on their held-out data, by each decoder."
            drawings["Subjects", caption] = 3.2, partial(figures.draw_subjects, self.scores, measure)
        if self.times is not None and self.generalization is not None:
            caption = "The score of a decoder of each time, at that time and at all others."
            arrays = self.times, self.over_time_p, self.generalization
            drawings["Over time", caption] = 3.6, partial(figures.draw_over_time, *arrays, measure, self.chance)
        labels = [] if self.band_patterns.empty else list(self.band_patterns.index.unique("label"))
        labels = labels[1:] if len(labels) == 2 else labels[:MOST_LABELS]  # of two, one mirrors the other
        if patterns := {name: self.patterns[name] for name in labels if name in self.patterns}:
            caption = "How the signal differs with the label, at each channel and as a map at the peak."
            drawings["Patterns", caption] = (
                0.4 + 1.8 * len(patterns),
                partial(figures.draw_patterns, patterns, self.sensors),
            )
        if labels and mappable(self.sensors) is not None:
            draw = partial(figures.draw_bands, self.band_patterns.loc[labels], self.sensors)
            drawings["Patterns", "How the power in each band differs with the label."] = 0.3 + 1.8 * len(labels), draw
        return drawings  # type: ignore[return-value]

    def plot(self) -> Figure:
        """Return a figure of the subjects' scores, the decoding over time, and the patterns of the first labels."""
        return figures.stacked(*self._drawings().values())

    def save(self, folder: StrPath, overwrite: bool = False) -> Path:
        """Write the tables, the patterns, the methods and `report.html` into a new folder, and return the report."""
        with (output := Output(folder, STUDY, overwrite)).writing() as scratch:
            self.write_files(scratch)
        return output.path / PAGE

    def write_files(self, folder: Path) -> None:
        """Put the files of `save` into a folder that exists."""
        tables = {"scores": self.scores, "predictions": self.predictions}
        tables |= {} if self.band_patterns.empty else {"band_patterns": self.band_patterns.reset_index()}
        if self.times is not None:
            tables["over_time"] = pd.DataFrame({"time": self.times, "score": self.over_time, "p": self.over_time_p})
            times = pd.Index(self.times, name="training_time")
            tables["generalization"] = pd.DataFrame(self.generalization, times, list(map(str, times))).reset_index()
        for name, table in tables.items():
            write_table(folder / f"{name}.tsv", table.astype(object).where(table.notna(), None).to_dict("records"))
        if self.patterns:
            mne.write_evokeds(folder / _PATTERNS, list(self.patterns.values()), verbose="error")
        (folder / _METHODS).write_text(self._methods + "\n", encoding="utf-8")
        panels = [Panel(*key, partial(figures.stacked, drawing)) for key, drawing in self._drawings().items()]
        details = {"p_value": self.p_value, "group_p_value": self.group_p_value, "eyes_suffice": self.eyes_suffice}
        legend = self._methods.partition("\n")[0]
        Report("Decoding study", self.pooled, self.notes, panels, details, legend, self.conclusions()).write_files(
            folder
        )
