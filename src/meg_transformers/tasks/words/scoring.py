"""Evaluate a word decoder on held-out words, beside chance and two controls."""

import json
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from meg_transformers.data.unseen import Unseen
from meg_transformers.errors import InputError
from meg_transformers.metrics.scores import Score, against_baseline, jackknife, left_out
from meg_transformers.metrics.words import balanced_accuracy, by_frequency, candidate_counts, top_for
from meg_transformers.models.batches import as_batch
from meg_transformers.models.biocodec.scaling import scale_segments
from meg_transformers.models.megxl import MEGXLForWordDecoding
from meg_transformers.models.megxl.feature_extraction_words import WordFeatureExtractor
from meg_transformers.progress import track
from meg_transformers.recordings.spans import inside
from meg_transformers.reports import token_figures
from meg_transformers.reports.report import Panel, Report
from meg_transformers.tasks.words.vectors import cosines, vectors_of
from meg_transformers.training.task import ScoringSettings

_SHUFFLES = 200


class WordScoring(ScoringSettings):
    """With `noise_control` the words are decoded again from white noise with the same onsets."""

    noise_control: bool = True


def score_words(decoder: MEGXLForWordDecoding, unseen: Unseen, settings: WordScoring) -> Report:
    """Rank the most frequent words for each held-out word."""
    extractor, heard, seed = unseen.extractor, unseen.summary.get("heard", []), settings.seed
    noise_seed = seed if settings.noise_control else None
    texts: list[str] = []
    predicted: dict[str, list[torch.Tensor]] = {"signal": [], "noise": []}
    for words, own, inputs in track(_groups(unseen, extractor, heard, noise_seed), "Decoding"):
        texts += words[own].tolist()
        for source, arrays in inputs.items():
            with torch.no_grad():
                predicted[source].append(decoder(**as_batch(arrays, decoder)).embeddings[0].float().cpu()[own])
    if not texts:
        raise InputError(
            "No held-out word is left: the model was trained or validated on all of these sentences. "
            "Give all the recordings that it was trained from, or ones with other sentences."
        )

    # The authors' files hold no vocabulary, so for them the candidates come from this data.
    vocabulary = list(decoder.config.vocabulary) or by_frequency(texts)
    counts = candidate_counts(len(vocabulary))
    candidates = vocabulary[: counts[-1]]
    ids = {word: index for index, word in enumerate(candidates)}
    labels = np.array([ids.get(word, -1) for word in texts])
    vectors = vectors_of(decoder, candidates)
    scores = {source: cosines(torch.cat(found), vectors) for source, found in predicted.items() if found}

    rows = [_accuracy(scores["signal"], labels, count) for count in counts]
    report = Report("MEG-XL: word decoding", rows, list(unseen.notes), details={"words": len(texts)})
    report.notes.append(
        f"{len(texts)} words are scored"
        + (", all from sentences that no subject heard in training or validation." if heard else ".")
    )
    report.legend = (
        "Balanced accuracy averages over the words, so favouring frequent ones gains nothing. The controls should be "
        "at chance: they show what the measure gives with the labels shuffled, and from word timing alone."
    )
    if rows[0].value is not None:
        report.scores += _controls(scores, labels, counts[0], seed)
        curves = {
            source: [balanced_accuracy(found, labels, counts[0], top) for top in range(1, counts[0] + 1)]
            for source, found in scores.items()
        }
        caption = f"How often the true word is among the best k of the {counts[0]} most frequent words."
        report.panels.append(Panel("Ranks", caption, lambda: token_figures.top_k_curves(curves)))
        report.details["top_k"] = curves
    return report


def _groups(
    unseen: Unseen, extractor: WordFeatureExtractor, heard: list[int], noise_seed: int | None
) -> Iterator[tuple]:
    """Yield each group's words, which of them to score, and its inputs from the `signal` and from `noise`."""
    if (prepared := unseen.prepared) is not None:
        for recording, arrays in prepared.pieces(prepared.held_out):
            own = arrays["own"] & inside(arrays["starts"], unseen.parts[recording].scored)
            own &= ~np.isin(arrays["sentences"], heard)
            words = np.array(json.loads(arrays["words"].tobytes()), object)
            inputs = {name: arrays[name] for name in extractor.model_input_names}
            yield words, own, _with_noise(inputs, extractor, arrays["starts"], noise_seed, recording)
        return
    for recording, part in enumerate(unseen.parts):
        spoken = extractor.usable_words(part.signal)
        spoken = spoken[inside(spoken.starts, part.scored) & ~np.isin(spoken.sentences, heard)]
        for group, own in spoken.groups(extractor.words_per_input):
            inputs = extractor.word_inputs(part.signal, group)
            yield group.texts, own, _with_noise(inputs, extractor, group.starts, noise_seed, recording)


def _with_noise(
    inputs: dict, extractor: WordFeatureExtractor, starts: np.ndarray, seed: int | None, recording: int
) -> dict[str, dict]:
    """Cut the same windows out of noise. They overlap as the real ones do, and so still reveal the words' timing."""
    if seed is None:
        return {"signal": inputs}
    samples = (starts[:, None] + np.arange(extractor.segment_samples)).ravel()
    distinct, places = np.unique(samples, return_inverse=True)
    real = inputs["input_values"].any(axis=1, keepdims=True)
    noise = np.random.default_rng([seed, recording, starts[0]]).standard_normal((len(real), len(distinct)), np.float32)
    values = scale_segments(noise[:, places] * real, extractor.segment_samples)
    return {"signal": inputs, "noise": inputs | {"input_values": values}}


def _accuracy(scores: np.ndarray, labels: np.ndarray, count: int, control: str = "") -> Score:
    top = top_for(count)
    name, title = f"top{top}_of_{count}", f"Top {top} of {count} words"
    if control:
        name, title = f"{name}_{control}", f"Control: {control}"
    if not ((labels >= 0) & (labels < count)).any():
        return left_out(name, title, f"None of the held-out words is among the {count} most frequent.")
    found = jackknife(lambda rows: balanced_accuracy(scores[rows], labels[rows], count, top), np.arange(len(labels)))
    return Score(
        name,
        title,
        f"balanced top-{top} accuracy over {count} words",
        found.value,
        verdict=None if control else against_baseline(found, top / count, "higher"),
        interval=found.interval,
        floor=top / count,
        floor_name="chance",
    )


def _controls(scores: dict[str, np.ndarray], labels: np.ndarray, count: int, seed: int) -> list[Score]:
    random, accuracy = np.random.default_rng(seed), partial(balanced_accuracy, candidates=count, top=top_for(count))
    draws = [accuracy(scores["signal"], random.permutation(labels)) for _ in range(_SHUFFLES)]
    low, high = np.quantile(draws, [0.025, 0.975]).tolist()
    shuffled = _accuracy(scores["signal"], labels, count, "shuffled")
    rows = [replace(shuffled, value=float(np.mean(draws)), interval=(low, high))]
    return rows + ([_accuracy(scores["noise"], labels, count, "noise")] if "noise" in scores else [])
