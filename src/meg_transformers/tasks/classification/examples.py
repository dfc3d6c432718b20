"""Labelled examples, from a prepared data set or from recordings."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from meg_transformers.data.evaluation_data import PreparedSignal
from meg_transformers.data.overlap import epoch_ranks
from meg_transformers.data.store import PreparedData
from meg_transformers.errors import InputError, listing
from meg_transformers.models.classifier import ClassifierFeatureExtractor
from meg_transformers.models.classifier.items import LabelledExample
from meg_transformers.recordings.labelling import LabelledWindows, has_label
from meg_transformers.recordings.labels import SAMPLE_WEIGHT
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import inside, spread_evenly
from meg_transformers.tasks.classification.labelled_pool import as_recorded

_MOST_VALUES = 250_000_000  # of the signal that the linear decoders hold in memory
_MOST_WINDOWS = 20_000


def stored_examples(data: PreparedData, split: str) -> list[LabelledExample]:
    """List a split of a prepared data set."""

    def read(row: int) -> dict[str, np.ndarray]:
        return {name: value for name, value in data.piece(split, row).items() if name not in ("labels", SAMPLE_WEIGHT)}

    shape, examples = (-1,) if data.extractor.level == "frame" else (), []
    ranks = [np.array(entry.epoch_ranks or [0]) for entry in data.recordings]
    for row, (index, start, _) in enumerate(data.rows(split).tolist() if split in data.dataset else []):
        entry, arrays = data.recordings[index], data.piece(split, row)
        labels, weight = arrays["labels"].reshape(shape), np.array(arrays.get(SAMPLE_WEIGHT, 1.0)).item()
        time = int(as_recorded(start, ranks[index], entry.length))
        examples.append(LabelledExample(partial(read, row), labels, index, entry.subject or "", start, time, weight))
    return examples


def window_examples(
    extractor: ClassifierFeatureExtractor, signal: Signal, windows: LabelledWindows, recording: int = 0
) -> list[LabelledExample]:
    """List the `windows` of an aligned signal."""
    times = as_recorded(windows.spans[:, 0], epoch_ranks(signal), signal.length).tolist()
    weights = extractor.labelling.sample_weights(signal)
    return [
        LabelledExample(
            partial(extractor.window_inputs, signal, windows, row),
            windows.labels[row],
            recording,
            signal.subject or "",
            at,
            times[row],
            1.0 if weights is None else float(weights[windows.events[row]]),
        )
        for row, at in enumerate(windows.spans[:, 0].tolist())
    ]


def examples_within(
    extractor: ClassifierFeatureExtractor, signals: Sequence[Signal], spans: Sequence[np.ndarray]
) -> list[LabelledExample]:
    """List the labelled examples that lie within each signal's `spans`."""
    if isinstance(signals[0], PreparedSignal):
        data = signals[0].prepared
        stored = [each for split in data.dataset for each in stored_examples(data, split)]
        return [each for each in in_order(stored) if inside(np.array([each.start]), spans[each.recording])[0]]
    narrowed = [
        (index, replace(signals[index], spans=signal_spans))
        for index, signal_spans in enumerate(spans)
        if len(signal_spans)
    ]
    return in_order(
        [
            each
            for index, signal in narrowed
            for each in window_examples(extractor, signal, extractor.labelling.windows(signal).labelled(), index)
        ]
    )


def adaptation_examples(
    extractor: ClassifierFeatureExtractor, signals: Sequence[Signal], use_labels: bool
) -> list[LabelledExample]:
    """List the trials of aligned signals for `adapt`. Events of a kind that the model does not know are no trials."""
    examples, names = [], extractor.label_names
    for index, signal in enumerate(signals):
        windows = extractor.usable_windows(signal)
        of_events = extractor.labelling.cells(signal)
        cells = [of_events[event] for event in windows.events]
        pairs = list(zip(window_examples(extractor, signal, windows, index), cells, strict=True))
        if use_labels:
            examples += [each for each, cell in pairs if cell is None or has_label(each.labels)]
        else:
            known = [each for each, cell in pairs if cell in names and not extractor.target]
            examples += [each.unlabelled() for each in known or [each for each, _ in pairs]]
    if use_labels and not any(has_label(each.labels) for each in examples):
        raise InputError(f"No trial has a label that the model knows ({listing(names)}). Check the events or labels.")
    return examples


def in_order(examples: Sequence[LabelledExample]) -> list[LabelledExample]:
    """Sort by recording, and then by time."""
    return sorted(examples, key=lambda each: (each.recording, each.time))


def within_memory(examples: Sequence[LabelledExample], level: str) -> list[LabelledExample]:
    """Keep as many examples as the linear decoders can hold, evenly spread. A recording's are averaged as they come."""
    most = _MOST_WINDOWS if level == "recording" else max(500, _MOST_VALUES // examples[0].read()["signal_values"].size)
    return [examples[index] for index in spread_evenly(len(examples), most)]


def split_unit(first: Sequence[LabelledExample], second: Sequence[LabelledExample]) -> str:
    """Say what two sets of examples do not share: a `subject`, a `recording`, or only `time`."""
    for unit in ("subject", "recording"):
        ours, theirs = ({getattr(each, unit) for each in examples} for examples in (first, second))
        if not ours & theirs and "" not in ours | theirs:  # a subject without a name may be anyone
            return unit
    return "time"
