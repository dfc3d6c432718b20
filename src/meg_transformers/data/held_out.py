"""Tell the stretches that a model has seen from those that it has not."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from meg_transformers.errors import InputError
from meg_transformers.recordings.seen import Use, find_uses, seen_spans
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import at_least, intersect, subtract, total_length, union
from meg_transformers.storage.records import TrainingRecord

Status = Literal["test", "validation", "new", "unknown"]
NOT_KNOWN = "not known to be held out"
UNRECORDED = f"Part of the model's training has no record, so the scores are {NOT_KNOWN}."
_MISSED = 0.05  # of a recording: if no more than this is not recognised, it was overlooked and is not new
_SLIVER = 0.1  # s that the tolerance of a match may leave over


class NothingHeldOutError(InputError):
    """The model has seen all data that it could be scored on."""


@dataclass(frozen=True, eq=False)
class HeldOut:
    """A recording's spans, by what the model has seen of them.

    Attributes:
        signal: The recording.
        trained: What the weights were fitted to, in any run.
        unseen: The test and validation splits; or of a recording that no run had, all that none has trained on.
        scored: `unseen` without the validation splits, unless they are all that there is.
        seen: What no scored example may touch.
        fitted: The training and validation splits of the latest run that had any of this data.
    """

    signal: Signal
    trained: np.ndarray
    unseen: np.ndarray
    scored: np.ndarray
    seen: np.ndarray
    fitted: np.ndarray


def find_held_out(record: TrainingRecord, signals: Sequence[Signal]) -> tuple[list[HeldOut], Status, str]:
    """Look recordings up in a model's record of its training data, by their samples.

    Returns:
        Each recording's spans; what the scored ones are; and a sentence that says so.
    """
    uses = find_uses(record.seen, signals)
    latest = max((use.run for each in uses for use in each), default=None)
    parts = [_held_out(signal, each, latest) for signal, each in zip(signals, uses, strict=True)]
    if not any(len(part.unseen) for part in parts):
        raise NothingHeldOutError(
            "The model was trained on all of this data, so its scores would flatter it. Give other recordings, or all "
            "that it was trained from, so that the held-out ones are among them."
        )
    if not record.seen:
        return parts, "unknown", f"The model has no record of its training data, so the scores are {NOT_KNOWN}."
    since = f" {UNRECORDED}" * record.unrecorded
    if latest is None:
        note = "No recording here is one that the model was trained on."
        if {each.digest for each in record.seen} - {each.digest for each in record.seen if each.fingerprint}:
            note += " Its record knows whole recordings only, and would miss a cropped or filtered copy."
        return parts, "new", note + since
    trained = sum(total_length(part.trained) for part in parts) / signals[0].sfreq
    unused = f"which no score uses unless it says so.{since}"
    if any(len(part.scored) for part in parts):
        # The validation split counts too: a classifier is fitted to it, and other models are tuned on it.
        validated = sum(total_length(part.unseen) - total_length(part.scored) for part in parts) / signals[0].sfreq
        amount = f"{trained + validated:,.0f} s of this data (its validation split of {validated:,.0f} s included)"
        return parts, "test", f"Training used {amount}, {unused}"
    parts = [
        replace(part, scored=part.unseen, seen=seen_spans(each, ["train"]))
        for part, each in zip(parts, uses, strict=True)
    ]
    note = f"The model was trained on {trained:,.0f} s of this data, {unused} There is no test split, so the scores"
    return parts, "validation", f"{note} are of the validation split, which chose the weights and is not held out."


def _held_out(signal: Signal, uses: Sequence[Use], latest: int | None) -> HeldOut:
    trained, seen = seen_spans(uses, ["train"]), seen_spans(uses)
    if exact := [use for use in uses if use.exact]:
        # Fine-tuning may have split a recording anew. What any run has used stays used.
        last = [use for use in exact if use.run == exact[-1].run]
        offered = intersect(signal.spans, union(*(use.spans[name] for use in last for name in ("validation", "test"))))
        unseen, scored = subtract(offered, trained), subtract(offered, seen)
    else:
        known = intersect(signal.spans, union(*(use.extent for use in uses)))
        offered = known if total_length(known) > (1 - _MISSED) * total_length(signal.spans) else signal.spans
        shortest = round(_SLIVER * signal.sfreq) if uses else 1
        unseen, scored = (at_least(subtract(offered, holes), shortest) for holes in (trained, seen))
    fitted = union(*(use.spans[name] for use in uses if use.run == latest for name in ("train", "validation")))
    return HeldOut(signal, intersect(signal.spans, trained), unseen, scored, seen, intersect(signal.spans, fitted))


def trained_parts(
    record: TrainingRecord, signals: Sequence[Signal], splits: Sequence[str] = ("train",)
) -> list[Signal]:
    """Narrow recordings that the user calls training data to these `splits` of theirs, where the record knows them."""
    parts = [
        replace(signal, spans=intersect(signal.spans, seen_spans(uses, splits))) if uses else signal
        for signal, uses in zip(signals, find_uses(record.seen, signals), strict=True)
    ]
    return [part for part in parts if len(part.spans)]
