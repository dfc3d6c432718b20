"""A preprocessed recording, in memory or on disk."""

import json
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path

import mne
import numpy as np

from meg_transformers.outputs import write_json
from meg_transformers.recordings.bad_data import (
    ALL_CHANNELS,
    as_stretches,
    good_spans,
    good_throughout,
    on_channels,
    segments,
)
from meg_transformers.recordings.building import make_info, make_raw
from meg_transformers.recordings.events import Events
from meg_transformers.recordings.history import History
from meg_transformers.recordings.marks import SEAM
from meg_transformers.recordings.mne_private import events_rate
from meg_transformers.recordings.sensors import Sensors
from meg_transformers.recordings.serialization import from_json, to_json
from meg_transformers.recordings.spans import as_spans, blocks, gaps, inside, spread_evenly, subtract
from meg_transformers.storage.layout import SKETCH

# Given which channels are good, it returns the weights `(others, channels)` and the constants that estimate the others.
Estimator = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
NORMAL_IQR = 1.349  # in standard deviations
_KEPT_ESTIMATES = 64
_SPREAD_BLOCKS, _SPREAD_SAMPLES = 50, 200


@dataclass(frozen=True, eq=False)
class Signal:
    """Filtered, resampled data in SI units. Read the samples with `read`.

    Attributes:
        name: The recording's name, for messages.
        subject: The subject's name, if the path or the user gave one.
        sensors: The channels.
        good: Which channels hold a measurement at any time, `(channels,)`. For a window, ask `good_in`.
        sfreq: The rate in Hz.
        band: The pass band in Hz.
        length: The number of samples.
        spans: The usable stretches in samples, `(n, 2)`. No window may leave one.
        events: The conditions.
        digest: A hash of the original samples, which recognises the recording under any file name.
        sketch: The file of a `Sketch` of the original samples, which recognises any part of them.
        history: What has been done to the samples. A prepared data set does not keep it for each recording.
        synthetic: Whether the recording says that it is simulated or generated.
        epoch_length: The samples in each epoch, if it is epochs that are laid end to end.
        bad_stretches: Where a channel is bad, or all are, as rows of `(channel, start, stop)`.
        new_subject: Whether the user says that a model need not know the subject.
        origins: Where epochs overlap in time, the `(start, stop)` of each and the sample of the acquisition, at this
            rate, at which it starts. Empty where none do, and `None` for epochs whose events cannot tell.
        num_covariates: How many rows of covariates follow the channels in the storage.
    """

    name: str
    subject: str | None
    sensors: Sensors
    good: np.ndarray
    sfreq: float
    band: tuple[float, float]
    length: int
    spans: np.ndarray
    events: Events
    digest: str
    storage: np.ndarray | Path = field(repr=False)
    sketch: Path | None = field(default=None, repr=False)
    history: History | None = field(default=None, repr=False)
    synthetic: bool = False
    epoch_length: int | None = None
    bad_stretches: np.ndarray = field(default_factory=as_stretches, repr=False)
    new_subject: bool = False
    origins: Sequence[Sequence[float]] | None = field(default=(), repr=False)
    num_covariates: int = 0
    rows: np.ndarray | None = field(default=None, repr=False)  # of the storage, once the channels have been aligned
    estimator: Estimator | None = field(default=None, repr=False)
    source: "Signal | None" = field(default=None, repr=False)  # stands for the storage once a cap has been mapped

    @property
    def epoched(self) -> bool:
        """Whether it is epochs."""
        return self.epoch_length is not None

    def good_in(self, start: int, stop: int) -> np.ndarray:
        """Return which channels are good throughout a window. The others must enter no loss there."""
        return good_throughout(self.bad_stretches, self.good, start, stop)

    def during(self, start: int, stop: int) -> "Signal":
        """Return the signal for a model that masks whole channels: one that is bad anywhere in the window is bad."""
        return replace(self, good=self.good_in(start, stop))

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Return float32 samples `(channels, stop - start)`. Bad data is zero, unless an `estimator` fills it in."""
        values = self._measured(start, stop)
        for part, good in segments(self.bad_stretches, self.good, start, start + values.shape[1]):
            values[~good, part] = 0
            if self.estimator is not None and good.any() and not good.all():
                weights, levels = self.estimator(good)
                values[~good, part] = weights @ values[:, part] + levels[:, None]
        return values

    def read_channel(self, channel: int, spans: np.ndarray) -> np.ndarray:
        """Return the samples of one good channel within `spans`, joined, and without its bad stretches."""
        index, spans = (
            channel if self.rows is None else self.rows[channel],
            good_spans(self.bad_stretches, channel, spans),
        )
        if self.source is not None:
            return np.concatenate(
                [np.zeros(0, np.float32), *(self.source.read(*x)[index] for x in blocks(spans, 2**14))]
            )
        row = self._stored()[index]
        return np.concatenate([np.zeros(0, np.float32), *(row[start:stop] for start, stop in spans)])

    def read_marked(self, start: int, stop: int) -> np.ma.MaskedArray:
        """Return samples `(channels, stop - start)` for a statistic: all that is no measurement is masked."""
        values = np.ma.array(self.read(start, stop), mask=False)
        for part, good in segments(self.bad_stretches, self.good, start, stop):
            values[~good, part] = np.ma.masked
        return values

    def spread(self) -> np.ndarray:
        """Return each channel's standard deviation as its quartiles imply it, which artefacts do not move; or 0."""
        pieces = list(blocks(self.spans, _SPREAD_SAMPLES))
        plain = replace(self, estimator=None)
        values = np.ma.hstack([plain.read_marked(*pieces[i]) for i in spread_evenly(len(pieces), _SPREAD_BLOCKS)])
        quartiles = [np.percentile(row.compressed(), [25, 75]) if row.count() else (0, 0) for row in values]
        return np.diff(np.array(quartiles))[:, 0] / NORMAL_IQR

    def _measured(self, start: int, stop: int | None) -> np.ndarray:
        values = np.array(self._stored()[:, start:stop]) if self.source is None else self.source.read(start, stop)
        return values if self.rows is None else values[self.rows]

    def read_covariates(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Return the covariates `(covariates, stop - start)` in their own units: resampled, but not filtered."""
        rows = self._all_rows()
        return np.array(rows[len(rows) - self.num_covariates :, start:stop])

    def _stored(self) -> np.ndarray:
        return self._all_rows()[: -self.num_covariates or None]

    def _all_rows(self) -> np.ndarray:
        if isinstance(self.storage, np.ndarray):
            return self.storage
        # Mapped anew for each read, so that the pages of a long recording do not pile up in memory.
        return np.memmap(self.storage, np.float32, "r").reshape(-1, self.length)

    def align(self, sensors: Sensors) -> "Signal":
        """Put the channels in the order of `sensors`, by name. Those that it lacks are not `good` in the result."""
        index = sensors.find_in(self.sensors, self.name)
        return replace(self.take(index), sensors=sensors)

    def take(self, index: np.ndarray) -> "Signal":
        """Keep the channels at `index`, in that order. -1 stands for a channel that is missing."""
        return replace(
            self,
            sensors=self.sensors.pick(index),
            good=(index >= 0) & self.good[index],
            bad_stretches=on_channels(self.bad_stretches, index),
            rows=index if self.rows is None else self.rows[index],
            estimator=None,
        )

    def filled_by(self, estimator: Estimator) -> "Signal":
        """Return the signal with estimates in place of its bad channels. Each set of good ones is worked out once."""
        once = lru_cache(_KEPT_ESTIMATES)(lambda key: estimator(np.frombuffer(key, bool)))
        return replace(self, estimator=lambda good: once(good.tobytes()))

    def examples(self) -> list[tuple[int, int]]:
        """Return the ranges that make a batch: each epoch, or else the whole recording."""
        return list(blocks(as_spans([(0, self.length)]), self.epoch_length or self.length))

    def whole_epochs(self) -> np.ndarray:
        """Return which epochs are usable from start to end, `(epochs,)`."""
        return inside(np.array(self.examples())[:, 0], self.spans, self.epoch_length or self.length)

    def first_seconds(self, seconds: float) -> "Signal":
        """Keep the spans that lie within `seconds` of the first usable sample."""
        return replace(self, spans=subtract(self.spans, [(self.spans[0, 0] + seconds * self.sfreq, self.length)]))

    def with_samples(self, values: np.ndarray, events: Events) -> "Signal":
        """Return an unbroken signal of these sensors that holds `values` `(channels, time)`, such as a rollout."""
        channels, length = values.shape
        whole = replace(self, rows=None, estimator=None, source=None, good=np.ones(channels, bool), num_covariates=0)
        whole = replace(whole, epoch_length=None, origins=(), sketch=None, bad_stretches=as_stretches())
        return replace(whole, storage=values, length=length, spans=as_spans([(0, length)]), events=events)

    def to_raw(self) -> mne.io.RawArray:
        """Return a `Raw` with the events, bad stretches and seams as annotations, and the bad channels marked."""
        # What is bad in all channels stays as it was recorded, so that the user can still look at it.
        single = self.bad_stretches[self.bad_stretches[:, 0] != ALL_CHANNELS]
        raw = make_raw(replace(self, bad_stretches=single).read(), self._info(), self.events)
        for channel, start, stop in single.tolist():
            names = [[self.sensors.names[channel]]]
            raw.annotations.append(start / self.sfreq, (stop - start) / self.sfreq, "BAD_channel", ch_names=names)
        for start, stop in gaps(self.spans, self.length):
            raw.annotations.append(start / self.sfreq, (stop - start) / self.sfreq, "BAD_segment")
        for seam in self.spans[1:, 0][self.spans[1:, 0] == self.spans[:-1, 1]]:
            raw.annotations.append(seam / self.sfreq, 0, SEAM)
        return raw

    def to_epochs(self, like: mne.BaseEpochs) -> mne.EpochsArray:
        """Return `Epochs` with the events and metadata of those that this signal was made of. Bad ones are dropped."""
        kept = {name: getattr(like, name) for name in ("events", "event_id", "metadata", "selection", "drop_log")}
        epochs = mne.EpochsArray(
            np.stack([self.read(*epoch) for epoch in self.examples()]),
            self._info(),
            tmin=first_sample(like.tmin, self.sfreq) / self.sfreq,
            **kept,
            proj=False,
            on_missing="ignore",
            raw_sfreq=events_rate(like),
            verbose="error",
        )
        return epochs.drop(~self.whole_epochs(), "BAD_segment", verbose="error")

    def _info(self) -> mne.Info:
        info = make_info(self.sensors, self.sfreq, self.band, self.history, self.synthetic)
        info["bads"] = [name for name, good in zip(self.sensors.names, self.good, strict=True) if not good]
        return info

    def save_header(self, path: Path) -> None:
        """Write all but the samples as JSON. The samples must be on disk beside it, and not yet aligned."""
        header = {
            name: value for name, value in vars(self).items() if name not in ("rows", "estimator", "source", "sketch")
        }
        header |= {"sensors": self.sensors.to_dict(), "events": self.events.to_dict(), "history": to_json(self.history)}
        header |= {"good": self.good.tolist(), "spans": self.spans.tolist(), "storage": Path(str(self.storage)).name}
        write_json(path, header | {"bad_stretches": self.bad_stretches.tolist()})

    @classmethod
    def load_header(cls, path: Path) -> "Signal":
        """Read what `save_header` wrote."""
        header = json.loads(path.read_bytes())
        header |= {
            "sensors": Sensors(**header["sensors"]),
            "events": Events.create(**header["events"]),
            "history": from_json(header["history"]),
            "bad_stretches": as_stretches(header["bad_stretches"]),
        }
        header |= {"good": np.array(header["good"]), "spans": as_spans(header["spans"]), "band": tuple(header["band"])}
        return cls(**header | {"storage": path.with_name(header["storage"]), "sketch": path.with_suffix(SKETCH)})


def first_sample(seconds: float, sfreq: float) -> int:
    """Return the first sample at or after a time, both counted from an epoch's time zero."""
    return math.ceil(seconds * sfreq - 1e-4)


def shortest_epoch(signals: Sequence[Signal]) -> int | None:
    """Return the samples in the shortest epoch, if epochs are most of the data."""
    epoched = [signal for signal in signals if signal.epoched and len(signal.spans)]
    most = 2 * sum(signal.length for signal in epoched) > sum(signal.length for signal in signals)
    return min(signal.epoch_length or 0 for signal in epoched) if most else None


def create_storage(path: Path, channels: int, length: int) -> None:
    """Make a float32 file of zeros, for `write_block` to fill."""
    with path.open("wb") as file:
        file.truncate(4 * channels * length)


def write_block(path: Path, length: int, start: int, block: np.ndarray) -> None:
    """Write `block` `(channels, time)` at sample `start` of a float32 file that holds `length` samples a channel."""
    # Plain writes, since a full disk kills a process that writes through a memory map.
    with path.open("r+b") as file:
        for channel, row in enumerate(block.astype(np.float32)):
            file.seek(4 * (channel * length + start), os.SEEK_SET)
            file.write(row.tobytes())
