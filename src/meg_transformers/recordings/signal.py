"""A preprocessed recording, in memory or on disk."""

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import mne
import numpy as np

from meg_transformers.errors import InputError, listing, warn
from meg_transformers.outputs import write_json
from meg_transformers.recordings.building import make_info, make_raw
from meg_transformers.recordings.events import Events
from meg_transformers.recordings.filtering import rate_ratio
from meg_transformers.recordings.history import History
from meg_transformers.recordings.marks import SEAM
from meg_transformers.recordings.sensors import Sensors
from meg_transformers.recordings.serialization import from_json, to_json
from meg_transformers.recordings.spans import as_spans, gaps, subtract


@dataclass(frozen=True, eq=False)
class Signal:
    """Filtered, resampled data in SI units. Read the samples with `read`.

    Attributes:
        name: The recording's name, for messages.
        subject: The subject's name, if the path or the user gave one.
        sensors: The channels.
        good: Which channels hold a measurement, `(channels,)`. The others must enter no scale and no loss.
        sfreq: The rate in Hz.
        band: The pass band in Hz.
        length: The number of samples.
        spans: The usable stretches in samples, `(n, 2)`. No window may leave one.
        events: The conditions.
        digest: A hash of the original samples, which recognises the recording under any file name.
        history: What has been done to the samples. A prepared data set does not keep it for each recording.
        synthetic: Whether the recording says that it is simulated or generated.
        epoched: Whether the spans are epochs, laid end to end.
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
    history: History | None = field(default=None, repr=False)
    synthetic: bool = False
    epoched: bool = False
    rows: np.ndarray | None = field(default=None, repr=False)
    interpolation: np.ndarray | None = field(default=None, repr=False)
    origins: Sequence[Sequence[float]] | None = field(default=(), repr=False)
    mapping: np.ndarray | None = field(default=None, repr=False)
    num_covariates: int = 0
    levels: np.ndarray | None = field(default=None, repr=False)  # added to the interpolated channels

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Give float32 samples `(channels, stop - start)`. Bad channels are zero, or interpolated after `align`."""
        values = np.array(self._stored()[:, start:stop])
        if self.mapping is not None:
            values = self.mapping @ values
        if self.rows is not None:
            values = values[self.rows]
        values[~self.good] = 0
        if self.interpolation is not None:
            values[~self.good] = self.interpolation @ values + (0 if self.levels is None else self.levels[:, None])
        return values

    def read_channel(self, channel: int, spans: np.ndarray) -> np.ndarray:
        """Give the samples of one good channel within `spans`, joined."""
        index = channel if self.rows is None else self.rows[channel]
        row = self._stored()[index] if self.mapping is None else self.mapping[index] @ self._stored()
        return np.concatenate([np.zeros(0, np.float32), *(row[start:stop] for start, stop in spans)])

    def read_covariates(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Give the covariates `(covariates, stop - start)` in their own units: resampled, but not filtered."""
        rows = self._all_rows()
        return np.array(rows[len(rows) - self.num_covariates :, start:stop])

    def _stored(self) -> np.ndarray:
        return self._all_rows()[: -self.num_covariates or None]

    def _all_rows(self) -> np.ndarray:
        if isinstance(self.storage, np.ndarray):
            return self.storage
        # Mapped anew for each read, so that the pages of a long recording do not pile up in memory.
        return np.memmap(self.storage, np.float32, "r").reshape(-1, self.length)

    def align(self, sensors: Sensors, missing: Literal["interpolate", "mask", "ignore"] = "interpolate") -> "Signal":
        """Put the channels in the order of `sensors`, by name.

        Missing and bad channels are not `good` in the result. They are interpolated or left at zero, and they are
        reported unless `missing` is `ignore`.
        """
        index = sensors.find_in(self.sensors, self.name)
        good = (index >= 0) & self.good[index]
        interpolation = None
        if missing != "ignore" and not good.all():
            interpolation = sensors.interpolation(good) if missing == "interpolate" else None
            repaired = interpolation is not None and interpolation.any(axis=1).all()
            warn(
                f"{self.name}: {(~good).sum()} of the model's channels are missing or bad "
                f"({listing(np.array(sensors.names)[~good])}). They are {'interpolated' if repaired else 'masked'}, "
                "and left out of every loss."
            )
        rows = index if self.rows is None else self.rows[index]
        return replace(self, sensors=sensors, good=good, rows=rows, interpolation=interpolation, levels=None)

    def mapped(self, sensors: Sensors, matrix: np.ndarray) -> "Signal":
        """Give a signal of other `sensors`, which `matrix` `(those, channels)` estimates from the good channels."""
        stored = np.eye(len(self._stored()), dtype=np.float32) if self.mapping is None else self.mapping
        matrix = matrix * self.good
        mapping = matrix @ (stored if self.rows is None else stored[self.rows])
        return replace(self, sensors=sensors, good=matrix.any(axis=1), mapping=mapping, rows=None, interpolation=None)

    def examples(self) -> list[tuple[int, int]]:
        """Give the ranges that make a batch: each epoch, all cut to one length, or else the whole recording."""
        if not self.epoched:
            return [(0, self.length)]
        length = int(np.diff(self.spans).min())
        return [(start, start + length) for start in self.spans[:, 0].tolist()]

    def first_seconds(self, seconds: float) -> "Signal":
        """Keep the spans that lie within `seconds` of the first usable sample."""
        return replace(self, spans=subtract(self.spans, [(self.spans[0, 0] + seconds * self.sfreq, self.length)]))

    def with_samples(self, values: np.ndarray, events: Events) -> "Signal":
        """Give an unbroken signal of these sensors that holds `values` `(channels, time)`, such as a rollout."""
        channels, length = values.shape
        whole = replace(self, rows=None, interpolation=None, good=np.ones(channels, bool), epoched=False, origins=())
        whole = replace(whole, mapping=None, num_covariates=0)
        return replace(whole, storage=values, length=length, spans=as_spans([(0, length)]), events=events)

    def to_raw(self) -> mne.io.RawArray:
        """Give a `Raw` with the events, bad stretches and seams as annotations, and the bad channels marked."""
        raw = make_raw(self.read(), self._info(), self.events)
        for start, stop in gaps(self.spans, self.length):
            raw.annotations.append(start / self.sfreq, (stop - start) / self.sfreq, "BAD_segment")
        for seam in self.spans[1:, 0][self.spans[1:, 0] == self.spans[:-1, 1]]:
            raw.annotations.append(seam / self.sfreq, 0, SEAM)
        return raw

    def to_epochs(self, like: mne.BaseEpochs) -> mne.EpochsArray:
        """Give `Epochs` with the events and metadata of those that this signal was made of."""
        # The epochs share one grid of samples, on which each one's time zero falls a little differently.
        samples = np.arange(len(like)) * len(like.times) - like.tmin * like.info["sfreq"]
        zeros = np.rint(samples * float(rate_ratio(self.sfreq, like.info["sfreq"]))).astype(int)
        if len(self.spans) != len(like):
            raise InputError(f"The epochs of {self.name} are too short to hold a sample at {self.sfreq:g} Hz.")
        first, last = (self.spans[:, 0] - zeros).max(), (self.spans[:, 1] - zeros).min()
        values = np.stack([self.read(zero + first, zero + last) for zero in zeros])
        kept = {name: getattr(like, name) for name in ("events", "event_id", "metadata")}
        return mne.EpochsArray(
            values,
            self._info(),
            tmin=first / self.sfreq,
            **kept,
            proj=False,
            on_missing="ignore",
            raw_sfreq=like._raw_sfreq,
            verbose="error",
        )

    def _info(self) -> mne.Info:
        info = make_info(self.sensors, self.sfreq, self.band, self.history, self.synthetic)
        info["bads"] = [name for name, good in zip(self.sensors.names, self.good, strict=True) if not good]
        return info

    def save_header(self, path: Path) -> None:
        """Write all but the samples as JSON. The samples must be on disk beside it, and not yet aligned."""
        header = {name: value for name, value in vars(self).items() if name not in ("rows", "interpolation", "mapping")}
        header |= {"sensors": self.sensors.to_dict(), "events": self.events.to_dict(), "history": to_json(self.history)}
        header |= {"good": self.good.tolist(), "spans": self.spans.tolist(), "storage": Path(str(self.storage)).name}
        write_json(path, header)

    @classmethod
    def load_header(cls, path: Path) -> "Signal":
        """Read what `save_header` wrote."""
        header = json.loads(path.read_bytes())
        header |= {
            "sensors": Sensors(**header["sensors"]),
            "events": Events.create(**header["events"]),
            "history": from_json(header["history"]),
        }
        header |= {"good": np.array(header["good"]), "spans": as_spans(header["spans"]), "band": tuple(header["band"])}
        return cls(**header | {"storage": path.with_name(header["storage"])})


def shortest_epoch(signals: Sequence[Signal]) -> int | None:
    """Give the samples in the shortest epoch, if epochs are most of the data."""
    epoched = [signal for signal in signals if signal.epoched and len(signal.spans)]
    most = 2 * sum(signal.length for signal in epoched) > sum(signal.length for signal in signals)
    return min(int(np.diff(signal.spans).min()) for signal in epoched) if most else None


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
