"""Write a finished model folder: weights, feature extractor, summary, figure and card."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from meg_transformers.hub.cards import make_card
from meg_transformers.hub.resources import resolve_model
from meg_transformers.reports.style import save_png
from meg_transformers.storage.layout import FIGURE
from meg_transformers.storage.model_folder import extractor_digest, weights_digest
from meg_transformers.storage.ownership import CARD
from meg_transformers.storage.records import EarlierRun, HeldOutScore, TrainingRecord
from meg_transformers.training.recipe import Recipe
from meg_transformers.training.resuming import FREE_ARGUMENTS
from meg_transformers.training.run import Run
from meg_transformers.training.task import Names, Trained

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
    if run.trainer and run.trainer.state.log_history:
        draw_losses(run.trainer.state.log_history, folder / FIGURE)
    elif trained.scores:
        draw_scores(trained.scores, folder / FIGURE)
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


def draw_scores(scores: Sequence[HeldOutScore], path: Path) -> None:
    """Draw each score beside its baseline, for a model that is solved in closed form and has no course of losses."""
    figure = Figure(figsize=(7, 0.4 + 0.9 * len(scores)), layout="constrained")
    for axes, score in zip(figure.subplots(len(scores), squeeze=False)[:, 0], scores, strict=True):
        bars = axes.barh([score.baseline_name, "model"], [score.baseline, score.value], color=["0.7", "C0"])
        axes.bar_label(bars, fmt="%.3f", padding=3)
        axes.set_title(score.name, loc="left", fontsize=10)
        axes.set_xticks([])
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    save_png(figure, path, metadata={"Software": None})


def draw_losses(history: list[dict[str, float]], path: Path) -> None:
    """Draw the training and validation losses of `Trainer`'s log."""
    figure = Figure(figsize=(5.5, 3), layout="constrained")
    axes = figure.subplots()
    for key, label, style in (("loss", "training", "-"), ("eval_loss", "validation", "o-")):
        if entries := [entry for entry in history if key in entry]:
            axes.plot([entry["step"] for entry in entries], [entry[key] for entry in entries], style, label=label, ms=3)
    axes.set_xlim(left=0)
    axes.locator_params("x", integer=True)
    axes.set(xlabel="Step", ylabel="Loss")
    axes.legend(frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    save_png(figure, path, metadata={"Software": None})
