"""Write a finished model folder: weights, feature extractor, summary, figure and card."""

from pathlib import Path

from meg_transformers.hub.cards import make_card
from meg_transformers.hub.resources import resolve_model
from meg_transformers.reports.style import save_png
from meg_transformers.storage.layout import FIGURE
from meg_transformers.storage.model_folder import extractor_digest, weights_digest
from meg_transformers.storage.ownership import CARD
from meg_transformers.storage.records import EarlierRun, TrainingRecord
from meg_transformers.training.recipe import Recipe
from meg_transformers.training.resuming import FREE_ARGUMENTS
from meg_transformers.training.run import Run
from meg_transformers.training.task import Names
from meg_transformers.training.trained import Trained

# Where a run's results went, and through which account, is not part of how the model was trained. Nor does
# the next run inherit adapters.
_PRIVATE_ARGUMENTS = (
    "hub_",
    "push_to_hub",
    "report_to",
    "run_name",
    "logging_dir",
    "use_cpu",
    "resume_from",
    "lora_rank",
)


def save_model_folder(run: Run, trained: Trained, folder: Path) -> None:
    """Fill a new model folder. It holds no pickle, file name or path."""
    trained.model.save_pretrained(folder)
    trained.feature_extractor.save_pretrained(folder)
    _record_of(run, trained).changed(weights=weights_digest(folder), extractor=extractor_digest(folder)).write(folder)
    if trained.history or trained.scores:
        save_png(trained.plot(), folder / FIGURE, metadata={"Software": None})
    make_card(folder).save(folder / CARD)


def _record_of(run: Run, trained: Trained) -> TrainingRecord:
    recipe, folders = run.recipe, run.recipe.task.settings.naming(*Names)
    # What the task has derived from the settings, it derives again in the next run.
    asked = run.record.arguments | {name: x for name, x in recipe.arguments.items() if name in FREE_ARGUMENTS}
    arguments = {
        name: None if name in folders or (isinstance(value, str | Path) and Path(value).is_absolute()) else value
        for name, value in asked.items()
        if not name.startswith(_PRIVATE_ARGUMENTS)
    }
    parent = _parent_record(recipe)
    return TrainingRecord(
        **trained.details,
        preset=recipe.name,
        arguments=arguments,
        seed=run.seed,
        steps=run.trainer.state.global_step if run.trainer else 0,
        parameters=trained.model.num_parameters(),
        trained_parameters=(run.trainer.model if run.trainer else trained.model).num_parameters(only_trainable=True),
        adapters=type(run.adapters.config).__name__.removesuffix("Config") if run.adapters else None,
        scores=trained.scores,
        data=run.data.summary,
        seen=list(trained.model.provenance.seen),
        unrecorded=trained.model.provenance.unrecorded,
        sources=list(trained.model.provenance.sources),
        earlier=[*parent.earlier, EarlierRun(preset=parent.preset, steps=parent.steps, data=parent.data)]
        if parent
        else [],
    )


def _parent_record(recipe: Recipe) -> TrainingRecord | None:
    """Return the record of the model whose weights the run began with, if there is such a model."""
    if recipe.trained:
        return recipe.record
    named = recipe.models_named(Names.PARENT, Names.PART)
    return next((TrainingRecord.read(resolve_model(name)) for name in named), None)
