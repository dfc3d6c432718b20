"""The pipeline `meg-feature-extraction`."""

import math
from collections.abc import Iterator
from itertools import compress
from typing import Any, NamedTuple

import mne
import numpy as np
import torch
from torch import Tensor

from meg_transformers.errors import InputError, check_known
from meg_transformers.models.feature_extraction import RecordingFeatureExtractor
from meg_transformers.progress import track
from meg_transformers.recordings.finding import only_one
from meg_transformers.recordings.preprocess import preprocess
from meg_transformers.recordings.signal import Signal, first_sample
from meg_transformers.settings import checked
from meg_transformers.tasks.pipeline import RecordingPipeline

POOLS = ("time", "channels", "both", "none")


class _Request(NamedTuple):
    """A signal's `stretches`, cut into rows of `row_samples`. For epochs: which have a row, and their first second."""

    extractor: RecordingFeatureExtractor
    signal: Signal
    stretches: list[tuple[int, int]]
    row_samples: float
    places: np.ndarray | None
    origin: float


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
    - `return_times`: also return the second at which each vector begins, from the recording's first sample or from an
      epoch's time zero. The times are `(rows,)`, or `(rows, tokens)` where a row keeps its tokens.
    - the reading options of `Source`.

    A forecaster that takes one channel at a time embeds any subset of its channels. The others' features are zero.

    Example:
        ```python
        print(pipeline("meg-feature-extraction", model="network")(epochs).shape)
        ```
    """

    task_name = "meg-feature-extraction"
    model_tasks = None
    preprocess_options = ("window",)
    forward_options = ("pool", "layer", "return_times")

    def _sanitize_parameters(self, **options: Any) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
        reading, pooling, _ = super()._sanitize_parameters(**options)
        check_known("pool", [str(pooling.get("pool", "time"))], POOLS)
        if "layer" in pooling:
            pooling["layer"] = checked("layer", pooling["layer"], int)
        return reading, pooling, {}

    def preprocess(self, data: Any, window: float | None = None, **options: Any) -> _Request:
        """Read the recording, and find the samples in a row."""
        extractor = self.feature_extractor if self.model.mixes_channels else self.feature_extractor.for_subsets()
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
        places, origin = None, 0.0
        if signal.epoched:
            origin = first_sample(source.open().tmin, signal.sfreq) / signal.sfreq
            places = np.zeros(len(data.events) if isinstance(data, mne.BaseEpochs) else len(stretches), bool)
            places[source.epoch_numbers(len(stretches))] = whole = signal.whole_epochs()
            stretches = list(compress(stretches, whole))
            if not stretches:
                raise InputError(f"Every epoch of {signal.name} has bad data. Crop them to the part that is good.")
        return _Request(extractor, signal, stretches, length, places, origin)

    def _forward(
        self, request: _Request, pool: str = "time", layer: int = -1, return_times: bool = False
    ) -> tuple[np.ndarray, np.ndarray | None]:
        rows = torch.stack(
            [
                row
                for start, stop in track(request.stretches, "Embedding")
                for row in self._rows(request, start, stop, pool, layer)
            ]
        ).numpy()
        if request.places is not None:
            rows, embedded = np.full((len(request.places), rows.shape[1]), np.nan, rows.dtype), rows
            rows[request.places] = embedded
        if not checked("return_times", return_times, bool):
            return rows, None
        hop, firsts, tokens = self._tokens(request, *request.stretches[0])
        starts = firsts if pool in ("time", "both") else firsts[:, None] + np.arange(tokens)
        times = request.origin + starts * hop / request.signal.sfreq
        return rows, times if request.places is None else times.repeat(len(rows), axis=0)

    def _tokens(self, request: _Request, start: int, stop: int) -> tuple[int, np.ndarray, int]:
        """Return the samples in a token, the first token of each row of a stretch, and the tokens in a whole row."""
        hop, size = request.extractor.state_samples(self.model.config)[0], request.row_samples
        count = math.ceil((stop - start) / size - 1e-9)
        return hop, np.floor(np.arange(count) * size / hop + 1e-9).astype(int), math.ceil(size / hop - 1e-9)

    def _rows(self, request: _Request, start: int, stop: int, pool: str, layer: int) -> Iterator[Tensor]:
        """Pool each row's tokens as they come, so that memory does not grow with the recording."""
        hop, firsts, tokens = self._tokens(request, start, stop)
        ends = np.minimum(firsts + tokens, math.ceil((stop - start) / hop))
        over_time = pool in ("time", "both")
        parts: dict[int, list[Tensor]] = {}
        offset = 0
        for states in self._states(request, start, stop, pool in ("channels", "both"), layer):
            for row in np.flatnonzero((firsts < offset + len(states)) & (ends > offset)).tolist():
                part = states[max(firsts[row] - offset, 0) : ends[row] - offset]
                parts.setdefault(row, []).append(part.sum(0, keepdim=True) if over_time else part)
                if ends[row] <= offset + len(states):
                    whole, length = torch.cat(parts.pop(row)), int(ends[row] - firsts[row])
                    filling = whole.new_zeros(0 if over_time else tokens - length, whole.shape[1])
                    yield whole.sum(0) / length if over_time else torch.cat([whole, filling]).flatten()
            offset += len(states)

    def _states(self, request: _Request, start: int, stop: int, average_channels: bool, layer: int) -> Iterator[Tensor]:
        """Yield the `(tokens, features)` of one pass after another."""
        extractor, signal = request.extractor, request.signal
        step = extractor.state_samples(self.model.config)[1]
        for first in track(range(start, stop, step), "Embedding"):
            layers = extractor.hidden_states(self.model, signal, first, min(first + step, stop))
            good = extractor.token_mask(signal.good_in(first, min(first + step, stop)))
            if not -len(layers) <= layer < len(layers):
                raise InputError(f"layer must be from 0 to {len(layers) - 1}, or count back from -1; got {layer}.")
            states = layers[layer][0].float().cpu() * torch.from_numpy(good)[:, None, None]
            yield states.sum(0) / good.sum() if average_channels else states.transpose(0, 1).flatten(1)

    def postprocess(self, outputs: tuple[np.ndarray, np.ndarray | None]) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """Return the rows, with their times if those were asked for."""
        rows, times = outputs
        return rows if times is None else (rows, times)
