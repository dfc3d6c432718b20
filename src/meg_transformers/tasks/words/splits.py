"""Hold out sentences, or the paper's groups of words, by a hash of their text."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field

import numpy as np

from meg_transformers.data.splits import SPLITS, Parts, SplitSettings
from meg_transformers.errors import InputError, listing, warn
from meg_transformers.models.megxl.feature_extraction_megxl import WordFeatureExtractor
from meg_transformers.models.megxl.words import SENTENCE_COLUMNS, Words, text_hash
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import as_spans, inside

BY_TEXT = ("sentence", "group")
_UNUSED = -1


def split_of(hashes: np.ndarray, held_out: float) -> np.ndarray:
    """Return each text's index into `SPLITS`. It depends on the text alone, so it holds for every subject and run."""
    edges = np.round(np.array([1 - held_out, 1 - held_out / 2]) * 10**6)
    return np.searchsorted(edges, hashes % 10**6, side="right")


@dataclass(frozen=True)
class WordSplit(SplitSettings):
    """A split of words. Its spans hold the first samples of their windows.

    Attributes:
        words: The feature extractor's settings that say what a word's window is.
    """

    words: dict = field(default_factory=dict)

    def apply(self, signals: Sequence[Signal]) -> list[Parts]:
        """Return each signal's spans by split."""
        extractor = WordFeatureExtractor(word_head="pooled", **self.words)
        for signal in signals:
            extractor.usable_words(signal)  # reports the others
        texts = [extractor.words(signal) for signal in signals]
        if self.by in BY_TEXT:
            owners = [self._by_text(*pair, extractor.words_per_input) for pair in zip(signals, texts, strict=True)]
        else:
            settings = {name: value for name, value in asdict(self).items() if name != "words"}
            parts = SplitSettings(**settings).apply(signals)
            owners = [self._by_window(*pair) for pair in zip(texts, parts, strict=True)]

        unnamed = [signal.name for signal in signals if not set(SENTENCE_COLUMNS) & set(signal.events.columns)]
        if self.by == "sentence" and unnamed:
            warn(
                f"The events of {listing(unnamed, 3)} have no column {' or '.join(SENTENCE_COLUMNS)}, so runs of "
                f"about {extractor.words_per_input} words count as sentences. A real one may then lie in two splits."
            )
        counts = np.bincount(np.concatenate(owners) + 1, minlength=4)[1:]
        if not counts[: 3 if self.by in BY_TEXT else 2].all():
            amounts = ", ".join(f"{count} for {name}" for name, count in zip(SPLITS, counts, strict=True))
            raise InputError(
                f"There are too few words for a split by {self.by}: {amounts}. Add recordings (a few thousand words "
                "are a start), or hold out more with --set held_out=0.4."
            )
        return [_as_parts(words.starts, owner) for words, owner in zip(texts, owners, strict=True)]

    def usable(self, signal: Signal) -> np.ndarray:
        """Return the spans of the words whose windows hold good data."""
        starts = WordFeatureExtractor(word_head="pooled", **self.words).usable_words(signal).starts
        return np.unique(np.column_stack([starts, starts + 1]), axis=0)

    def _by_text(self, signal: Signal, words: Words, size: int) -> np.ndarray:
        usable = inside(words.starts, signal.spans, self.window)
        if self.by == "sentence":
            return np.where(usable, split_of(words.sentences, self.held_out), _UNUSED)
        # As in the paper, a word that cannot be used discards the unfinished group, and so does the end.
        owners, run = np.full(len(words), _UNUSED), 0
        for index, fits in enumerate(usable):
            run = run + 1 if fits else 0
            if run == size:
                group, run = slice(index + 1 - size, index + 1), 0
                owners[group] = split_of(np.array(text_hash(words.texts[group])), self.held_out)
        return owners

    def _by_window(self, words: Words, parts: Parts) -> np.ndarray:
        return np.select([inside(words.starts, parts[name], self.window) for name in SPLITS], [0, 1, 2], _UNUSED)


def _as_parts(starts: np.ndarray, owners: np.ndarray) -> Parts:
    """Return each run of one split's words a span, up to the window of the word after it."""
    firsts = np.flatnonzero(np.diff(owners, prepend=_UNUSED - 1))
    spans = np.column_stack([starts[firsts], np.append(starts[firsts[1:]], starts[-1] + 1)])
    return {name: as_spans(spans[owners[firsts] == index]) for index, name in enumerate(SPLITS)}
