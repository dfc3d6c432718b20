"""Tell whether checkpoints belong to the run that would continue them."""

from pathlib import Path

from transformers import TrainingArguments

from meg_transformers.data.prepare import content_hash
from meg_transformers.data.store import PreparedData
from meg_transformers.errors import InputError, listing
from meg_transformers.hub.resources import EXTRACTOR, SUMMARY
from meg_transformers.outputs import has_keys, read_json, write_json
from meg_transformers.training.checkpoints import CHECKPOINT_FORMAT, last_checkpoint
from meg_transformers.training.recipe import Recipe
from meg_transformers.training.run_folder import RUN_FILE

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
_DESCRIPTIVE = ("histories", "fitted_band", "fitted_sizes")


def earlier_defaults(recipe: Recipe, folder: Path) -> dict[str, object]:
    """Give the values that a preset had when the run in `folder` began, if it has gained a setting since."""
    if (checkpoint := last_checkpoint(folder)) is None or not has_keys(folder / RUN_FILE, "settings"):
        return {}
    earlier = read_json(recipe.folder / SUMMARY).get("earlier_defaults", {})
    earlier = earlier if set(earlier) - set(read_json(folder / RUN_FILE)["settings"]) else {}
    # A run keeps the input that it began with, which an earlier release did not take from its backbone.
    begun = read_json(checkpoint / EXTRACTOR)
    names = set() if recipe.trained else set().union(*recipe.extractor.input_follows.values())
    return earlier | {
        name: begun[name] for name in names if begun.get(name, now := getattr(recipe.extractor, name)) != now
    }


def check_same_run(recipe: Recipe, arguments: TrainingArguments, prepared: PreparedData, adapters: object) -> None:
    """Refuse to continue checkpoints that come from other data or settings. Record those of a new run."""
    folder = Path(arguments.output_dir)
    config = recipe.config.to_diff_dict()
    now = {name: value for name, value in recipe.arguments.items() if name not in _FREE_ARGUMENTS}
    now |= {name: value for name, value in config.items() if name != "transformers_version"}
    # Some fields only describe the data, and a run that began without them may go on with them.
    preprocessing = {name: value for name, value in prepared.extractor.to_dict().items() if name not in _DESCRIPTIVE}
    now |= {"seed": int(arguments.seed), "the preprocessing": content_hash(preprocessing)}
    now |= {"the data": content_hash(prepared.recordings), "the adapters": adapters}
    now = {name: content_hash(value) for name, value in now.items()}
    if last_checkpoint(folder) is not None:
        if not has_keys(folder / RUN_FILE, "settings"):
            raise InputError(
                f"Cannot resume {folder}: its {RUN_FILE} is missing or damaged, so its settings are unknown. "
                "Copy it again, or pass --overwrite in place of --resume to start again."
            )
        earlier = {"the adapters": content_hash(None)} | read_json(folder / RUN_FILE)["settings"]
        if changed := [name for name in earlier if name in now and earlier[name] != now[name]]:
            raise InputError(
                f"Cannot resume {folder}: {listing(changed)} changed since it began. "
                "Use the same command as before, or pass --overwrite in place of --resume to start again."
            )
    elif arguments.process_index == 0:
        write_json(folder / RUN_FILE, {"format_version": CHECKPOINT_FORMAT, "settings": now})
