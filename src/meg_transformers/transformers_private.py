"""Every private name of transformers that the package uses, each with its reason and the version at which it can go."""

import copy
from collections.abc import Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING

from torch import Tensor, nn

if TYPE_CHECKING:
    from transformers import (
        GenerationConfig,
        GenerationMixin,
        LogitsProcessorList,
        PreTrainedModel,
        Trainer,
        TrainingArguments,
    )


def stock_processors(
    model: "GenerationMixin", config: "GenerationConfig", prompt: Tensor, custom: "LogitsProcessorList"
) -> "LogitsProcessorList":
    """Return the logits processors that `generate` would build for a config, with the `custom` ones among them."""
    # Goes with the first release that builds them outside its own loop; 5.27 does not.
    config = copy.copy(config)
    config._eos_token_tensor = None  # the stock loop sets it; a signal has no end token
    return model._get_logits_processor(config, prompt.shape[-1], logits_processor=custom, device=prompt.device)


def is_from_auto_class(loading: Mapping[str, object]) -> bool:
    """Say whether the arguments of `from_dict` come from an `Auto` class, which has read them from a folder."""
    # Goes with the first release whose `AutoFeatureExtractor` refuses an empty file; 5.27 does not.
    return bool(loading.get("_from_auto"))


def keep_source_out_of_folders(pipeline_class: type) -> None:
    """Stop a registered pipeline from copying its source when it is saved, which makes later loads ask for trust."""
    # Goes with the first release whose `register_pipeline` has an option for that; 5.27 has none.
    if "_registered_impl" in vars(pipeline_class):
        delattr(pipeline_class, "_registered_impl")


def forget_adapters(model: "PreTrainedModel") -> None:
    """Make a model whose adapters have been merged save its weights, and not the adapters alone."""
    # Goes with the first release that can merge the adapters of `add_adapter`; 5.27 cannot.
    vars(model).pop("peft_config", None)
    model._hf_peft_config_loaded = False


def keep_to_one_gpu(arguments: "TrainingArguments", trainer: "Trainer | None" = None) -> None:
    """Stop `Trainer` from using `DataParallel`. One that is already built has counted its batch for all GPUs."""
    # Goes with the first release that has an argument for that; 5.27 has none.
    arguments._n_gpu = 1
    if trainer is not None:
        trainer._train_batch_size = arguments.train_batch_size


def load_weights(trainer: "Trainer", checkpoint: Path | str) -> None:
    """Load a checkpoint's weights into a trainer's model, however that is sharded, without training."""
    # Goes with the first release that takes no step when it resumes a finished run; 5.27 takes one.
    trainer._load_from_checkpoint(str(checkpoint))


def save_without_pushing(trainer: "Trainer") -> None:
    """Save a trainer's model to its `output_dir`. With `push_to_hub=True`, `save_model` alone would also push."""
    # Goes with the first release whose `save_model` has a public argument for that; 5.27 has none.
    trainer.save_model(_internal_call=True)


def can_intercept_checkpoint_pushes(trainer_class: type) -> bool:
    """Say whether `PushesCheckpoints` takes effect in this release."""
    return hasattr(trainer_class, "_push_from_checkpoint")


class PushesCheckpoints:
    """A mixin for a `Trainer` that uploads its checkpoints in its own way."""

    def push_checkpoint(self, folder: str) -> bool:
        """Upload a checkpoint, or return false to leave that to `Trainer`."""
        raise NotImplementedError

    # Goes with the first release in which a callback can replace the upload; in 5.27 it cannot.
    def _push_from_checkpoint(self, checkpoint_folder: str) -> None:
        if not self.push_checkpoint(checkpoint_folder):
            super()._push_from_checkpoint(checkpoint_folder)  # type: ignore[misc]


class GuardsCheckpoints:
    """A mixin for a `Trainer` that acts before and after each checkpoint is written."""

    def saving_checkpoint(self) -> AbstractContextManager[None]:
        """Return what surrounds the writing."""
        raise NotImplementedError

    # Goes with the first release that writes a checkpoint in one step; 5.27 does not.
    def _save_checkpoint(self, model: nn.Module, trial: object) -> None:
        with self.saving_checkpoint():
            super()._save_checkpoint(model, trial)  # type: ignore[misc]
