"""The prepared data set: an ordinary `datasets.DatasetDict` on disk, with a manifest and its feature extractor.

Each row is a piece of one recording: `recording` (an index into the manifest), `subject`, the `conditions` that begin
in it, `start` and `stop` (samples at the model's rate), and `arrays` (bytes that `safetensors.numpy.load` reads).
"""

import json
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import datasets
import numpy as np
import pyarrow
import safetensors.numpy
from safetensors import SafetensorError
from transformers import AutoFeatureExtractor

from meg_transformers.data.pieces import numbered, sort_key
from meg_transformers.errors import DamagedError, InputError
from meg_transformers.recordings.auxiliary import has_auxiliary_name
from meg_transformers.recordings.bad_data import as_stretches, good_throughout
from meg_transformers.recordings.seen import record_run
from meg_transformers.recordings.sketches import Landmarks
from meg_transformers.recordings.survey import summarise
from meg_transformers.storage import StrPath
from meg_transformers.storage.layout import MANIFEST, PREPARED, sketch_file
from meg_transformers.storage.migrations import has_sketches, misreading
from meg_transformers.storage.ownership import check_unchanged
from meg_transformers.storage.records import Manifest, SeenRecording

FEATURES = datasets.Features(
    recording=datasets.Value("int32"),
    subject=datasets.Value("string"),
    conditions=datasets.List(datasets.Value("string")),
    start=datasets.Value("int64"),
    stop=datasets.Value("int64"),
    arrays=datasets.Value("large_binary"),
)


def is_prepared(data: Any) -> bool:
    """Say whether `data` is the folder of a prepared data set."""
    return isinstance(data, str | Path) and Path(data, MANIFEST).is_file()


class PreparedData:
    """A prepared data set, memory-mapped.

    Attributes:
        folder: Where it lies.
        manifest: Its record.
        summary: The manifest's.
        recordings: The manifest's.
        bad_stretches: For each recording, where single channels are bad, as rows of `(channel, start, stop)`.
        sketches: For each recording, the file of its `Sketch`, if the set has one.
        extractor: The feature extractor, as fitted on the training split.
        dataset: The `datasets.DatasetDict`. A split without data is absent.
    """

    def __init__(self, folder: StrPath) -> None:
        self.folder = Path(folder)
        try:
            self._open()
        except (OSError, ValueError, KeyError, TypeError, IndexError, pyarrow.ArrowException, SafetensorError) as error:
            if isinstance(error, InputError) and not isinstance(error, DamagedError):
                raise
            reason = str(error).removesuffix(" Copy it again.").rstrip(".")
            raise DamagedError(
                f"The prepared data set {folder} is damaged ({reason}). Copy it again, or prepare it with --overwrite."
            ) from error

    def _open(self) -> None:
        self.manifest = Manifest.read(self.folder)
        check_unchanged(self.folder, PREPARED)
        self.summary, self.recordings = self.manifest.summary, self.manifest.recordings
        self.bad_stretches = [as_stretches(entry.bad_stretches) for entry in self.recordings]
        sketched = has_sketches(self.manifest.reader_version)
        self.sketches = [sketch_file(self.folder, row) if sketched else None for row in range(len(self.recordings))]
        for file in filter(None, self.sketches):
            Landmarks.load(file)
        self.extractor = AutoFeatureExtractor.from_pretrained(self.folder)
        self.dataset = datasets.load_from_disk(str(self.folder), keep_in_memory=False)
        self._places = {split: list(_places(rows)) for split, rows in self.dataset.items()}
        self._keys = {split: sort_key(*self.rows(split).T[:2]) for split in self.dataset}

    def __fspath__(self) -> str:
        return str(self.folder)

    @property
    def held_out(self) -> str:
        """The split to report scores on: `test`, or `validation` where the data was too short for both."""
        return "test" if "test" in self.dataset else "validation"

    def as_seen(self) -> list[SeenRecording]:
        """Return the record of a run on this set."""
        return record_run(self.recordings, self.sketches)

    def check_reading(self) -> None:
        """Refuse a set that may hold misread recordings."""
        sensors, plain = self.extractor.sensors, self.summary.synthetic and self.summary.shortest_epoch is None
        doubtful = (
            []
            if sensors is None or self.extractor.channels
            else np.array(sensors.names)[sensors.is_eeg & ~sensors.located]
        )
        if problem := misreading(self.manifest.reader_version, plain, list(filter(has_auxiliary_name, doubtful))):
            raise InputError(
                f"{self.folder} was prepared by an earlier release, which {problem}. Prepare the recordings again, "
                "with --overwrite. A run that began on it can still be finished with --resume."
            )

    def survey(self) -> dict[str, Any]:
        """Describe the set as `inspect` describes recordings."""
        summary, sensors, sfreq = self.summary, self.extractor.sensors, self.extractor.sampling_rate
        entries = [
            {
                "name": f"prepared recording {index}",
                "subject": entry.subject,
                "system": "/".join(summary.systems),
                "channels": dict(Counter(sensors.types)) if sensors else {"at most": summary.channels},
                "bads": [sensors.names[i] if sensors else str(i) for i in entry.bad_channels],
                "sfreq": sfreq,
                "duration": entry.length / sfreq,
                "usable_duration": sum(b - a for spans in entry.spans.values() for a, b in spans) / sfreq,
                "conditions": entry.conditions,
                "warnings": [],
                "errors": [],
            }
            for index, entry in enumerate(self.recordings)
        ]
        return summarise(entries)

    def spans(self, split: str) -> np.ndarray:
        """Return a split's stretches as rows of `(recording, start, stop)`."""
        return numbered(entry.spans[split] for entry in self.recordings)

    def rows(self, split: str) -> np.ndarray:
        """Return the stored pieces of a split as rows of `(recording, start, stop)`."""
        table = self.dataset[split].data
        return np.column_stack([table[name].to_numpy() for name in ("recording", "start", "stop")])

    def good(self, recording: int, start: int = 0, stop: int = 0) -> np.ndarray:
        """Return which channels `(channels,)` hold a measurement in a recording, and throughout `[start, stop)`."""
        good = ~np.isin(np.arange(self.summary.channels), self.recordings[recording].bad_channels)
        return good_throughout(self.bad_stretches[recording], good, start, stop)

    def piece(self, split: str, row: int) -> dict[str, np.ndarray]:
        """Return the arrays of one row."""
        # A plain read, since pages read through the memory map would count against this process until it ends.
        name, offset, size = self._places[split][row]
        with Path(name).open("rb") as file:
            file.seek(offset)
            return safetensors.numpy.load(file.read(size))

    def pieces(self, split: str) -> Iterator[tuple[int, dict[str, np.ndarray]]]:
        """Yield each row's recording and arrays."""
        for row, recording in enumerate(self.rows(split)[:, 0].tolist()):
            yield recording, self.piece(split, row)

    def read(self, split: str, recording: int, start: int, stop: int) -> dict[str, np.ndarray]:
        """Cut samples `[start, stop)` out of one span, for arrays whose last axis is time."""
        pieces = self._pieces_at(split, recording, start, stop)
        return _joined([{name: array[..., window] for name, array in arrays.items()} for arrays, window in pieces])

    def _pieces_at(
        self, split: str, recording: int, start: int, stop: int
    ) -> list[tuple[dict[str, np.ndarray], slice]]:
        """Return the rows that hold samples `[start, stop)`, each with the place of these within it."""
        keys = self._keys[split]
        first = int(np.searchsorted(keys, sort_key(recording, start), side="right")) - 1
        rows = range(first, int(np.searchsorted(keys, sort_key(recording, stop))))
        offsets = (int(keys[row] - sort_key(recording, 0)) for row in rows)
        return [
            (self.piece(split, row), slice(max(start - at, 0), stop - at))
            for row, at in zip(rows, offsets, strict=True)
        ]

    def read_with_sensors(self, split: str, recording: int, start: int, stop: int) -> dict[str, np.ndarray]:
        """Like `read`, for `input_values`, beside the arrays that describe the recording's sensors."""
        pieces = self._pieces_at(split, recording, start, stop)
        inputs = pieces[0][0] | _joined([{"input_values": arrays["input_values"][..., at]} for arrays, at in pieces])
        if "channel_mask" in inputs:
            masks = np.sum([arrays["channel_mask"] for arrays, _ in pieces], axis=0)
            inputs["channel_mask"] = masks == masks.max()
        return inputs

    def lengths(self, split: str, array: str) -> np.ndarray:
        """Return the length of an array's last axis in each row, from the rows' headers alone."""
        lengths = []
        for name, offset, _ in self._places[split]:
            with Path(name).open("rb") as file:
                file.seek(offset)
                lengths.append(json.loads(file.read(int.from_bytes(file.read(8), "little")))[array]["shape"][-1])
        return np.array(lengths)

    def read_any(self, recording: int, start: int, stop: int) -> dict[str, np.ndarray]:
        """Like `read`, for samples that may lie in any split, or in several."""
        parts = sorted(
            (max(first, start), min(last, stop), split)
            for split, spans in self.recordings[recording].spans.items()
            for first, last in spans
            if first < stop and start < last
        )
        return _joined([self.read(split, recording, first, last) for first, last, split in parts])


def _joined(parts: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {name: np.concatenate([part[name] for part in parts], axis=-1) for name in parts[0]}


def _places(rows: datasets.Dataset) -> Iterator[tuple[str, int, int]]:
    """Yield the file, offset and size of each row's `arrays`."""
    for name in (entry["filename"] for entry in rows.cache_files):
        with pyarrow.memory_map(name) as file:
            whole = file.read_buffer()
            for batch in pyarrow.ipc.open_stream(whole):
                _, edges, content = batch["arrays"].buffers()
                starts = np.frombuffer(edges, np.int64, len(batch) + 1) + (content.address - whole.address)
                yield from ((name, start, stop - start) for start, stop in pairwise(starts.tolist()))
