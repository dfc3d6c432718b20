"""A recipe's `TrainingArguments`."""

from pathlib import Path

from transformers import TrainingArguments

from meg_transformers.errors import InputError
from meg_transformers.kernels import default_device, fast_bfloat16
from meg_transformers.settings import Seed, checked
from meg_transformers.training.recipe import TRAINER_ARGUMENTS, Recipe


def training_arguments(recipe: Recipe, folder: Path, seed: int) -> TrainingArguments:
    """Give the recipe's `TrainingArguments`. Under `accelerate launch` this also joins the other processes."""
    device = default_device()
    given = {name: value for name, value in recipe.arguments.items() if name in TRAINER_ARGUMENTS}
    if given.get("bf16") == "auto":
        given["bf16"] = fast_bfloat16("cpu" if given.get("use_cpu") else device) and not given.get("fp16")
    interval = given.get("eval_steps", 500)
    defaults = {
        "seed": checked("seed", seed, Seed),
        "max_steps": -1 if "num_train_epochs" in given else 1000,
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
