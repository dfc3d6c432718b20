"""Record which samples a model has seen, and find them again in other recordings."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from meg_transformers.recordings.matching import TOLERANCE, find_shared
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.sketches import RATE, Landmarks
from meg_transformers.recordings.spans import as_spans, carried, union
from meg_transformers.storage.migrations import spans_on_epochs
from meg_transformers.storage.records import Fingerprint, SeenRecording, SpansBySplit

SPLITS = ("train", "validation", "test")
# A landmark takes five bytes. Up to the first number all are kept; beyond it, that many for each ten hours.
_LANDMARKS, _MOST_LANDMARKS = 110_000, 1_100_000
_TEN_HOURS = 36_000 * RATE
_MOST_SPANS = 4000  # of training, in one run, that are listed one by one
_BRIDGED = 4 * RATE


def record_run(entries: Sequence[SeenRecording], sketches: Sequence[Path | None]) -> list[SeenRecording]:
    """Return the record of one run, from how it has split its recordings, and from their sketches."""
    many, record = sum(len(entry.spans["train"]) for entry in entries) > _MOST_SPANS, []
    landmarks = [Landmarks.load(file) if file else None for file in sketches]
    share = _share_kept([each for each in landmarks if each])
    for entry, marks in zip(entries, landmarks, strict=True):
        spans = {name: union(entry.spans[name]) for name in SPLITS}
        if many and marks:
            spans["train"] = _bridged(spans, _BRIDGED * entry.length / marks.length)
        record.append(
            SeenRecording(
                **entry.model_dump(include={"digest", "length", "margins"}, exclude_defaults=True),
                spans={name: each.tolist() for name, each in spans.items()},
                fingerprint=None if marks is None else marks.thinned(share).to_record(),
            )
        )
    return record


def wholly_trained(signal: Signal) -> SeenRecording:
    """Return the entry of a signal of which nothing is held out."""
    spans: SpansBySplit = {"train": signal.spans.tolist(), "validation": [], "test": []}
    return SeenRecording(digest=signal.digest, length=signal.length, spans=spans)


def _bridged(spans: dict[str, np.ndarray], longest: float) -> np.ndarray:
    """Join the spans of training across short pauses in which no other split lies."""
    pauses = np.column_stack([spans["train"][:-1, 1], spans["train"][1:, 0]])
    others = np.sort(np.concatenate([spans["validation"][:, 0], spans["test"][:, 0]]))
    empty = np.diff(np.searchsorted(others, pauses))[:, 0] == 0
    return union(spans["train"], pauses[empty & (np.diff(pauses)[:, 0] <= longest)])


def _share_kept(landmarks: Sequence[Landmarks]) -> float:
    allowed = np.clip(_LANDMARKS * sum(each.length for each in landmarks) / _TEN_HOURS, _LANDMARKS, _MOST_LANDMARKS)
    return float(allowed / max(1, sum(len(each.table) for each in landmarks)))


def joined(records: Iterable[Sequence[SeenRecording]]) -> list[SeenRecording]:
    """Return one record of several, in their order. A run that repeats an earlier one takes its place."""
    runs: dict[str, list[SeenRecording]] = {}
    fingerprints: dict[str, Fingerprint] = {}
    for record in records:
        fingerprints |= {entry.digest: entry.fingerprint for entry in record if entry.fingerprint}
        for number in sorted({entry.run for entry in record}):
            run = [entry.changed(run=0, fingerprint=None) for entry in record if entry.run == number]
            runs.pop(repr(run), None)
            runs[repr(run)] = run
    landmarks = {digest: Landmarks.from_record(each) for digest, each in fingerprints.items()}
    if (share := _share_kept(list(landmarks.values()))) < 0.99:
        fingerprints = {digest: each.thinned(share).to_record() for digest, each in landmarks.items()}
    return [
        entry.changed(run=number, fingerprint=fingerprints.pop(entry.digest, None))
        for number, run in enumerate(runs.values())
        for entry in run
    ]


@dataclass(frozen=True, eq=False)
class Use:
    """What one run did with samples of a signal. All spans are the signal's.

    Attributes:
        run: As in `SeenRecording`.
        exact: Whether the run had this very recording, and not only some of its samples.
        spans: By split.
        read: Likewise, with the margins that the examples read too.
        extent: All that the run's recording shares with the signal.
    """

    run: int
    exact: bool
    spans: dict[str, np.ndarray]
    read: dict[str, np.ndarray]
    extent: np.ndarray


def find_uses(seen: Sequence[SeenRecording], signals: Sequence[Signal]) -> list[list[Use]]:
    """Return for each signal what the runs of a record did with its samples."""
    by_digest: dict[str, list[SeenRecording]] = {}
    for entry in seen:
        by_digest.setdefault(entry.digest, []).append(entry)
    uses = [[_exact_use(entry, signal) for entry in by_digest.get(signal.digest, [])] for signal in signals]
    # A run has kept apart what its own recordings share, so it need not be searched for one of them.
    unknown = [{entry.run for entry in seen} - {use.run for use in each} for each in uses]
    asked = {row: signal.sketch for row, signal in enumerate(signals) if unknown[row] and signal.sketch}
    references = {
        entry.digest: Landmarks.from_record(entry.fingerprint) for entry in seen if entry.fingerprint and asked
    }
    digests, landmarks = list(references), list(references.values())
    for (row, sketch), shared in zip(asked.items(), find_shared(landmarks, list(asked.values())), strict=True):
        samples = signals[row].length / Landmarks.load(sketch).length  # in a place
        for number in np.unique(shared[:, 0]).tolist():
            start, stop, there = shared[shared[:, 0] == number, 1:].T
            for entry in (entry for entry in by_digest[digests[number]] if entry.run in unknown[row]):
                theirs = np.column_stack([there, there + stop - start]) * entry.length / landmarks[number].length
                ours = np.column_stack([start, stop, np.full(len(start), TOLERANCE)]) * samples
                uses[row].append(_use(entry, False, partial(carried, links=np.hstack([theirs, ours]))))
    return uses


def _exact_use(entry: SeenRecording, signal: Signal) -> Use:
    sizes = entry.length, signal.length, signal.epoch_length or signal.length
    return _use(entry, True, lambda spans: as_spans(spans_on_epochs(spans.tolist(), *sizes)))


def _use(entry: SeenRecording, exact: bool, move: Callable[[np.ndarray], np.ndarray]) -> Use:
    spans, (before, after) = {name: union(entry.spans[name]) for name in SPLITS}, entry.margins
    moved = {name: move(each) for name, each in spans.items()}
    read = (
        {name: move(union(each + np.array([-before, after]))) for name, each in spans.items()}
        if before or after
        else moved
    )
    return Use(entry.run, exact, moved, read, move(as_spans([(0, entry.length)])))


def seen_spans(uses: Iterable[Use], splits: Sequence[str] = SPLITS[:2]) -> np.ndarray:
    """Return all samples that some `splits` have read. Validation counts by default: it chose the weights."""
    return union(*(use.read[name] for use in uses for name in splits))
