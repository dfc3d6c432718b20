"""One training run: what a task's module is handed, and what it hands back.

A task's module, `training/TASK.py`, has two functions: `window(recipe) -> int`, the model's window in samples, and
`train(run) -> Trained`. It may replace the usual splits with `split_settings(recipe, seed)`.
"""

import importlib
import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
from transformers import EarlyStoppingCallback, TrainerCallback, TrainingArguments

from meg_transformers.data.prepare import content_hash, prepare_data
from meg_transformers.data.splits import SplitSettings
from meg_transformers.data.store import PreparedData, is_prepared
from meg_transformers.errors import InputError, listing, warn
from meg_transformers.hub.resources import read_json
from meg_transformers.models.hardware import default_device, fast_bfloat16
from meg_transformers.outputs import write_json
from meg_transformers.training.recipe import TRAINER_ARGUMENTS, Recipe
from meg_transformers.training.trainer import CHECKPOINT_FORMAT, MEGTrainer, delete_checkpoints, last_checkpoint

logger = logging.getLogger(__name__)

RUN_FILE = "run.json"
_BATCH_ARGUMENTS = ("per_device_train_batch_size", "per_device_eval_batch_size", "gradient_accumulation_steps")
# These may change between the parts of a resumed run.
_FREE_ARGUMENTS = {
    "max_steps",
    "report_to",
    "disable_tqdm",
    "dataloader_num_workers",
    "use_cpu",
    "bf16",
    "fp16",
    "push_to_hub",
    "hub_model_id",
    "hub_token",
}


@dataclass(frozen=True)
class Score:
    """A held-out score beside its baseline."""

    name: str
    value: float
    baseline_name: str
    baseline: float

    def __str__(self) -> str:
        return f"{self.name}: {self.value:.3f} ({self.baseline_name}: {self.baseline:.3f})"


@dataclass
class Trained:
    """The outcome of training.

    Attributes:
        model: The model, at its best validation loss.
        feature_extractor: Its fitted feature extractor.
        scores: The held-out scores, each beside its baseline.
        details: Further entries for the folder's `training.json`. A `note` opens the card.
    """

    model: Any
    feature_extractor: Any
    scores: list[Score]
    details: dict[str, Any] = field(default_factory=dict)


def task_module(recipe: Recipe) -> ModuleType:
    """Give the module that trains the recipe's model."""
    if not hasattr(recipe.model_class, "task"):
        raise InputError(f"A {recipe.model_class.__name__} is a part of other models, and is not trained alone.")
    return importlib.import_module(f"meg_transformers.training.{recipe.model_class.task}")


def split_settings(recipe: Recipe, seed: int) -> SplitSettings:
    """Give the split that the recipe asks for."""
    if hasattr(module := task_module(recipe), "split_settings"):
        return module.split_settings(recipe, seed)
    return SplitSettings(module.window(recipe), recipe.arguments["split"], recipe.arguments["held_out"], seed)


def training_arguments(recipe: Recipe, folder: Path, seed: int) -> TrainingArguments:
    """Give the recipe's `TrainingArguments`. Under `accelerate launch` this also joins the other processes."""
    device = default_device()
    given = {name: value for name, value in recipe.arguments.items() if name in TRAINER_ARGUMENTS}
    if given.get("bf16") == "auto":
        given["bf16"] = fast_bfloat16("cpu" if given.get("use_cpu") else device) and not given.get("fp16")
    for name in ("max_steps", "learning_rate", "eval_steps", "patience", "validation_windows", *_BATCH_ARGUMENTS):
        if not (value := recipe.arguments.get(name, 1)) or value < 0:
            raise InputError(f"{name} must be above 0, got {value}.")
    interval = given.get("eval_steps", 500)
    defaults = {
        "seed": seed,
        "use_cpu": device.type == "cpu",
        "dataloader_pin_memory": device.type == "cuda",
        "eval_strategy": "steps",
        "eval_steps": interval,
        "save_steps": interval,
        "logging_steps": max(1, int(interval) // 4),
        "save_total_limit": 1,
        "load_best_model_at_end": True,
        "restore_callback_states_from_checkpoint": True,
        "prediction_loss_only": True,
        "remove_unused_columns": False,
        "per_device_eval_batch_size": given.get("per_device_train_batch_size", 8),
        "train_sampling_strategy": "sequential",  # the data sets shuffle, by index
        "ddp_find_unused_parameters": True,
        "disable_tqdm": False,
        "hub_strategy": "end",
        "hub_model_id": folder.stem,
    }
    try:
        return TrainingArguments(output_dir=str(folder), **defaults | given)
    except (ValueError, TypeError) as error:
        raise InputError(f"The training settings are not valid: {error}") from error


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
        resume: Whether to continue from the folder's checkpoints. Otherwise `fit` deletes them.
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
    prepared: PreparedData | None = None
    trainer: MEGTrainer | None = None

    @property
    def seed(self) -> int:
        """The run's seed."""
        return int(self.arguments.seed)

    @property
    def example_count(self) -> int:
        """How many examples all processes consume in all steps."""
        arguments = self.arguments
        step = arguments.train_batch_size * arguments.gradient_accumulation_steps * arguments.world_size
        return int(arguments.max_steps * step)

    def prepare(self) -> PreparedData:
        """Give the prepared data. One process prepares it, unless the user already has."""
        split = split_settings(self.recipe, self.seed)
        if any(map(is_prepared, self.data)):
            self.prepared = self._given_data(split)
        else:
            with self.arguments.main_process_first(local=False):
                if self.arguments.process_index == 0:
                    extractor = self.recipe.extractor
                    sources = extractor.find(list(self.data), **self.options)
                    options: dict[str, Any] = {"extend": self.recipe.trained, "jobs": self.jobs, "overwrite": True}
                    prepare_data(extractor, sources, self.folder / "data", split, **options)
            self.prepared = PreparedData(self.folder / "data")
        summary = self.prepared.manifest["summary"]
        seconds = ", ".join(f"{value:.0f} s {name}" for name, value in summary["seconds"].items() if value)
        logger.info(f"Data: {summary['channels']} {'/'.join(summary['systems'])} channels; {seconds}.")
        return self.prepared

    def _given_data(self, split: SplitSettings) -> PreparedData:
        if len(self.data) > 1:
            raise InputError("A prepared data set cannot be mixed with other data. Prepare all recordings together.")
        prepared = PreparedData(self.data[0])
        fixed = self.recipe.changed & {*vars(self.recipe.extractor), "split", "held_out"}
        if unused := sorted(fixed | {name for name, value in self.options.items() if value}):
            raise InputError(f"{listing(unused)} cannot change data that is already prepared. Pass it to `prepare`.")
        if not prepared.extractor.serves(self.recipe.extractor, self.recipe.trained):
            raise InputError(
                f"{self.data[0]} was prepared for another model. Prepare the recordings again, naming this preset or "
                "model: meg-transformers prepare MODEL DATA --output DIR"
            )
        if split.by == "time" and prepared.manifest["split"]["window"] < split.window:
            warn("The gaps between the prepared splits are shorter than this model's window.")
        return prepared

    def fit(
        self,
        model: Any,
        feature_extractor: Any,
        train_dataset: Any,
        eval_dataset: Any,
        callbacks: Sequence[TrainerCallback] = (),
        trainer_class: type[MEGTrainer] = MEGTrainer,
        **trainer_options: Any,
    ) -> None:
        """Train with early stopping, from the last checkpoint if there is one. The model ends at its best state.

        The sampler is sequential: `train_dataset` shuffles by index, and usually has `example_count` items.
        """
        # An earlier run's checkpoints go only now, when the data has been read and the new run can start.
        with self.arguments.main_process_first(local=False):
            if not self.resume and self.arguments.process_index == 0:
                delete_checkpoints(self.folder.glob("checkpoint-*"))
            self._check_same_run(feature_extractor)
        self.trainer = trainer_class(
            model=model,
            args=self.arguments,
            train_dataset=train_dataset,
            eval_dataset=eval_dataset,
            processing_class=feature_extractor,
            callbacks=[EarlyStoppingCallback(self.recipe.arguments["patience"]), *callbacks],
            **{"data_collator": torch.utils.data.default_collate} | trainer_options,
        )
        self.trainer.train(resume_from_checkpoint=True)
        self.trainer.accelerator.unwrap_model(model, keep_fp32_wrapper=False).eval()

    def plain_model(self, model: Any) -> Any:
        """Give the trained model whole. Under FSDP each process holds only a shard of it, so all must call this."""
        if self.trainer is None or not self.trainer.is_fsdp_enabled:
            return model
        weights = self.trainer.accelerator.get_state_dict(self.trainer.model)
        whole = self.recipe.model_class(model.config)
        if self.arguments.process_index == 0:
            whole.load_state_dict(weights)
        whole.generation_config = getattr(model, "generation_config", None)
        return whole.to(self.arguments.device).eval()

    def _check_same_run(self, feature_extractor: Any) -> None:
        """Refuse to continue checkpoints that come from other data or settings."""
        config = self.recipe.config.to_diff_dict()
        now = {name: value for name, value in self.recipe.arguments.items() if name not in _FREE_ARGUMENTS}
        now |= {name: value for name, value in config.items() if name != "transformers_version"}
        now |= {"seed": self.seed, "the preprocessing": content_hash(feature_extractor.to_dict())}
        now["the data"] = content_hash(self.prepared and self.prepared.recordings)
        now = {name: content_hash(value) for name, value in now.items()}
        if (checkpoint := last_checkpoint(self.folder)) is not None:
            earlier = read_json(self.folder / RUN_FILE).get("settings", {})
            if changed := [name for name in earlier if name in now and earlier[name] != now[name]]:
                raise InputError(
                    f"Cannot resume {self.folder}: {listing(changed)} changed since it began. "
                    "Use the same command as before, or pass --overwrite in place of --resume to start again."
                )
            logger.info(f"Resuming from {checkpoint.name}.")
        elif self.arguments.process_index == 0:
            write_json(self.folder / RUN_FILE, {"format_version": CHECKPOINT_FORMAT, "settings": now})
