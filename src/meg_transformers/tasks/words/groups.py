"""Groups of labelled words whose signal is read on demand, from a prepared data set or from a recording."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from torch import Tensor

from meg_transformers.data.store import PreparedData
from meg_transformers.models.batches import as_tensor
from meg_transformers.models.megxl.feature_extraction_megxl import WordFeatureExtractor
from meg_transformers.models.megxl.words import Words
from meg_transformers.progress import track
from meg_transformers.recordings.signal import Signal

_LABELS = ("words", "own", "starts", "sentences")


@dataclass(frozen=True, eq=False)
class Group:
    """The words of one input. Each array is `(words,)`.

    Attributes:
        recording: The number of its recording.
        words: The words' texts.
        own: Which of them count. The others only give context.
        starts: The first sample of each word's window.
        sentences: The hash of each word's sentence.
        read: Gives the model's inputs, without a batch axis.
    """

    recording: int
    words: np.ndarray
    own: np.ndarray
    starts: np.ndarray
    sentences: np.ndarray
    read: Callable[[], dict[str, np.ndarray]]

    def batch(self) -> dict[str, Tensor]:
        """Give the inputs as a batch of one, on the CPU."""
        return {name: as_tensor(value)[None] for name, value in self.read().items()}


def stored_groups(prepared: PreparedData, split: str) -> list[Group]:
    """List the rows of a prepared split."""

    def read(row: int) -> dict[str, np.ndarray]:
        return {name: value for name, value in prepared.piece(split, row).items() if name not in _LABELS}

    pieces = track(prepared.pieces(split), "Reading words", len(prepared.dataset[split]))
    return [
        Group(
            recording,
            np.array(json.loads(arrays["words"].tobytes()), object),
            **{name: arrays[name].copy() for name in _LABELS[1:]},
            read=partial(read, row),
        )
        for row, (recording, arrays) in enumerate(pieces)
    ]


def recorded_groups(extractor: WordFeatureExtractor, signal: Signal, words: Words, recording: int) -> list[Group]:
    """Divide some of a signal's words into groups."""
    return [
        Group(recording, group.texts, own, group.starts, group.sentences, partial(extractor.word_inputs, signal, group))
        for group, own in words.groups(extractor.words_per_input)
    ]


def own_words(groups: Sequence[Group]) -> list[str]:
    """List the words that count, group after group."""
    return [word for group in groups for word in group.words[group.own]]


def word_ids(groups: Sequence[Group], vocabulary: Sequence[str]) -> np.ndarray:
    """Give the index of each word that counts, or -1 if the vocabulary lacks it."""
    ids = {word: index for index, word in enumerate(vocabulary)}
    return np.array([ids.get(word, -1) for word in own_words(groups)], np.int64)
