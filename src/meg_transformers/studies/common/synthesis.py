"""What the EEG-to-MEG studies share: a generator, and trials that it never saw."""

import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from meg_transformers.data.held_out import find_held_out
from meg_transformers.errors import InputError, warn
from meg_transformers.hub.resources import resolve_model
from meg_transformers.models.eeg2meg import EEG2MEGModel
from meg_transformers.models.eeg2meg.modeling_eeg2meg import Sampling, synthesize
from meg_transformers.models.loading import load_for_use
from meg_transformers.recordings.cache import preprocess_all
from meg_transformers.recordings.reader import Source
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import as_spans
from meg_transformers.storage.records import TrainingRecord
from meg_transformers.studies.common.frame import Study

# What stands beside the EEG, and how tables name the combination.
INPUTS = {None: "EEG", "synthetic": "EEG + synthetic MEG", "ridge": "EEG + ridge MEG", "real": "EEG + real MEG"}
BIN_SECONDS = 0.05


@dataclass(frozen=True, eq=False)
class Trials:
    """One subject's trials.

    Attributes:
        eeg: Standardised, `(trials, electrodes, time)`.
        meg: Standardised `(trials, sensors, time)` by kind: `synthetic`, `ridge`, and `real` if it was recorded.
        labels: Each trial's condition.
        places: Each trial's recording (its digest), and the first and one-past-last sample that went into it.
        subject: The subject's name, if known.
        extractor: The generator's feature extractor.
    """

    eeg: np.ndarray
    meg: dict[str, np.ndarray]
    labels: np.ndarray
    places: list[tuple[str, int, int]]
    subject: str | None
    extractor: Any

    def inputs(self) -> Iterator[tuple[str, np.ndarray]]:
        """Yield each input's name and its `(trials, channels, time)`, the EEG first."""
        for kind, name in INPUTS.items():
            if kind is None or kind in self.meg:
                yield name, self.eeg if kind is None else np.concatenate([self.eeg, self.meg[kind]], axis=1)


class Experiment:
    """A study's recordings, and its way to train generators and to cut trials.

    Args:
        study: The study. This reads its settings `preset`, `num_draws` and `unseen`.
        **simulation: What to simulate if the user gave no data.
    """

    def __init__(self, study: Study, **simulation: Any) -> None:
        self.study, self.preset = study, study.setting("preset", "eeg2meg-tiny")
        self.sampling = Sampling(study.setting("num_draws", 4), study.seed)
        self.unseen = study.setting("unseen", False)
        self.sources = study.sources(eeg=True, **{"duration": 400.0} | simulation)

    def train(self, name: str = "generator", **settings: Any) -> Path:
        """Train the preset, keeping the second half of each recording for the trials."""
        return self.study.train(name, self.preset, self.sources, **{"held_out": 0.6} | settings)

    def generator(self) -> Path:
        """Return the user's model, or else train one."""
        return resolve_model(self.study.model) if self.study.model else self.train()

    def trials(self, folder: Path, tmin: float, tmax: float) -> Iterator[Trials]:
        """Yield each subject's unseen trials."""
        return unseen_trials(folder, self.sources, tmin, tmax, self.sampling, self.unseen)


def unseen_trials(
    folder: Path, sources: Sequence[Source], tmin: float, tmax: float, sampling: Sampling, unseen: bool = False
) -> Iterator[Trials]:
    """Yield each subject's trials from `tmin` to `tmax` seconds, from data that training did not touch in any way.

    With `unseen`, the user vouches for recordings that the model's record does not name.
    """
    if not tmin < tmax - BIN_SECONDS:
        raise InputError(f"A trial must last over {BIN_SECONDS} s, but it runs from {tmin} to {tmax} s.")
    model, extractor = load_for_use(folder)
    if not isinstance(model, EEG2MEGModel):
        raise InputError(f"This study needs an EEG-to-MEG generator, but the model is a {type(model).__name__}.")
    sources = extractor.find(list(sources))
    with tempfile.TemporaryDirectory() as scratch:
        paired = all({"mag", "grad"} & set(source.read().raw.get_channel_types()) for source in sources)
        settings = replace(extractor.preprocessing, channel_type="meg+eeg" if paired else "eeg")
        signals = list(map(extractor.align_channels, preprocess_all(sources, settings, Path(scratch))))
        signals = _unseen_parts(folder, signals, unseen)
        any_trial = False
        for subject in dict.fromkeys(signal.subject for signal in signals):
            subject_signals = [signal for signal in signals if signal.subject == subject]
            if (trials := _cut(model, extractor, subject_signals, tmin, tmax, sampling)) is not None:
                any_trial = True
                yield trials
    if not any_trial:
        raise InputError(
            f"No trial from {tmin:g} to {tmax:g} s lies within data that the generator has not seen. Give more "
            "recordings with events, or shorter trials (--set tmin=... --set tmax=...)."
        )


def _unseen_parts(folder: Path, signals: Sequence[Signal], vouched: bool) -> list[Signal]:
    """Narrow recordings to their test split. The validation split counts as seen: it stopped training."""
    record = TrainingRecord.read(folder)
    if (not (seen := record.seen) or record.unrecorded) and not vouched:
        raise InputError("The model has no record of its training data. If it never saw these, pass --set unseen=true.")
    known = {entry.digest for entry in seen}
    bare = set() if vouched else known - {entry.digest for entry in seen if entry.fingerprint}
    suspects = {entry.length: entry.digest for entry in seen if entry.digest in bare}
    checked = []
    for signal in signals:
        # Without a fingerprint, a recording is known by its MEG, and only its length can give its EEG away.
        if signal.digest not in known and not signal.sensors.is_meg.any() and signal.length in suspects:
            warn(
                f"{signal.name} is as long as a training recording and may be its EEG, so only its test split is "
                "used. If it is another recording, pass --set unseen=true."
            )
            signal = replace(signal, digest=suspects[signal.length])
        checked.append(signal)
    parts, status, _ = find_held_out(TrainingRecord(seen=seen), checked)
    return [replace(part.signal, spans=as_spans([]) if status == "validation" else part.scored) for part in parts]


def _cut(
    model: EEG2MEGModel, extractor: Any, signals: Sequence[Signal], tmin: float, tmax: float, sampling: Sampling
) -> Trials | None:
    length = round((tmax - tmin) * extractor.sampling_rate)
    context = max(0, model.config.window_length - length) // 2
    windows, cuts, labels, places = [], [], [], []
    for signal in signals:
        starts = np.rint((signal.events.onsets + tmin) * signal.sfreq).astype(int).tolist()
        for start, label in zip(starts, signal.events.labels, strict=True):
            for begin, end in signal.spans[(signal.spans[:, 0] - 1 <= start) & (start + length <= signal.spans[:, 1])]:
                start = max(start, begin)  # resampling may have moved an epoch's edge by one sample
                if start + length <= end:
                    first, last = int(max(begin, start - context)), int(min(end, start + length + context))
                    windows.append(extractor.read(signal, first, last))
                    cuts.append(slice(start - first, start - first + length))
                    labels.append(label)
                    places.append((signal.digest, first, last))
    if not windows:
        return None

    def stack(values: Any) -> np.ndarray:
        return np.stack([np.asarray(window)[:, cut] for window, cut in zip(values, cuts, strict=True)])

    eeg = [torch.from_numpy(window["input_values"]) for window in windows]
    meg = {"synthetic": stack(synthesize(model, eeg, sampling))}
    meg["ridge"] = stack(model.linear_map(window.to(model.device)).cpu() for window in eeg)
    if "labels" in windows[0]:
        meg["real"] = stack(window["labels"] for window in windows)
    return Trials(stack(eeg), meg, np.array(labels), places, signals[0].subject, extractor)


def average(rows: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """Average the rows of each input, adding up their trials."""
    result = []
    for name in dict.fromkeys(row["input"] for row in rows):
        input_rows = [row for row in rows if row["input"] == name]
        numbers = {
            key: [row[key] for row in input_rows if row[key] is not None] for key in input_rows[0] if key != "input"
        }
        means = {key: float(np.mean(values)) if values else None for key, values in numbers.items()}
        result.append({"input": name, **means, "trials": sum(numbers["trials"])})
    return result
