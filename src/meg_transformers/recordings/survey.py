"""What is in a set of recordings, and what will go wrong with it."""

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from meg_transformers.errors import DataWarning, InputError, listing, warn
from meg_transformers.progress import track
from meg_transformers.recordings import quality
from meg_transformers.recordings.channels import first_channel_type, pick_channels
from meg_transformers.recordings.events import natural_order
from meg_transformers.recordings.finding import flag_generated
from meg_transformers.recordings.labels import LabelledSource
from meg_transformers.recordings.reader import Recording, Source
from meg_transformers.recordings.sensors import Sensors, with_standard_positions
from meg_transformers.recordings.spans import total_length

_STIMULUS_SECONDS = 0.5
_SHORTEST_SECONDS = {"the tiny presets": 2.0, "the papers' forecasters": 8.0}  # three windows


def survey(sources: Sequence[Source]) -> dict[str, Any]:
    """Read every recording once, and give facts, `warnings` and `errors` as JSON values. Nothing is raised for one."""
    entries, first = [], None
    digests: dict[str, str] = {}
    for file, source in track([(each.name, part) for each in sources for part in _by_subject(each)], "Reading"):
        entry: dict[str, Any] = {"name": file, "errors": []}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DataWarning)
            try:
                flag_generated([source])
                sensors, digest = _describe(source.read(), entry)
                columns = LabelledSource(**vars(source)).recording_columns()
                entry["labels"] = {name: x[0] for name, (x, _) in columns.items() if x and not name.endswith("_id")}
                if digest in digests:
                    warn(f"It holds the same samples as {digests[digest]}, and so would count twice.")
                digests.setdefault(digest, source.name)
                first = first or (source.name, sensors)
                if lacking := [
                    name
                    for name, i in zip(first[1].names, first[1].find_in(sensors, source.name), strict=True)
                    if i < 0
                ]:
                    warn(f"It lacks {len(lacking)} channels that {first[0]} has: {listing(lacking)}.")
            except InputError as error:
                entry["errors"].append(str(error))
        entry["warnings"] = [str(warning.message) for warning in caught if warning.category is DataWarning]
        entries.append(entry)
    return summarise(entries)


def summarise(entries: list[dict[str, Any]]) -> dict[str, Any]:
    """Add the totals to the recordings' entries."""
    read = [entry for entry in entries if "duration" in entry]
    subjects = natural_order(entry["subject"] for entry in read if entry["subject"])
    return {
        "recordings": entries,
        "subjects": subjects,
        "by_subject": {name: _totals([entry for entry in read if entry["subject"] == name]) for name in subjects},
        **{name: counts for name, counts in _totals(read).items() if name != "recordings"},
        "duration": sum(entry["duration"] for entry in read),
    }


def _totals(entries: list[dict[str, Any]]) -> dict[str, object]:
    """Count the recordings, their events by condition, and for each column of labels the recordings by its value."""
    counts = sum((Counter(entry["conditions"]) for entry in entries), Counter[str]())
    labels: dict[str, Counter[str]] = {}
    for name, cell in (pair for entry in entries for pair in entry.get("labels", {}).items()):
        labels.setdefault(name, Counter())[cell or "n/a"] += 1
    conditions = {name: counts[name] for name in natural_order(counts)}
    return {"recordings": len(entries), "conditions": conditions, "labels": labels}


def _by_subject(source: Source) -> list[Source]:
    try:
        return source.by_subject()
    except InputError as error:
        warn(str(error))
        return [source]


def _describe(recording: Recording, entry: dict[str, Any]) -> tuple[Sensors, str]:
    raw, sfreq = recording.raw, recording.raw.info["sfreq"]
    picks = pick_channels(recording, kind := first_channel_type(raw.get_channel_types()))
    if not (on_the_head := kind in ("meg", "eeg")):
        warn(f"It has no MEG or EEG. The forecasters take its {kind} channels with --set channel_type={kind}.")
    recording, bads, digest = quality.scan(recording, picks, picks, raw.info["bads"])
    bads = list(dict.fromkeys([*raw.info["bads"], *bads]))
    recording = replace(recording, events=recording.events if recording.epoched else recording.events.joined(1 / sfreq))
    sensors = with_standard_positions(Sensors.from_info(raw.info).pick(picks))
    entry |= {
        "subject": recording.subject,
        "system": sensors.system,
        "channels": dict(Counter(raw.get_channel_types())),
        "bads": bads,
        "sfreq": float(sfreq),
        "duration": raw.n_times / float(sfreq),
        "usable_duration": total_length(recording.spans) / float(sfreq),
        "line_freq": recording.line_freq,
        "conditions": recording.events.counts(),
    }
    quality.check_units(recording, picks[quality.good_channels(recording, picks, bads)])
    if noisy := quality.find_noisy_channels(recording, picks, bads):
        warn(f"{listing(noisy)} look noisy but are not marked bad. Mark them, or --set detect_bad_channels=true.")
    if on_the_head and not sensors.located.all():
        warn(f"{(~sensors.located).sum()} channels have no position: no topographies, and no interpolation for them.")
    _check_rate(recording)
    _check_timing(recording)
    return sensors, digest


def _check_rate(recording: Recording) -> None:
    sfreq = recording.raw.info["sfreq"]
    if sfreq < 100:
        warn(f"At {sfreq:g} Hz the forecasters' band will end at {sfreq / 2:g} Hz, not 50 Hz.")
    elif sfreq > 100 and not recording.line_freq:
        warn("The mains frequency is not stated, so no notch filter will be applied. Pass --line-freq 50 or 60.")


def _check_timing(recording: Recording) -> None:
    sfreq = recording.raw.info["sfreq"]
    longest = np.diff(recording.spans).max() / sfreq
    usable = total_length(recording.spans) / sfreq
    enough = usable if recording.epoched else min(usable, 3 * longest)  # a preset's window adapts to epochs
    if models := [name for name, seconds in _SHORTEST_SECONDS.items() if enough < seconds]:
        warn(
            f"Alone it is too short for {' and '.join(models)}: {usable:.1f} s, in stretches of up to {longest:.1f} s."
        )
    if not len(recording.events):
        warn("It has no events, so a model will learn no responses from it. Pass --events if it should have some.")
    elif overlapping := recording.events.to_samples(sfreq, _STIMULUS_SECONDS)[2]:
        warn(f"{overlapping} of {len(recording.events)} events overlap the next one, which takes over at its onset.")
