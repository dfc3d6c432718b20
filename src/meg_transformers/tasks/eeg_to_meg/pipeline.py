"""`pipeline("eeg-to-meg")`: from EEG to synthetic MEG with the same timing."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any

import mne
import numpy as np
import torch
from scipy.signal import resample_poly

from meg_transformers.models.eeg2meg.modeling_eeg2meg import Sampling, synthesize
from meg_transformers.randomness import some_seed
from meg_transformers.recordings.building import make_joinable
from meg_transformers.recordings.filtering import SampleGrid
from meg_transformers.recordings.finding import only_one
from meg_transformers.recordings.reader import Recording
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import as_spans, blocks, gaps, subtract
from meg_transformers.tasks.pipeline import RecordingPipeline

_CHANNELS_AT_ONCE = 16


@dataclass(frozen=True, eq=False)
class _Request:
    recording: Recording
    signal: Signal
    epochs: mne.BaseEpochs | None
    annotations: mne.Annotations
    segments: np.ndarray  # cover the recording, in its own samples; bad stretches and epochs are made apart
    grid: SampleGrid


class EEGToMEGPipeline(RecordingPipeline):
    """Synthesises MEG from EEG.

    Example:
        ```python
        meg = pipeline("eeg-to-meg", model="eeg-to-meg")(paired.copy().pick("eeg").crop(0, 1), seed=0)
        ```
    """

    task_name = "eeg-to-meg"
    model_tasks = ("eeg_to_meg",)
    forward_options = tuple(field.name for field in fields(Sampling))

    def __call__(self, inputs: Any = None, **kwargs: Any) -> Any:
        """Synthesise the MEG that goes with an EEG recording. Any MEG in the input is ignored.

        Args:
            inputs: A path, a `Raw`, an `Epochs` or an array, of any length, rate and channel order; or a list of them.
            **kwargs: `num_draws`: 1, the default, gives a draw with realistic power; more give their mean, the best
                guess at the true waveform. `seed`, `scheduler` and `num_inference_steps`, as for `generate`. The
                arguments of `Source`, to read the input.

        Returns:
            A `Raw` in SI units with sensor positions, and the input's rate, samples and annotations. For epochs, an
            `Epochs` with the input's events, times and metadata.
        """
        return super().__call__(inputs, **kwargs)

    def _sanitize_parameters(self, **kwargs: Any) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
        reading, sampling, _ = super()._sanitize_parameters(**kwargs)
        Sampling(**sampling)  # checks the values before any file is read
        return reading, sampling, {}

    def preprocess(self, inputs: Any, **options: Any) -> _Request:
        """Read the EEG."""
        source = only_one(self.feature_extractor.find(inputs, **options))
        asked = source.events is not None or source.stim_channel is not None or source.trigger_mask is not None
        recording = (source if asked else replace(source, events="none")).read()
        signal = self.feature_extractor.load_eeg(recording)
        raw, own = recording.raw, recording.raw.annotations
        annotations = mne.Annotations(own.onset - raw.first_time, own.duration, own.description, extras=own.extras)
        if not recording.epoched and not (asked and str(source.events) in ("annotations", "none")):
            # The result has no stimulus channel and no events file, so their events become annotations.
            has_own = len(replace(source, events="annotations").read().events) > 0
            if asked or not has_own:
                events = (recording if asked else source.read()).events
                annotations.append(events.onsets, events.durations, events.labels)
        grid = SampleGrid.of(recording, signal.sfreq)
        marked = as_spans([grid.to_output(edge) for edge in span] for span in recording.gaps.tolist())
        for start, stop in subtract(gaps(signal.spans, signal.length), marked) / float(grid.ratio) / raw.info["sfreq"]:
            annotations.append(start, stop - start, "BAD_segment")  # bad data that preprocessing has found
        segments = np.concatenate([recording.spans, recording.gaps])
        return _Request(recording, signal, source.epochs() if recording.epoched else None, annotations, segments, grid)

    def _forward(self, request: _Request, **settings: Any) -> tuple[_Request, list[torch.Tensor]]:
        last, to_model = request.signal.length - 1, request.grid.to_output
        # A segment may be too short to hold a sample of its own at the model's rate.
        edges = [(min(to_model(start), last), to_model(stop)) for start, stop in request.segments]
        eeg = [self.feature_extractor.read(request.signal, a, max(a + 1, b))["input_values"] for a, b in edges]
        settings["seed"] = some_seed(settings.get("seed"))
        return request, synthesize(
            self.model, list(map(torch.from_numpy, eeg)), Sampling(**settings), by_content=request.signal.epoched
        )

    def postprocess(self, model_outputs: tuple[_Request, list[torch.Tensor]]) -> mne.io.RawArray | mne.EpochsArray:
        """Bring the MEG to SI units and to the input's samples."""
        (request, pieces), extractor = model_outputs, self.feature_extractor
        original, sensors = request.recording.raw, extractor.meg_sensors
        info = extractor.generated_info(sensors, original.info["sfreq"], references=True)
        make_joinable(info, original.info)
        everything = np.zeros((info["nchan"], original.n_times))
        values = everything[: len(sensors)]
        for (start, stop), piece in zip(request.segments.tolist(), pieces, strict=True):
            for first, last in blocks(as_spans([(0, len(sensors))]), _CHANNELS_AT_ONCE):
                values[first:last, start:stop] = _to_input_rate(piece[first:last].float().numpy(), start, stop, request)
        mean, std = extractor.scales("meg")
        values *= std
        values += mean
        if (epochs := request.epochs) is not None:
            trials = everything.reshape(len(everything), len(epochs), -1).swapaxes(0, 1)
            kept = {
                name: getattr(epochs, name)
                for name in ("events", "tmin", "event_id", "metadata", "selection", "drop_log")
            }
            result = mne.EpochsArray(trials, info, **kept, on_missing="ignore", verbose="error")
            return result.drop(~request.signal.whole_epochs(), "BAD_segment", verbose="error")
        raw = mne.io.RawArray(everything, info, first_samp=original.first_samp, verbose="error")
        return raw.set_annotations(request.annotations, verbose="error")


def _to_input_rate(values: np.ndarray, start: int, stop: int, request: _Request) -> np.ndarray:
    """Resample a segment to samples `[start, stop)` of the recording."""
    grid = request.grid
    if grid.ratio == 1:
        return values
    (down, up), (lead, skipped) = grid.ratio.as_integer_ratio(), grid.lead(start)
    padding = (skipped, math.ceil(grid.ratio) + 1)
    resampled = resample_poly(np.pad(values, ((0, 0), padding), mode="edge"), up, down, axis=1, padtype="edge")
    return resampled[:, lead : lead + stop - start]
