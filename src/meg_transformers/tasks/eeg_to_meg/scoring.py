"""Evaluate an EEG-to-MEG generator on held-out windows, always beside ridge regression."""

from typing import Annotated

import numpy as np
import torch
from pydantic import Field

from meg_transformers.data.evaluation_data import EvaluationData, PreparedSignal
from meg_transformers.data.pieces import numbered, spread_pieces
from meg_transformers.errors import InputError
from meg_transformers.models.eeg2meg import EEG2MEGFeatureExtractor, EEG2MEGModel
from meg_transformers.models.eeg2meg.modeling_eeg2meg import Sampling, synthesize
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import at_least
from meg_transformers.reports.report import Report
from meg_transformers.settings import Count
from meg_transformers.tasks.eeg_to_meg.checks import SynthesisWindows, add_powers, add_spectra, add_waveforms
from meg_transformers.tasks.eeg_to_meg.splits import SHORTEST
from meg_transformers.training.task import ScoringSettings

NOT_PRETRAINED = "The EEG encoder is not pre-trained"
_LEGEND = (
    "The mean of several draws is the best guess at the waveform, and is scored on that. One draw should have the real "
    "power, and is scored on that; ridge regression is a mean too, so it is expected to be too quiet. A score beats "
    "the baseline if its difference from ridge's, window by window, is beyond chance."
)


class SynthesisScoring(ScoringSettings):
    """The mean is of `num_draws`, on about `scored_seconds` of held-out data. The others are as for `generate`."""

    num_draws: Annotated[int, Field(ge=2)] = 8
    scored_seconds: Annotated[float, Field(ge=1, le=3600)] = 60.0
    scheduler: str | None = None
    num_inference_steps: Count | None = None


def score_synthesis(network: EEG2MEGModel, unseen: EvaluationData, settings: SynthesisScoring) -> Report:
    """Synthesise held-out MEG from its EEG, and compare."""
    extractor, num_draws, signals = unseen.extractor, settings.num_draws, [part.signal for part in unseen.parts]
    draw, mean = (Sampling(n, settings.seed, settings.scheduler, settings.num_inference_steps) for n in (1, num_draws))
    if not len(spans := at_least(numbered(part.scored for part in unseen.parts), SHORTEST)):
        raise InputError(f"No held-out stretch has {SHORTEST} samples. Give longer recordings or epochs.")
    pieces = spread_pieces(
        spans, network.config.window_length, round(settings.scored_seconds * extractor.sampling_rate)
    )
    arrays = [_read(extractor, signals[index], start, stop) for index, start, stop in pieces]
    good = np.all([signals[index].good_in(*window) for index, *window in pieces], axis=0)[
        extractor.fitted_sensors.is_meg
    ]
    eeg = [torch.from_numpy(window["input_values"]) for window in arrays]
    sources = {
        "real": [torch.from_numpy(window["labels"]) for window in arrays],
        "mean": synthesize(network, eeg, mean),
        "ridge": [network.linear_map(window.to(network.device)).cpu() for window in eeg],
        "draw": synthesize(network, eeg, draw),
    }
    windows = SynthesisWindows(
        {name: [window.numpy()[good] for window in values] for name, values in sources.items()},
        extractor.meg_sensors.pick(np.flatnonzero(good)),
        extractor.scales("meg")[1][good].astype(np.float64),
        extractor.sampling_rate,
        extractor.band,
        "simulated" if all(signal.synthetic for signal in signals) else "real",
    )

    seconds = np.diff(pieces[:, 1:]).sum() / windows.sfreq
    notes = [
        *unseen.notes,
        f"Scores are means over {len(pieces)} windows ({seconds:.0f} s) and {good.sum()} sensors. The mean is of "
        f"{num_draws + num_draws % 2} draws. Ridge regression was fitted on the model's own training data.",
    ]
    if any(signal.source is not None for signal in signals):
        notes.append("The EEG comes from another cap than the model's, and was mapped onto that by spherical splines.")
    if not network.config.pretrained_encoder:
        notes.append(f"{NOT_PRETRAINED}.")
    if network.config.use_linear_map and not network.mean_gain:
        notes.append("The network added nothing on the validation data, so its mean is ridge regression itself.")
    report = Report("Evaluation of an EEG-to-MEG generator", notes=notes, legend=_LEGEND)
    report.details |= {"num_draws": num_draws, "windows": len(pieces)}
    add_powers(report, windows, add_waveforms(report, windows))
    add_spectra(report, windows)
    return report


def _read(extractor: EEG2MEGFeatureExtractor, signal: Signal, start: int, stop: int) -> dict[str, np.ndarray]:
    return signal.stored(start, stop) if isinstance(signal, PreparedSignal) else extractor.read(signal, start, stop)
