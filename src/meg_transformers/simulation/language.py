"""An endless text of simple English sentences, the same for every listener."""

from collections.abc import Iterator

import numpy as np

# Within a class, frequency falls with rank as in Zipf's law.
_CLASSES = {
    "det": "the a his her that this my our",
    "subject": "he she they we you i",
    "object": "him them me us it",
    "person": "man woman child friend mother father doctor teacher girl boy king neighbour sister brother farmer",
    "thing": "book door letter light horse table window dog boat picture key box ring coat bird clock chair bag",
    "place": "house room river road town garden school field church market forest bridge station village",
    "quality": "old little good new long small great white dark quiet cold young happy heavy strange",
    "did": "saw found took had made left wanted kept brought opened watched moved held followed",
    "went": "went came walked ran looked stood waited turned stayed",
    "said": "said knew thought heard hoped",
    "can": "would could will must should",
    "do": "see find take make keep bring open",
    "where": "in to from at by near behind through",
    "when": "then now again never soon today often always",
    "and": "and but when because so",
    "very": "very not too quite",
}
_WORDS = {name: words.split() for name, words in _CLASSES.items()}
_CLAUSES = (
    "subject did det quality thing",
    "det person went where det place",
    "det quality person did det thing",
    "subject can do det thing when",
    "det thing =was very quality",
    "subject went where det quality place =with object",
    "det person said subject can do object",
    "when subject did det thing =of det person",
    "=there =was det thing where det place",
    "subject said det place =is quality",
    "det person did object =for det person",
    "when subject went =on =with det thing",
)
VOCABULARY = tuple(
    sorted(
        {word for words in _WORDS.values() for word in words}
        | {slot[1:] for clause in _CLAUSES for slot in clause.split() if slot.startswith("=")}
    )
)


def sentences() -> Iterator[list[str]]:
    """Yield the text's sentences as lists of words. No sentence comes twice."""
    rng = np.random.default_rng(1905)
    seen = set()
    while True:
        slots = _CLAUSES[rng.integers(len(_CLAUSES))].split()
        if rng.random() < 0.5:
            slots += ["and", *_CLAUSES[rng.integers(len(_CLAUSES))].split()]
        words = [slot[1:] if slot.startswith("=") else _draw(_WORDS[slot], rng) for slot in slots]
        for index, word in enumerate(words[:-1]):
            if word == "a" and words[index + 1][0] in "aeiou":
                words[index] = "the"
        if tuple(words) not in seen:
            seen.add(tuple(words))
            yield words


def _draw(words: list[str], rng: np.random.Generator) -> str:
    weights = np.cumsum(1 / np.arange(1, len(words) + 1))
    return words[np.searchsorted(weights, rng.random() * weights[-1])]
