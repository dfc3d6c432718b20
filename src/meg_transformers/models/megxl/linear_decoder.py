"""A linear map from the signal after a word's onset to a score for each word."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from meg_transformers.kernels import upload
from meg_transformers.models.shapes import check_shape

WordInputs = Mapping[str, Tensor | None]  # those of `MEGXLForWordDecoding.forward`
_COMPONENTS = 120
_SAME_SENSOR = 0.05  # between descriptions; neighbouring sensors lie about three times as far apart
_TURN = 10.0  # how much more a sensor's orientation says of it than a position that may have moved
_SAME_ORIENTATION = 0.005
_LOUDEST = 5.0  # a window counts as at most this many times its channel's usual size
_SENSOR_NOISE = 1e-3  # of a channel's variance, about; whitening does not amplify what is weaker


@dataclass(frozen=True)
class LinearLayout:
    """What a linear decoder reads and scores.

    Attributes:
        words: The words that it scores.
        num_sensors: The sensors that it reads.
        onset: The sample of a word's window at which the word begins.
        stride: The samples that are averaged into one lag.
        lags: How many lags it reads, from the onset on.
    """

    words: list[str]
    num_sensors: int
    onset: int
    stride: int
    lags: int


def describe_sensors(inputs: WordInputs) -> tuple[Tensor, Tensor]:
    """Return each channel's position, orientation and type, `(batch, channels, 7)`, and whether it is good."""
    names = ("sensor_positions", "sensor_orientations", "sensor_types")
    described = torch.cat([torch.atleast_3d(inputs[name]).float() for name in names], dim=-1)
    mask = inputs.get("channel_mask")
    return described, torch.ones_like(described[..., 0], dtype=torch.bool) if mask is None else mask.bool()


def match_sensors(wanted: Tensor, given: Tensor) -> tuple[Tensor, Tensor]:
    """Return the nearest of the `given` descriptions to each of the `wanted`, and whether it is the same sensor."""
    distance, nearest = torch.cdist(wanted, given).min(-1)
    return nearest, distance < _SAME_SENSOR


def in_frame_of(known: Tensor, given: Tensor, good: Tensor) -> Tensor:
    """Shift and scale `given` descriptions `(batch, channels, 7)` onto the `known` `(1, sensors, 7)`, if most then fit.

    Positions are centred and scaled over the channels at hand, so dropping some moves all others, but turns none.
    """
    known = known.expand(len(given), -1, -1)
    theirs, ours = (torch.cat([each[..., :3] / _TURN, each[..., 3:]], -1) for each in (given, known))
    distances = torch.cdist(theirs, ours)
    nearest = distances.argmin(2)
    mutual = distances.argmin(1).gather(1, nearest) == torch.arange(given.shape[1], device=given.device)
    partners = known.gather(1, nearest[..., None].expand(-1, -1, 7))
    paired = mutual & good & ((partners - given)[..., 3:].square().sum(-1) < _SAME_ORIENTATION**2)
    weights = paired[..., None] / paired.sum(1).clamp(min=1)[:, None, None]
    source, target = given[..., :3], partners[..., :3]
    source, centre = source - (weights * source).sum(1, keepdim=True), (weights * target).sum(1, keepdim=True)
    covariance, variance = ((weights * source * each).sum((1, 2), keepdim=True) for each in (target, source))
    moved = torch.cat([centre + source * covariance / variance.clamp(min=1e-9), given[..., 3:]], -1)
    before, after = ((match_sensors(each, known)[1] & good).sum(1) for each in (given, moved))
    return torch.where(((after > before) & (2 * after > good.sum(1)))[:, None, None], moved, given)


class LinearDecoder(nn.Module):
    """Whiten the signal's leading principal components, and weigh their lags. It is fitted in closed form.

    Like MEG-XL, it knows a sensor by its geometry, so the channels may come in any order and some may be missing.
    """

    sensors: Tensor
    scales: Tensor
    patterns: Tensor
    weight: Tensor
    bias: Tensor

    def __init__(self, layout: LinearLayout, word_samples: int) -> None:
        super().__init__()
        self.layout, self.word_samples = layout, word_samples
        components = min(_COMPONENTS, layout.num_sensors)
        self.sensors = nn.Buffer(torch.zeros(layout.num_sensors, 7))
        self.scales = nn.Buffer(torch.ones(layout.num_sensors))
        self.patterns = nn.Buffer(torch.zeros(layout.num_sensors, components))
        self.weight = nn.Buffer(torch.zeros(len(layout.words), components * layout.lags))
        self.bias = nn.Buffer(torch.zeros(len(layout.words)))

    def rescale(self, factor: float) -> None:
        """Multiply all scores."""
        self.weight.mul_(factor)
        self.bias.mul_(factor)

    def locate(self, inputs: WordInputs) -> tuple[Tensor, Tensor]:
        """Return the channel that holds each of the decoder's sensors, and whether one does; each `(batch, sensors)`.

        Where most of an example's good channels are strange, it is another helmet, and none counts.
        """
        described, good = describe_sensors(inputs)
        known = self.sensors.float()[None]
        channels, present = match_sensors(known, in_frame_of(known, described, good))
        present &= good.gather(1, channels)
        return channels, present & (2 * present.sum(1, keepdim=True) > good.sum(1, keepdim=True))

    def reads(self, inputs: WordInputs) -> bool:
        """Say whether these inputs, on any device, come from a helmet that the decoder was fitted on."""
        here = {name: value.to(self.sensors.device) for name, value in inputs.items() if value is not None}
        return bool(self.locate(here)[1].any())

    def lagged(self, inputs: WordInputs) -> tuple[Tensor, Tensor]:
        """Return the signal as `(batch, sensors, words, lags)`, zero for absent sensors, and which are present."""
        layout, (channels, present) = self.layout, self.locate(inputs)
        examples = torch.arange(len(channels), device=channels.device)[:, None]
        values = torch.as_tensor(inputs["input_values"]).unfold(-1, self.word_samples, self.word_samples)
        windows, length = values[examples, channels].float(), layout.lags * layout.stride
        # The mean of about a second stands in for a high-pass filter.
        level = windows[..., max(0, layout.onset - length // 2) : layout.onset + 3 * length // 2].mean(-1, keepdim=True)
        signal = windows[..., layout.onset : layout.onset + length].unflatten(-1, (layout.lags, -1)).mean(-1) - level
        if (scales := inputs.get("window_scales")) is not None:
            check_shape("window_scales", scales, *values.shape[:3], fix="Pass what the feature extractor gives.")
            # Whitening cancels sources between channels, which needs their true sizes.
            signal = signal * (scales[examples, channels] / self.scales[:, None]).clamp(max=_LOUDEST)[..., None]
        return signal * present[..., None, None], present

    def components(self, inputs: WordInputs) -> tuple[Tensor, Tensor]:
        """Return the whitened components as `(batch, words, components * lags)`, and which sensors are present."""
        signal, present = self.lagged(inputs)
        patterns = self.patterns.float() * present[..., None]
        # Least squares over the sensors at hand: zeros in the place of the others would undo the whitening.
        gram = patterns.mT @ patterns + _SENSOR_NOISE * torch.eye(patterns.shape[-1], device=patterns.device)
        return torch.einsum("bks,bswl->bwkl", torch.linalg.solve_ex(gram, patterns.mT)[0], signal).flatten(2), present

    def forward(self, inputs: WordInputs, words: Sequence[str]) -> Tensor:
        """Score `words` for each window, as `(batch, windows, words)`. Unknown words and helmets get 0, the mean."""
        with torch.autocast(self.weight.device.type, enabled=False):
            features, present = self.components(inputs)
            scores = F.linear(features, self.weight.float(), self.bias.float()) * present.any(1)[:, None, None]
        columns = {word: index for index, word in enumerate(self.layout.words)}
        chosen = torch.tensor([columns.get(word, -1) for word in words], dtype=torch.long)
        return F.pad(scores, (0, 1))[..., upload(chosen, scores.device)]
