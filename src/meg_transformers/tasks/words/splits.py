"""Hold out sentences, or the paper's groups of words, by a hash of their text."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from meg_transformers.data.pool import TEST, UNUSED, Parts, Pool
from meg_transformers.data.splits import Split, SplitSettings, describe
from meg_transformers.errors import InputError, listing, warn
from meg_transformers.models.megxl.feature_extraction_megxl import WordFeatureExtractor
from meg_transformers.models.megxl.words import SENTENCE_COLUMNS, Words, text_hash
from meg_transformers.recordings.seen import SPLITS
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import inside, touches, union

BY_TEXT = ("sentence", "group")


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

    @property
    def margins(self) -> tuple[int, int]:
        return 0, self.window - 1

    def divide(self, pool: Pool) -> Split:
        """Split words. Those whose windows touch a later split's are dropped."""
        signals = pool.signals
        extractor = WordFeatureExtractor(word_head="pooled", **self.words)
        for signal in signals:
            extractor.usable_words(signal)  # reports the others
        texts = [extractor.words(signal) for signal in signals]
        windows = [words.starts[:, None] + [0, self.window] for words in texts]
        if self.by in BY_TEXT:
            hashes = [self._hashes(*pair, extractor.words_per_input) for pair in zip(signals, texts, strict=True)]
            dealt = self._by_text(hashes, list(map(touches, windows, pool.seen)))
        else:
            parts = SplitSettings(self.window, self.by, self.held_out, self.seed).divide(pool)
            dealt = [self._by_window(*pair) for pair in zip(texts, parts, strict=True)]
        owners = pool.without_touching(windows, dealt)

        unnamed = [signal.name for signal in signals if not set(SENTENCE_COLUMNS) & set(signal.events.columns)]
        if self.by == "sentence" and unnamed:
            warn(
                f"The events of {listing(unnamed, 3)} have no column {' or '.join(SENTENCE_COLUMNS)}, so runs of "
                f"about {extractor.words_per_input} words count as sentences. A real one may then lie in two splits."
            )
        counts = np.bincount(np.concatenate(owners) + 1, minlength=4)[1:]
        if not counts[: 3 if self.by in BY_TEXT and not any(map(len, pool.seen)) else 2].all():
            amounts = ", ".join(f"{count} for {name}" for name, count in zip(SPLITS, counts, strict=True))
            raise InputError(
                f"There are too few words for a split by {self.by}: {amounts}. Add recordings (a few thousand words "
                "are a start), or hold out more with --set held_out=0.4."
            )
        dropped = (np.concatenate(dealt) != UNUSED).sum() - counts.sum()
        spans = [_as_parts(words.starts, owner) for words, owner in zip(texts, owners, strict=True)]
        return Split(spans, self.by, describe(pool, self.by, counts.tolist(), dropped, "words"), self.margins)

    def usable(self, signal: Signal) -> np.ndarray:
        """Return the spans of the words whose windows hold good data."""
        starts = WordFeatureExtractor(word_head="pooled", **self.words).usable_words(signal).starts
        return np.unique(np.column_stack([starts, starts + 1]), axis=0)

    def _hashes(self, signal: Signal, words: Words, size: int) -> np.ndarray:
        """Return the hash of each word's sentence or group, or `UNUSED`."""
        usable = inside(words.starts, signal.spans, self.window)
        if self.by == "sentence":
            return np.where(usable, words.sentences, UNUSED)
        # As in the paper, a word that cannot be used discards the unfinished group, and so does the end.
        hashes, run = np.full(len(words), UNUSED), 0
        for index, fits in enumerate(usable):
            run = run + 1 if fits else 0
            if run == size:
                group, run = slice(index + 1 - size, index + 1), 0
                hashes[group] = text_hash(words.texts[group])
        return hashes

    def _by_text(self, hashes: Sequence[np.ndarray], seen: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return each word's split. Where most of the test has been `seen`, unseen texts join it."""
        every, unseen = np.concatenate(hashes), ~np.concatenate(seen)
        owners = np.where(every == UNUSED, UNUSED, split_of(every, self.held_out))
        if 2 * (unseen & (owners == TEST)).sum() < (wanted := (owners == TEST).sum()):
            texts, counts = np.unique(every[unseen & (owners != UNUSED)], return_counts=True)
            order = np.argsort(-(texts % 10**6), kind="stable")
            tested = texts[order][np.cumsum(counts[order]) - counts[order] < wanted]
            owners = np.where(np.isin(every, tested), TEST, owners)
        return np.split(owners, np.cumsum(list(map(len, hashes)))[:-1])

    def _by_window(self, words: Words, parts: Parts) -> np.ndarray:
        return np.select([inside(words.starts, parts[name], self.window) for name in SPLITS], [0, 1, 2], UNUSED)


def _as_parts(starts: np.ndarray, owners: np.ndarray) -> Parts:
    """Return a span for each run of one split's words."""
    firsts = np.flatnonzero(np.diff(owners, prepend=UNUSED - 1))
    spans = np.column_stack([starts[firsts], starts[np.append(firsts[1:], len(starts)) - 1] + 1])
    return {name: union(spans[owners[firsts] == index]) for index, name in enumerate(SPLITS)}
