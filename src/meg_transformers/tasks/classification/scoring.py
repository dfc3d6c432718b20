"""Score a classifier beside chance, shuffled labels and the classical decoders, all on one split."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from meg_transformers.data.evaluation_data import EvaluationData, PreparedSignal
from meg_transformers.data.held_out import NothingHeldOutError, trained_parts
from meg_transformers.errors import InputError, listing, warn
from meg_transformers.metrics.scores import Score, left_out
from meg_transformers.models.classifier import ClassifierConfig, ClassifierFeatureExtractor, ClassifierModel
from meg_transformers.models.classifier.adaptation import adapt
from meg_transformers.models.classifier.fitting import Targets, solve
from meg_transformers.models.classifier.items import Inputs, Items, LabelledExample, run_on
from meg_transformers.models.classifier.linear_part import DECODERS, DECODERS_BY_LEVEL
from meg_transformers.recordings.signal import Signal
from meg_transformers.reports.report import Panel, Report
from meg_transformers.settings import Count
from meg_transformers.tasks.classification.baselines import BASELINES
from meg_transformers.tasks.classification.examples import examples_within, in_order, split_unit, within_memory
from meg_transformers.tasks.classification.figures import confusion_figure, prediction_figure, scores_figure
from meg_transformers.tasks.classification.information import add_information
from meg_transformers.tasks.classification.notes import cautions_for, describe_parts, describe_split
from meg_transformers.tasks.classification.own_loop import labelled_by_condition, with_labels
from meg_transformers.tasks.classification.scorer import Scorer
from meg_transformers.training.task import ScoringSettings

CLASSICAL = "Classical: "
_SCORED_FRAMES = 40_000
_SHUFFLED_PENALTY = 3.0
_NO_TRAINING = "It is fitted to the model's training data. Give that too, among the data or as --training (training=)."
_LEGEND = (
    "All rows are scored on the same held-out data. A row beats its baseline if its whole 95 % interval does; "
    "against the best classical decoder, the interval is that of the difference."
)


class ClassifierScoring(ScoringSettings):
    """How a classifier is scored.

    Attributes:
        training: The model's training data, if it is not among the data, for the control and the classical decoders.
        shuffles: How often the control shuffles the training labels.
    """

    training: Any = None
    shuffles: Count = 5


def score_classifier(
    model: ClassifierModel, unseen: EvaluationData, settings: ClassifierScoring, with_information: bool
) -> Report:
    """Return the report of a classifier on held-out data."""
    others = [] if settings.training is None else unseen.load(settings.training, {})
    config, names = model.config, [model.config.id2label[index] for index in range(model.config.num_labels)]
    if not isinstance(unseen.extractor, ClassifierFeatureExtractor):
        unseen = with_labels(unseen, others, model.config)
        others, config = list(map(labelled_by_condition, others)), copy.copy(config)
        config.update(unseen.extractor.config_settings())
    scored, training = _examples(unseen, others)
    items = Items.of(scored, config.label_level, _SCORED_FRAMES)
    if len(np.unique(items.labels)) < 2:
        raise InputError(
            f"Every held-out {items.level} has the same label, so no score could tell the model from one that always "
            "says it. Add data with another label, or use `classify`, which needs no labels."
        )
    fitted = Items.of(within_memory(training, items.level), items.level) if training else None
    summary = unseen.record.data
    unit = split_unit(training, scored) if training else "time"
    group = Items.of(in_order([*training, *scored]), items.level).dependence().unit
    # Trials that look like blocks may only be sorted. If training was split by time, they count as such.
    group = "time" if group == "block" and summary is not None and summary.split == "time" else group
    unit = "block" if unit == "time" and training and summary is not None and summary.split == "block" else unit
    scorer = Scorer(items, model.label_scale[0].item(), group)
    predicted = _predictions(model, items)

    scores = [scorer.row("r2" if items.are_numbers else "balanced_accuracy", scorer.title, predicted["both"])]
    scores += [scorer.error_row(predicted["both"], names[0])] if items.are_numbers else []
    for name, title in (("linear", "The linear part alone"), ("network", "The network alone")):
        scores.append(
            scorer.row(name, title, predicted[name]) if name in predicted else left_out(name, title, "It has none.")
        )
    scores += _aligned_row(model, scorer)
    scores += _controls(model, config, scorer, fitted, predicted["both"], settings)

    split = describe_split(items, training, unit)
    report = Report("Regression" if items.are_numbers else "Classification", scores, legend=_LEGEND)
    cautions = cautions_for(scorer, bool(training), unit, len(names))
    for caution in cautions:
        warn(caution)
    report.notes = [*unseen.notes, split, describe_parts(model), *cautions]
    report.notes += [unseen.record.note] if unseen.record.note and unseen.status == "test" else []
    report.details = {
        "split": split,
        "cautions": cautions,
        "labels": names,
        "network_share": model.network_share.item(),
    }
    shown = [score for score in scores if score.measure.startswith(scorer.title) and score.name != "against_classical"]
    report.panels.append(Panel("Scores", "Each score with its 95 % interval.", partial(scores_figure, shown)))
    if items.are_numbers:
        draw = partial(prediction_figure, items.labels, predicted["both"], names[0])
        report.panels.append(
            Panel("Predictions", f"Each held-out {items.level}'s value, and what the model says.", draw)
        )
    else:
        counts = np.bincount(items.labels * len(names) + predicted["both"], minlength=len(names) ** 2)
        report.details["confusion"] = counts = counts.reshape(len(names), -1)
        caption = f"The held-out {items.level}s of each class, by the class that the model gives them."
        report.panels.append(Panel("Confusion matrix", caption, partial(confusion_figure, counts, names)))
    if with_information:
        every = Items.of(within_memory(in_order([*training, *scored]), items.level), items.level)
        add_information(report, every, unseen.extractor, settings.seed)
    return report


def _examples(unseen: EvaluationData, others: Sequence[Signal]) -> tuple[list[LabelledExample], list[LabelledExample]]:
    """Return the held-out examples, and those that the model was fitted to: among the data, or else the `others`."""
    extractor, parts = unseen.extractor, unseen.parts
    assert isinstance(extractor, ClassifierFeatureExtractor)
    if unseen.status == "validation":
        raise NothingHeldOutError(
            "The model was fitted to all of this data, its validation split included. Give other data."
        )
    signals = [part.signal for part in parts]
    if extractor.label_type == "classes" and not isinstance(signals[0], PreparedSignal):
        present = {cell for signal in signals for cell in extractor.labelling.cells(signal) if cell}
        if unknown := sorted(present - set(extractor.label_names)):
            warn(f"The model knows only {listing(extractor.label_names)}, so {listing(unknown)} is left out.")
    if not (scored := examples_within(extractor, signals, [part.scored for part in parts])):
        raise InputError(
            f"The held-out data has no whole {extractor.level} with a label that the model knows "
            f"({listing(extractor.label_names)}). Check its events, or use `classify`, which needs no labels."
        )
    training = examples_within(extractor, signals, [part.fitted for part in parts])
    if unseen.record.data is not None and (unit := unseen.record.data.split) in ("subject", "recording"):
        # What has kept whole subjects or recordings apart must go on doing so.
        known = {getattr(each, unit) for each in training} - {""}
        if not (scored := [each for each in scored if getattr(each, unit) not in known]):
            raise NothingHeldOutError(f"The model has seen every {unit} of this data. Give those that it held out.")
    if others and not training:
        # The linear part was fitted to the validation split too, and so must the classical decoders be.
        others = trained_parts(unseen.record, others, ("train", "validation"))
        found_there = examples_within(extractor, others, [signal.spans for signal in others]) if others else []
        training = [replace(each, recording=each.recording + len(signals)) for each in found_there]
    return scored, training


def _decide(scores: torch.Tensor, model: ClassifierModel) -> np.ndarray:
    """Turn standardised scores `(items, outputs)` into class ids or numbers."""
    mean, spread = model.label_scale.tolist()
    return (mean + spread * scores[:, 0] if model.config.predicts_numbers else scores.argmax(1)).numpy()


def _predictions(model: ClassifierModel, items: Items) -> dict[str, np.ndarray]:
    """Return what the linear part, the network and both say of each item."""
    parts: dict[str, Callable[[Inputs, str], torch.Tensor]] = {"linear": model.linear_scores} if model.decoders else {}
    parts |= {"network": lambda inputs, _: model.network_scores(inputs)} if model.config.has_network else {}
    scores = {name: items.collect(values=run_on(items.examples, model, compute)) for name, compute in parts.items()}
    first, last = scores[next(iter(parts))], scores[next(reversed(parts))]
    scores["both"] = first + model.network_share.item() * (last - first)
    return {name: _decide(part_scores, model) for name, part_scores in scores.items()}


def _aligned_row(model: ClassifierModel, scorer: Scorer) -> list[Score]:
    """Return the score after `adapt` has aligned the new subjects, if the model aligns and there are any."""
    new = [each for each in scorer.items.examples if model.subject_fit(each.subject) is None]
    if not model.aligned_decoders or not new:
        return []
    adapted = copy.deepcopy(model)
    title = "With new subjects aligned by their unlabelled data"
    try:
        adapt(adapted, [each.unlabelled() for each in new])
    except InputError as error:
        return [left_out("aligned", title, str(error))]
    return [scorer.row("aligned", title, _predictions(adapted, scorer.items)["both"])]


def _controls(
    model: ClassifierModel,
    config: ClassifierConfig,
    scorer: Scorer,
    fitted: Items | None,
    ours: np.ndarray,
    settings: ClassifierScoring,
) -> list[Score]:
    """Return the rows of what is fitted anew: the linear part on shuffled labels, and the classical decoders."""
    baselines, shuffled = BASELINES[model.config.label_level], "With shuffled labels"
    if fitted is None or len(np.unique(fitted.labels)) < 2:
        titles = {"shuffled": shuffled} | {name: CLASSICAL + title for name, title, _ in baselines}
        return [left_out(name, title, _NO_TRAINING) for name, title in titles.items()]
    values = [
        scorer.measure(scorer.items.labels, each)
        for each in _after_shuffling(model, config, fitted, scorer.items, settings)
    ]
    measure = f"{scorer.title} of the linear part, as the mean of {settings.shuffles} fits"
    rows = [Score("shuffled", shuffled, measure, float(np.mean(values)), floor=scorer.chance, floor_name="chance")]
    predictions: dict[str, np.ndarray] = {}
    for name, title, predict in baselines:
        title = title.replace("CSP", "SPoC") if fitted.are_numbers else title
        try:
            predictions[title] = predict(fitted, scorer.items, config)
            rows.append(scorer.row(name, CLASSICAL + title, predictions[title]))
        except (ValueError, np.linalg.LinAlgError) as error:  # such as CSP on one channel, or on a class of one trial
            rows.append(left_out(name, CLASSICAL + title, f"It cannot be fitted to this data ({error})."))
    if predictions:
        best = max(predictions, key=lambda title: scorer.measure(scorer.items.labels, predictions[title]))
        rows.append(scorer.contest_row(ours, predictions[best], best))
    return rows


@torch.no_grad()
def _after_shuffling(
    model: ClassifierModel, config: ClassifierConfig, fitted: Items, items: Items, settings: ClassifierScoring
) -> list[np.ndarray]:
    """Return the predictions of the model's linear decoders, each time fitted to labels in another random order."""
    decoders = [copy.deepcopy(each).cpu().float() for each in model.decoders_for(False).values()]
    if not decoders:
        decoders = [DECODERS[DECODERS_BY_LEVEL[items.level][0]](config)]
        decoders[0].fit_whitener(fitted.sample())
    random, targets = np.random.default_rng(settings.seed), Targets.of(fitted, model)
    orders = [random.permutation(len(fitted)) for _ in range(settings.shuffles)]
    scores = torch.zeros(len(orders), len(items), model.config.num_labels)
    for decoder in decoders:
        features, held_out = (each.collect(decoder.features) for each in (fitted, items))
        for row, order in zip(scores, orders, strict=True):
            solved = solve(decoder, features, targets[order], [_SHUFFLED_PENALTY])
            row += solved.scores(decoder.regressors(held_out))[0] / len(decoders)
    return [_decide(row, model) for row in scores]
