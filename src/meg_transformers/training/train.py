"""From a preset or a model, and data, to a prepared data set or a trained model folder."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import transformers
from torch import nn

from meg_transformers.data.evaluation_data import EvaluationData
from meg_transformers.data.held_out import UNRECORDED, NothingHeldOutError
from meg_transformers.data.store import PreparedData
from meg_transformers.errors import InputError, warn
from meg_transformers.hub.cards import MODEL_WITH_CARD
from meg_transformers.hub.resources import resolve_data
from meg_transformers.hub.trainer_uploads import push_folder
from meg_transformers.kernels import Device, on_device
from meg_transformers.models.feature_extraction import RecordingFeatureExtractor
from meg_transformers.models.loading import as_stored
from meg_transformers.outputs import jsonable
from meg_transformers.progress import hiding_progress, one_bar, without_bars
from meg_transformers.randomness import keeping_random_state
from meg_transformers.recordings.inputs import input_files
from meg_transformers.settings import Seed, checked
from meg_transformers.storage import StrPath
from meg_transformers.storage.checkpoints import claimed, note_model, run_folder_of
from meg_transformers.storage.records import TrainingRecord
from meg_transformers.training.adapters import what_stays
from meg_transformers.training.arguments import training_arguments
from meg_transformers.training.fit import Recordings, fit, prepare_for
from meg_transformers.training.recipe import check_options, load_recipe
from meg_transformers.training.run import Run
from meg_transformers.training.saving import save_model_folder
from meg_transformers.training.trained import Trained

if TYPE_CHECKING:
    from peft import PeftConfig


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

    Example:
        ```python
        meg_transformers.prepare("ar-tiny", raw, "prepared")
        meg_transformers.train("ar-tiny", "prepared", "from-prepared")
        ```
    """
    check_options(prepare, options)
    recipe, seed = load_recipe(model, settings), checked("seed", seed, Seed)
    with hiding_progress(recipe.quiet):
        recordings = Recordings(data, options, jobs)
        return prepare_for(recipe.task.configure(recipe), recordings, Path(output).expanduser(), seed, overwrite)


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
        The model, its feature extractor and its held-out scores. It shows as a table, and has `plot()`.

    Example:
        ```python
        trained = meg_transformers.train("ar-tiny", raw, "run", settings={"order": 8})
        print(trained)
        ```
    """
    check_options(train, options)
    data, output = resolve_data(data), Path(output).expanduser()
    folder = run_folder_of(output)
    settings = {**(settings or {}), **({} if max_steps is None else {"max_steps": max_steps})}
    if not isinstance(callbacks, Sequence | None):
        raise InputError(f"callbacks must be a list of TrainerCallbacks; got {callbacks!r}.")
    with contextlib.ExitStack() as stack:
        stack.enter_context(on_device(device))
        stack.enter_context(without_bars(transformers.logging))
        stack.enter_context(one_bar())
        recipe = load_recipe(stack.enter_context(as_stored(model, feature_extractor)), settings)
        frozen, peft_config = what_stays(model, recipe, peft_config)
        arguments = training_arguments(recipe, folder, seed)
        stack.enter_context(hiding_progress(arguments.disable_tqdm))

        if arguments.process_index == 0:
            inputs = partial(input_files, data, options.get("events"), *recipe.files)
            destination = stack.enter_context(claimed(output, MODEL_WITH_CARD, resume, overwrite, inputs))
        arguments.distributed_state.wait_for_everyone()
        trained, run = fit(
            recipe,
            Recordings(data, options, jobs),
            folder,
            seed,
            resume=resume,
            callbacks=callbacks or (),
            peft_config=peft_config,
            frozen=frozen,
        )
        trained.history = list(run.trainer.state.log_history) if run.trainer else []
        if run.is_main:
            trained = _with_scores(run, trained)
            with destination.writing() as new:
                save_model_folder(run, trained, new)
                note_model(folder, new)
            trained.model.remember_source(str(output))
    if run.arguments.push_to_hub:
        push_folder(run.arguments, output, "End of training")
    run.arguments.distributed_state.wait_for_everyone()
    return trained


def _with_scores(run: Run, trained: Trained) -> Trained:
    """Score the model on what the run has held out."""
    task, provenance = run.recipe.task, trained.model.provenance
    record = TrainingRecord(
        **trained.details, seen=list(provenance.seen), unrecorded=provenance.unrecorded, data=run.data.summary
    )
    settings = task.scoring.of({"seed": run.seed} | task.after_training(run.recipe))
    details: dict[str, object] = {"split": run.data.summary.description}
    try:
        unseen = EvaluationData.of_run(run.data, trained.feature_extractor, record)
        report = task.score(trained.model.to(run.arguments.device).eval(), unseen, settings)
    except NothingHeldOutError:
        warn(caution := "Earlier training has seen all that this run holds out, so the model has no scores.")
        return replace(trained, scores=[], details=details | {"caution": caution} | trained.details)
    details |= (
        jsonable(report.details) | {"scored_on": unseen.status} | ({"caution": UNRECORDED} if record.unrecorded else {})
    )
    scores = [*task.summarise(report), *trained.scores]
    if unseen.doubt:
        scores = [replace(each, name=f"{each.name.replace('Held-out l', 'L')} ({unseen.doubt})") for each in scores]
    return replace(trained, scores=scores, details=details | trained.details)
