"""The pipeline `meg-feature-extraction`."""

import math
from collections.abc import Iterator
from itertools import compress
from typing import Any

import mne
import numpy as np
import torch
from torch import Tensor

from meg_transformers.errors import InputError, check_known
from meg_transformers.progress import track
from meg_transformers.recordings.finding import only_one
from meg_transformers.recordings.preprocess import preprocess
from meg_transformers.recordings.signal import Signal
from meg_transformers.settings import checked
from meg_transformers.tasks.pipeline import RecordingPipeline

POOLS = ("time", "channels", "both", "none")


class FeatureExtractionPipeline(RecordingPipeline):
    """Embed a recording or epochs with MEG-XL, LaBraM or a forecaster, as `(rows, features)` for scikit-learn.

    Each row of `epochs.events` gives a row, which is NaN if MNE drops that epoch or it has bad data. A continuous
    recording gives a row for every `window` seconds, of which the last may be shorter; the transformer still sees its
    whole context around them. Call it with a `Raw`, an `Epochs` or a path, and optionally:

    - `pool`: what to average. `"time"`, the default, keeps `channels * hidden_size` features, as the paper's probe
      does, with zeros for bad channels. `"both"` gives `hidden_size` features, whatever the helmet. `"channels"`
      keeps `tokens * hidden_size`, and `"none"` keeps all; with these two a short last row is filled with zeros.
    - `window`: the seconds in a row of a continuous recording. By default MEG-XL's segment (3 s at the paper's size),
      LaBraM's window, or a forecaster's 1 s; `math.inf` gives one row.
    - `layer`: which of the model's `hidden_states` to take: 0 for the embeddings, and by default -1, the last.
    - the reading options of `Source`.

    Example:
        ```python
        print(pipeline("meg-feature-extraction", model="network")(epochs).shape)
        ```
    """

    task_name = "meg-feature-extraction"
    model_tasks = None
    preprocess_options = ("window",)
    forward_options = ("pool", "layer")

    def _sanitize_parameters(self, **options: Any) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
        reading, pooling, _ = super()._sanitize_parameters(**options)
        check_known("pool", [str(pooling.get("pool", "time"))], POOLS)
        if "layer" in pooling:
            pooling["layer"] = checked("layer", pooling["layer"], int)
        return reading, pooling, {}

    def preprocess(self, data: Any, window: float | None = None, **options: Any) -> dict[str, Any]:
        """Read the recording, and find the samples in a row."""
        extractor = self.feature_extractor
        hop, _, usual = extractor.state_samples(self.model.config)
        source = only_one(extractor.find(data, **{"events": "none"} | options))
        signal = extractor.align_for_scoring(preprocess(source.read(), extractor.preprocessing))
        stretches = signal.examples()
        length = stretches[0][1] - stretches[0][0]
        if not signal.epoched:
            samples = usual if window is None else window * signal.sfreq
            if not samples >= hop:
                shortest = hop / signal.sfreq
                raise InputError(f"window must be at least one token, {shortest:g} s; got {window}.")
            length = min(length, samples)
        elif window is not None:
            raise InputError("Each epoch gives one row, so window does not apply. Leave it out, or crop the epochs.")
        places = None
        if signal.epoched:
            places = np.zeros(len(data.events) if isinstance(data, mne.BaseEpochs) else len(stretches), bool)
            places[source.epoch_numbers(len(stretches))] = whole = signal.whole_epochs()
            stretches = list(compress(stretches, whole))
            if not stretches:
                raise InputError(f"Every epoch of {signal.name} has bad data. Crop them to the part that is good.")
        return {"signal": signal, "stretches": stretches, "row_samples": length, "places": places}

    def _forward(self, read: dict[str, Any], pool: str = "time", layer: int = -1) -> dict[str, Any]:
        rows = [
            row
            for start, stop in track(read["stretches"], "Embedding")
            for row in self._rows(read["signal"], start, stop, read["row_samples"], pool, layer)
        ]
        return {"rows": rows, "places": read["places"]}

    def _rows(
        self, signal: Signal, start: int, stop: int, row_samples: float, pool: str, layer: int
    ) -> Iterator[Tensor]:
        """Pool each row's tokens as they come, so that memory does not grow with the recording."""
        hop = self.feature_extractor.state_samples(self.model.config)[0]
        count, tokens = math.ceil((stop - start) / row_samples - 1e-9), math.ceil(row_samples / hop - 1e-9)
        firsts = np.floor(np.arange(count) * row_samples / hop + 1e-9).astype(int)
        ends = np.minimum(firsts + tokens, math.ceil((stop - start) / hop))
        over_time = pool in ("time", "both")
        parts: dict[int, list[Tensor]] = {}
        offset = 0
        for states in self._states(signal, start, stop, pool in ("channels", "both"), layer):
            for row in np.flatnonzero((firsts < offset + len(states)) & (ends > offset)).tolist():
                part = states[max(firsts[row] - offset, 0) : ends[row] - offset]
                parts.setdefault(row, []).append(part.sum(0, keepdim=True) if over_time else part)
                if ends[row] <= offset + len(states):
                    whole, length = torch.cat(parts.pop(row)), int(ends[row] - firsts[row])
                    filling = whole.new_zeros(0 if over_time else tokens - length, whole.shape[1])
                    yield whole.sum(0) / length if over_time else torch.cat([whole, filling]).flatten()
            offset += len(states)

    def _states(self, signal: Signal, start: int, stop: int, average_channels: bool, layer: int) -> Iterator[Tensor]:
        """Yield the `(tokens, features)` of one pass after another."""
        extractor = self.feature_extractor
        step = extractor.state_samples(self.model.config)[1]
        for first in track(range(start, stop, step), "Embedding"):
            layers = extractor.hidden_states(self.model, signal, first, min(first + step, stop))
            good = extractor.token_mask(signal.good_in(first, min(first + step, stop)))
            if not -len(layers) <= layer < len(layers):
                raise InputError(f"layer must be from 0 to {len(layers) - 1}, or count back from -1; got {layer}.")
            states = layers[layer][0].float().cpu() * torch.from_numpy(good)[:, None, None]
            yield states.sum(0) / good.sum() if average_channels else states.transpose(0, 1).flatten(1)

    def postprocess(self, found: dict[str, Any]) -> np.ndarray:
        """Stack the rows."""
        rows = torch.stack(found["rows"]).numpy()
        if (places := found["places"]) is None:
            return rows
        every = np.full((len(places), rows.shape[1]), np.nan, rows.dtype)
        every[places] = rows
        return every
