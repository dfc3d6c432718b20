"""Simulate one recording."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Annotated, Any

import mne
import numpy as np
from pydantic import Field

from meg_transformers.errors import InputError, check_count, check_known
from meg_transformers.recordings.limits import MAX_SECONDS
from meg_transformers.recordings.mne_private import Channels, LazyRaw
from meg_transformers.settings import checked
from meg_transformers.simulation.brain import STATE_NAMES, Brain, make_brain
from meg_transformers.simulation.envelope import CHANNEL, Envelope
from meg_transformers.simulation.ongoing import Ongoing, draw_states
from meg_transformers.simulation.rhythms import SlowRhythms
from meg_transformers.simulation.sensors import SYSTEMS
from meg_transformers.simulation.tasks import (
    Event,
    Responses,
    condition_names,
    entry_names,
    features,
    schedule_trials,
    schedule_words,
)

TASKS = ("evoked", "words")
_RelativeSize = Annotated[float, Field(ge=0, le=1_000)]


@dataclass(repr=False)
class Simulation:
    """A simulated recording and the truth behind it.

    Attributes:
        raw: The recording in SI units, with its events as annotations and on the channel `STI 014`.
        states: (time,) the hidden state at each sample, as an index into `state_names`.
        state_names: The names of the hidden states.
    """

    raw: mne.io.BaseRaw
    states: np.ndarray
    _brain: Brain
    _responses: Responses
    _prototypes: dict[str, list[Event]]
    _rhythms: SlowRhythms | None = None
    _envelope: Envelope | None = None
    state_names: tuple[str, ...] = field(default=STATE_NAMES, init=False)

    @property
    def rhythm_visits(self) -> list[dict[str, float]]:
        """The `onset` and `duration` (seconds) and the `frequency` (Hz) of each stretch of the slow rhythms."""
        if self._rhythms is None:
            return []
        edges = np.minimum(self._rhythms.edges, len(self.states) / self.raw.info["sfreq"])
        visits = np.column_stack([edges[:-1], np.diff(edges), self._rhythms.frequencies])[np.diff(edges) > 0]
        return [dict(zip(("onset", "duration", "frequency"), visit, strict=True)) for visit in visits.tolist()]

    @property
    def condition_vectors(self) -> dict[str, np.ndarray]:
        """With a `vector_size`, each condition's vector, of which its response is a linear function."""
        size = self._responses.vector_size
        return {name: features(name, size).copy() for name in self._prototypes if size}

    @cached_property
    def envelope_response(self) -> mne.Evoked | None:
        """With an `envelope`, the temporal response function: the field that follows one sample of 1."""
        if self._envelope is None:
            return None
        info = mne.pick_info(self._brain.info, np.arange(len(self._brain.gain)))
        return mne.EvokedArray(self._envelope.kernel, info, comment=CHANNEL, verbose="error")

    @cached_property
    def evoked(self) -> dict[str, mne.Evoked]:
        """The noise-free response to each condition, from its onset on, averaged over the stimulus durations.

        For words: the response to each word of the recording, heard with no word before it.
        """
        info = mne.pick_info(self._brain.info, np.arange(len(self._brain.gain)))
        evoked = {}
        for name, events in self._prototypes.items():
            fields = [self._responses(event) for event in events]
            length = max(signal.shape[1] for signal in fields)
            mean = np.mean([np.pad(signal, ((0, 0), (0, length - signal.shape[1]))) for signal in fields], axis=0)
            evoked[name] = mne.EvokedArray(mean, info, comment=name, verbose="error")
        return evoked

    @cached_property
    def dipoles(self) -> dict[str, mne.Dipole]:
        """The sources by role, in head coordinates. A response's `times` are its first peak; amplitudes are 1.

        The roles are `"background"`, each rhythmic state's name and `"onset"`; then `"offset"` and
        `"condition NAME"` in the evoked task, or `"word"` and `"context"` in the words task.
        """
        dipoles = {}
        for role in dict.fromkeys(source.role for source in self._brain.sources):
            sources = [self._brain.sources[index] for index in self._brain.indices(role)]
            times = [source.start + 0.304 * source.width if source.width else 0.0 for source in sources]
            positions, orientations = [s.position for s in sources], [s.orientation for s in sources]
            ones = np.ones(len(sources))
            dipoles[role] = mne.Dipole(times, positions, ones, orientations, 100 * ones, name=role)
        return dipoles


def simulate(
    task: str = "evoked",
    duration: float = 60.0,
    subject: int = 1,
    system: str = "neuromag",
    eeg: bool = False,
    sfreq: float = 200.0,
    snr: float = 1.0,
    seed: int = 0,
    *,
    conditions: int | Sequence[str] = 4,
    stimulus_duration: float | Sequence[float] = 0.5,
    line_freq: float | None = 50.0,
    slow_rhythms: float = 0.0,
    envelope: float = 0.0,
    vector_size: int = 0,
    preload: bool = True,
) -> Simulation:
    """Simulate one subject's recording.

    Args:
        task: `"evoked"` for trials of a few conditions, or `"words"` for listening to sentences.
        duration: Length in seconds, from 1 s to 24 hours.
        subject: The subject's number, from 1. It decides the brain.
        system: `"neuromag"` (306 channels), `"ctf"` (274) or `"kit"` (208).
        eeg: Add 64 EEG channels, which see the same sources.
        sfreq: Sampling rate in Hz, from 50 to 5,000.
        snr: A response's peak over the ongoing activity's standard deviation, at the 20 best MEG sensors.
        seed: Decides the noise, the states and the schedule. Another seed is another recording of the same subject.
        conditions: The evoked task's conditions: how many, or their names.
        stimulus_duration: Seconds that a stimulus of the evoked task lasts, or several values to mix evenly. The end
            of a stimulus evokes a response of its own.
        line_freq: Mains frequency in Hz, or `None` for no line noise.
        slow_rhythms: The size of rhythms of 3 to 7 Hz that hold their phase for seconds and follow one cycle in all
            subjects, as a multiple of the 1/f background's. They add to the rest, and `snr` does not count them.
        envelope: Add a `misc` channel `envelope` of syllables, and an auditory response to it of this many times the
            ongoing activity's standard deviation, at the 20 best MEG sensors.
        vector_size: Give each condition of the evoked task a vector of this length, which follows from its name. Its
            response is then a linear function of that vector.
        preload: If false, `raw` computes samples when they are read, so that any duration fits in memory.

    Example:
        ```python
        from meg_transformers.simulation import simulate

        print(simulate(duration=5, seed=0).raw)
        ```
    """
    names = _check_conditions(conditions)
    lengths = np.atleast_1d(stimulus_duration).astype(float).tolist()
    check_known("task", [task], TASKS)
    check_known("system", [system], SYSTEMS)
    duration = checked("duration", duration, Annotated[float, Field(ge=1, le=MAX_SECONDS)])
    sfreq = checked("sfreq", sfreq, Annotated[float, Field(ge=50, le=5_000)])
    sizes = {"snr": snr, "slow_rhythms": slow_rhythms, "envelope": envelope}
    snr, slow_rhythms, envelope = (checked(name, size, _RelativeSize) for name, size in sizes.items())
    line_freq = checked("line_freq", line_freq or None, Annotated[float, Field(ge=1, le=1_000)] | None)
    for length in lengths or [0]:
        checked("stimulus_duration", length, Annotated[float, Field(ge=0.02, le=10)])
    if check_count("vector_size", vector_size, 0, 64) and (task != "evoked" or vector_size < 2):
        raise InputError(f"vector_size needs the evoked task and 2 entries or more, got {task!r} and {vector_size}.")
    check_count("subject", subject)
    check_count("seed", seed, 0)

    brain = make_brain(subject, system, eeg, sfreq, entry_names(vector_size) or (names if task == "evoked" else ()))
    entropy = [seed, subject, TASKS.index(task)]
    rng = np.random.default_rng([*entropy, 2])
    suppressed = np.zeros(round(duration * sfreq), dtype=bool)
    if task == "evoked":
        events = schedule_trials(duration, sfreq, names, lengths, rng)
        prototypes = {name: [Event(0, round(length * sfreq), name, 0) for length in lengths] for name in names}
        for event in events:
            suppressed[event.onset + round(0.1 * sfreq) : event.onset + round(0.4 * sfreq)] = True
    else:
        events = schedule_words(duration, sfreq, rng)
        prototypes = {name: [Event(0, 0, name, 0)] for name in sorted({event.name for event in events})}
    states = draw_states(suppressed, sfreq, rng)
    responses = Responses(brain, snr, vector_size)
    speech = Envelope(make_brain(subject, system, eeg, sfreq, ()), envelope, len(states), entropy) if envelope else None
    rhythms = SlowRhythms(brain, slow_rhythms, duration, entropy) if slow_rhythms else None

    info = brain.info.copy()
    if speech is not None:
        added = mne.io.RawArray(np.zeros((1, 1)), mne.create_info([CHANNEL], sfreq, "misc"), verbose="error")
        empty = mne.io.RawArray(np.zeros((info["nchan"], 1)), info, verbose="error")
        info = empty.add_channels([added], force_update_info=True).info
    info["description"] = "Synthetic data from the meg-transformers simulator"
    info["line_freq"] = line_freq
    renderer = _Renderer(Ongoing(brain, states, line_freq, entropy), rhythms, responses, events, speech)
    raw = LazyRaw(info, len(states), partial(_render, renderer, info["nchan"]))
    if preload:
        raw = mne.io.RawArray(raw.get_data(), info, verbose="error")
    onsets, durations = [e.onset / sfreq for e in events], [e.length / sfreq for e in events]
    raw.set_annotations(
        mne.Annotations(onsets, durations, [e.name for e in events], extras=[e.columns for e in events])
    )
    return Simulation(raw, states, brain, responses, prototypes, rhythms, speech)


class _Renderer:
    """Adds slow rhythms, responses, triggers and the envelope to the ongoing activity, block by block."""

    def __init__(
        self,
        ongoing: Ongoing,
        rhythms: SlowRhythms | None,
        responses: Responses,
        events: list[Event],
        envelope: Envelope | None,
    ):
        self._envelope = envelope
        self._ongoing, self._rhythms, self._responses, self._events = ongoing, rhythms, responses, events
        self._onsets = np.array([event.onset for event in events])
        self._reach = max((event.length for event in events), default=0) + ongoing.sfreq
        self._latest: tuple[int, np.ndarray] | None = None

    def read(self, out: np.ndarray, channels: Any, start: int) -> None:
        size, stop = self._ongoing.block_size, start + out.shape[1]
        for number in range(start // size, -(-stop // size)):
            if self._latest is None or self._latest[0] != number:
                self._latest = number, self._block(number)
            _add(out, self._latest[1][channels], number * size - start)

    def _block(self, number: int) -> np.ndarray:
        block = np.pad(self._ongoing.block(number), ((0, 1), (0, 0)))
        if self._rhythms is not None:
            block[:-1] += self._rhythms.block(number)
        start = number * block.shape[1]
        first, last = np.searchsorted(self._onsets, [start - self._reach, start + block.shape[1]])
        for event in self._events[first:last]:
            _add(block[:-1], self._responses(event), event.onset - start)
            _add(block[-1:], np.full((1, event.length), event.code), event.onset - start)
        if self._envelope is None:
            return block
        response, values = self._envelope.block(start, block.shape[1])
        block[:-1] += response
        return np.vstack([block, values])


def _render(renderer: _Renderer, count: int, channels: Channels, start: int, stop: int) -> np.ndarray:
    signal = np.zeros((len(np.arange(count)[channels]), stop - start))
    renderer.read(signal, channels, start)
    return signal


def _add(target: np.ndarray, piece: np.ndarray, offset: int) -> None:
    """Add `piece` to `target` from column `offset` on, dropping what falls outside."""
    first, last = max(offset, 0), min(offset + piece.shape[1], target.shape[1])
    if first < last:
        target[:, first:last] += piece[:, first - offset : last - offset]


def _check_conditions(conditions: int | Sequence[str]) -> tuple[str, ...]:
    if isinstance(conditions, int | np.integer):
        return condition_names(check_count("conditions", conditions, 1, 1_000))
    names = tuple(map(str, conditions))
    if isinstance(conditions, str) or len(set(names)) != len(names):
        raise InputError(f"conditions must be a number or a list of different names, got {conditions!r}.")
    check_count("the number of conditions", len(names), 1, 1_000)
    return names
