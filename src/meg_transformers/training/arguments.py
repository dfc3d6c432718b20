"""A recipe's `TrainingArguments`."""

from pathlib import Path

import torch
from transformers import Trainer, TrainingArguments, get_scheduler
from transformers.integrations import get_available_reporting_integrations

from meg_transformers.errors import InputError, check_known, listing
from meg_transformers.kernels import fast_bfloat16, find_device
from meg_transformers.settings import Seed, checked
from meg_transformers.training.devices import ArgumentsOnDevice
from meg_transformers.training.recipe import TRAINER_ARGUMENTS, Recipe


def training_device(recipe: Recipe) -> torch.device:
    """Return the device that was chosen, unless the recipe says `use_cpu`."""
    return find_device("cpu" if recipe.arguments.get("use_cpu") else None)


def training_arguments(recipe: Recipe, folder: Path, seed: int) -> TrainingArguments:
    """Return the recipe's `TrainingArguments`. Under `accelerate launch` this also joins the other processes."""
    device = training_device(recipe)
    given = {name: value for name, value in recipe.arguments.items() if name in TRAINER_ARGUMENTS}
    if given.get("bf16") == "auto":
        given["bf16"] = fast_bfloat16(device) and not given.get("fp16")
    interval = given.get("eval_steps", 500)
    defaults = {
        "seed": checked("seed", seed, Seed),
        "max_steps": -1 if "num_train_epochs" in given else 1000,
        "use_cpu": device.type == "cpu",
        "dataloader_pin_memory": device.type == "cuda",
        # Either of the stock choices would wait for the device at every step.
        "accelerator_config": {"non_blocking": device.type == "cuda"},
        "logging_nan_inf_filter": False,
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
        arguments = ArgumentsOnDevice(output_dir=str(folder), **defaults | given)
        # Trainer would meet these only after the data has been prepared.
        Trainer.get_optimizer_cls_and_kwargs(arguments)
        optimizer = torch.optim.SGD([torch.zeros(1)], arguments.learning_rate)
        get_scheduler(arguments.lr_scheduler_type, optimizer, 0, 10, arguments.lr_scheduler_kwargs)
    except (ValueError, TypeError, ImportError, AttributeError, KeyError, OSError) as error:
        raise InputError(f"The training settings are not valid: {error}") from error
    if absent := set(arguments.report_to) - {*get_available_reporting_integrations()}:
        raise InputError(
            f"report_to names {listing(sorted(absent))}, which is not installed. Install it, or leave it out."
        )
    if arguments.gradient_checkpointing and not recipe.model_class.supports_gradient_checkpointing:
        arguments.gradient_checkpointing = False  # it only saves memory
    if arguments.torch_compile_backend is not None:
        check_known("torch_compile_backend", [arguments.torch_compile_backend], torch.compiler.list_backends(()))
    arguments.choose(device)
    return arguments
