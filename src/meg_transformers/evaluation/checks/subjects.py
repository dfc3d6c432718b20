"""A group model's rollouts, subject by subject."""

from dataclasses import replace
from functools import partial

from meg_transformers.evaluation.checks import evoked, signal
from meg_transformers.metrics.pair import Pair
from meg_transformers.reports.evoked_figures import subjects_figure
from meg_transformers.reports.report import Panel, Report


def add_subjects(report: Report, pairs: dict[str, Pair]) -> None:
    """Add each subject's spectrum and evoked response, and draw the responses with their grand average."""
    responding = {}
    for subject, pair in pairs.items():
        subject_report = Report(subject)
        signal.add_spectra(subject_report, pair)
        evoked.add_evoked(subject_report, pair)
        for score in subject_report.scores:
            if score.name in (signal.SPECTRUM.name, evoked.MEAN.name):
                title = f"Subject {subject}: {score.title.lower()}"
                report.scores.append(replace(score, name=f"{score.name}/{subject}", title=title))
            if score.name == evoked.MEAN.name and score.value is not None:
                responding[subject] = pair
    if len(responding) > 1 and set.intersection(*(set(pair.sensors.names) for pair in responding.values())):
        caption = "Responses to all conditions, with 95 % intervals over trials; in the grand average, over subjects."
        report.panels.append(Panel("Evoked responses", caption, partial(subjects_figure, responding)))
