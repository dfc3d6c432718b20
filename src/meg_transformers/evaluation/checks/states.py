"""Brain states: models fitted to each side apart, and models of the real data applied to both."""

from dataclasses import dataclass
from functools import partial
from operator import attrgetter, itemgetter

import numpy as np

from meg_transformers.evaluation.checks.evoked import pooled_conditions, trial_stretches
from meg_transformers.evaluation.checks.scoring import (
    Check,
    ComparedParts,
    compared_stretches,
    leave_out,
    long_enough,
    of_means,
)
from meg_transformers.metrics import states, surrogates
from meg_transformers.metrics.pair import Pair, Stretch
from meg_transformers.metrics.states import StateModel, StateModelKind
from meg_transformers.progress import track
from meg_transformers.recordings.spans import spread_evenly
from meg_transformers.reports import state_figures as figures
from meg_transformers.reports.report import Panel, Report

STATISTICS = {
    "occupancy": Check("state_occupancy", "Time spent in each state", "Wasserstein distance over states"),
    "lifetime": Check("state_lifetime", "How long states last", "Wasserstein distance over states, s"),
    "interval": Check("state_interval", "How soon states return", "Wasserstein distance over states, s"),
    "switching_rate": Check("state_switching", "How often states switch", "Wasserstein distance over states, 1/s"),
}
SPECTRA = Check("state_spectra", "Spectra of the states", "Mean |log10 ratio| between paired states")
VISITS: dict[StateModelKind, Check] = {
    "tde": Check("matched_states", "Visits to the same states", "Total variation of state pairs 0.1 s apart"),
    "envelope": Check(
        "envelope_states", "Visits to the same amplitude states", "Total variation of state pairs 0.1 s apart"
    ),
}
EVOKED: dict[StateModelKind, Check] = {
    "tde": Check("evoked_states", "States that a stimulus evokes", "r of occupancy over states and time", "higher"),
    "envelope": Check(
        "evoked_envelope_states", "Amplitude states that a stimulus evokes", "r over states and time", "higher"
    ),
}
_SAMPLES_PER_COMPONENT = 25  # in each state, so that its covariance can be estimated
_SPECTRUM_CHANNELS = 24
_MAX_SAMPLES = 120_000


@dataclass(frozen=True)
class _Fit:
    stretch: Stretch
    path: np.ndarray
    statistics: dict[str, np.ndarray]
    frequencies: np.ndarray
    spectra: np.ndarray


def add_states(report: Report, pair: Pair) -> None:
    """Add the checks that rest on hidden Markov models."""
    apart = long_enough(report, pair, 30, (*STATISTICS.values(), SPECTRA))
    if not long_enough(report, pair, 10, (*VISITS.values(), *EVOKED.values())):
        return
    budget = len(pair.halves[0]) // _SAMPLES_PER_COMPONENT
    count, components = (12, 80) if budget >= 12 * 80 else (6, int(np.clip(budget // 6, 2, 40)))
    if count < 12:
        report.notes.append(
            f"The data is too short for the published 12 states of 80 components; the state models have {count} "
            f"states of at most {components}."
        )
    parts = compared_stretches(pair, surrogates.random_phases)
    if apart:
        _add_separate_models(report, pair, parts, count, components)
    sizes: dict[StateModelKind, int] = {"tde": min(count, 8), "envelope": 6}
    for kind, size in track(sizes.items(), "Applying the real states"):
        model = StateModel.fit(pair.real.data[:, :_MAX_SAMPLES], kind, size, components, pair.seed)
        _add_matched_model(report, pair, parts.surrogate, model)


def _add_separate_models(report: Report, pair: Pair, parts: ComparedParts, count: int, components: int) -> None:
    channels = spread_evenly(len(pair.sensors), _SPECTRUM_CHANNELS)

    def fit(stretch: Stretch) -> _Fit:
        data = stretch.data[:]
        posteriors = StateModel.fit(data, "tde", count, components, pair.seed).posteriors(data)
        path = posteriors.argmax(axis=1)
        spectra = states.state_spectra(data[channels], posteriors, pair.sfreq, pair.band)
        return _Fit(stretch, path, states.state_statistics(path, count, pair.sfreq), *spectra)

    # What a model finds depends on how much data it saw, so both sides get the same amount.
    length = min(len(pair.real), len(pair.generated), _MAX_SAMPLES)
    wanted = [side.cut(0, min(len(side), length)) for side in parts[:5]]
    same = len(wanted[0]) == len(wanted[2])
    fitted = [fit(side) for side in track(wanted[same:], "Fitting state models")]
    real, generated, first, second, surrogate = [fitted[1], *fitted] if same else fitted
    fits = ComparedParts(real, generated, first, second, surrogate, parts.floor_name)
    for name, check in STATISTICS.items():
        values = fits.map(attrgetter("statistics")).map(itemgetter(name))
        report.scores.append(check.score(states.statistic_distance, values))
    report.scores.append(SPECTRA.score(states.state_spectra_distance, fits.map(lambda fit: fit.spectra)))

    sides = pair.named(real, generated)
    statistics = {name: fit.statistics for name, fit in sides.items()}
    report.details["state_statistics"] = {"real": real.statistics, "generated": generated.statistics}
    caption = (
        f"A {count}-state model was fitted to each recording apart. A dot is a state; the states do not correspond."
    )
    report.panels.append(Panel("States", caption, partial(figures.statistics_figure, statistics)))
    before, after = pair.baseline_length(), pair.trial_length()
    trials = {
        name: _path_trials(fit.path, fit.stretch.with_trials(before, after), before, after)
        for name, fit in sides.items()
    }
    courses = {name: states.evoked_states(paths, count, before) for name, paths in trials.items() if len(paths) >= 8}
    spectra = {name: fit.spectra for name, fit in sides.items()}
    times = np.arange(-before, after) / pair.sfreq
    caption = "Each of those states' spectrum and, where there are events, how a stimulus changes its occupancy."
    report.panels.append(
        Panel("States", caption, partial(figures.states_figure, real.frequencies, spectra, times, courses))
    )


def _add_matched_model(report: Report, pair: Pair, surrogate: Stretch, model: StateModel) -> None:
    count = len(model.hmm.initial)
    real, generated, shuffled = (
        Stretch(model.posteriors(side.data).argmax(axis=1)[None], side.onsets, side.labels, side.seams)
        for side in (pair.real, pair.generated, surrogate)
    )
    paths = Pair(real, generated, pair.sensors, pair.scale, pair.sfreq, pair.band, [], pair.seed, pair.reference)
    parts = ComparedParts(real, generated, *paths.halves, shuffled, "random phases")
    lag = round(0.1 * pair.sfreq)
    tables = parts.map(
        lambda side: np.array([states.lagged_pairs(block[0], count, lag) for block in side.blocks(2 * lag)])
    )
    report.scores.append(VISITS[model.kind].score(of_means(states.share_distance), tables))
    if model.kind == "tde":
        caption = (
            f"One {count}-state model of the {pair.reference} data, applied to both sides: where each state has more "
            "or less power than usual, its spectrum, and its share of the time."
        )
        draw = partial(figures.state_maps_figure, pair, [real.data[0], generated.data[0]], count)
        report.panels.append(Panel("States", caption, draw))

    before, after = pair.baseline_length(), pair.trial_length()
    events = trial_stretches(paths, before, after, pooled_conditions(pair))
    if isinstance(events, str):
        leave_out(report, [EVOKED[model.kind]], events)
        return
    trials = events.map(lambda side: _path_trials(side.data[0], side, before, after))
    evoke = partial(states.evoked_states, states=count, before=before)
    report.scores.append(
        EVOKED[model.kind].score(lambda *sides: states.evoked_state_correlation(*map(evoke, sides)), trials)
    )
    times = np.arange(-before, after) / pair.sfreq
    sides = pair.named(trials.real, trials.generated)
    if model.kind == "tde":
        caption = "The same states at each moment of each trial."
        report.panels.append(Panel("States", caption, partial(figures.raster_figure, times, sides, count)))
    else:
        caption = "One amplitude-envelope model, applied to both sides: how a stimulus changes each state."
        courses = {name: evoke(paths) for name, paths in sides.items()}
        report.panels.append(Panel("States", caption, partial(figures.matched_courses_figure, times, courses)))


def _path_trials(path: np.ndarray, events: Stretch, before: int, after: int) -> np.ndarray:
    return path[events.onsets[:, None] + np.arange(-before, after)]
