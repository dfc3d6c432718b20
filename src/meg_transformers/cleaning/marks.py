"""A `Raw` or an `Epochs` as one line of samples, and its annotations as stretches of that line."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeAlias

import mne
import numpy as np

from meg_transformers.recordings.bad_data import ALL_CHANNELS, as_stretches
from meg_transformers.recordings.marks import is_seam, nearest_samples
from meg_transformers.recordings.mne_private import events_rate
from meg_transformers.recordings.reader import Recording, Source
from meg_transformers.recordings.spans import as_spans, subtract

Recorded: TypeAlias = mne.io.BaseRaw | mne.BaseEpochs


class Mark(NamedTuple):
    """An annotation of `[start, stop)` samples, on the channels of these indices; with none, on all."""

    label: str
    channels: tuple[int, ...]
    start: int
    stop: int


@dataclass(frozen=True, eq=False)
class Marked:
    """A recording with its marks of bad data.

    Attributes:
        data: The MNE object, which may be the caller's own.
        recording: Its samples, with epochs end to end. Its spans and bad stretches leave out all that is marked.
    """

    data: Recorded
    recording: Recording

    @classmethod
    def read(cls, source: Source) -> Self:
        """Open a recording. Its conditions play no part."""
        if isinstance(opened := source.open(), mne.io.BaseRaw):
            return cls((recording := replace(source, events="none").read()).raw, recording)
        epochs = opened if opened.preload else opened.copy().load_data()
        marked = cls(epochs, recording := replace(source, data=epochs, events="none").read())
        rows = as_stretches((c, *x[2:]) for _, x in marked.bad_marks() for c in x.channels or [ALL_CHANNELS])
        whole = rows[:, 0] == ALL_CHANNELS
        return cls(
            epochs, replace(recording, spans=subtract(recording.spans, rows[whole, 1:]), bad_stretches=rows[~whole])
        )

    @property
    def sfreq(self) -> float:
        """The rate in Hz."""
        return float(self.data.info["sfreq"])

    @property
    def has_clock(self) -> bool:
        """Whether annotations can point at its samples. They cannot in epochs whose events are made up, and overlap."""
        gaps = np.diff(np.sort(self._origins))
        return self.recording.origins is not None or bool((gaps * self.sfreq >= self._length - 1e-3).all())

    @property
    def baseline(self) -> np.ndarray:
        """The samples within an epoch whose mean has been subtracted, if any."""
        if (limits := getattr(self.data, "baseline", None)) is None:
            return np.zeros(0, int)
        return np.flatnonzero((self.data.times >= limits[0]) & (self.data.times <= limits[1]))

    def with_baselines(self, mark: Mark) -> Mark:
        """Widen a mark to each whole epoch whose baseline it touches, since the correction has spread the fault."""
        if not len(baseline := self.baseline):
            return mark
        (first, start), (last, stop) = divmod(mark.start, self._length), divmod(mark.stop - 1, self._length)
        opens = start <= baseline[-1] and (last > first or stop >= baseline[0])
        closes = stop >= baseline[0] and (last > first or start <= baseline[-1])
        return mark._replace(
            start=first * self._length if opens else mark.start, stop=(last + 1) * self._length if closes else mark.stop
        )

    @property
    def _length(self) -> int:
        return self.recording.epoch_length or int(self.recording.raw.n_times)

    @property
    def _origins(self) -> np.ndarray:
        """The second, as annotations count, at which the recording or each epoch begins."""
        if isinstance(self.data, mne.io.BaseRaw):
            return np.array([self.data.first_time])
        return self.data.events[:, 0] / events_rate(self.data) + self.data.tmin

    def bad_marks(self) -> Iterator[tuple[int, Mark]]:
        """Yield each annotation of bad data with its index: for epochs, once for each that it touches."""
        notes, origins, length = self.data.annotations, self._origins, self._length
        rows = {name: row for row, name in enumerate(self.data.ch_names)}
        for index, note in enumerate(notes if notes is not None and self.has_clock else ()):
            if note["description"].lower().startswith("bad") and not is_seam(note["description"]):
                # Epochs keep the annotations of channels that were dropped.
                channels = tuple(rows[name] for name in note.get("ch_names", ()) if name in rows)
                if note.get("ch_names") and not channels:
                    continue
                seconds = note["onset"] - origins[:, None] + [0, note["duration"]]
                edges = nearest_samples(seconds, self.sfreq).clip(0, length) + length * np.arange(len(origins))[:, None]
                yield from ((index, Mark(note["description"], channels, *span)) for span in as_spans(edges).tolist())

    def write(self, target: Recorded, marks: Sequence[Mark], extras: Mapping[Mark, dict] | None = None) -> None:
        """Annotate a copy of the data in place. A mark that runs over several epochs becomes one for each."""
        rows, origins, length = [], self._origins, self._length
        for mark in marks:
            label, channels, start, stop = mark
            for part in range(start // length, -(-stop // length)):
                first, last = max(start - part * length, 0), min(stop - part * length, length)
                names = [target.ch_names[channel] for channel in channels]
                rows.append(
                    (
                        origins[part] + first / self.sfreq,
                        (last - first) / self.sfreq,
                        label,
                        names,
                        dict((extras or {}).get(mark, {})),
                    )
                )
        if rows and target.annotations is None:
            target.set_annotations(mne.Annotations([], [], [], target.info["meas_date"]), verbose="error")
        if rows:
            *columns, further = map(list, zip(*rows, strict=True))
            target.annotations.append(*columns, extras=further)
