"""Stability over a long rollout, and replay of the training data."""

from collections.abc import Iterator
from functools import partial
from itertools import chain

import numpy as np

from meg_transformers.evaluation.checks.scoring import Check, ComparedParts, leave_out, long_enough, with_mean
from meg_transformers.metrics import replay, stability, surrogates
from meg_transformers.metrics.pair import Pair
from meg_transformers.metrics.scores import Score, Verdict
from meg_transformers.reports import rollout_figures as figures
from meg_transformers.reports.report import Panel, Report

ENVELOPE = Check("out_of_envelope", "Range over time", "Share of windows outside the real 5th–95th percentiles")
SPREAD = Check("spread_ratio", "Variety over time", "Median ratio of interquartile ranges over windows", "one")
DRIFT = Check(
    "drift", "Steadiness (no drift or fading)", "Largest change of a feature from first to last third, in real SDs"
)
SHORTEST_FOR_REPLAY = 4  # seconds
_FEWEST_WINDOWS = 10
_USUALLY_OUTSIDE = 0.15


def add_stability(report: Report, pair: Pair) -> None:
    """Add how the features of sliding windows spread and drift."""
    if not long_enough(report, pair, 10, (ENVELOPE, SPREAD, DRIFT)):
        return
    window = float(np.clip(pair.seconds // 10, 4, 30))
    slide = partial(stability.sliding_features, sfreq=pair.sfreq, band=pair.band, window=window)
    real_times, names, real = slide(pair.real.data)
    times, _, generated = slide(pair.generated.data)

    def half(start: float) -> np.ndarray:
        return real[(real_times - window / 2 >= start) & (real_times + window / 2 <= start + pair.seconds)]

    halves = half(0), half(len(pair.real) // 2 / pair.sfreq)
    # A floor is far enough off that windows without overlap will do.
    noise, faded = (
        slide(pair.surrogate(make).data, overlap=False)[2] for make in (surrogates.white_noise, surrogates.fading)
    )
    parts = ComparedParts(real, generated, *halves, noise, "white noise")
    groups = int(np.clip(pair.seconds / window / 2, 3, 10))  # windows overlap, so only long runs are independent
    # Resampling percentiles overstates their error, so one feature's comes from counting the separate windows.
    separate = np.array([len(side) / pair.sfreq / window for side in pair.sides.values()])
    error = np.sqrt(_USUALLY_OUTSIDE * (1 - _USUALLY_OUTSIDE) * (1 / separate).sum())
    report.scores += [
        ENVELOPE.score(lambda *sides: with_mean(stability.out_of_envelope(*sides)), parts, groups, names, error),
        SPREAD.score(_spread_ratios, parts, groups, names),
        DRIFT.score(
            lambda *sides: np.abs(stability.drift(*sides)).max(),
            parts._replace(surrogate=faded, floor_name="real data, faded"),
            groups,
        ),
    ]
    report.details["stability"] = stability.by_feature(names, real, generated)
    caption = f"Features of {window:g} s windows along the rollout, over the real median and 5th to 95th percentiles."
    draw = partial(figures.stability_figure, names, times, pair.named(real, generated))
    report.panels.append(Panel("Stability", caption, draw))


def _spread_ratios(real: np.ndarray, generated: np.ndarray) -> np.ndarray:
    ratios = stability.spread_ratio(real, generated)
    return np.r_[np.median(ratios), ratios]


def replay_length(pair: Pair) -> int:
    """Return the samples in a window that is searched for: 1 s, or half of a shorter epoch, so that lags can vary."""
    return round(pair.sfreq) if pair.piece_length() >= round(pair.sfreq) else max(4, pair.piece_length() // 2)


def add_replay(report: Report, pair: Pair, training: Iterator[np.ndarray] | None) -> None:
    """Add the search for copies.

    Args:
        report: The report to add to.
        pair: The recordings.
        training: The training data in pieces of a window or more, with the pair's channels and scale. If `None`,
            the real recording is searched instead.
    """
    source, seconds = "real" if training is None else "training", replay_length(pair) / pair.sfreq
    check = Check(
        "replay",
        f"Originality (no copy of the {pair.reference if training is None else source} data)",
        "Share of windows that resemble it far too well",
    )
    if len(pair.real) < SHORTEST_FOR_REPLAY * pair.sfreq:
        leave_out(report, [check], f"Needs {SHORTEST_FOR_REPLAY} s of real data.")
        return
    if training is not None:
        if (first := next(training, None)) is None:
            leave_out(report, [check], f"Needs unbroken training data of {seconds:.2g} s.")
            return
        training = chain([first], training)
    found, detail = _search(pair, training)
    # Real windows that are themselves in the training data would raise the threshold above every copy.
    if training is not None and np.percentile(found["real"], 95) > 0.95:
        report.notes.append("The real data is in the training data, so its own likeness sets the threshold for copies.")
        found["real"], detail["real"] = (each["real"] for each in _search(pair, None))
    # One half of the real windows sets the threshold, and the other half shows how often it is crossed by chance.
    threshold = replay.replay_threshold(found["real"][::2])
    ceiling, value = float(np.mean(found["real"][1::2] > threshold)), float(np.mean(found["generated"] > threshold))
    floor = float(np.mean(found.pop("copy") > threshold))
    closer = replay.replay_threshold(detail["real"])
    usual, copied = (np.mean((found[side] > threshold) & (detail[side] > closer)) for side in ("real", "generated"))
    seen = threshold < 0.99 and min(map(len, found.values())) >= _FEWEST_WINDOWS
    verdict: Verdict = "differs" if copied > 2 * usual else "matches" if seen else "inconclusive"
    reason = "Those windows resemble it only in their largest waves, as happens by chance." * bool(value and not copied)
    score = Score(
        check.name, check.title, check.measure, value, "lower", verdict, None, ceiling, floor, "a copy", reason
    )
    report.scores.append(score)
    report.details["replay"] = {"searched": source, "threshold": threshold, "copied": copied, **found}
    caption = f"Each {seconds:.2g} s window's best correlation with another stretch of the {source} data. A copy has 1."
    report.panels.append(
        Panel("Replay", caption, partial(figures.replay_figure, pair.named(*found.values()), threshold))
    )


def _search(pair: Pair, training: Iterator[np.ndarray] | None) -> list[dict[str, np.ndarray]]:
    """Search for real windows, generated ones and a few true copies. Give their plain and their detail correlations."""
    first = pair.real.data if training is None else next(training)
    size = replay_length(pair)
    (real, starts), (generated, _) = (
        replay.sample_windows(side.data, size, side.windows(size)) for side in pair.sides.values()
    )
    copies = replay.sample_windows(first, size)[0][:4]
    planted_at = np.pad(starts, (0, len(generated) + len(copies)), constant_values=-1) if training is None else None
    windows, edges = np.concatenate([real, generated, copies]), np.cumsum([len(real), len(generated)])
    best, matches = replay.best_matches(windows, chain([first], training or ()), planted_at)
    both = best, replay.detail_correlations(windows, matches)
    return [dict(zip(("real", "generated", "copy"), np.split(each, edges), strict=True)) for each in both]
