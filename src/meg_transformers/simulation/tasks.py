"""What the subject is shown, and how the sources respond."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from meg_transformers.simulation.brain import NUM_WORD_FEATURES, Brain, DipoleSource
from meg_transformers.simulation.language import VOCABULARY, sentences
from meg_transformers.simulation.ongoing import ongoing_spread

RESPONSE_SECONDS = 0.6  # no response lasts longer after its onset or offset
_LEAD_IN = 1.0
_WORD_INTERVAL = 0.4
_NAMES = ("face", "house", "tone", "touch", "tool", "voice", "animal", "scene")


@dataclass(frozen=True)
class Event:
    """A stimulus. `onset` and `length` are in samples; `before` holds the words before it, the latest first."""

    onset: int
    length: int
    name: str
    code: int
    before: tuple[str, ...] = ()
    columns: dict[str, str | int] = field(default_factory=dict)


def condition_names(count: int) -> tuple[str, ...]:
    """Name the conditions of the evoked task."""
    return tuple(_NAMES[number] if number < len(_NAMES) else f"image{number + 1:03d}" for number in range(count))


def schedule_trials(
    duration: float, sfreq: float, conditions: Sequence[str], lengths: Sequence[float], rng: np.random.Generator
) -> list[Event]:
    """Present each pair of condition and length once a round, in random order, with pauses of 0.5 to 0.8 s."""
    pairs = [(number, length) for number in range(len(conditions)) for length in lengths]
    events: list[Event] = []
    onset = _LEAD_IN
    while True:
        for index in rng.permutation(len(pairs)):
            number, length = pairs[index]
            if onset + length + RESPONSE_SECONDS > duration:
                return events
            events.append(Event(round(onset * sfreq), round(length * sfreq), conditions[number], number + 1))
            onset += length + rng.uniform(0.5, 0.8)


def schedule_words(duration: float, sfreq: float, rng: np.random.Generator) -> list[Event]:
    """Read out as many whole sentences as fit.

    Timing is drawn without a look at the words, and no pause marks a sentence: it would give away the first word.
    """
    room = (duration - _LEAD_IN - RESPONSE_SECONDS) / _WORD_INTERVAL
    text: list[tuple[str, int, tuple[str, ...]]] = []
    for number, words in enumerate(sentences()):
        if len(text) + len(words) > room:
            break
        text += [(word, number, tuple(words[:index][::-1][:3])) for index, word in enumerate(words)]
    if not text:
        return []
    intervals = rng.uniform(0.75, 1.25, len(text))
    intervals *= _WORD_INTERVAL / intervals.mean()
    onsets = np.round((_LEAD_IN + np.cumsum(intervals) - intervals) * sfreq).astype(int).tolist()
    lengths = np.round(rng.uniform(0.15, 0.24, len(text)) * sfreq).astype(int).tolist()
    return [
        Event(onset, length, word, VOCABULARY.index(word) + 1, before, {"word": word, "sequence_id": number})
        for onset, length, (word, number, before) in zip(onsets, lengths, text, strict=True)
    ]


class Responses:
    """The noise-free response to any event.

    The part that tells events apart peaks at `snr` times the ongoing activity's spread at the best MEG sensors. With a
    `vector_size`, the brain's conditions are the entries of a vector, and a stimulus mixes their responses by its own.
    """

    def __init__(self, brain: Brain, snr: float, vector_size: int = 0):
        self._brain, self.vector_size = brain, vector_size
        self._tail = round(RESPONSE_SECONDS * brain.info["sfreq"])
        self._members: dict[str, list[int]] = {}
        for index, source in enumerate(brain.sources):
            if source.width:
                self._members.setdefault(source.role, []).append(index)
        times = np.arange(self._tail) / brain.info["sfreq"]
        self._courses = {
            role: np.array([_cycle(brain.sources[index], times) for index in members])
            for role, members in self._members.items()
        }
        meg = [kind != "eeg" for kind in brain.info.get_channel_types()[:-1]]
        relative_gain = (brain.gain / ongoing_spread(brain)[:, None])[meg]
        for role, members in self._members.items():
            gain, courses = relative_gain[:, members], self._courses[role]
            # Words weigh their sources at random, so their typical field adds in power.
            pattern = np.sqrt(gain**2 @ courses**2) if role in ("word", "context") else np.abs(gain @ courses)
            peak = np.sort(pattern.max(axis=1))[-20:].mean()
            courses *= snr * {"onset": 0.4, "offset": 0.6, "context": 0.4}.get(role, 1.0) / peak

    def __call__(self, event: Event) -> np.ndarray:
        """Return the field from the event's onset on, as (MEG and EEG channels, time)."""
        signal = np.zeros((len(self._brain.gain), event.length + self._tail))
        signal[:, : self._tail] = self.field("onset")
        if "word" not in self._members:
            mixture = {event.name: 1.0}
            if self.vector_size:
                vector = features(event.name, self.vector_size) / np.sqrt(self.vector_size)
                mixture = dict(zip(entry_names(self.vector_size), vector, strict=True))
            for name, weight in mixture.items():
                signal[:, : self._tail] += self.field(f"condition {name}", weight)
            signal[:, event.length :] += self.field("offset")
            return signal
        signal[:, : self._tail] += self.field("word", features(event.name))
        if event.before:
            context = np.sum([0.6**lag * features(word) for lag, word in enumerate(event.before)], axis=0)
            signal[:, : self._tail] += self.field("context", context[: len(self._members["context"])])
        return signal

    def field(self, role: str, weights: np.ndarray | float = 1.0) -> np.ndarray:
        """Return the field of a role's sources, each with its weight."""
        return (self._brain.gain[:, self._members[role]] * weights) @ self._courses[role]


def _cycle(source: DipoleSource, times: np.ndarray) -> np.ndarray:
    """Return one tapered cycle. It has no mean, so a high-pass filter leaves it nearly as it is."""
    phase = np.clip((times - source.start) / source.width, 0, 1)
    return np.sin(2 * np.pi * phase) * np.sin(np.pi * phase)


@cache
def features(name: str, size: int = NUM_WORD_FEATURES) -> np.ndarray:
    """Return a word's or a stimulus's pattern over its sources, which every subject shares."""
    values = np.random.default_rng(zlib.crc32(name.encode())).normal(size=size)
    return values / values.std()


def entry_names(size: int) -> tuple[str, ...]:
    """Name the entries of a stimulus's vector."""
    return tuple(f"entry {number + 1}" for number in range(size))
