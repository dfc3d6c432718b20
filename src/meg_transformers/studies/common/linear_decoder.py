"""The papers' four-layer linear decoder of trials."""

import copy

import torch
from torch import Tensor, nn

LabelledTensors = tuple[Tensor, Tensor]  # (trials, channels, time) and (trials,)


def make_decoder(channels: int, samples: int, classes: int) -> nn.Module:
    """Build a 1 × 1 convolution to 80 channels and three linear maps, with dropout and no nonlinearity."""
    return nn.Sequential(
        nn.Conv1d(channels, 80, 1),
        nn.Dropout(0.7),
        nn.Flatten(),
        nn.Linear(80 * samples, 1000),
        nn.Dropout(0.7),
        nn.Linear(1000, 300),
        nn.Dropout(0.7),
        nn.Linear(300, classes),
    )


@torch.no_grad()
def accuracy(decoder: nn.Module, trials: LabelledTensors) -> float:
    """Return the share of trials that the decoder gets right."""
    return float((decoder.eval()(trials[0]).argmax(-1) == trials[1]).float().mean())


def fit_decoder(decoder: nn.Module, training: LabelledTensors, validation: LabelledTensors, epochs: int) -> None:
    """Train with a fresh optimiser, validating every 20 epochs, and end at the best accuracy."""
    optimiser = torch.optim.Adam(decoder.parameters(), 5e-5, fused=True)
    best, weights = -1.0, {}
    for epoch in range(1, epochs + 1):
        decoder.train()
        for batch in torch.randperm(len(training[1])).split(59):
            optimiser.zero_grad()
            nn.functional.cross_entropy(decoder(training[0][batch]), training[1][batch]).backward()
            optimiser.step()
        if (epoch % 20 == 0 or epoch == epochs) and (score := accuracy(decoder, validation)) >= best:
            best, weights = score, copy.deepcopy(decoder.state_dict())
    decoder.load_state_dict(weights)
