"""Evaluate a word decoder on held-out words, beside a linear decoder, chance and two controls."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from meg_transformers.data.evaluation_data import EvaluationData
from meg_transformers.data.held_out import NothingHeldOutError
from meg_transformers.metrics.scores import Score, against_baseline, jackknife, left_out
from meg_transformers.metrics.words import balanced_top_accuracy, by_frequency, candidate_counts, top_for
from meg_transformers.models.biocodec.scaling import scale_segments
from meg_transformers.models.megxl import MEGXLForWordDecoding
from meg_transformers.models.megxl.feature_extraction_megxl import WordFeatureExtractor
from meg_transformers.models.megxl.fitting import cross_validated, scores_of
from meg_transformers.models.megxl.groups import Group, own_words, word_ids
from meg_transformers.models.megxl.words import Words
from meg_transformers.progress import track
from meg_transformers.recordings.spans import inside, touches
from meg_transformers.reports import token_figures
from meg_transformers.reports.report import Panel, Report
from meg_transformers.tasks.words.groups import recorded_groups, stored_groups
from meg_transformers.tasks.words.vectors import WordScorer
from meg_transformers.training.task import ScoringSettings

_SHUFFLES = 200
_PARTS = {"network": "network alone", "linear_path": "linear path alone", "linear": "linear decoder"}
_CURVES = {"model": "signal", "linear": "linear decoder", "noise": "noise"}


class WordScoring(ScoringSettings):
    """With `noise_control` the words are decoded again from white noise with the same onsets."""

    noise_control: bool = True


def score_words(decoder: MEGXLForWordDecoding, unseen: EvaluationData, settings: WordScoring) -> Report:
    """Rank the most frequent words for each held-out word."""
    extractor, heard = unseen.extractor, unseen.record.details.get("training_sentences", [])
    groups = _groups(unseen, extractor, heard, held_out=True)
    if not (texts := own_words(groups)):
        raise NothingHeldOutError(
            "No held-out word is left: the model was trained or validated on all of these sentences. "
            "Give all the recordings that it was trained from, or ones with other sentences."
        )
    # The authors' files hold no vocabulary, so for them the candidates come from this data.
    vocabulary = list(decoder.config.vocabulary) or by_frequency(texts)
    counts = candidate_counts(len(vocabulary))
    candidates = vocabulary[: counts[-1]]
    labels, scores = word_ids(groups, candidates), _decode(WordScorer(decoder, candidates), groups, extractor, settings)

    report = Report("MEG-XL: word decoding", [], list(unseen.notes), details={"words": len(texts)})
    report.notes.append(
        f"{len(texts)} words are scored"
        + (", all from sentences that no subject heard, word for word, in training or validation." if heard else ".")
    )
    if "linear_path" in scores and not scores["linear_path"].any():  # it gives a strange helmet zeros
        del scores["linear_path"]
        report.notes.append("The linear path knows other sensors, so the network decodes alone.")
    baseline = decoder.linear_baseline
    if baseline is not None and all(baseline.reads(group.batch()) for group in groups):
        scores["linear"] = scores_of(baseline, groups, candidates)
    else:
        others = _groups(unseen, extractor, heard, held_out=False)
        if (linear_scores := cross_validated(groups, others, candidates, extractor)) is None:
            report.notes.append(
                "The model holds no linear decoder for these sensors, and there are too few words to fit one."
            )
        else:
            scores["linear"] = linear_scores
            report.notes.append(
                "The model holds no linear decoder for these sensors, so one was fitted on the other words of this "
                "data. It has not had the same training words as the model."
            )
    report.legend = (
        "Balanced accuracy averages over the words, so favouring frequent ones gains nothing. The linear decoder is "
        "ridge regression on the whitened signal. The controls should be at chance: they show what the measure gives "
        "with the labels shuffled, and from word timing alone."
    )
    report.scores += [_accuracy(scores, "model", labels, count) for count in counts]
    if report.scores[0].value is not None:
        report.scores += [_accuracy(scores, part, labels, counts[0]) for part in _PARTS if part in scores]
        report.scores += _controls(scores, labels, counts[0], settings.seed)
        curves = {
            source: [balanced_top_accuracy(scores[part], labels, counts[0], top) for top in range(1, counts[0] + 1)]
            for part, source in _CURVES.items()
            if part in scores
        }
        caption = f"How often the true word is among the best k of the {counts[0]} most frequent words."
        report.panels.append(Panel("Ranks", caption, lambda: token_figures.top_k_curves(curves)))
        top = top_for(counts[0])
        accuracies = {
            part: balanced_top_accuracy(linear_scores, labels, counts[0], top) for part, linear_scores in scores.items()
        }
        report.details |= {"top_k": curves, "accuracies": accuracies | {"chance": top / counts[0]}}
    return report


def _groups(unseen: EvaluationData, extractor: WordFeatureExtractor, heard: list[int], held_out: bool) -> list[Group]:
    """List the groups of the words to score, or else of all other words."""

    def wanted(recording: int, words: Group | Words) -> np.ndarray:
        part, windows = unseen.parts[recording], words.starts[:, None] + [0, extractor.segment_samples]
        clean = inside(words.starts, part.scored) & ~touches(windows, part.seen)
        return held_out == (clean & ~np.isin(words.sentences, heard))

    groups: list[Group] = []
    if (prepared := unseen.prepared) is None:
        for recording, part in enumerate(unseen.parts):
            words = extractor.usable_words(part.signal)
            groups += recorded_groups(extractor, part.signal, words[wanted(recording, words)], recording)
        return groups
    for split in prepared.dataset:
        if held_out == (split == prepared.held_out):
            groups += stored_groups(prepared, split)
    if held_out:
        groups = [replace(group, own=group.own & wanted(group.recording, group)) for group in groups]
    return [group for group in groups if group.own.any()]


def _decode(
    scorer: WordScorer, groups: list[Group], extractor: WordFeatureExtractor, settings: WordScoring
) -> dict[str, np.ndarray]:
    """Return the `(examples, candidates)` scores of the model, of its parts, and from `noise`."""
    by_part = defaultdict(list)
    for group in track(groups, "Decoding"):
        parts = scorer(inputs := group.read())
        if settings.noise_control:
            parts["noise"] = scorer(_as_noise(inputs, group, extractor.segment_samples, settings.seed))["model"]
        for name, scores in parts.items():
            by_part[name].append(scores[group.own])
    return {name: np.concatenate(scores) for name, scores in by_part.items()}


def _as_noise(inputs: dict[str, np.ndarray], group: Group, length: int, seed: int) -> dict[str, np.ndarray]:
    """Cut the same windows out of noise. They overlap as the real ones do, and so still reveal the words' timing."""
    distinct, places = np.unique((group.starts[:, None] + np.arange(length)).ravel(), return_inverse=True)
    real, random = (
        inputs["input_values"].any(axis=1, keepdims=True),
        np.random.default_rng([seed, group.recording, group.starts[0]]),
    )
    noise = random.standard_normal((len(inputs["input_values"]), len(distinct)), np.float32)
    others = {name: value for name, value in inputs.items() if name != "window_scales"}
    return others | {"input_values": scale_segments(noise[:, places] * real, length)}


def _accuracy(scores: Mapping[str, np.ndarray], part: str, labels: np.ndarray, count: int) -> Score:
    """Make a row. The model and its parts stand beside the linear decoder; that and the controls beside chance."""
    top, is_control = top_for(count), part != "model" and part not in _PARTS
    name, title = f"top{top}_of_{count}", f"Top {top} of {count} words"
    measure = f"balanced top-{top} accuracy over {count} words"
    if part != "model":
        name, title = f"{name}_{part}", f"Control: {part}" if is_control else _PARTS[part].capitalize()
        measure = measure if is_control else f"{_PARTS[part]}, {measure}"
    if not ((labels >= 0) & (labels < count)).any():
        return left_out(name, title, f"None of the held-out words is among the {count} most frequent.")

    def accuracy(rows: np.ndarray, source: str = part) -> float:
        return balanced_top_accuracy(scores[source][rows], labels[rows], count, top)

    examples = np.arange(len(labels))
    result = jackknife(accuracy, examples)
    row = Score(name, title, measure, result.value, interval=result.interval, floor=top / count, floor_name="chance")
    if is_control:
        return row
    if part == "linear" or "linear" not in scores:
        return replace(row, verdict=against_baseline(result, top / count, "higher"))
    # Hard words are hard for both, so the verdict rests on the difference.
    lead = jackknife(lambda rows: accuracy(rows) - accuracy(rows, "linear"), examples)
    verdict = against_baseline(lead, 0, "higher")
    return replace(row, verdict=verdict, floor=accuracy(examples, "linear"), floor_name=_PARTS["linear"])


def _controls(scores: dict[str, np.ndarray], labels: np.ndarray, count: int, seed: int) -> list[Score]:
    random, accuracy = np.random.default_rng(seed), partial(balanced_top_accuracy, candidates=count, top=top_for(count))
    draws = [accuracy(scores["model"], random.permutation(labels)) for _ in range(_SHUFFLES)]
    low, high = np.quantile(draws, [0.025, 0.975]).tolist()
    shuffled = _accuracy({"shuffled": scores["model"]}, "shuffled", labels, count)
    rows = [replace(shuffled, value=float(np.mean(draws)), interval=(low, high))]
    return rows + ([_accuracy(scores, "noise", labels, count)] if "noise" in scores else [])
