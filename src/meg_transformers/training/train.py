"""From a preset or a model, and data, to a prepared data set or a trained model folder."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import transformers
from torch import nn

from meg_transformers.data.prepare import prepare_data
from meg_transformers.data.store import PreparedData
from meg_transformers.data.unseen import Unseen
from meg_transformers.errors import InputError
from meg_transformers.hub.folders import MODEL
from meg_transformers.hub.resources import preset_names, resolve_data
from meg_transformers.hub.trainer import push_folder
from meg_transformers.kernels import Device, on_device
from meg_transformers.models.feature_extraction import RecordingFeatureExtractor
from meg_transformers.models.loading import as_stored
from meg_transformers.outputs import Output, StrPath, jsonable, work_folder
from meg_transformers.progress import hiding_progress, without_bars
from meg_transformers.randomness import keeping_random_state
from meg_transformers.recordings.inputs import input_files
from meg_transformers.settings import Seed, checked
from meg_transformers.training.adapters import Adapters, what_stays
from meg_transformers.training.arguments import training_arguments
from meg_transformers.training.recipe import Recipe, load_recipe
from meg_transformers.training.resuming import earlier_defaults
from meg_transformers.training.run import Run
from meg_transformers.training.run_folder import (
    RUN_FOLDER,
    clear_codes,
    has_begun,
    is_noted,
    note_model,
    protect_from_run,
    replacing_earlier_run,
    restore_replaced,
    what_is_kept,
)
from meg_transformers.training.saving import save_model_folder
from meg_transformers.training.task import Trained

if TYPE_CHECKING:
    from peft import PeftConfig

CHECKPOINTS = ".checkpoints"
_FILE_SETTINGS = ("pretrained", "codec", "encoder", "ica", "text_model", "condition_vectors")


@keeping_random_state()
def prepare(
    model: StrPath,
    data: Any,
    output: StrPath,
    *,
    settings: Mapping[str, Any] | None = None,
    seed: int = 0,
    jobs: int = 1,
    overwrite: bool = False,
    **options: Any,
) -> PreparedData:
    """Preprocess, split and tokenise recordings once. `train` and `datasets.load_from_disk` take the result.

    An interrupted call continues when it is repeated. The arguments are those of `train`.
    """
    recipe = load_recipe(model, settings)
    sources = recipe.extractor.find(data, **options)
    split = recipe.task.split(recipe, checked("seed", seed, Seed))
    with hiding_progress(recipe.quiet):
        return prepare_data(
            recipe.extractor,
            sources,
            Path(output).expanduser(),
            split,
            extend=recipe.trained,
            jobs=jobs,
            overwrite=overwrite,
            inputs=[recipe.folder, data, *_named_files(recipe, settings)],
        )


@keeping_random_state()
def train(
    model: StrPath | nn.Module,
    data: Any,
    output: StrPath,
    *,
    max_steps: int | None = None,
    settings: Mapping[str, Any] | None = None,
    seed: int = 0,
    jobs: int = 1,
    resume: bool = False,
    overwrite: bool = False,
    feature_extractor: RecordingFeatureExtractor | None = None,
    callbacks: Sequence[transformers.TrainerCallback] | None = None,
    peft_config: "PeftConfig | None" = None,
    device: Device = None,
    **options: Any,
) -> Trained:
    """Train a preset, or fine-tune a model, and write a folder that the `Auto` classes load.

    Checkpoints and the prepared data go to `OUTPUT.checkpoints`, so that `output` holds only what may be shared.

    Args:
        model: A preset's name, a model folder, a Hub id, or a model object, of which a copy is trained. What
            it has frozen stays, and one that peft has wrapped trains adapters only.
        data: A `Raw`, an `Epochs`, a path, a folder or a BIDS root; a list of these; a dict from subject names to
            them; or a prepared data set.
        output: The model folder to write.
        max_steps: The most optimiser steps to take. Early stopping may end the run sooner.
        settings: Changes to the config, the feature extractor or the `TrainingArguments`, by name.
        seed: The same seed gives the same weights on a CPU. A GPU adds in varying order.
        jobs: How many recordings to preprocess at once.
        resume: Continue from the last checkpoint, if there is one.
        overwrite: Replace an earlier model or run. Other files in their folders stay, as do edits to the card.
        feature_extractor: A model object's, if it is not the one that the model was loaded or made with.
        callbacks: Further ones for `Trainer`.
        peft_config: Train only adapters, such as `peft.LoraConfig(r=4)`, and the embeddings of conditions and subjects
            or a new head. They are merged, so the result is an ordinary model. The setting `lora_rank` does the same.
        device: Where the model runs, such as `"cpu"`, `"cuda:1"` or `"mps"`. By default the accelerator, if any.
        **options: How to read the recordings: the arguments of `Source`, such as `events` and `subject`.

    Returns:
        The model, its feature extractor and its held-out scores.
    """
    data, output = resolve_data(data), Path(output).expanduser()
    folder = output.absolute().with_name(output.absolute().name + CHECKPOINTS)
    settings = {**(settings or {}), **({} if max_steps is None else {"max_steps": max_steps})}
    if not isinstance(callbacks, Sequence | None):
        raise InputError(f"callbacks must be a list of TrainerCallbacks; got {callbacks!r}.")
    with contextlib.ExitStack() as stack:
        stack.enter_context(on_device(device))
        stack.enter_context(without_bars(transformers.logging))
        recipe = load_recipe(stored := stack.enter_context(as_stored(model, feature_extractor)), settings)
        if resume and (earlier := earlier_defaults(recipe, folder)):
            recipe = load_recipe(stored, earlier | settings)
        recipe.model_class.check_memory(recipe.config)
        frozen, peft_config = what_stays(model, recipe, peft_config)
        arguments, adapters = training_arguments(recipe, folder, seed), Adapters.of(recipe, peft_config)
        stack.enter_context(hiding_progress(arguments.disable_tqdm))
        read = [recipe.folder, data, options.get("events"), *_named_files(recipe, settings)]
        if arguments.process_index == 0:
            destination = stack.enter_context(_claimed(output, folder, resume, overwrite, read))
        arguments.distributed_state.wait_for_everyone()
        run = Run(recipe, data, options, folder, arguments, jobs, resume, callbacks or (), adapters, frozen)
        transformers.set_seed(run.seed)
        trained = recipe.task.fit(run)
        if arguments.process_index == 0:
            _add_scores(run, trained)
            with destination.writing() as new:
                save_model_folder(run, trained, new)
                note_model(folder, new)
            trained.model.remember_source(str(output))
    if arguments.push_to_hub:
        push_folder(arguments, output, "End of training")
    arguments.distributed_state.wait_for_everyone()
    return trained


def _add_scores(run: Run, trained: Trained) -> None:
    task, unseen = run.recipe.task, Unseen.of_run(run.prepare(), trained.feature_extractor, trained.details)
    settings = task.scoring.of({"seed": run.seed} | task.after_training(run.recipe))
    trained.scores[:0] = task.summarise(
        report := task.score(trained.model.to(run.arguments.device).eval(), unseen, settings)
    )
    trained.details = jsonable(report.details) | {"scored_on": unseen.status} | trained.details


@contextlib.contextmanager
def _claimed(output: Path, folder: Path, resume: bool, overwrite: bool, read: list[Any]) -> Iterator[Output]:
    """Take the model folder and the run's own folder, before any work is done."""
    with work_folder(folder, RUN_FOLDER):
        protect_from_run(folder, input_files(*read))
        restore_replaced(folder)
        begun = has_begun(folder)
        own = resume and begun and is_noted(folder, output)
        destination = Output(output, MODEL, overwrite or own, input_files(*read))
        if begun and not (resume or overwrite):
            raise InputError(
                f"{folder} holds an earlier run. Pass --resume to continue it, or --overwrite to start again."
            )
        with (
            destination.noting_failure(lambda: what_is_kept(folder)),
            replacing_earlier_run(folder, resume),
        ):
            if not resume:
                clear_codes(folder)
            if destination.overwrite and output.exists():
                note_model(folder, output)
            yield destination


def _named_files(recipe: Recipe, settings: Mapping[str, Any] | None) -> list[Any]:
    """Give the settings that name files or model folders to read."""
    given = recipe.arguments | vars(recipe.config) | dict(settings or {})
    return [given.get(name) for name in _FILE_SETTINGS if str(given.get(name)) not in preset_names()]
