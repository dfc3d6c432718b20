"""Groups of labelled words, whose signal is read on demand."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from meg_transformers.models.batches import as_tensor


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
        """Return the inputs as a batch of one, on the CPU."""
        return {name: as_tensor(value)[None] for name, value in self.read().items()}


def own_words(groups: Sequence[Group]) -> list[str]:
    """List the words that count, group after group."""
    return [word for group in groups for word in group.words[group.own]]


def word_ids(groups: Sequence[Group], vocabulary: Sequence[str]) -> np.ndarray:
    """Return the index of each word that counts, or -1 if the vocabulary lacks it."""
    ids = {word: index for index, word in enumerate(vocabulary)}
    return np.array([ids.get(word, -1) for word in own_words(groups)], np.int64)
