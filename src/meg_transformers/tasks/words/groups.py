"""Make groups of words from a prepared data set or from a recording."""

import json
from functools import partial

import numpy as np

from meg_transformers.data.store import PreparedData
from meg_transformers.models.megxl.feature_extraction_megxl import WordFeatureExtractor
from meg_transformers.models.megxl.groups import Group
from meg_transformers.models.megxl.words import Words
from meg_transformers.progress import track
from meg_transformers.recordings.signal import Signal

_LABELS = ("words", "own", "starts", "sentences")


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
        Group(
            recording,
            group.texts,
            counted,
            group.starts,
            group.sentences,
            partial(extractor.word_inputs, signal, group),
        )
        for group, counted in words.groups(extractor.words_per_input)
    ]
