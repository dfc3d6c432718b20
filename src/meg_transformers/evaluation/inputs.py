"""The recordings, or the prepared data set, on which a model is evaluated."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from meg_transformers.data.store import PreparedData, is_prepared
from meg_transformers.errors import InputError
from meg_transformers.recordings.cache import preprocess_all
from meg_transformers.recordings.events import Events
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import as_spans


@dataclass(frozen=True, eq=False, kw_only=True)
class PreparedSignal(Signal):
    """Recording number `index` of a prepared data set. It holds no samples unless they have been decoded."""

    prepared: PreparedData
    index: int

    def stored(self, start: int, stop: int) -> dict[str, np.ndarray]:
        """Give the arrays that the set keeps for samples `[start, stop)`."""
        return self.prepared.read_any(self.index, start, stop)


def load_signals(extractor: Any, data: Sequence[Any], options: dict[str, Any], scratch: Path) -> list[Signal]:
    """Preprocess recordings into `scratch`, with their own channels; or describe those of one prepared data set."""
    if not any(map(is_prepared, data)):
        return preprocess_all(extractor.find(list(data), **options), extractor.preprocessing, scratch)
    prepared = PreparedData(next(filter(is_prepared, data)))
    if len(data) > 1 or not prepared.extractor.serves(extractor, trained=True):
        raise InputError(
            "A prepared data set must stand alone, and be made for this model. Give the recordings instead."
        )
    return [
        PreparedSignal(
            name="the prepared data",
            subject=entry["subject"],
            sensors=prepared.extractor.sensors,
            good=prepared.good(index),
            sfreq=extractor.sampling_rate,
            band=extractor.band,
            length=entry["length"],
            spans=as_spans(sorted(span for spans in entry["spans"].values() for span in spans)),
            events=Events(),
            digest=entry["digest"],
            storage=np.zeros(0),
            synthetic=prepared.manifest["summary"]["synthetic"],
            prepared=prepared,
            index=index,
        )
        for index, entry in enumerate(prepared.recordings)
    ]


def load_adapted(extractor: Any, data: Sequence[Any], options: dict[str, Any], scratch: Path) -> list[Signal]:
    """Like `load_signals`, with the channels treated as in training."""
    signals = load_signals(extractor, data, options, scratch)
    return [signal if isinstance(signal, PreparedSignal) else extractor.adapt(signal) for signal in signals]
