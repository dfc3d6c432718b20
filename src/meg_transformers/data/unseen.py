"""The held-out stretches on which BioCodec and MEG-XL are scored."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from meg_transformers.data.pieces import numbered, whole_pieces
from meg_transformers.data.store import PreparedData
from meg_transformers.errors import InputError, check_count
from meg_transformers.data.held_out import HeldOut, find_held_out
from meg_transformers.evaluation.inputs import load_adapted
from meg_transformers.progress import track
from meg_transformers.recordings.spans import as_spans
from meg_transformers.training.token_data import read_context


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
    _scratch: TemporaryDirectory  # holds the signals' samples, and is removed with this object

    @classmethod
    def find(cls, folder: Path, extractor: Any, data: Sequence[Any], options: dict[str, Any]) -> "Unseen":
        """Read recordings, or one prepared data set, for the model in `folder`."""
        scratch = TemporaryDirectory()
        signals = load_adapted(extractor, data, options, Path(scratch.name))
        synthetic = all(signal.synthetic for signal in signals)
        if prepared := getattr(signals[0], "prepared", None):
            held_out = (as_spans(entry["spans"][prepared.held_out]) for entry in prepared.recordings)
            signals = [replace(signal, spans=spans) for signal, spans in zip(signals, held_out, strict=True)]
        parts, kind, note = find_held_out(folder, signals)
        notes = ["Scores use only data that training and validation left alone." if kind == "test" else note]
        return cls(parts, prepared, notes + ["The data is simulated."] * synthetic, scratch)

    def stretches(self, extractor: Any, length: int, most: int) -> Iterator[dict[str, np.ndarray]]:
        """Yield the model's inputs for up to `most` stretches of `length` samples, evenly spread."""
        check_count("examples", most)
        found = whole_pieces(numbered(part.scored for part in self.parts), length)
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
