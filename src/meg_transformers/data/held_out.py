"""Tell the stretches that a model was trained on from those that it was not."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from meg_transformers.errors import InputError
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import as_spans, intersect, subtract, total_length
from meg_transformers.storage.migrations import spans_on_epochs
from meg_transformers.storage.records import SeenRecording, SpansBySplit, TrainingRecord

UNRECORDED = "Part of the model's earlier training has no record. If it used the scored data, the scores flatter it."


@dataclass(frozen=True, eq=False)
class HeldOut:
    """A recording's spans, by what the model has seen of them.

    Attributes:
        signal: The recording.
        trained: What the weights were fitted to.
        unseen: The test and validation splits, or all of a recording that training did not use.
        scored: The test split, or the validation split where there is no test set; or all of a new recording.
    """

    signal: Signal
    trained: np.ndarray
    unseen: np.ndarray
    scored: np.ndarray


def find_held_out(record: TrainingRecord, signals: Sequence[Signal]) -> tuple[list[HeldOut], str, str]:
    """Look recordings up in a model's record of its training data, by the fingerprints of their samples.

    Returns:
        Each recording's spans; what they are (`test`, `validation`, `new` or `unknown`); and a sentence that says so.
    """
    seen = record.seen
    parts, known = [], 0
    for signal in signals:
        runs = _runs_on(seen, signal)
        if not runs:
            parts.append(HeldOut(signal, as_spans([]), signal.spans, signal.spans))
            continue
        known += 1
        # Fine-tuning may have split a recording anew. What any run has used stays used.
        train, validation, test = ([s for run in runs for s in run[name]] for name in ("train", "validation", "test"))
        unseen = subtract(intersect(signal.spans, as_spans(validation + test)), train)
        parts.append(HeldOut(signal, intersect(signal.spans, as_spans(train)), unseen, subtract(unseen, validation)))

    if not any(len(part.unseen) for part in parts):
        raise InputError(
            "The model was trained on all of this data, so its scores would flatter it. Give other recordings, or all "
            "that it was trained from, so that the held-out ones are among them."
        )
    if not seen:
        note = "The model has no record of its training data, so we cannot tell whether it was trained on this data."
        return parts, "unknown", f"{note} If it was, the scores flatter it."
    since = " The model has changed since, on data that we cannot know." * record.changed_since
    since += f" {UNRECORDED}" * record.unrecorded
    if not known:
        note = "No recording here is one that the model was trained on."
        return parts, "new", f"{note} We cannot tell if one is a cropped or filtered copy of such a recording.{since}"
    trained = sum(total_length(part.trained) for part in parts) / signals[0].sfreq
    unused = f"which no score uses unless it says so.{since}"
    if any(len(part.scored) for part in parts):
        # The validation split counts too: a classifier is fitted to it, and other models are tuned on it.
        validated = sum(total_length(part.unseen) - total_length(part.scored) for part in parts) / signals[0].sfreq
        amount = f"{trained + validated:,.0f} s of this data (its validation split of {validated:,.0f} s included)"
        return parts, "test", f"Training used {amount}, {unused}"
    parts = [HeldOut(part.signal, part.trained, part.unseen, part.unseen) for part in parts]
    note = f"The model was trained on {trained:,.0f} s of this data, {unused}"
    return parts, "validation", f"{note} There is no test split, so scores use the one that decided when to stop."


def has_used(record: TrainingRecord, splits: Sequence[str], recordings: Sequence[SeenRecording], held_out: str) -> bool:
    """Say whether these `splits` of a model's runs overlap the `held_out` split of a prepared set's recordings."""
    for run in record.seen:
        for entry in (entry for entry in recordings if entry.digest == run.digest):
            spans = as_spans(sorted(span for name in splits for span in run.spans[name]))
            if len(intersect(as_spans(entry.spans[held_out]), as_spans(spans * entry.length // run.length))):
                return True
    return False


def trained_parts(
    record: TrainingRecord, signals: Sequence[Signal], splits: Sequence[str] = ("train",)
) -> list[Signal]:
    """Narrow recordings that the user calls training data to these `splits` of theirs, where the record knows them."""
    seen = record.seen
    parts = []
    for signal in signals:
        runs = [run[name] for run in _runs_on(seen, signal) for name in splits]
        trained = intersect(signal.spans, as_spans(span for run in runs for span in run))
        parts.append(replace(signal, spans=trained) if runs else signal)
    return [part for part in parts if len(part.spans)]


def _runs_on(seen: Sequence[SeenRecording], signal: Signal) -> list[SpansBySplit]:
    """Return the spans by split of each run that used a recording."""
    return [
        {
            name: spans_on_epochs(spans, run.length, signal.length, signal.epoch_length)
            if signal.epoch_length
            else spans
            for name, spans in run.spans.items()
        }
        for run in seen
        if run.digest == signal.digest
    ]
