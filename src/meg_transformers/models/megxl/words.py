"""The words of a recording, their windows, and the inputs that they form."""

import hashlib
import itertools
import os
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.ndimage import minimum_filter1d

from meg_transformers.errors import InputError
from meg_transformers.recordings.bids import find_events_file
from meg_transformers.recordings.event_sources import frame_as_table
from meg_transformers.recordings.files import is_events_table
from meg_transformers.recordings.reader import OWN_EVENTS, Source
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.speech import read_events_table

WORD_COLUMN = "word"
SENTENCE_COLUMNS = ("sequence_id", "sentence_id", "sentence")


def text_hash(words: Iterable[str]) -> int:
    """Return the authors' hash of a run of words, cut to 18 digits. Its last six decide the split."""
    return int.from_bytes(hashlib.sha256(f"42:{' '.join(words)}".encode()).digest(), "big") % 10**18


def runs_of(texts: Sequence[str], length: int) -> np.ndarray:
    """Number runs of about `length` words. The text decides where they begin, so a lost word shifts no later run."""
    hashes = np.array([text_hash(texts[index : index + 3]) for index in range(len(texts))], np.int64)
    ranks = np.unique(hashes, return_inverse=True)[1]  # the filter computes in floats
    return np.cumsum(ranks == minimum_filter1d(ranks, length))


def with_word_column(source: Source) -> Source:
    """Take the labels from a table's `word` column, if it has one and the user named no other."""
    table = source.events
    if source.label_column is not None:
        return source
    if table is None and source.path is not None and source.stim_channel is None and source.trigger_mask is None:
        table = find_events_file(source.path)
    named = isinstance(table, str | os.PathLike) and table not in OWN_EVENTS
    if named and is_events_table(path := Path(table).expanduser()):
        table = read_events_table(path)
    elif hasattr(table, "itertuples") and WORD_COLUMN not in table.columns:
        with suppress(InputError):  # it is reported when the events are read
            table = frame_as_table(table)
    return replace(source, label_column=WORD_COLUMN) if WORD_COLUMN in getattr(table, "columns", ()) else source


@dataclass(frozen=True, eq=False)
class Words:
    """Words in order of onset. Each attribute is `(words,)`.

    Attributes:
        texts: The words in lower case.
        onsets: In seconds.
        starts: The first sample of each word's window, which may lie outside the recording.
        sentences: The `text_hash` of each word's sentence.
    """

    texts: np.ndarray
    onsets: np.ndarray
    starts: np.ndarray
    sentences: np.ndarray

    @classmethod
    def of(cls, signal: Signal, lead: float, silences: Collection[str], run_length: int, by_text: bool) -> "Words":
        """Read a signal's events as words. Where no column names sentences, runs of `run_length` words do."""
        labels = np.array([label.strip().lower() for label in signal.events.labels], object)
        spoken = np.array([bool(label) and label not in silences for label in labels], bool)
        events, texts = signal.events.take(spoken), labels[spoken]
        column = next((name for name in SENTENCE_COLUMNS if name in events.columns), None)
        keys: Iterable[object]
        if column:
            keys = events.columns[column]
        elif by_text:
            keys = runs_of(texts.tolist(), run_length)
        else:
            keys = np.arange(len(texts)) // run_length
        sentences: list[int] = []
        for _, members in itertools.groupby(zip(keys, texts, strict=True), key=lambda pair: pair[0]):
            sentence = [text for _, text in members]
            sentences += [text_hash(sentence)] * len(sentence)
        # The small addition keeps an onset that lies on a sample from rounding down to the one before.
        starts = np.floor(signal.sfreq * (events.onsets - lead) + 1e-6).astype(np.int64)
        return cls(texts, events.onsets, starts, np.array(sentences, np.int64))

    def __len__(self) -> int:
        return len(self.texts)

    def __getitem__(self, which: np.ndarray) -> "Words":
        return Words(self.texts[which], self.onsets[which], self.starts[which], self.sentences[which])

    def groups(self, size: int) -> Iterator[tuple["Words", np.ndarray]]:
        """Yield `size` consecutive words at a time, and which of them are the group's own.

        The last group is filled up with earlier words as context, so that none is lost and all have one length.
        """
        for first in range(0, len(self), size):
            stop = min(first + size, len(self))
            index = np.arange(stop - size, stop)
            yield self[index % len(self)], index >= first
