"""Evaluate an EEG-to-MEG generator on held-out windows, always beside ridge regression."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from meg_transformers.tasks.eeg_to_meg.splits import SHORTEST
from meg_transformers.data.pieces import numbered, spread_pieces
from meg_transformers.errors import InputError
from meg_transformers.tasks.eeg_to_meg.checks import Windows, add_powers, add_spectra, add_waveforms
from meg_transformers.data.held_out import find_held_out
from meg_transformers.evaluation.inputs import PreparedSignal, load_adapted
from meg_transformers.models.eeg2meg.sampling import Sampling, synthesize
from meg_transformers.models.loading import load_for_use
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import at_least
from meg_transformers.reports.report import Report
from meg_transformers.tasks.eeg_to_meg.task import NOT_PRETRAINED

_LEGEND = (
    "The mean of several draws is the best guess at the waveform, and is scored on that. One draw should have the real "
    "power, and is scored on that; ridge regression is a mean too, so it is expected to be too quiet. A score beats "
    "the baseline if its difference from ridge's, window by window, is beyond chance."
)


def evaluate(
    model: str,
    data: Sequence[Any],
    *,
    seed: int = 0,
    num_draws: int = 8,
    scored_seconds: float = 60.0,
    scheduler: str | None = None,
    num_inference_steps: int | None = None,
    **options: Any,
) -> Report:
    """Synthesise held-out MEG from its EEG, and compare.

    Args:
        model: The model's folder.
        data: Recordings with both EEG and MEG, or one prepared data set.
        seed: For the draws.
        num_draws: How many draws make the mean.
        scored_seconds: About how much held-out data to score, spread evenly.
        scheduler: As for `generate`; by default the model's own.
        num_inference_steps: Likewise.
        **options: How to read the recordings.
    """
    draw, mean = (Sampling(count, seed, scheduler, num_inference_steps) for count in (1, num_draws))
    if num_draws < 2 or not isinstance(scored_seconds, int | float) or not 1 <= scored_seconds <= 3600:
        raise InputError(f"num_draws is at least 2, and scored_seconds 1 to 3600; got {num_draws}, {scored_seconds!r}.")
    network, extractor = load_for_use(model)
    with tempfile.TemporaryDirectory() as scratch:
        signals = load_adapted(extractor, data, {"events": "none"} | options, Path(scratch))
        parts, status, note = find_held_out(Path(model), signals)
        spans = at_least(numbered(part.scored for part in parts), SHORTEST)
        if not len(spans):
            raise InputError(f"No held-out stretch has {SHORTEST} samples. Give longer recordings or epochs.")
        samples = round(scored_seconds * extractor.sampling_rate)
        pieces = spread_pieces(spans, network.config.window_length, samples)
        arrays = [_read(extractor, signals[index], start, stop) for index, start, stop in pieces]
    good = np.all([signals[index].good for index in set(pieces[:, 0])], axis=0)[extractor.sensors.is_meg]
    eeg = [torch.from_numpy(window["input_values"]) for window in arrays]
    sources = {
        "real": [torch.from_numpy(window["labels"]) for window in arrays],
        "mean": synthesize(network, eeg, mean),
        "ridge": [network.linear_map(window.to(network.device)).cpu() for window in eeg],
        "draw": synthesize(network, eeg, draw),
    }
    windows = Windows(
        {name: [window.numpy()[good] for window in values] for name, values in sources.items()},
        extractor.meg_sensors.pick(np.flatnonzero(good)),
        extractor.scales("meg")[1][good].astype(np.float64),
        extractor.sampling_rate,
        extractor.band,
    )

    seconds = np.diff(pieces[:, 1:]).sum() / windows.sfreq
    notes = [
        note,
        f"Scores are means over {len(pieces)} windows ({seconds:.0f} s) and {good.sum()} sensors. The mean is of "
        f"{num_draws + num_draws % 2} draws. Ridge regression was fitted on the model's own training data.",
    ]
    if all(signal.synthetic for signal in signals):
        notes.append("The data is simulated.")
    if not network.config.pretrained_encoder:
        notes.append(f"{NOT_PRETRAINED}.")
    if network.config.use_linear_map and not network.mean_gain:
        notes.append("The network added nothing on the validation data, so its mean is ridge regression itself.")
    report = Report("Evaluation of an EEG-to-MEG generator", notes=notes, legend=_LEGEND)
    report.details |= {"held_out": status, "seed": seed, "num_draws": num_draws, "windows": len(pieces)}
    add_powers(report, windows, add_waveforms(report, windows))
    add_spectra(report, windows)
    return report


def _read(extractor: Any, signal: Signal, start: int, stop: int) -> dict[str, np.ndarray]:
    return signal.stored(start, stop) if isinstance(signal, PreparedSignal) else extractor.read(signal, start, stop)
