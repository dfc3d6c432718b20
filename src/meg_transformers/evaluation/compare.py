"""Set generated data beside real data, whoever made it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from meg_transformers.evaluation.alignment import read_pair
from meg_transformers.evaluation.checks import connectivity, decoding, evoked, responses, rollout, signal, states
from meg_transformers.evaluation.uses import opening
from meg_transformers.metrics.pair import Pair
from meg_transformers.progress import track
from meg_transformers.randomness import keeping_random_state
from meg_transformers.recordings.finding import find_recordings
from meg_transformers.recordings.preprocess import preprocess
from meg_transformers.recordings.signal import Signal
from meg_transformers.reports.report import Report, report_output
from meg_transformers.reports.tables import Metrics
from meg_transformers.storage import StrPath

LEGEND = (
    "The ceiling is the same score between two separate stretches of the real data. The floor is the score of a "
    "surrogate that lacks just what the check looks for. A score matches if it is within chance of the ceiling, or "
    "within a tenth of the way to the floor, and there is enough data to have seen a difference; without that it is "
    "inconclusive. It partly matches up to half of the way. Size, latency, induced power and lagged connectivity "
    "are measured from their ideal values instead. A check is as good as its worst channel, band, condition or "
    "feature, allowing for chance."
)
_STEPS = (
    decoding.add_two_sample,
    signal.add_spectra,
    connectivity.add_connectivity,
    signal.add_bursts,
    evoked.add_evoked,
    responses.add_responses,
    states.add_states,
    rollout.add_stability,
)


def compare(
    real: Any, generated: Any, *, output: StrPath | None = None, overwrite: bool = False, **options: Any
) -> Metrics:
    """Score generated data against real data: spectra, connectivity, responses, states, stability and replay.

    Rates, filters, channel orders and channel sets may differ. The recordings are aligned, and the report says how.

    Args:
        real: A real recording: an `mne.io.Raw`, `mne.Epochs`, a path, or an array with `sfreq` and `channel_names`.
        generated: A generated recording, in any of those forms.
        output: A folder to write `report.html` and `metrics.json` to.
        overwrite: Whether to replace an earlier report there.
        **options: `training`, the recordings that the generator learned from, to search for copies instead of `real`;
            `events` and `generated_events`, in place of each recording's own; `channel_type` and `channels`, as for
            a feature extractor; `seed`; and the reading options `label_column`, `stim_channel`, `line_freq` and
            `allow_maxshield`.

    Returns:
        A dict of each metric's `value`, `interval`, `ceiling`, `floor` and `verdict`, which shows as a table and has
        `plot()`. `two_sample` is the headline figure.

    Example:
        ```python
        generated = pipeline("meg-generation", model="model")(duration=10, seed=0)
        print(meg_transformers.compare(raw, generated)["spectrum"]["verdict"])
        ```
    """
    read = (real, generated, *map(options.get, ("training", "events", "generated_events")))
    destination = None if output is None else report_output(output, overwrite, *read)
    report = comparison_report(real, generated, **options)
    if destination is not None:
        report.write(destination)
    return report.metrics


@keeping_random_state()
def comparison_report(real: Any, generated: Any, *, training: Any = None, **options: Any) -> Report:
    """Do the work of `compare`, and return its report."""
    reading = {name: options.get(name) for name in ("line_freq", "allow_maxshield")}
    sources = None if training is None else find_recordings(training, events="none", **reading)
    pair, settings = read_pair(real, generated, **options)
    report = Report(f"Generated against {pair.reference} data", legend=LEGEND)
    pieces = None
    if sources is not None:
        pieces = (p for source in sources for p in training_pieces(preprocess(source.read(), settings), pair))
    add_comparison(report, pair, pieces)
    return report


def add_comparison(
    report: Report,
    pair: Pair,
    training: Iterator[np.ndarray] | None = None,
    with_training: Callable[[], Pair] | None = None,
) -> None:
    """Add every check of a pair to a report, and open it with what they mean.

    Args:
        report: The report to add to.
        pair: The recordings.
        training: As for `rollout.add_replay`.
        with_training: Gives a pair whose real side also holds training data, for checks that `pair` is too short for.
    """
    after_summary = len(report.notes) + 1
    report.notes += pair.notes
    if len(pair.halves[0]) < len(pair.generated):
        report.notes.append(
            f"The real data allows ceilings and floors of {pair.seconds:,.4g} s only. They are noisier than the "
            "scores, which may therefore pass their ceilings."
        )
    for add in track(_STEPS, "Comparing"):
        add(fallback := Report(""), pair)
        if with_training is not None and any(score.value is None for score in fallback.scores):
            add(longer := Report(""), with_training())
            _fill_in(fallback, longer)
        report.scores += fallback.scores
        report.notes += fallback.notes
        report.panels += fallback.panels
        report.details |= fallback.details
    if with_training is not None and len(pair.real) < rollout.SHORTEST_FOR_REPLAY * pair.sfreq:
        rollout.add_replay(report, with_training(), training)
        report.scores[-1] = replace(report.scores[-1], on_training_data=report.scores[-1].value is not None)
    else:
        rollout.add_replay(report, pair, training)
    report.scores = [
        each.without_verdict("measured on training data") if each.on_training_data else each for each in report.scores
    ]
    if with_training is not None and (count := sum(score.on_training_data for score in report.scores)):
        report.notes.insert(
            after_summary,
            f"The held-out data is too short for {count} of the checks. These compare with "
            f"{len(with_training().real) / pair.sfreq:.4g} s of the recording, training data included, and get no "
            "verdict. They show what the model has learnt, and not how well that holds for new data.",
        )
    report.opening = opening(report.scores, pair)


def _fill_in(found: Report, longer: Report) -> None:
    """Take from a report on more data the scores that `found` has left out, and then its figures too."""
    given = {score.name: score for score in longer.scores}
    scores = [given[score.name] if score.value is None else score for score in found.scores]
    found.scores = [
        replace(score, on_training_data=True) if score is not on_training and score.value is not None else score
        for score, on_training in zip(scores, found.scores, strict=True)
    ]
    if any(score.on_training_data for score in found.scores):
        found.notes += [f"With training data: {note}" for note in longer.notes if note not in found.notes]
        found.panels = [replace(panel, caption=f"{panel.caption} With training data.") for panel in longer.panels]
        found.details = longer.details | found.details


def training_pieces(data: Signal, pair: Pair, spans: np.ndarray | None = None) -> Iterator[np.ndarray]:
    """Yield a signal's spans with the channels and scale of a pair, in overlapping pieces of bounded size."""
    aligned = data.align(pair.sensors)
    size, overlap = round(120 * pair.sfreq), rollout.replay_length(pair)
    for start, stop in data.spans if spans is None else spans:
        for first in range(start, stop - overlap + 1, size):
            yield aligned.read(first, min(stop, first + size + overlap)) / pair.scale[:, None].astype(np.float32)
