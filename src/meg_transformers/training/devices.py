"""Make `Trainer` run on one chosen device, unless a launcher has started a process for each."""

from typing import TYPE_CHECKING

import torch
from transformers import TrainingArguments

from meg_transformers.errors import InputError, warn
from meg_transformers.transformers_private import keep_to_one_gpu

if TYPE_CHECKING:
    from transformers import Trainer

_USE_ALL = "To use all, start a process for each: accelerate launch -m meg_transformers train …, or your own script."


class ArgumentsOnDevice(TrainingArguments):
    """`TrainingArguments` that can name a GPU. Left alone, they take the first and copy the model to all others."""

    _chosen: torch.device | None = None

    @property
    def device(self) -> torch.device:
        """The device of this process."""
        return self._chosen or super().device

    def choose(self, device: torch.device) -> None:
        """Train on this device. One without an index leaves the choice to the launcher, or takes the first."""
        if device.index is None:
            use_one_gpu(self)
            return
        if self.world_size > 1:
            raise InputError(
                f"The launcher gives each process its own device, so all cannot run on {device}. Leave the device "
                "out, and choose the GPUs with CUDA_VISIBLE_DEVICES."
            )
        self._chosen = self.distributed_state.device = device
        keep_to_one_gpu(self)
        if device.type == "cuda":
            torch.cuda.set_device(device)  # whose random state the checkpoints hold


def use_one_gpu(arguments: TrainingArguments, trainer: "Trainer | None" = None) -> None:
    """Keep `Trainer` from `DataParallel`, which these models refuse."""
    if arguments.n_gpu > 1:
        warn(f"This machine has {arguments.n_gpu} GPUs, and training takes the first. {_USE_ALL}")
        keep_to_one_gpu(arguments, trainer)
