"""Mark the faults of a recording, and annotate its blinks and heartbeats."""

import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np

from meg_transformers.cleaning.bad_channels import dead_channels, deviant_channels, unrelated_stretches
from meg_transformers.cleaning.groups import Group
from meg_transformers.cleaning.marks import Mark, Marked, Recorded
from meg_transformers.cleaning.prior import Prior
from meg_transformers.cleaning.spatial import SpatialModel
from meg_transformers.cleaning.transients import find_transients
from meg_transformers.errors import DataWarning, InputError, warn
from meg_transformers.recordings.artefact_fitting import learn_artefacts
from meg_transformers.recordings.artefacts import SHAPES
from meg_transformers.recordings.bad_data import ALL_CHANNELS, as_stretches, good_spans, where_most_are_bad
from meg_transformers.recordings.channels import channel_type_of
from meg_transformers.recordings.marks import ARTEFACT
from meg_transformers.recordings.preprocess import preprocess
from meg_transformers.recordings.preprocessing import Preprocessing
from meg_transformers.recordings.reader import Source
from meg_transformers.recordings.spans import intersect, subtract

DROPOUT = "BAD_dropout"
_VIEWS = (False, True)  # the whole band, and the fast activity


def annotate(source: Source, prior: Prior | None = None) -> Recorded:
    """Return a copy of a recording with `info["bads"]` and annotations for what is found. Earlier marks stay."""
    marked = Marked.read(source)
    if not len(marked.recording.spans):
        raise InputError(f"All of {marked.recording.name} is annotated as bad, so nothing is left to judge it by.")
    result, marks = marked.data.copy(), []
    for group in Group.all_in(marked.recording, prior):
        bad, found = _faults(group, marked.has_clock)
        result.info["bads"] += [result.ch_names[pick] for pick in group.picks[bad]]
        marks += [each._replace(channels=tuple(group.picks[list(each.channels)].tolist())) for each in found]
    if not marked.has_clock:
        warn(f"The events of {source.name} do not say when its epochs lie, so only whole channels are marked.")
    marked.write(result, list(dict.fromkeys(map(marked.with_baselines, marks))))
    if isinstance(result, mne.io.BaseRaw):
        marked.write(result, list(_blinks_and_heartbeats(replace(source, data=result))))
    return result


def _faults(group: Group, with_times: bool) -> tuple[np.ndarray, list[Mark]]:
    """Return which channels are newly found bad throughout, and the marks of the others' faults."""
    before, none = group.good, as_stretches()
    group = group.without(dead_channels(group), none)
    if not group.good.any():
        return before, []
    # A model that has learnt a fault finds it normal, so each search is repeated without what the first has found.
    models = [SpatialModel(group, fast) for fast in _VIEWS]
    for _ in range(2):
        if not (deviant := np.any([deviant_channels(model) for model in models], axis=0)).any():
            break
        group = group.without(deviant, none)
        models = [SpatialModel(group, fast) for fast in _VIEWS]
    if not with_times:
        return before & ~group.good, []
    marks = [mark for model in models for mark in find_transients(model, group)]
    rows = [(*(each.channels or [ALL_CHANNELS]), each.start, each.stop) for each in marks]
    if len(found := as_stretches([*rows, *np.vstack([unrelated_stretches(model) for model in models])])):
        robust = group.without(~group.good, found)
        marks = _joined([mark for fast in _VIEWS for mark in find_transients(SpatialModel(robust, fast), group)])
    return before & ~group.good, [*marks, *_dropouts(group)]


def _joined(marks: list[Mark]) -> list[Mark]:
    """Make one of the marks of a channel that overlap. It has the label of the longest."""
    joined: list[Mark] = []
    for mark in sorted(marks, key=lambda each: each[1:]):
        if joined and (last := joined[-1]).channels == mark.channels and mark.start < last.stop:
            longer = max(last, mark, key=lambda each: each.stop - each.start)
            joined[-1] = last._replace(label=longer.label, stop=max(last.stop, mark.stop))
        else:
            joined.append(mark)
    return joined


def _dropouts(group: Group) -> Iterator[Mark]:
    """Yield those that are not marked yet: of all channels where most are dead, and else of single ones."""
    spans, marked, rows = group.recording.spans, group.recording.bad_stretches, []
    for channel in np.flatnonzero(group.good).tolist():
        dead = group.dropouts[group.dropouts[:, 0] == channel, 1:]
        rows += [(channel, *span) for span in intersect(dead, good_spans(marked, group.picks[channel], spans))]
    dropouts = as_stretches(rows)
    holes = where_most_are_bad(dropouts, int(group.good.sum()))
    yield from (Mark(DROPOUT, (), *span) for span in holes.tolist())
    for channel, *span in dropouts.tolist():
        yield from (Mark(DROPOUT, (channel,), *part) for part in subtract(np.array([span]), holes).tolist())


def _blinks_and_heartbeats(source: Source) -> Iterator[Mark]:
    """Yield those that the recording does not annotate yet. The EEG shows blinks best, and the MEG heartbeats."""
    raw = source.data
    sfreq, wanted = raw.info["sfreq"], [x for x in SHAPES if f"{ARTEFACT}/{x}" not in raw.annotations.description]
    types = zip(raw.ch_names, raw.get_channel_types(), strict=True)
    usable = channel_type_of(kind for name, kind in types if name not in raw.info["bads"]).split("+")
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # these speak of training, and of faults that are now marked
        recording = source.read()  # with its stimuli, whose responses must not be taken for artefacts
        for channel_type in ("eeg", "meg"):
            if not wanted or channel_type not in usable:
                continue
            settings = Preprocessing(min(sfreq, 100), min(1, sfreq / 8), 40, channel_type, notch=False)
            signal = preprocess(recording, settings, Path(scratch, channel_type))
            signal = signal.take(np.flatnonzero(signal.good))
            for artefact in learn_artefacts([signal]):
                if artefact.kind in wanted:
                    wanted.remove(artefact.kind)
                    for onset, duration, label in artefact.find(signal, 0, signal.length).notes(signal.length):
                        yield Mark(label, (), round(onset * sfreq), min(round((onset + duration) * sfreq), raw.n_times))
