"""What classifiers make of generated data: can they learn from it, and can they tell it from real data?"""

from dataclasses import replace

import numpy as np

from meg_transformers.evaluation.checks.scoring import Check, leave_out, with_mean, withhold_if_undetected
from meg_transformers.metrics import classifiers, surrogates
from meg_transformers.metrics.pair import Pair, Stretch
from meg_transformers.metrics.scores import Estimate, Score, jackknife, jackknife_each, left_out
from meg_transformers.metrics.verdicts import judge
from meg_transformers.recordings.events import natural_order
from meg_transformers.recordings.spans import spread_evenly
from meg_transformers.reports.report import Report

TWO_SAMPLE = Check(
    "two_sample", "Can a classifier tell the two apart?", "Accuracy on unseen windows, where 0.5 is guessing"
)
USEFULNESS = Check(
    "usefulness", "Usefulness for training a decoder", "Balanced accuracy on real trials after generated ones", "higher"
)
Labelled = tuple[np.ndarray, np.ndarray]  # trials (trials, components, time) from their onsets, and their conditions
_FEWEST_WINDOWS, _MAX_WINDOWS = 10, 400
_MAX_TRIALS = 600


def add_two_sample(report: Report, pair: Pair) -> None:
    """Add how well a classifier tells real windows from generated ones."""
    length = min(round(pair.sfreq if pair.seconds >= 30 else pair.sfreq / 2), pair.piece_length())
    count = min(len(side.windows(length)) for side in (pair.generated, *pair.halves))
    if count < _FEWEST_WINDOWS or length < pair.sfreq / 4:
        needs = f"{_FEWEST_WINDOWS} unbroken windows of {max(length / pair.sfreq, 0.25):.2g} s"
        leave_out(report, [TWO_SAMPLE], f"Needs {needs} in the generated data, and twice as many in the real data.")
        return

    def accuracy(*sides: Stretch) -> Estimate:
        starts = [side.windows(length) for side in sides]
        count = min(_MAX_WINDOWS, *map(len, starts))
        first, second = (
            np.array(
                [side.data[:, start : start + length] for start in side_starts[spread_evenly(len(side_starts), count)]]
            )
            for side, side_starts in zip(sides, starts, strict=True)
        )
        right = classifiers.classifier_two_sample_test(first, second, pair.sfreq, pair.band).mean(axis=0)
        # Folds share their training data, which spreads an accuracy more than its windows' own differences show.
        found, least = jackknife(np.mean, right), 0.5 / np.sqrt(count)
        error = max(found.error, least)
        return Estimate(found.value, error, (max(0, found.value - 2 * error), min(1, found.value + 2 * error)))

    found, ceiling = accuracy(pair.real, pair.generated), accuracy(*pair.halves)
    floor = accuracy(pair.halves[0], pair.surrogate(surrogates.white_noise)).value
    # Below guessing lies only chance, so it neither raises the bar nor clears it.
    above = Estimate(max(ceiling.value, 0.5), np.hypot(found.error, ceiling.error) / np.sqrt(2), ceiling.interval)
    score = TWO_SAMPLE.row([found], [ceiling], [floor], "white noise")
    report.scores.append(replace(score, verdict=judge(found.value, above, floor, "lower")))


def usefulness(real: Labelled, generated: Labelled, pair: Pair) -> Score:
    """Test on the real trials a decoder trained on generated ones, beside one trained on as many other real trials."""
    counts = {name: min((labels == name).sum() for _, labels in (real, generated)) for name in set(real[1])}
    names = natural_order(name for name, count in counts.items() if count >= classifiers.FOLDS)
    if len(names) < 2:
        reason = f"Needs two conditions with {classifiers.FOLDS} trials each on both sides."
        return left_out(USEFULNESS.name, USEFULNESS.title, reason)
    most = max(classifiers.FOLDS, _MAX_TRIALS // len(names))
    sides = []
    for trials, labels in (real, generated):
        members = [np.flatnonzero(labels == name) for name in names]
        kept = np.concatenate([class_rows[spread_evenly(len(class_rows), most)] for class_rows in members])
        codes = np.repeat(np.arange(len(names)), [min(len(class_rows), most) for class_rows in members])
        sides.append((classifiers.trial_features(trials[kept], pair.sfreq), codes, kept))
    (features, codes, places), (made, made_codes, _) = sides
    right = classifiers.train_on_synthetic_test_on_real(features, codes, made, made_codes)
    # Each condition's trials are dealt over the rows in turn, so that leaving some rows out leaves every condition.
    rows = np.column_stack([codes, *right])[np.lexsort((places, classifiers.share_of_class(codes)))]

    def recall(rows: np.ndarray, column: int) -> np.ndarray:
        classes = rows[:, 0].astype(int)
        return with_mean(np.bincount(classes, rows[:, column]) / np.bincount(classes))

    ceilings, recalls = (jackknife_each(lambda kept, column=column: recall(kept, column), rows) for column in (1, 2))
    chance, parts = 1 / len(names), [f"“{name}”" for name in names]
    score = USEFULNESS.row(recalls, ceilings, [chance] * len(recalls), "chance", parts)
    score = replace(score, interval=score.interval and (max(0, score.interval[0]), score.interval[1]))
    decodable = ceilings[0].interval is not None and ceilings[0].interval[0] > chance
    return withhold_if_undetected(
        score, decodable, "A linear decoder cannot tell the conditions apart in the real trials."
    )
