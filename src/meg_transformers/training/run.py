"""One training run: what a task is handed."""

import math
import os
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import torch
from transformers import EarlyStoppingCallback, TrainerCallback, TrainingArguments

from meg_transformers.data.sampler import Sampler
from meg_transformers.data.store import PreparedData
from meg_transformers.errors import InputError
from meg_transformers.models.base import MEGPreTrainedModel
from meg_transformers.models.batches import collate
from meg_transformers.storage.checkpoints import last_checkpoint
from meg_transformers.storage.records import RunRecord
from meg_transformers.training.adapters import Adapters
from meg_transformers.training.recipe import Recipe
from meg_transformers.training.trainer import MEGTrainer

Model = TypeVar("Model", bound=MEGPreTrainedModel)


@dataclass(kw_only=True)
class Run:
    """A run in progress.

    Attributes:
        recipe: What to train, as the task has configured it.
        data: The prepared data.
        model: The model, as the task has built it.
        folder: Holds the checkpoints, and outlives an interrupted run.
        arguments: The `TrainingArguments`.
        record: What is stored beside the checkpoints, so that they can be resumed.
        callbacks: The user's.
        adapters: What is trained in place of all weights.
        frozen: The names of the parameters that must stay as they are.
        trainer: The trainer, after `fit`.
    """

    recipe: Recipe
    data: PreparedData
    model: Any
    folder: Path
    arguments: TrainingArguments
    record: RunRecord
    callbacks: Sequence[TrainerCallback] = ()
    adapters: Adapters | None = None
    frozen: Collection[str] = ()
    trainer: MEGTrainer | None = None

    @property
    def seed(self) -> int:
        """The run's seed."""
        return int(self.arguments.seed)

    @property
    def example_count(self) -> int:
        """How many examples all processes consume in all steps."""
        return int(self.arguments.max_steps * self.batch_size)

    @property
    def batch_size(self) -> int:
        """How many examples all processes consume in one step."""
        arguments = self.arguments
        return int(arguments.train_batch_size * arguments.gradient_accumulation_steps * arguments.world_size)

    @property
    def is_main(self) -> bool:
        """Whether this is the process that prepares, scores and saves."""
        return bool(self.arguments.process_index == 0)

    def plan_steps(self, epoch_examples: int) -> None:
        """Count in steps what the recipe leaves to epochs: the length of the run, and the interval of validation."""
        arguments, given, changed = self.arguments, self.recipe.arguments, self.recipe.changed
        epoch = math.ceil(epoch_examples / self.batch_size)
        if arguments.max_steps < 0 or ("num_train_epochs" in changed and "max_steps" not in changed):
            arguments.max_steps = math.ceil(arguments.num_train_epochs * epoch)
        if "eval_steps" not in given:
            arguments.eval_steps = arguments.save_steps = epoch
            arguments.logging_steps = max(1, epoch // 4)

    def fit(
        self,
        model: Model,
        train_dataset: Sampler,
        eval_dataset: Sampler,
        trainer_class: type[MEGTrainer] = MEGTrainer,
        new_parts: Sequence[torch.nn.Module] = (),
        **trainer_options: Any,
    ) -> Model:
        """Train with early stopping, from the last checkpoint if there is one, and give the model at its best state.

        The sampler is sequential: `train_dataset` shuffles by index, and usually has `example_count` items. The
        `new_parts` are trained in full even with adapters.
        """
        if self.is_main and last_checkpoint(self.folder) is None:
            self.record.write(self.folder)
        if self.adapters is not None:
            if self.arguments.fsdp or os.environ.get("ACCELERATE_USE_FSDP") == "true":
                raise InputError("Adapters are not trained with FSDP. Launch the run without sharding.")
            self.adapters.add(model, new_parts)
        for name, value in model.named_parameters():
            if name.replace(".base_layer.", ".") in self.frozen:
                value.requires_grad_(False)
        model_class = type(model)  # FSDP replaces it
        self.trainer = trainer_class(
            model=model,
            args=self.arguments,
            train_dataset=train_dataset,
            eval_dataset=eval_dataset,
            processing_class=self.data.extractor,
            callbacks=[EarlyStoppingCallback(self.recipe.arguments["patience"]), *self.callbacks],
            data_collator=collate,
            **trainer_options,
        )
        self.trainer.train(resume_from_checkpoint=True)
        self.trainer.accelerator.unwrap_model(model, keep_fp32_wrapper=False).eval()
        model.__dict__.pop("forward", None)  # with the autocast, accelerate also strips the method's own decorators
        if not self.trainer.is_fsdp_enabled:
            return model if self.adapters is None else self.adapters.merged(model)
        # Each process holds only a shard, and all must take part in gathering them.
        weights = self.trainer.accelerator.get_state_dict(self.trainer.model)
        whole = model_class(model.config)
        if self.is_main:
            whole.load_state_dict(weights)
        whole.generation_config = getattr(model, "generation_config", None)
        return whole.to(self.arguments.device).eval()
