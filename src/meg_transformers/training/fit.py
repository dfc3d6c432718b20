"""The one way from a recipe and data to a fitted model: configure, split, prepare, build, train."""

import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from transformers import AutoModel, TrainerCallback, TrainingArguments, set_seed

from meg_transformers.data.prepare import prepare_data
from meg_transformers.data.splits import SplitSettings
from meg_transformers.data.store import PreparedData, is_prepared
from meg_transformers.errors import InputError, listing, warn
from meg_transformers.models.base import MEGPreTrainedModel
from meg_transformers.models.provenance import Provenance
from meg_transformers.storage import Output
from meg_transformers.storage.checkpoints import read_run
from meg_transformers.storage.layout import CONFIG, FIRST_STAGE, RUN_DATA, STAGE_MODEL
from meg_transformers.storage.model_folder import MODEL
from meg_transformers.training.adapters import Adapters
from meg_transformers.training.arguments import training_arguments
from meg_transformers.training.recipe import Recipe
from meg_transformers.training.resuming import as_begun, check_same_data, describe_run, kept_data
from meg_transformers.training.run import Run
from meg_transformers.training.trained import Trained

if TYPE_CHECKING:
    from peft import PeftConfig

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Recordings:
    """Data that is still to be read and split.

    Attributes:
        items: Recordings in any form that `train` takes, or the folder of one prepared data set.
        options: How to read them: arguments of `Source`.
        jobs: How many to preprocess at once.
        change_split: Turns the task's rule into the caller's, who may hold data out themselves.
    """

    items: object
    options: Mapping[str, object] = field(default_factory=dict)
    jobs: int = 1
    change_split: Callable[[SplitSettings], SplitSettings] = lambda split: split


def fit(
    recipe: Recipe,
    data: Recordings | PreparedData,
    folder: Path,
    seed: int,
    *,
    resume: bool = False,
    callbacks: Sequence[TrainerCallback] = (),
    peft_config: "PeftConfig | None" = None,
    frozen: Collection[str] = (),
) -> tuple[Trained, Run]:
    """Train a recipe, with the checkpoints and the prepared data in `folder`. The other arguments are `train`'s.

    Returns:
        The model without scores, and the run that made it.
    """
    record = describe_run(recipe, seed, Adapters.of(recipe, peft_config))
    if (begun := read_run(folder, record) if resume else None) is not None:
        recipe = as_begun(recipe, record, begun, folder)
    recipe.model_class.check_memory(recipe.config)
    recipe = recipe.task.configure(recipe)
    arguments = training_arguments(recipe, folder, seed)

    if isinstance(data, Recordings):
        data = _prepare_once(recipe, data, folder, arguments, resuming=begun is not None)
    if begun is not None:
        check_same_data(begun, data, folder)
    record = begun or record.changed(data=data.manifest.data_hash)

    if (stage := recipe.task.first_stage(recipe)) is not None:
        if begun is None and arguments.process_index == 0:
            record.write(folder)
        part = _fit_first_stage(stage[1], data, folder / FIRST_STAGE, arguments.seed, resume)
        recipe = recipe.with_part(stage[0], part, data.extractor)
        # Accelerate keeps one state for the process, which the first stage has set to its own precision.
        arguments = training_arguments(recipe, folder, seed)

    set_seed(arguments.seed)
    model = recipe.task.build(recipe, data)
    model.provenance = Provenance()  # the run's record need not go into each checkpoint
    run = Run(
        recipe=recipe,
        data=data,
        model=model,
        folder=folder,
        arguments=arguments,
        record=record,
        callbacks=callbacks,
        adapters=Adapters.of(recipe, peft_config),
        frozen=frozen,
    )
    trained = recipe.task.fit(run)
    trained.model.provenance = recipe.provenance().then(Provenance(data.as_seen())).marked(trained.model)
    return trained, run


def prepare_for(recipe: Recipe, data: Recordings, output: Path, seed: int, overwrite: bool = True) -> PreparedData:
    """Read, split and encode recordings for a configured recipe, into a prepared data set at `output`."""
    return prepare_data(
        recipe.extractor,
        recipe.extractor.find(data.items, **data.options),
        output,
        data.change_split(recipe.task.split(recipe, seed)),
        seen=recipe.provenance().seen,
        extend=recipe.trained,
        jobs=data.jobs,
        overwrite=overwrite,
        inputs=[data.items, *recipe.files],
    )


def _prepare_once(
    recipe: Recipe, data: Recordings, folder: Path, arguments: TrainingArguments, resuming: bool
) -> PreparedData:
    """Return the run's prepared data. One process prepares it, unless the user or the run itself already has."""
    if isinstance(data.items, list) and any(map(is_prepared, data.items)):
        prepared = given_set(recipe, data.items, data.options, arguments.seed, resuming)
    else:
        with arguments.main_process_first(local=False):
            if arguments.process_index == 0 and not (
                resuming and kept_data(recipe, recipe.extractor.find(data.items, **data.options), folder)
            ):
                prepare_for(recipe, data, folder / RUN_DATA, arguments.seed)
        prepared = PreparedData(folder / RUN_DATA)
    summary = prepared.summary
    logger.info(f"Data: {summary.channels} {'/'.join(summary.systems)} channels. {summary.description}")
    return prepared


def given_set(
    recipe: Recipe, items: Sequence[object], options: Mapping[str, object], seed: int, resuming: bool
) -> PreparedData:
    """Open a set that the user has prepared, and refuse one that does not suit the recipe."""
    if len(items) > 1:
        raise InputError("A prepared data set cannot be mixed with other data. Prepare all recordings together.")
    prepared, split = PreparedData(str(items[0])), recipe.task.split(recipe, seed)
    if not resuming:
        prepared.check_reading()
    fixed = recipe.changed & {*vars(recipe.extractor), "split", "held_out"}
    if unused := sorted(fixed | {name for name, value in options.items() if value}):
        raise InputError(f"{listing(unused)} cannot change data that is already prepared. Pass it to `prepare`.")
    if not prepared.extractor.is_compatible_with(recipe.extractor, recipe.trained):
        raise InputError(
            f"{items[0]} was prepared for another model. Prepare the recordings again, naming this preset or "
            "model and its settings: meg-transformers prepare MODEL DATA --output DIR"
        )
    if split.by == "time" and prepared.manifest.split.window < split.window:
        warn("The gaps between the prepared splits are shorter than this model's window.")
    return prepared


def _fit_first_stage(recipe: Recipe, data: PreparedData, folder: Path, seed: int, resume: bool) -> MEGPreTrainedModel:
    """Train a part on the run's data, unless an earlier part of the run has, and load it."""
    if not (resume and (folder / STAGE_MODEL / CONFIG).exists()):
        trained, stage = fit(recipe, data, folder, seed, resume=resume)
        if stage.is_main:
            with Output(folder / STAGE_MODEL, MODEL, overwrite=True).writing() as scratch:
                trained.model.save_pretrained(scratch)
        stage.arguments.distributed_state.wait_for_everyone()
    return AutoModel.from_pretrained(folder / STAGE_MODEL)
