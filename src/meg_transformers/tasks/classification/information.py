"""Where and when the labels show in the signal, whichever part of the model reads them."""

from functools import partial

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from meg_transformers.metrics.labels import explained_variance
from meg_transformers.models.classifier import ClassifierFeatureExtractor
from meg_transformers.models.classifier.items import Items
from meg_transformers.reports.report import Panel, Report
from meg_transformers.tasks.classification.figures import information_figure

_BEST_SHARE = 0.1
_SHUFFLES = 19
_LAG_STEP, _BIN_WIDTH, _HIGHEST = 0.04, 2.0, 45.0  # s, Hz, Hz
_SECTION = "Where and when"


def add_information(report: Report, items: Items, extractor: ClassifierFeatureExtractor, seed: int) -> None:
    """Add how much of each channel's waveform at each time, and of its power at each frequency, the labels explain."""
    sfreq, labelling = extractor.sampling_rate, extractor.labelling
    length, context = labelling.window_length, labelling.context_length
    views: dict[str, tuple[str, np.ndarray, Tensor]] = {}
    if items.level == "trial":
        views["waveform"] = (
            "Time from the event (s)",
            (extractor.tmin or 0) + np.arange(length) / sfreq,
            items.collect(),
        )
    if items.level == "frame":
        step = max(1, round(_LAG_STEP * sfreq))

        def lagged(part: Tensor) -> Tensor:
            return F.pad(part, (context, context)).unfold(2, 2 * context + 1, 1)[..., ::step].transpose(1, 2)

        lags = np.arange(-context, context + 1, step) / sfreq
        views["waveform"] = "Time from the frame (s)", lags, items.collect(lagged)
    else:
        size = max(1, round(_BIN_WIDTH * length / sfreq)) if items.level == "trial" else 1
        frequencies = F.avg_pool1d(torch.fft.rfftfreq(length, 1 / sfreq)[None, 1:], size)[0].numpy()
        kept = frequencies <= min(_HIGHEST, extractor.band[1])

        def log_power(part: Tensor) -> Tensor:
            power = torch.fft.rfft(part * torch.hann_window(length))[..., 1:].abs().square()
            return (F.avg_pool1d(power, size)[..., : int(kept.sum())] + 1e-9).log()

        if kept.any():
            views["power"] = "Frequency (Hz)", frequencies[kept], items.collect(log_power)
    random, sensors = np.random.default_rng(seed), extractor.fitted_sensors
    for name, (label, axis, values) in views.items():
        shares = explained_variance(values.numpy(), items.labels)
        shuffled = [explained_variance(values.numpy(), _shuffled(items, random)) for _ in range(_SHUFFLES)]
        course, floor = _of_best_channels(shares), max(_of_best_channels(each).max() for each in shuffled)
        at_peak = shares[:, course.argmax()]
        best = [sensors.names[index] for index in np.argsort(-at_peak)[:5]]
        report.details[f"{name}_information"] = {
            "peak": axis[course.argmax()],
            "channels": best,
            "above_chance": course.max() > floor,
        }
        caption = (
            f"The share of the variance of the {name} that the labels explain, in all labelled data at hand: at the "
            f"best tenth of the channels, and at each channel at the peak. The dashed line is the highest peak of "
            f"{_SHUFFLES} shuffles of the labels. Each channel is taken alone, so a decoder may find more."
        )
        report.panels.append(
            Panel(_SECTION, caption, partial(information_figure, label, axis, course, floor, at_peak, sensors))
        )


def _shuffled(items: Items, random: np.random.Generator) -> np.ndarray:
    """Return the labels in a random order. Frames are shifted as a whole, since neighbours share their label."""
    count = len(items)
    return (
        np.roll(items.labels, random.integers(count // 10, count - count // 10))
        if items.level == "frame"
        else random.permutation(items.labels)
    )


def _of_best_channels(shares: np.ndarray) -> np.ndarray:
    return np.sort(shares, axis=0)[-max(1, round(_BEST_SHARE * len(shares))) :].mean(axis=0)
