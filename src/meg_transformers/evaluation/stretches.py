"""The held-out stretches on which BioCodec and MEG-XL are scored."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace
from typing import Any

import numpy as np

from meg_transformers.data.store import PreparedData, is_prepared
from meg_transformers.errors import InputError
from meg_transformers.evaluation.held_out import HeldOut, find_held_out
from meg_transformers.metrics.scores import Better, Score, against_baseline, jackknife
from meg_transformers.progress import track
from meg_transformers.recordings.cache import preprocess_all
from meg_transformers.recordings.spans import as_spans
from meg_transformers.training.pretraining import contexts, read_context


@dataclass
class Unseen:
    """Data, and the parts of it that a model has not seen.

    Attributes:
        parts: One for each recording. For prepared data their signals hold no samples.
        prepared: The prepared data set, if that is what was given.
        notes: What a reader must know of the data.
    """

    parts: list[HeldOut]
    prepared: PreparedData | None
    notes: list[str]
    _scratch: TemporaryDirectory | None = None

    @classmethod
    def find(cls, folder: Path, extractor: Any, data: Sequence[Any], options: dict[str, Any]) -> "Unseen":
        """Read recordings, or one prepared data set, for the model in `folder`."""
        prepared, scratch = None, None
        if any(map(is_prepared, data)):
            prepared = PreparedData(next(filter(is_prepared, data)))
            if len(data) > 1 or not prepared.extractor.serves(extractor, True):
                raise InputError("Give one data set that was prepared for this model, or else the recordings.")
            signals: list[Any] = [
                SimpleNamespace(
                    digest=entry["digest"],
                    length=entry["length"],
                    spans=as_spans(entry["spans"][prepared.held_out]),
                    sfreq=extractor.sampling_rate,
                )
                for entry in prepared.recordings
            ]
            synthetic = prepared.manifest["summary"]["synthetic"]
        else:
            scratch = TemporaryDirectory()
            signals = preprocess_all(extractor.find(list(data), **options), extractor.preprocessing, Path(scratch.name))
            signals = [extractor.adapt(signal) for signal in signals]
            synthetic = all(signal.synthetic for signal in signals)
        parts, kind, note = find_held_out(folder, signals)
        notes = ["Scores use only data that training and validation left alone." if kind == "test" else note]
        return cls(parts, prepared, notes + ["The data is simulated."] * synthetic, scratch)

    def stretches(self, extractor: Any, length: int, most: int) -> Iterator[dict[str, np.ndarray]]:
        """Yield the model's inputs for up to `most` stretches of `length` samples, evenly spread."""
        if most < 1:
            raise InputError(f"examples must be at least 1, got {most}.")
        spans = [(index, *span) for index, part in enumerate(self.parts) for span in part.scored]
        found = contexts(np.array(spans, np.int64).reshape(-1, 3), length)
        if not found:
            raise InputError(
                f"No held-out stretch is as long as the model's window of {length / extractor.sampling_rate:g} s. "
                "Give longer recordings."
            )
        for index in track(np.linspace(0, len(found) - 1, min(most, len(found))).astype(int), "Scoring"):
            recording, start, stop = found[index]
            if self.prepared is None:
                signal = self.parts[recording].signal
                yield extractor.inputs(signal, signal.read(start, stop))
            else:
                yield read_context(self.prepared, self.prepared.held_out, recording, start, stop)


def beside_baseline(
    name: str, title: str, measure: str, values: np.ndarray, floor: float, floor_name: str, better: Better = "higher"
) -> Score:
    """Give the row for the mean of one value a stretch."""
    found = jackknife(np.mean, values)
    verdict = against_baseline(found, floor, better)
    return Score(name, title, measure, found.value, better, verdict, found.interval, None, float(floor), floor_name)
