"""The space in which JointMEG works: the principal components of the channels, each weighted against its noise."""

import torch
from torch import Tensor, nn

from meg_transformers.models.jointmeg.configuration_jointmeg import JointMEGConfig


def of_subjects(table: Tensor, subjects: Tensor) -> Tensor:
    """Return the rows of a table of cores for a batch, or its only row, which broadcasts."""
    return table if table.shape[0] == 1 else table[subjects]


class Space(nn.Module):
    """Where all sensors are equally noisy, the components part the brain's activity from that noise.

    Attributes:
        weights: `(channels,)`.
        basis: The principal components of the weighted channels, `(channels, components)`, for all subjects.
        offset: The channels' means without any stimulus, `(cores, channels)` in z units.
        log_volume: What turns a log-density of the components into one of z.
    """

    weights: Tensor
    basis: Tensor
    offset: Tensor
    log_volume: Tensor

    def __init__(self, config: JointMEGConfig) -> None:
        super().__init__()
        self.register_buffer("weights", torch.ones(config.num_channels))
        self.register_buffer("basis", torch.eye(config.num_channels, config.components))
        self.register_buffer("offset", torch.zeros(config.num_cores, config.num_channels))
        self.register_buffer("log_volume", torch.zeros(()))

    def set_to(self, weights: Tensor, basis: Tensor) -> None:
        """Take those that the feature extractor has learnt."""
        self.weights.copy_(weights)
        self.basis.copy_(basis)
        self.log_volume.copy_(torch.linalg.svdvals(basis / weights[:, None]).log().sum())

    def weighted(self, z: Tensor, subjects: Tensor) -> Tensor:
        """Turn z `(batch, channels, time)` into centred, weighted channels `(batch, time, channels)`."""
        return (z.mT - of_subjects(self.offset, subjects)[:, None]) * self.weights

    def project(self, z: Tensor, subjects: Tensor) -> Tensor:
        """Turn z into components `(batch, time, components)`."""
        return self.weighted(z, subjects) @ self.basis

    def restore(self, components: Tensor, subjects: Tensor) -> Tensor:
        """Undo `project`."""
        return of_subjects(self.offset, subjects)[:, None].addcdiv(components @ self.basis.T, self.weights).mT
