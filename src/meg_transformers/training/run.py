"""One training run: what a task is handed."""

import logging
import math
import os
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import torch
from transformers import EarlyStoppingCallback, TrainerCallback, TrainingArguments

from meg_transformers.data.prepare import prepare_data
from meg_transformers.data.sampler import Sampler, collate
from meg_transformers.data.splits import SplitSettings
from meg_transformers.data.store import PreparedData, is_prepared
from meg_transformers.errors import InputError, listing, warn
from meg_transformers.models.base import MEGPreTrainedModel
from meg_transformers.training.adapters import Adapters
from meg_transformers.training.recipe import Recipe
from meg_transformers.training.resuming import check_same_run
from meg_transformers.training.run_folder import has_progress
from meg_transformers.training.trainer import MEGTrainer

logger = logging.getLogger(__name__)
Model = TypeVar("Model", bound=MEGPreTrainedModel)


@dataclass
class Run:
    """A run in progress.

    Attributes:
        recipe: What to train.
        data: The recordings, or a prepared data set, as the user gave them.
        options: How to read recordings: arguments of `Source`.
        folder: Holds the checkpoints and the prepared data, and outlives an interrupted run.
        arguments: The `TrainingArguments`.
        jobs: How many recordings to preprocess at once.
        resume: Whether it continues an earlier run.
        callbacks: The user's.
        adapters: What is trained in place of all weights.
        frozen: The names of the parameters that must stay as they are.
        prepared: The prepared data, after `prepare`.
        trainer: The trainer, after `fit`.
    """

    recipe: Recipe
    data: Sequence[Any]
    options: dict[str, Any]
    folder: Path
    arguments: TrainingArguments
    jobs: int = 1
    resume: bool = False
    callbacks: Sequence[TrainerCallback] = ()
    adapters: Adapters | None = None
    frozen: Collection[str] = ()
    prepared: PreparedData | None = None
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

    def prepare(self) -> PreparedData:
        """Give the prepared data. One process prepares it, unless the user already has."""
        if self.prepared is not None:
            return self.prepared
        split = self.recipe.task.split(self.recipe, self.seed)
        if any(map(is_prepared, self.data)):
            self.prepared = self._given_data(split)
        else:
            with self.arguments.main_process_first(local=False):
                if self.is_main:
                    extractor = self.recipe.extractor
                    sources = extractor.find(list(self.data), **self.options)
                    options: dict[str, Any] = {"extend": self.recipe.trained, "jobs": self.jobs, "overwrite": True}
                    prepare_data(
                        extractor, sources, self.folder / "data", split, keep_earlier_reading=self.resume, **options
                    )
            self.prepared = PreparedData(self.folder / "data")
        summary = self.prepared.manifest["summary"]
        seconds = ", ".join(f"{value:.0f} s {name}" for name, value in summary["seconds"].items() if value)
        logger.info(f"Data: {summary['channels']} {'/'.join(summary['systems'])} channels; {seconds}.")
        return self.prepared

    def _given_data(self, split: SplitSettings) -> PreparedData:
        if len(self.data) > 1:
            raise InputError("A prepared data set cannot be mixed with other data. Prepare all recordings together.")
        prepared = PreparedData(self.data[0])
        if not (self.resume and has_progress(self.folder)):
            prepared.check_reading()
        fixed = self.recipe.changed & {*vars(self.recipe.extractor), "split", "held_out"}
        if unused := sorted(fixed | {name for name, value in self.options.items() if value}):
            raise InputError(f"{listing(unused)} cannot change data that is already prepared. Pass it to `prepare`.")
        if not prepared.extractor.suits(self.recipe.extractor, self.recipe.trained):
            raise InputError(
                f"{self.data[0]} was prepared for another model. Prepare the recordings again, naming this preset or "
                "model and its settings: meg-transformers prepare MODEL DATA --output DIR"
            )
        if split.by == "time" and prepared.manifest["split"]["window"] < split.window:
            warn("The gaps between the prepared splits are shorter than this model's window.")
        return prepared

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
        with self.arguments.main_process_first(local=False):
            check_same_run(self.recipe, self.arguments, self.prepare(), self.adapters and self.adapters.describe())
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
            processing_class=self.prepare().extractor,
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
